"""The filter: over a series, a measurement at a time, and beyond the data."""

from pointmass.filtering.forecasting import forecast
from pointmass.filtering.online import Filter, FilterStep
from pointmass.filtering.whole_series import LEVELS, TOLERANCE, LogLikelihoods, Priors, System, run_filter

__all__ = [
    "LEVELS",
    "TOLERANCE",
    "Filter",
    "FilterStep",
    "LogLikelihoods",
    "Priors",
    "System",
    "forecast",
    "run_filter",
]
