"""The classic point-mass filter: the same number of nodes at every step, and one rule for every integral."""
