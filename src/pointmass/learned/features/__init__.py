"""The inputs of a selection network, one feature set a file. Each is found by its `name`."""

from pointmass.learned.features.base import FEATURES, FeatureSet

__all__ = ["FEATURES", "FeatureSet"]
