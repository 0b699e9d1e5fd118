"""Trained rules: their features, their file format and their inference. Nothing here imports torch."""
