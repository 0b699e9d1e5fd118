"""What every way of taking a step must obey."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.beliefs import State
from pointmass._engine.goal import Goal, UnsuitedError
from pointmass._engine.model import Model
from pointmass._engine.stretch import Offer
from pointmass._inputs.steps import Step, Steps
from pointmass._runtime.blame import forgiving_the_user

Result = TypeVar("Result")
# A method that keeps declining is left alone for at most this many steps.
LONGEST_PAUSE = 64


class Request(NamedTuple):
    """What the controller asks of a method."""

    before: State | None
    """The state after step `first` − 1; None if `first` begins the run, and so starts from the model's prior."""
    steps: Steps
    """The measurement, input and dynamics of each step, by its number."""
    first: int
    """The number of the step to take."""
    most: int
    """How many steps may be taken, from `first` on. It is at least 1."""
    goal: Goal
    deadline: float
    """The reading of `work_so_far` at which the allowance of step `first` is spent."""

    @property
    def step(self) -> Step:
        return self.steps[self.first]

    def attempt(self, model: Model) -> Attempt:
        """A fresh try at the first step."""
        return Attempt(self.goal, model.grid, model.work, self.deadline)


class Declined(NamedTuple):
    """A method's answer if it does not take the step. The `reason` is for someone who debugs a slow run."""

    reason: str


class Method(ABC):
    """A way of taking steps of the filter. The controller asks its methods in order, and judges the first offer.

    To add one, subclass this, implement `offer`, and put the class into `methods.py`. A method that
    takes one step at a time can leave most of the work to `SingleStep` in `single.py`. The rules are these:

    1. `offer` returns an `Offer` of 1 to `request.most` steps from `request.first` on, or `Declined` if it does not
       suit the step. Its inner routines may raise `UnsuitedError`, which `declining` turns into `Declined`.
    2. It may start from any `Belief`, whichever method made that. It changes neither the belief nor the request.
    3. It carries a fine density and, if `goal.paired`, a coarse one. The coarse one steps from the coarse one before,
       on other and wider nodes, so that the difference of the two shows the error of all steps so far.
    4. It chooses nodes that meet `request.goal`. Where it cannot, it says so in its `Attempt`, whose shortfall goes
       into the record. It does not decide whether a step is good enough: it fills in the `Record`, and the judge
       looks for lost tails, far modes and spikes.
    5. It counts its work (`_runtime/tally.py`), and asks `Attempt.affords` before each round of refining. Once that
       says no, it offers what it has.
    6. A failure of the user's function may be a reason to decline, since the function need not be defined in far
       tails; `declining` sees to that too. The last method of the list never declines, and lets such a failure
       through. Any other exception is a fault of ours, and must not be caught.
    7. It is asked for the same step again if the controller goes back. It may remember what saves time between calls,
       but the offer must be right whatever it remembers.

    Attributes
    ----------
    model : Model
        The prior, the space and the likelihood. With regimes, `model.regimes` has them for each.
    """

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def offer(self, request: Request) -> Offer | Declined:
        """Takes step `request.first`, and perhaps some of those after it; or declines."""


def first_offer(methods: Sequence[Method], request: Request) -> Offer:
    """The offer of the first of `methods` that does not decline. It raises `UnsuitedError` if all do."""
    reasons = []
    for method in methods:
        answer = method.offer(request)
        if isinstance(answer, Offer):
            return answer
        reasons.append(answer.reason)
    raise UnsuitedError("; ".join(reasons))


def declining(take: Callable[[], Result]) -> Result | Declined:
    """What `take()` gives, or `Declined` if it meets one of the obstacles that a quick method may meet.

    Those are an `UnsuitedError`, a singular matrix, and whatever is wrong with the user's model or is raised by their
    functions. The most general method knows where those need not be defined, and says what is wrong if they must be.
    """
    with forgiving_the_user() as forgiven:
        try:
            return take()
        except (UnsuitedError, np.linalg.LinAlgError) as obstacle:
            return Declined(str(obstacle))
    return Declined(f"the model failed: {forgiven.error}")


class Pauses:
    """Spares a method the work of failing at every step: after each failure it sits out 0, 1, 3, 7, … steps."""

    def __init__(self) -> None:
        self._next_length = 1
        self._steps_left = 0

    def sit_out(self) -> bool:
        """Whether the present step falls into a pause. Each call uses up one step of it."""
        pausing = self._steps_left > 0
        self._steps_left -= pausing
        return pausing

    def after_failure(self) -> None:
        self._steps_left = self._next_length - 1
        self._next_length = min(2 * self._next_length, LONGEST_PAUSE)

    def after_success(self) -> None:
        self._next_length = max(self._next_length // 2, 1)
