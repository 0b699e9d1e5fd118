"""Estimates of error: functions from densities to numbers, a module for each source. They decide nothing."""
