"""Grid-based (point-mass) state prediction, filtering, smoothing and fitting."""

from pointmass._fitting.profiles import Profile
from pointmass._runtime.old_paths import keep_old_paths
from pointmass._runtime.user_functions import per_state
from pointmass.density import Density
from pointmass.dynamics import Dynamics
from pointmass.errors import FitWarning, GridWarning, ImpossibleMeasurementError, InputError
from pointmass.estimates import Estimates, Work
from pointmass.files.learned_system import load_system
from pointmass.filtering import Filter, FilterStep, System, forecast, run_filter
from pointmass.fitting import Fit, Maximum, fit, log_likelihood
from pointmass.grid import Grid
from pointmass.learned.loading import load_rule
from pointmass.likeliest import LikeliestPath, likeliest_path
from pointmass.likelihoods import (
    Binomial,
    Measurement,
    NegativeBinomial,
    Poisson,
    StudentVolatility,
    Volatility,
    per_step,
)
from pointmass.markov import Markov, StateProbabilities
from pointmass.markov_estimates import MarkovEstimates
from pointmass.outcome import Prediction
from pointmass.panel import Panel
from pointmass.prediction import predict
from pointmass.regimes import Regimes
from pointmass.simulation import Simulation, simulate
from pointmass.smoothing import smooth
from pointmass.updating import Update, update

__all__ = [
    "Binomial",
    "Density",
    "Dynamics",
    "Estimates",
    "Filter",
    "FilterStep",
    "Fit",
    "FitWarning",
    "Grid",
    "GridWarning",
    "ImpossibleMeasurementError",
    "InputError",
    "LikeliestPath",
    "Markov",
    "MarkovEstimates",
    "Maximum",
    "Measurement",
    "NegativeBinomial",
    "Panel",
    "Poisson",
    "Prediction",
    "Profile",
    "Regimes",
    "Simulation",
    "StateProbabilities",
    "StudentVolatility",
    "System",
    "Update",
    "Volatility",
    "Work",
    "fit",
    "forecast",
    "likeliest_path",
    "load_rule",
    "load_system",
    "log_likelihood",
    "per_state",
    "per_step",
    "predict",
    "run_filter",
    "simulate",
    "smooth",
    "update",
]

keep_old_paths()
