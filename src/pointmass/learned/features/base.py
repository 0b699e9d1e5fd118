"""The interface of a feature set."""

from abc import ABC, abstractmethod
from typing import ClassVar

from pointmass._runtime.compute import Array
from pointmass._runtime.registry import Registry

FEATURES: Registry["FeatureSet"] = Registry("feature set", "pointmass.learned.features")

# The columns of `grids`.
FIRST_NODE, STEP, POINT, PREDICTIVE_STEP = range(4)


class FeatureSet(ABC):
    """Describes 1-D point-mass densities to a network. Options are dataclass fields."""

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FEATURES.classes[cls.name] = cls

    @abstractmethod
    def __call__(self, values: Array, grids: Array) -> Array:
        """float32 (B, F) from densities (B, N) and their grids (B, 4).

        A row of `grids` holds the first node, the step, the predictive point (the predictive grid's centre when
        one model serves all points) and the predictive step.
        """
