"""Optuna searches: the space, the study and the report."""

from pointmass.training.search.driver import Search, TrialJob

__all__ = ["Search", "TrialJob"]
