"""The kinds of model that the quick evaluations know. For any other, the controller makes every evaluation."""

from typing import Any

from pointmass._engine.kept_stretch import KeptStretch
from pointmass._engine.sought import SoughtStep
from pointmass._engine.stretch import Stretch
from pointmass.dynamics import Dynamics, _ContinuousDynamics, _DensityDynamics

# Types are compared exactly, since a subclass may do anything.
KNOWN_DYNAMICS = (Dynamics, _ContinuousDynamics, _DensityDynamics)
KNOWN_STRETCHES = (KeptStretch, SoughtStep)


def is_known_stretch(stretch: Stretch) -> bool:
    """Whether `stretch` is of a kind that can be replayed."""
    return type(stretch) in KNOWN_STRETCHES


def can_share_a_lattice(dynamics: Any) -> bool:
    """Whether one lattice may serve all steps of these `dynamics`.

    It cannot for a diffusion that needs sub-steps, since those are the controller's to choose.
    """
    return type(dynamics) in KNOWN_DYNAMICS and not dynamics._needs_substeps
