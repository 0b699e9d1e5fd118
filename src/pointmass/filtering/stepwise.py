"""A controller that is given its steps one at a time."""

from collections import deque

from pointmass._engine.controller import Accepted, Controller
from pointmass._inputs.steps import Steps


class Stepwise:
    """What a `Filter` needs of its `controller`, whatever the kind of state."""

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self.space = controller.model.space

    def _run_to(self, history: Steps, k: int) -> Accepted:
        """Takes step `k`, and first any earlier ones of the `history` that it has redone. It returns the last."""
        latest: deque[Accepted] = deque(maxlen=1)
        self.controller.budget.begin_at(self.controller.oldest)
        self.controller.run(history, k + 1, latest.append)
        return latest[0]

    @property
    def steps(self) -> int:
        return self.controller.k

    @property
    def log_likelihood(self) -> float:
        return self.controller.state.evidence.total if self.controller.state else 0.0

    @property
    def log_likelihood_error(self) -> float:
        return self.controller.state.evidence.error if self.controller.state else 0.0
