"""The most general method with regimes: the switch, and then a step of each regime on nodes of its own."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.beliefs import Belief, Mixture, OneRegime, State
from pointmass._engine.goal import Goal
from pointmass._engine.lattices.search import NoMassError
from pointmass._engine.method import Method, Request, first_offer
from pointmass._engine.model import Model
from pointmass._engine.record import Posteriors, Record
from pointmass._engine.sought import SoughtStep
from pointmass._engine.stretch import Draws, Offer, Recipe, Smoothed, Stretch
from pointmass._engine.switching.mixtures import mixture, on_one_lattice
from pointmass._engine.switching.switch import Switch
from pointmass._engine.switching.weights import discounts
from pointmass._inputs.steps import Steps
from pointmass._numerics.densities import Densities
from pointmass._numerics.log_density import Pair, normalised
from pointmass._numerics.pair_sums import log_ratio, log_sum
from pointmass._runtime.compute import Array
from pointmass._runtime.tally import work_so_far
from pointmass.errors import ImpossibleMeasurementError, InputError

# Takes the step of the regime with this number.
TakeRegime = Callable[[int, Request], Offer]


class RegimeByRegime(Method):
    """The method that takes a step with regimes by asking other methods for each regime's part. It never declines.

    `methods` has a list for each regime, in the order of asking. The last of each list must not decline.
    """

    def __init__(self, model: Model, methods: Sequence[Sequence[Method]]) -> None:
        super().__init__(model)
        self._methods = methods

    def offer(self, request: Request) -> Offer:
        return SwitchingStep.take(self.model, request, lambda regime, part: first_offer(self._methods[regime], part))


class SwitchingStep(Stretch):
    """One step of r regimes.

    Attributes
    ----------
    parts : list of r Stretch
        Each regime's own step. That of an impossible regime is the likeliest one's, as a stand-in.
    ahead : ndarray (members, r)
        The logs of the regimes' probabilities after the switch, and before the measurement.
    log_switches : ndarray (r, r)
        The logs of the switches' probabilities, averaged over the state.
    """

    parts: list[Stretch]
    ahead: Array
    log_switches: Array

    def __init__(self, model: Model, request: Request) -> None:
        self.model = model
        self.goal = request.goal
        self.first = request.first
        self.before = request.before
        self.attempt = request.attempt(model)
        self._steps = request.steps
        self._switch = None if request.before is None else Switch(request.step, model.space)
        self._allowance = self.attempt.work_left
        self._taken: list[int] = []

    @classmethod
    def take(cls, model: Model, request: Request, take_regime: TakeRegime) -> Offer:
        """Takes the requested step, with each regime's part of it by `take_regime`, and offers it with its record."""
        stretch = cls(model, request)
        return Offer(stretch, stretch._filter(request, take_regime))

    def _filter(self, request: Request, take_regime: TakeRegime) -> Record:
        """Switches, steps each regime, and applies Bayes' rule to the regimes. It sets `belief` on the way."""
        offers = self._take_regimes(request, self._switched(), take_regime)
        self._taken = list(offers)
        totals = np.full(self.ahead.shape, -np.inf)
        for regime, offer in offers.items():
            totals[:, regime] = offer.record.evidence[:, 0]
        evidence = log_sum(self.ahead + totals, 1)
        shares = self.ahead + totals - evidence[:, None]
        stand_in = offers[int(shares[0].argmax())]
        every = [offers.get(regime, stand_in) for regime in range(len(self.model.regimes))]

        self.parts = [offer.stretch for offer in every]
        self.substeps = tuple(part.substeps[0] for part in self.parts)
        discounted = discounts(shares[:1], self.log_switches[None], self.goal)
        counted = discounted[0] == 0
        pair = mixture([part.belief.pair for part in self.parts], shares, self.attempt, final=True)
        self.belief = Mixture(lambda: pair, tuple(part.belief for part in self.parts), shares, counted)
        self.posteriors = Posteriors.of(self.belief)

        measured = request.step.z is not None and self.model.regimes[0].likelihood is not None
        shortfalls = [offer.record.shortfall for offer, counts in zip(every, counted, strict=True) if counts]
        return Record(
            posteriors=self.posteriors,
            evidence=measured * evidence[:, None],
            readings=[offer.record.readings[0] for offer in every],
            discounts=discounted,
            shortfall=max([self.attempt.shortfall, *shortfalls]),
        )

    def _switched(self) -> dict[int, State | None]:
        """What each possible regime steps from, by its number. It sets `ahead` and `log_switches` on the way."""
        if self.before is None or self._switch is None:
            count = len(self.model.regimes)
            self.log_switches = np.where(np.eye(count), 0.0, -np.inf)
            self.ahead = np.tile(self.model.start(), (len(self.goal.members), 1))
            return dict.fromkeys(np.flatnonzero(self.ahead[0] > -np.inf).tolist())

        belief = self.before.belief
        pairs = [regime.pair for regime in belief.regimes]
        fine = [pair[0] for pair in pairs]
        self.log_switches = self._switch.mean_logs(fine)
        flows = belief.shares[: len(self.goal.members), :, None] + self.log_switches
        ahead = log_sum(flows, 1)
        sources: dict[int, State | None] = {}
        for regime in np.flatnonzero(ahead[0] > -np.inf).tolist():
            if self._switch.fixed:
                pair = mixture(pairs, flows[:, :, regime], self.attempt)
            else:
                inflow = on_one_lattice(partial(self._inflow, regime), fine, self.attempt)
                ahead[:, regime] = [density.log_total for density in inflow]
                pair = normalised(inflow)
            sources[regime] = self.before.of_regime(regime, pair)
        self.ahead = ahead - log_sum(ahead, 1)[:, None]
        return sources

    def _flows(self, member: int, points: Array) -> Array:
        """(n, r, r): the joint log-density of each state, the regime before the switch, and the one after it."""
        assert self.before is not None and self._switch is not None
        belief = self.before.belief
        logs = np.column_stack([regime.pair[member].at(points) for regime in belief.regimes]) + belief.shares[member]
        return logs[:, :, None] + self._switch.logs(points)

    def _inflow(self, regime: int, member: int, points: Array) -> Array:
        """(n,): the joint log-density of each state and of being in `regime` after the switch."""
        return log_sum(self._flows(member, points)[:, :, regime], 1)

    def _take_regimes(
        self, request: Request, sources: dict[int, State | None], take_regime: TakeRegime
    ) -> dict[int, Offer]:
        """The step of each regime that can explain the measurement, by its number."""
        models = self.model.regimes
        offers: dict[int, Offer] = {}
        refusal = None
        for done, (regime, before) in enumerate(sources.items()):
            # At the first step, regimes with the same prior and likelihood have the same posterior.
            twins = [offer for other, offer in offers.items() if before is None and models[other] is models[regime]]
            # The regimes that are left share the allowance evenly with their mixture.
            deadline = work_so_far() + self.attempt.work_left / (len(sources) - done + 1)
            part = Request(before, request.steps.of_regime(regime), self.first, 1, self.goal, deadline)
            try:
                offers[regime] = twins[0] if twins else take_regime(regime, part)
            except ImpossibleMeasurementError as error:
                refusal = error
            except InputError as error:
                raise type(error)(f"in regime {self.model.names[regime]}: {error}") from None
        if refusal and not offers:
            raise refusal
        return offers

    def predicted(self) -> Densities:
        pairs = [(part.predicted().density(0),) * len(self.goal.members) for part in self.parts]
        return Densities.of(mixture(pairs, self.ahead, self.attempt.aiming_at(self.goal))[0])

    def predicted_by_regime(self) -> tuple[Array, list[Densities]]:
        return np.exp(self.ahead[:1]), [part.predicted() for part in self.parts]

    def backward(self, smoothed: Belief, attempt: Attempt) -> Smoothed:
        shares = smoothed.shares
        counted = shares[0] > self.goal.floor
        backs: dict[int, Smoothed] = {}
        for regime in np.flatnonzero(shares[0] > -np.inf).tolist():
            try:
                backs[regime] = self._regime_backward(regime, smoothed.regimes[regime], attempt.aiming_at(self.goal))
            except InputError:
                # The densities of a regime that does not count may be too rough to go back from.
                if counted[regime]:
                    raise
        before = None if self.before is None else self._smoothed_before(backs, shares, attempt)
        shortfall = max([attempt.shortfall, *(back.shortfall for regime, back in backs.items() if counted[regime])])
        posteriors = Posteriors.of(smoothed)._replace(counted=counted[None])
        return Smoothed(posteriors, before, shortfall, partial(self._draw, backs))

    def _regime_backward(self, regime: int, smoothed: Belief, attempt: Attempt) -> Smoothed:
        """Smooths back over one regime's step, which is taken again on a plain lattice if its nodes do not serve."""
        part = self.parts[regime]
        back = part.backward(smoothed, attempt)
        if back is None:
            request = Request(part.before, self._steps.of_regime(regime), self.first, 1, self.goal, attempt.deadline)
            back = SoughtStep.take(self.model.regimes[regime], request).stretch.backward(smoothed, attempt)
        assert back is not None
        return back

    def _smoothed_before(self, backs: dict[int, Smoothed], shares: Array, attempt: Attempt) -> Belief:
        """Returns the smoothed belief before the switch.

        `backs` holds each regime's smoothed sources, and `shares` (members, r) their smoothed log-probabilities.
        """
        assert self.before is not None
        filtered = self.before.belief
        later = {regime: back.before.pair for regime, back in backs.items() if back.before}
        pairs = [regime.pair for regime in filtered.regimes]
        totals = np.full(shares.shape, -np.inf)
        for old in np.flatnonzero(filtered.shares[0] > -np.inf).tolist():
            reached = [pair[0] for new, pair in later.items() if self.log_switches[old, new] > -np.inf]
            try:
                found = on_one_lattice(partial(self._outflow, later, shares, old), [pairs[old][0], *reached], attempt)
            except NoMassError:
                continue  # the later data rules this regime out, and its filtered density stands in
            pairs[old] = normalised(found)
            totals[:, old] = [density.log_total for density in found]
        totals -= log_sum(totals, 1)[:, None]
        mix = partial(mixture, pairs, totals, attempt.aiming_at(self.goal), final=True)
        return Mixture(mix, tuple(map(OneRegime, pairs)), totals, totals[0] > self.goal.floor)

    def _outflow(self, later: dict[int, Pair], shares: Array, old: int, member: int, points: Array) -> Array:
        """(n,): the smoothed joint log-density of each state and of being in regime `old` before the switch.

        Each state that a regime stepped from is shared among the regimes that it came from, as it was in the filter.
        """
        flows = self._flows(member, points)
        from_old = log_ratio(flows[:, old], log_sum(flows, 1))
        terms = [pair[member].at(points) + shares[member, new] + from_old[:, new] for new, pair in later.items()]
        return log_sum(np.array(terms), 0)

    def _draw(self, backs: dict[int, Smoothed], after: Draws, rng: np.random.Generator) -> Draws:
        """Takes paths back over the step: each draws its state by its regime's step, and then its earlier regime."""
        assert self.before is not None and self._switch is not None
        states = after.states.copy()
        for regime in np.unique(after.regimes).tolist():
            chosen = after.regimes == regime
            states[chosen] = backs[regime].draw(Draws(states[chosen], after.regimes[chosen]), rng).states[:, 0]
        filtered = self.before.belief
        densities = [regime.pair[0] for regime in filtered.regimes]
        regimes = self._switch.draw_regimes(densities, filtered.shares[0], states, after.regimes, rng)
        return Draws(states[:, None], regimes[:, None])

    def recipe(self) -> Recipe:
        recipes = {regime: self.parts[regime].recipe() for regime in self._taken}
        return partial(_again, self.model, self.first, self.goal, self._allowance, recipes)

    def size(self) -> int:
        return 2 * sum(part.size() for part in self.parts)  # the mixtures hold about as much as the parts


def _again(
    model: Model, k: int, goal: Goal, allowance: float, recipes: dict[int, Recipe], before: State | None, steps: Steps
) -> Offer:
    """Takes step `k` once more, and each regime's part of it by its own recipe."""

    def take_regime(regime: int, part: Request) -> Offer:
        if regime not in recipes:
            raise ImpossibleMeasurementError(f"regime {model.names[regime]} could not explain step {k}")
        return recipes[regime](part.before, part.steps)

    return SwitchingStep.take(model, Request(before, steps, k, 1, goal, work_so_far() + allowance), take_regime)
