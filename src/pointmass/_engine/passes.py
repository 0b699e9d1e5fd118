"""The recursion of the filter and of the smoother, on nodes that are given. It is written nowhere else.

A pass runs over T steps of r regimes on n nodes. Several series lie end to end, and a model without regimes has r = 1.
Each regime's masses add up to 1, and its probability is held apart as a logarithm, so that it never underflows.
Where plain floats are not deep enough for the masses themselves, the same loops run on their logs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pointmass._engine.operators.base import Operator
from pointmass._engine.operators.in_logs import (
    gather_logs,
    later_log_gains,
    scatter_logs,
    update_logs,
    write_later_log_gains,
)
from pointmass._engine.operators.runs import Band, gather_band, scatter_band, scratch_for
from pointmass._engine.routes import Route
from pointmass._engine.switching.mixing import Switching, later_gains, mix, unmix, weigh, write_later_gains
from pointmass._inputs.steps import BEGINS
from pointmass._runtime.compute import TINY, Array, compiled_borrowing, compiled_inner_exact, compiled_reordering
from pointmass._runtime.vector_math import log_of_mass, of_rank, quick_exp, rank_of

# Likelihoods are scaled so that the highest is e to this power. Their products with the least of masses then stay
# clear of underflow, and a sum over all nodes of overflow.
HIGHEST_LIKELIHOOD = 650.0


class Filtered(NamedTuple):
    """The result of a filter pass. A table with T + 1 rows begins with the step before the first."""

    masses: Array
    """(r, T + 1, n): the posterior given each regime. An impossible regime has the likeliest one's, as a stand-in."""
    sources: Array
    """(r, T + 1, n): the masses that each regime steps from, after the switch. With one regime they are `masses`."""
    predicted: Array
    """(r, T, n)"""
    evidence_by_regime: Array
    """(r, T): the log-likelihood of each measurement, given the earlier ones and the regime."""
    switching: Switching | None
    """The regimes' probabilities, if there are several."""

    @property
    def evidence(self) -> Array:
        """(T,): the log-likelihood of each measurement, given the earlier ones."""
        return self.evidence_by_regime[0] if self.switching is None else self.switching.evidence

    @property
    def shares(self) -> Array:
        """(T + 1, r): the logs of the regimes' probabilities."""
        return np.zeros((self.masses.shape[1], 1)) if self.switching is None else self.switching.shares


class Priors(NamedTuple):
    """The prediction at the first step of each of s series. A table with one row serves them all."""

    masses: Array
    """(r, s or 1, n)"""
    shares: Array
    """(s or 1, r): the logs of the regimes' probabilities."""


class Smoothings(NamedTuple):
    """The result of a smoother pass. Its tables are those of `Filtered`, given all of the data."""

    masses: Array
    sources: Array
    shares: Array


def filter_pass(
    route: Route,
    start: Array,
    likelihood: Array,
    cuts: Array,
    shares: Array | None = None,
    switches: Array | None = None,
    priors: Priors | None = None,
) -> Filtered:
    """Predicts along `route` and applies Bayes' rule, for each step in turn.

    Parameters
    ----------
    route : Route
    start : ndarray (r, n)
        The masses before the first step.
    likelihood : ndarray (r, T, n)
        Log-likelihoods. NaN counts as impossible, and the caller must check that it does not matter.
    cuts : ndarray (r,)
        Posterior masses below this level are dropped, which saves their share of the next product.
    shares : ndarray (r,), for several regimes
        The logs of the regimes' probabilities that go with `start`.
    switches : ndarray (T or 1, r, r, n or 1), for several regimes
        The probability of each switch from one regime to another, before each step and at each node.
    priors : Priors, if the route begins any series
    """
    regimes, steps, size = likelihood.shape
    masses = np.empty((regimes, steps + 1, size))
    masses[:, 0] = start
    predicted = np.empty(likelihood.shape)
    evidence = np.empty((regimes, steps))
    sources = masses
    switching = None
    if regimes > 1:
        assert shares is not None and switches is not None
        sources = np.empty(masses.shape)
        switching = Switching.before_pass(switches, shares, steps)
    if priors is not None:
        begins = route.numbers[0] == BEGINS
        predicted[:, begins] = priors.masses
        if switching is not None:
            switching.ahead[begins] = priors.shares
    tables = (likelihood, cuts, masses, sources, predicted, evidence, switching and tuple(switching))
    if isinstance(route.operators, Band):
        starts, lengths, weights = route.operators
        _filter_by_band(starts, lengths, weights, route.numbers, route.in_logs or None, scratch_for(size), *tables)
    else:
        _filter_by_operators(route, *tables)
    return Filtered(masses, sources, predicted, evidence, switching)


def _filter_by_operators(
    route: Route,
    likelihood: Array,
    cuts: Array,
    masses: Array,
    sources: Array,
    predicted: Array,
    evidence: Array,
    switching: tuple[Array, ...] | None,
) -> None:
    """Fills the tables of `Filtered`."""
    assert not isinstance(route.operators, Band)
    by_regime = route.numbers.tolist()
    update = update_logs if route.in_logs else _update
    for step in range(route.numbers.shape[1]):
        if switching is not None:
            mix(step, by_regime[0][step] == BEGINS, masses, sources, switching)
        for regime, of_regime in enumerate(by_regime):
            number = of_regime[step]
            if number != BEGINS:
                predicted[regime, step] = route.operators[number].forward(sources[regime, step])
        update(step, predicted, likelihood, cuts, masses, evidence)
        if switching is not None:
            weigh(step, masses, evidence, switching)


@compiled_borrowing
def _filter_by_band(
    starts: Array,
    lengths: Array,
    weights: Array,
    numbers: Array,
    in_logs: bool | None,
    scratch: Array,
    likelihood: Array,
    cuts: Array,
    masses: Array,
    sources: Array,
    predicted: Array,
    evidence: Array,
    switching: tuple[Array, ...] | None,
) -> None:
    """The same in one compiled call, since on a line calling a step from Python takes longer than the step.

    `in_logs` is None and not False for plain floats, so that the other branches are never compiled for them.
    """
    size = masses.shape[2]
    for step in range(numbers.shape[1]):
        if switching is not None:
            mix(step, numbers[0, step] == BEGINS, masses, sources, switching)
        for regime in range(len(numbers)):
            first = numbers[regime, step] * size
            if numbers[regime, step] == BEGINS:
                continue
            if in_logs is None:
                scatter_band(starts, lengths, weights, first, sources[regime, step], scratch, predicted[regime, step])
            else:
                scatter_logs(starts, lengths, weights, first, sources[regime, step], scratch, predicted[regime, step])
        if in_logs is None:
            _update(step, predicted, likelihood, cuts, masses, evidence)
        else:
            update_logs(step, predicted, likelihood, cuts, masses, evidence)
        if switching is not None:
            weigh(step, masses, evidence, switching)


@compiled_borrowing
def _update(step: int, predicted: Array, likelihood: Array, cuts: Array, masses: Array, evidence: Array) -> None:
    """Bayes' rule at one step, for each regime. If no node is possible, the masses are zero."""
    for regime in range(len(masses)):
        prior = predicted[regime, step]
        logs = likelihood[regime, step]
        posterior = masses[regime, step + 1]
        cut = cuts[regime]
        highest = rank_of(-np.inf)
        for node in range(prior.size):
            possible = (prior[node] > 0) & (logs[node] < np.inf)
            highest = max(highest, rank_of(logs[node] if possible else -np.inf))
        best = of_rank(highest)
        total = 0.0
        for node in range(prior.size):
            power = _less(logs[node], best) + HIGHEST_LIKELIHOOD
            held = (power > cut) & (power <= HIGHEST_LIKELIHOOD)
            posterior[node] = prior[node] * quick_exp(power) if held else 0.0
            total += posterior[node]
        least = total * quick_exp(cut)
        scale = 1 / total if total > 0 else 0.0
        for node in range(prior.size):
            posterior[node] = posterior[node] * scale if posterior[node] > least else 0.0
        evidence[regime, step] = best + _less(math.log(total), HIGHEST_LIKELIHOOD) if total > 0 else -np.inf


@compiled_inner_exact
def _less(value: float, other: float) -> float:
    """A difference that is taken before anything is added to it, since both numbers may be huge."""
    return value - other


def smoother_pass(route: Route, filtered: Filtered, last: Array, shares: Array) -> Smoothings:
    """Goes back over the steps of `route`, which may be fewer than `filtered` has.

    `last` (r, n) and `shares` (r,) are the smoothed masses and shares at the route's last step. At the end of any
    earlier series they are the filter's.
    """
    regimes, steps = route.numbers.shape
    masses = np.empty((regimes, steps + 1, last.shape[1]))
    masses[:, -1] = last
    all_shares = np.zeros((steps + 1, regimes))
    switching = filtered.switching and tuple(filtered.switching)
    sources = masses
    if switching is not None:
        all_shares[-1] = shares
        sources = np.empty(masses.shape)
    # The row before a series begins is the end of another, on which no later data bears.
    ends = np.flatnonzero(route.numbers[0] == BEGINS)
    masses[:, ends] = filtered.masses[:, ends]
    all_shares[ends] = filtered.shares[ends]
    tables = (filtered.masses, filtered.sources, filtered.predicted, switching, sources, masses, all_shares)
    if isinstance(route.operators, Band):
        starts, lengths, weights = route.operators
        gains = np.empty(last.shape[1])
        scratch = scratch_for(gains.size)
        _smooth_by_band(starts, lengths, weights, route.numbers, route.in_logs or None, gains, scratch, *tables)
    else:
        _smooth_by_operators(route.operators, route.numbers, route.in_logs, *tables)
    if not route.in_logs:
        masses /= np.maximum(masses @ np.ones((masses.shape[2], 1)), TINY)  # NumPy is slow to sum a short last axis
    return Smoothings(masses, sources, all_shares)


def _smooth_by_operators(
    operators: Sequence[Operator],
    numbers: Array,
    in_logs: bool,
    filtered_masses: Array,
    filtered_sources: Array,
    predicted: Array,
    switching: tuple[Array, ...] | None,
    sources: Array,
    masses: Array,
    shares: Array,
) -> None:
    """Fills the last three, which are the tables of `Smoothings`, from their last rows back."""
    by_regime = numbers.tolist()
    gains_of = later_log_gains if in_logs else later_gains
    for step in reversed(range(numbers.shape[1])):
        if by_regime[0][step] == BEGINS:
            continue
        for regime, of_regime in enumerate(by_regime):
            gains = gains_of(masses[regime, step + 1], predicted[regime, step])
            sources[regime, step] = operators[of_regime[step]].backward(gains, filtered_sources[regime, step])
        if switching is not None:
            unmix(step, filtered_masses, filtered_sources, switching, sources, masses, shares)


@compiled_borrowing
def _smooth_by_band(
    starts: Array,
    lengths: Array,
    weights: Array,
    numbers: Array,
    in_logs: bool | None,
    gains: Array,
    scratch: Array,
    filtered_masses: Array,
    filtered_sources: Array,
    predicted: Array,
    switching: tuple[Array, ...] | None,
    sources: Array,
    masses: Array,
    shares: Array,
) -> None:
    """The same in one compiled call. `gains` (n,) and `scratch` are its room to work in."""
    size = masses.shape[2]
    for step in range(numbers.shape[1] - 1, -1, -1):
        if numbers[0, step] == BEGINS:
            continue
        for regime in range(len(numbers)):
            first = numbers[regime, step] * size
            if in_logs is None:
                write_later_gains(masses[regime, step + 1], predicted[regime, step], gains)
                gather_band(starts, lengths, weights, first, gains, scratch, sources[regime, step])
                for node in range(size):
                    sources[regime, step, node] *= filtered_sources[regime, step, node]
            else:
                write_later_log_gains(masses[regime, step + 1], predicted[regime, step], gains)
                gather_logs(starts, lengths, weights, first, gains, filtered_sources[0, step], sources[0, step])
        if switching is not None:
            unmix(step, filtered_masses, filtered_sources, switching, sources, masses, shares)


class Levels(NamedTuple):
    """One regime's rows of `Filtered` as logarithms, which the estimates of error read."""

    posterior: Array
    """(T, n): the logs of the posterior's masses, also where those were cut to zero."""
    predicted: Array
    """(T, n): the predicted log-density."""
    fit: Array
    drop: Array
    best: Array
    """These three are as in `Readings`."""


def levels_of(filtered: Filtered, regime: int, likelihood: Array, log_weights: Array, rows: slice | Array) -> Levels:
    """Of some `rows`. `likelihood` (T, n) is the regime's, and `log_weights` (n,) are the lattice's."""
    tables = (filtered.masses[regime, 1:], filtered.predicted[regime], likelihood, filtered.evidence_by_regime[regime])
    masses, predicted, logs, evidence = (table[rows] for table in tables)
    return Levels(*_levels(masses, predicted, logs, evidence, log_weights))


@compiled_reordering
def _levels(
    masses: Array, predicted: Array, likelihood: Array, evidence: Array, log_weights: Array
) -> tuple[Array, Array, Array, Array, Array]:
    steps, size = likelihood.shape
    levels = np.empty((steps, size))
    densities = np.empty((steps, size))
    summary = np.empty((3, steps))
    for step in range(steps):
        posterior = masses[step]
        logs = likelihood[step]
        level = levels[step]
        density = densities[step]
        for node in range(size):
            prior = log_of_mass(predicted[step, node])
            density[node] = prior - log_weights[node]
            level[node] = prior + _less(logs[node] if logs[node] < np.inf else -np.inf, evidence[step])
        for node in range(0 if evidence[step] > -np.inf else size):
            level[node] = log_of_mass(posterior[node])  # the stand-in of an impossible regime
        peak = rank_of(-np.inf)
        best = peak
        for node in range(size):
            peak = max(peak, rank_of(density[node]))
            best = max(best, rank_of(logs[node] if logs[node] > -np.inf else -np.inf))
        fit = 0.0
        landed = 0.0
        for node in range(size):
            held = posterior[node] > 0
            fit += posterior[node] * (logs[node] if held else 0.0)
            landed += posterior[node] * (density[node] if held else 0.0)
        summary[0, step] = fit
        summary[1, step] = of_rank(peak) - landed
        summary[2, step] = of_rank(best)
    return levels, densities, summary[0], summary[1], summary[2]
