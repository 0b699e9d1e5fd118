"""The method for a Markov chain whose states are all known: its nodes are those, at every step."""

import math

import numpy as np

from pointmass._engine.attempt import Cause, Shortfall
from pointmass._engine.counted.passing import ChainParts, ChainPass, Leg, OnNodes
from pointmass._engine.counted.precision import PLAIN_DEPTH, Precision
from pointmass._engine.counted.stretch import ChainStretch
from pointmass._engine.errors.left_out import errors_of
from pointmass._engine.errors.moments import UNKNOWN
from pointmass._engine.goal import MAX_REACH, for_dimension
from pointmass._engine.likelihood import UnexplainedError
from pointmass._engine.method import Method, Request
from pointmass._engine.model import Model
from pointmass._engine.passes import Filtered
from pointmass._engine.stretch import Offer
from pointmass._inputs.steps import Incoming
from pointmass._runtime.compute import Array
from pointmass.errors import InputError

# A stretch's table has at most this many numbers, so that it stays in the processor's cache; but on a large map, this
# many rows, among which the fixed costs are shared.
TABLE_SIZE = 2**16
FEWEST_ROWS = 8
# In logs, a step in continuous time takes about this much work for each node and each nat of depth. It is taken only if
# the step's allowance would pay for it this many times.
WORK_IN_LOGS = 0.02
TRIES_IN_LOGS = 10
# Beyond this, the exponential of an excess is its own bound.
LARGE_EXCESS = 30.0
NO_SHORTFALL = Shortfall()


class OnStates(Method):
    """It never declines. `table_size` is the most numbers that a table may hold, if memory is short."""

    def __init__(self, model: Model, parts: ChainParts, table_size: float = math.inf) -> None:
        super().__init__(model)
        self.parts = parts
        self._table_size = table_size
        self._needs_logs = False

    def offer(self, request: Request) -> Offer:
        nodes = self.parts.nodes
        assert nodes is not None
        count = self._most_rows(request, nodes.size)
        if not self.parts.is_small:
            precision, limit = self._precision(request, nodes.size)
            return self._offer(request, self._pass(request, Leg(request.first, count, nodes, precision)), limit)
        leg = Leg(request.first, count, nodes, Precision(PLAIN_DEPTH, in_logs=False))
        if not self._needs_logs:
            passed = self._pass(request, leg)
            self._needs_logs = passed.may_have_lost
        if self._needs_logs:
            passed = self._pass(request, leg._replace(precision=Precision(math.inf, in_logs=True)))
        return self._offer(request, passed, Cause.OUTLIER)

    def _most_rows(self, request: Request, size: int) -> int:
        return int(min(request.most, max(TABLE_SIZE // size, FEWEST_ROWS), max(self._table_size / size, 1)))

    def _precision(self, request: Request, size: int) -> tuple[Precision, Cause | None]:
        """What the goal asks for on `size` nodes; and why it can go no deeper, if so."""
        precision = Precision.of(request.goal, size, self.parts.transitions.exact)
        if precision.in_logs and self.parts.chain.unit and not self.parts.transitions.exact:
            work = TRIES_IN_LOGS * WORK_IN_LOGS * size * precision.depth
            if not request.attempt(self.model).affords(work):
                return Precision(PLAIN_DEPTH, in_logs=False), Cause.OUTLIER
        is_deepest = request.goal.reach >= for_dimension(MAX_REACH, self.model.space.ndim)
        return precision, Cause.OUTLIER if is_deepest else None

    def _pass(self, request: Request, leg: Leg) -> ChainPass:
        passed = ChainPass(self.parts, request.before, request.steps, leg)
        self._require_numbers(request, passed)
        return passed

    def _require_numbers(self, request: Request, passed: ChainPass) -> None:
        if not passed.likelihood.max() < np.inf:
            self._refuse(request, passed, ~(passed.likelihood < np.inf))

    def _refuse(self, request: Request, passed: ChainPass, undefined: Array) -> None:
        """Names the first place in the mask `undefined` (T, n)."""
        row, place = np.argwhere(undefined)[0].tolist()
        raise InputError(
            f"log_likelihood returned NaN or +inf at step {request.steps.numbers(request.first + row, 1)[0]}, for "
            f"{self.parts.named(passed.leg.nodes, place)}; return -inf for an impossible state, and leave out the NaN "
            "entries of a partly missing measurement"
        )

    def _offer(
        self,
        request: Request,
        passed: ChainPass,
        limit: Cause | None,
        count: int | None = None,
        shortfall: Shortfall = NO_SHORTFALL,
    ) -> Offer:
        """Offers the first `count` steps of a pass, or fewer. With a `limit`, no deeper goal is of any use."""
        count = count or passed.leg.length
        lower = passed.lower
        possible = lower.evidence[:count] > -np.inf
        if not possible[0]:
            return self._for_the_impossible(request, passed, limit)
        count = count if possible.all() else int(possible.argmin())
        if passed.may_have_lost:
            return self._with_its_bound(request, passed, limit, count, shortfall)
        stretch = ChainStretch(self.model, request.goal, request.before, passed, lower, count)
        stretch.belief.excess = _excess_before(request)
        return Offer(stretch, stretch.record(None, shortfall))

    def _with_its_bound(
        self, request: Request, passed: ChainPass, limit: Cause | None, count: int, shortfall: Shortfall
    ) -> Offer:
        """As `_offer`, with the bound on what was left out. At a `limit` that is a shortfall, and else the judge's."""
        lower = passed.lower
        upper = passed.upper(count)
        excess = (_excess_before(request) + (upper.evidence - lower.evidence[:count]).cumsum()).clip(0)
        with np.errstate(divide="ignore"):
            left_out = np.where(excess < LARGE_EXCESS, np.log(np.expm1(excess.clip(max=LARGE_EXCESS))), excess)
        missed = errors_of(left_out) > request.goal.first_accuracy
        if limit is not None and missed[0]:  # it is reported once, and the bound then starts afresh
            stretch = ChainStretch(self.model, request.goal, request.before, passed, lower, 1)
            return Offer(stretch, stretch.record(None, Shortfall(UNKNOWN, limit)))
        if limit is not None and missed.any():
            count = int(missed.argmax())
        stretch = ChainStretch(self.model, request.goal, request.before, passed, lower, count)
        stretch.belief = _with_upper(stretch.belief, passed, upper, count, float(excess[count - 1]))
        if limit is not None:
            shortfall = shortfall._replace(error=max(shortfall.error, float(errors_of(left_out[:count]).max())))
        return Offer(stretch, stretch.record(None if limit else left_out, shortfall))

    def _for_the_impossible(self, request: Request, passed: ChainPass, limit: Cause | None) -> Offer:
        """No state that is held explains the first measurement. One that was left out may, so the bound stands in."""
        upper = passed.upper(1) if passed.leg.precision.depth < math.inf else passed.lower
        could_be = upper.evidence[0] > -np.inf
        if could_be and limit is None:
            stretch = ChainStretch(self.model, request.goal, request.before, passed, upper, 1)
            return Offer(stretch, stretch.record(np.array([np.inf]), NO_SHORTFALL))
        step = request.steps[request.first]
        value = "" if self.parts.chain._raster else f", {np.asarray(step.z).tolist()},"
        states = "that the chain can have reached" if (passed.likelihood[0] > -np.inf).any() else "of the chain"
        reason = f" with a probability above e^−{passed.leg.precision.depth:.0f}" * bool(could_be)
        if could_be and request.steps.end == Incoming.end:
            reason += ", going back as far as lookback allows"
        raise UnexplainedError(
            f"the measurement at step {step.k}{value} is impossible in every state {states}{reason}; check the model, "
            "or mark the measurement as missing with NaN"
        )


def _excess_before(request: Request) -> float:
    return getattr(request.before.belief, "excess", 0.0) if request.before else 0.0


def _with_upper(belief: OnNodes, passed: ChainPass, upper: Filtered, count: int, excess: float) -> OnNodes:
    """`belief` with the row of the `upper` pass after `count` steps, on the nodes at which either has mass."""
    nodes = passed.leg.nodes
    levels = nodes.levels_from(belief.nodes, belief.levels)
    above = upper.masses[0, count]
    held = np.flatnonzero((above > (-np.inf if passed.leg.precision.in_logs else 0.0)) | (levels > -np.inf))
    if 2 * held.size > nodes.size:
        return OnNodes(nodes, levels, passed.as_levels(above).copy(), excess)
    return OnNodes(nodes.some(held), levels[held], passed.as_levels(above[held]), excess)
