"""Regimes: a density for each, which are mixed before every step and then take it as any density does."""
