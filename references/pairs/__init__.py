"""Invariants that every pair of features must keep. `features.py` has the one table from which the pairs come."""
