"""The series that a batch is made of."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from pointmass._engine.model import Model
from pointmass._inputs.series import Series
from pointmass._inputs.steps import Recorded
from pointmass._inputs.timeline import Timeline


class Member(NamedTuple):
    """One series of a panel with its model. Members with the same prior and sensor share one `model` object."""

    model: Model
    timeline: Timeline
    series: Series

    @property
    def steps(self) -> Recorded:
        return Recorded(self.series, self.timeline, self.model.space)


def groups_of(members: Sequence[Member]) -> list[list[int]]:
    """The numbers of the members, in groups that could lie end to end.

    Those of a group have the same dynamics and space, and the same kind of data. Their priors and sensors may differ.
    """
    groups: dict[Hashable, list[int]] = {}
    for number, (model, timeline, series) in enumerate(members):
        space = model.space
        turns = space.starts.tobytes() if space.has_periods else None
        key = (id(timeline), space.ndim, turns, series.values.shape[1:], series.inputs is None)
        groups.setdefault(key, []).append(number)
    return list(groups.values())
