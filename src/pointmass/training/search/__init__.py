"""Optuna searches: the space, the study and the report."""

from pointmass.training.search.driver import Search
from pointmass.training.search.trial_job import TrialJob

__all__ = ["Search", "TrialJob"]
