"""State-space models as PyTorch modules, which are trained through the filter. Importing this imports PyTorch."""

from pointmass._runtime.installed import require_installed

require_installed("pointmass.nn, like any learned system,", "torch")

from pointmass.nn.model import StateSpaceModel  # noqa: E402

__all__ = ["StateSpaceModel"]
