"""A step of all regimes, each on a lattice of its own."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pointmass._engine.corrected.choice import corrected_step
from pointmass._engine.errors.tails import TailSums
from pointmass._engine.goal import Attempt, Goal
from pointmass._engine.lattices.search import NoMassError
from pointmass._engine.single import Single, cause_of, difference
from pointmass._engine.stretch import Held, Model, Smoothed, State, Stretch
from pointmass._engine.switching.mixtures import mixture, on_one_lattice
from pointmass._engine.switching.switch import Switch
from pointmass._engine.switching.weights import combined_errors, discounts, regime_rows
from pointmass._inputs.steps import Step, Steps
from pointmass._numerics.densities import Densities
from pointmass._numerics.log_density import Pair, normalised
from pointmass._numerics.pair_sums import log_ratio, log_sum
from pointmass._runtime.compute import Array
from pointmass.errors import ImpossibleMeasurementError, InputError


class SwitchingStep(Stretch):
    """`parts` are the regimes' own steps. That of an impossible regime is the likeliest one's, as a stand-in."""

    def __init__(self, model: Model, before: State | None, step: Step, goal: Goal) -> None:
        self.model, self.before, self.step, self.first, self.goal = model, before, step, step.k, goal
        self.attempt, self.members = Attempt(goal, model.grid, model.work), range(1 + goal.paired)
        self.switch = None if before is None else Switch(step, model.space)
        self.parts, self.ahead, totals = self._take_parts(*self._mixed_sources())
        evidence = log_sum(self.ahead + totals, 1)
        shares, measured = (
            self.ahead + totals - evidence[:, None],
            step.z is not None and model.regimes[0].likelihood is not None,
        )
        self.evidence, self.coarse_evidence = measured * evidence[:1], measured * evidence[-1:]
        pair = mixture([part.state.held.pair for part in self.parts], shares, self.attempt, final=True)
        held = Held(lambda: pair, None, tuple(part.state.held for part in self.parts), shares)
        self.densities = Densities.of(pair[0])
        self.regimes = regime_rows(shares[:1], [part.densities.moments for part in self.parts])
        self._judge(held, discounts(shares[:1], self.log_matrix[None], goal)[0])

    def _mixed_sources(self) -> tuple[list[State | None], Array]:
        """What each regime steps from, and the shares (members, r) of the regimes before the measurement."""
        before, count = self.before, len(self.model.regimes)
        with np.errstate(divide="ignore"):
            if before is None or self.switch is None:
                self.log_matrix = np.log(np.eye(count))
                return [None] * count, np.tile(self.model.start(), (len(self.members), 1))
        pairs, shares = [part.pair for part in before.held.parts], before.held.shares
        self.log_matrix = self.switch.mean_logs([pair[0] for pair in pairs])
        flows = shares[:, :, None] + self.log_matrix
        ahead, sources = log_sum(flows, 1), list[State | None](before.parts)
        for regime in np.flatnonzero(ahead[0] > -np.inf).tolist():
            if self.switch.fixed:
                pair = mixture(pairs, flows[:, :, regime], self.attempt)
            else:
                found = on_one_lattice(partial(self._inflow, regime), [pair[0] for pair in pairs], self.attempt)
                pair, ahead[:, regime] = normalised(found), [density.log_total for density in found]
            sources[regime] = before.parts[regime]._replace(held=Held.of(pair))
        return sources, ahead - log_sum(ahead, 1)[:, None]

    def _flows(self, member: int, points: Array) -> Array:
        """(n, r, r): the log-density of each state, the regime before the switch, and the one after it."""
        assert self.before is not None and self.switch is not None
        held = self.before.held
        logs = np.column_stack([part.pair[member].at(points) for part in held.parts]) + held.shares[member]
        return logs[:, :, None] + self.switch.logs(points)

    def _inflow(self, regime: int, member: int, points: Array) -> Array:
        return log_sum(self._flows(member, points)[:, :, regime], 1)

    def _take_parts(self, sources: list[State | None], ahead: Array) -> tuple[list[Stretch], Array, Array]:
        """With `ahead`, and each regime's log-likelihood of the measurement (members, r)."""
        taken, totals, refusal = dict[int, Stretch](), np.full(ahead.shape, -np.inf), None
        for regime in np.flatnonzero(ahead[0] > -np.inf).tolist():
            model, step = self.model.regimes[regime], self.step.of_regime(regime)
            twins = [
                part for other, part in taken.items() if self.before is None and self.model.regimes[other] is model
            ]
            try:
                taken[regime] = part = twins[0] if twins else _alone(model, sources[regime], step, self.goal)
            except ImpossibleMeasurementError as error:
                refusal = error
                continue
            except InputError as error:
                raise type(error)(f"in regime {self.model.names[regime]}: {error}") from None
            totals[:, regime] = np.append(part.evidence, part.coarse_evidence)[: len(self.members)]
        if refusal and not taken:
            raise refusal
        likeliest = taken[int((ahead + totals)[0].argmax())]
        return [taken.get(regime, likeliest) for regime in range(ahead.shape[1])], ahead, totals

    def _judge(self, held: Held, discounted: Array) -> None:
        parts, counted = self.parts, discounted == 0
        held.counted = counted
        states = tuple(
            part.state._replace(tails=part.state.tails.discounted(own))
            for part, own in zip(parts, discounted, strict=True)
        )
        self.state = State(held, TailSums.highest([state.tails for state in states]), parts=states)
        self.gains = np.array([self.state.tails.gains.max()])
        self.far_gains = np.maximum(np.hstack([part.far_gains for part in parts]) + discounted, 0.0).max(keepdims=True)
        self.narrowest = np.min([part.narrowest for part in parts], axis=0)
        errors = np.hstack([part.errors for part in parts])
        self.shared_error = max(
            [self.attempt.shared_error, *(part.shared_error for part, own in zip(parts, counted, strict=True) if own)]
        )
        overall = max(difference(held.pair), self.shared_error)
        self.errors = np.maximum(combined_errors(held.shares[:, None], errors[None], counted[None]), overall)
        self.causes = np.maximum(
            parts[int(np.where(counted, errors, -1).argmax())].causes, np.int8(cause_of(self.attempt))
        )

    def predicted(self) -> Densities:
        pairs = [(own,) * len(self.members) for own in (part.predicted().density(0) for part in self.parts)]
        return Densities.of(mixture(pairs, self.ahead, self.attempt.aiming_at(self.goal))[0])

    def predicted_by_regime(self) -> tuple[Array, list[Densities]]:
        return np.exp(self.ahead[:1]), [part.predicted() for part in self.parts]

    def backward(self, smoothed: Held) -> Smoothed:
        attempt, shares = Attempt(self.goal, self.model.grid, self.model.work), smoothed.shares
        possible = np.flatnonzero(shares[0] > -np.inf).tolist()
        counted = shares[:1] > self.goal.floor
        backs = {
            regime: back
            for regime in possible
            if (back := self._part_back(regime, smoothed.parts[regime], counted[0, regime]))
        }
        for regime in np.flatnonzero(counted[0]).tolist():
            attempt.doubt(backs[regime].shared_error)
        errors = np.array([[difference(part.pair) for part in smoothed.parts]])
        errors = np.maximum(combined_errors(shares[:, None], errors, counted), difference(smoothed.pair))
        rows = regime_rows(shares[:1], [Densities.of(part.pair[0]).moments for part in smoothed.parts])
        before = self.before and self._smoothed_before(backs, shares, attempt)
        return Smoothed(
            Densities.of(smoothed.pair[0]),
            errors,
            before,
            attempt.shared_error,
            cause_of(attempt),
            partial(self._draw, backs),
            rows,
        )

    def _part_back(self, regime: int, smoothed: Held, counted: bool) -> Smoothed | None:
        """None for a regime that does not count, and whose densities are too rough to go back from."""
        part = self.parts[regime]
        try:
            return part.backward(smoothed) or Single(
                self.model.regimes[regime], part.before, self.step.of_regime(regime), self.goal
            ).backward(smoothed)
        except InputError:
            if counted:
                raise
            return None

    def _smoothed_before(self, backs: dict[int, Smoothed], shares: Array, attempt: Attempt) -> Held:
        """Each state that a regime stepped from is shared among the regimes that it came from, as in the filter."""
        assert self.before is not None
        later = {regime: back.before.pair for regime, back in backs.items() if back.before}

        def logs(origin: int, member: int, points: Array) -> Array:
            flows = self._flows(member, points)
            parts = log_ratio(flows[:, origin], log_sum(flows, 1))
            return log_sum(
                np.array(
                    [
                        pair[member].at(points) + shares[member, regime] + parts[:, regime]
                        for regime, pair in later.items()
                    ]
                ),
                0,
            )

        pairs, totals = list[Pair](), np.full(shares.shape, -np.inf)
        for origin, part in enumerate(self.before.held.parts):
            pairs.append(part.pair)
            if self.before.held.shares[0, origin] > -np.inf:
                near = [
                    part.pair[0],
                    *(pair[0] for regime, pair in later.items() if self.log_matrix[origin, regime] > -np.inf),
                ]
                try:
                    found = on_one_lattice(partial(logs, origin), near, attempt)
                except NoMassError:
                    continue
                pairs[-1], totals[:, origin] = normalised(found), [density.log_total for density in found]
        totals -= log_sum(totals, 1)[:, None]
        return Held(
            lambda: mixture(pairs, totals, attempt.aiming_at(self.goal), final=True),
            None,
            tuple(map(Held.of, pairs)),
            totals,
        )

    def _draw(self, backs: dict[int, Smoothed], after: Array, rng: np.random.Generator) -> Array:
        assert self.before is not None and self.switch is not None
        states, later, held = after[:, :-1].copy(), after[:, -1].astype(int), self.before.held
        for regime in np.unique(later).tolist():
            states[later == regime] = backs[regime].draw(states[later == regime], rng)[:, 0]
        regimes = self.switch.draw_regimes([part.pair[0] for part in held.parts], held.shares[0], states, later, rng)
        return np.column_stack([states, regimes])[:, None]

    def recipe(self) -> Callable[[State | None, Steps], Stretch]:
        model, k, goal = self.model, self.first, self.goal
        return lambda before, steps: SwitchingStep(model, before, steps[k], goal)

    def size(self) -> int:
        return 2 * sum(part.size() for part in self.parts)


def _alone(model: Model, before: State | None, step: Step, goal: Goal) -> Stretch:
    return corrected_step(model, before, step, goal) or Single(model, before, step, goal)
