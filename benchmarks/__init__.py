"""Accuracy and speed, side by side with the alternatives. Run `make benchmark`."""
