"""The kinds of model that the quick evaluations know. For any other, the controller makes every evaluation."""

from collections.abc import Sequence
from typing import Any

from pointmass._engine.kept_stretch import KeptStretch
from pointmass._engine.single import Single
from pointmass._engine.stretch import Stretch
from pointmass.dynamics import Dynamics, _ContinuousDynamics, _DensityDynamics

# Types are compared exactly, since a subclass may do anything.
KNOWN_DYNAMICS = (Dynamics, _ContinuousDynamics, _DensityDynamics)
KNOWN_STRETCHES = (KeptStretch, Single)


def is_known_stretch(stretch: Stretch) -> bool:
    return type(stretch) in KNOWN_STRETCHES


def is_replayable(dynamics: Any) -> bool:
    """A replay takes its transitions as the engine does, so it also serves a user's own subclass or function."""
    if isinstance(dynamics, Sequence):
        return all(map(is_replayable, dynamics))
    ours = next((kind for kind in type(dynamics).__mro__ if kind.__module__.startswith("pointmass.")), None)
    return ours is None or ours in KNOWN_DYNAMICS


def can_share_a_lattice(dynamics: Any) -> bool:
    """A nonlinear diffusion cannot, since its sub-steps are the controller's to choose."""
    return type(dynamics) in KNOWN_DYNAMICS and not (dynamics.unit and dynamics._functions)
