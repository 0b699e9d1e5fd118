"""The kinds of model that the quick evaluations know. For any other, the controller makes every evaluation."""

from pointmass._engine.kept_stretch import KeptStretch
from pointmass._engine.sought import SoughtStep
from pointmass._engine.stretch import Stretch

# Types are compared exactly, since a subclass may do anything.
KNOWN_STRETCHES = (KeptStretch, SoughtStep)


def is_known_stretch(stretch: Stretch) -> bool:
    """Whether `stretch` is of a kind that can be replayed."""
    return type(stretch) in KNOWN_STRETCHES
