"""State-space models as PyTorch modules, which are trained through the filter. Importing this imports PyTorch."""

from pointmass.nn.model import StateSpaceModel

__all__ = ["StateSpaceModel"]
