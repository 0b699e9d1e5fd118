"""Kernel sums, interpolation and noise. Nothing here decides where a grid goes."""
