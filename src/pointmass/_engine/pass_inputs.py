"""All that a pass needs for some steps on a kept lattice. This is where a trial calls the user's functions."""

from typing import NamedTuple

import numpy as np

from pointmass._engine.goal import UnsuitedError
from pointmass._engine.kept import Kept, KeptBelief
from pointmass._engine.likelihood import Likelihood
from pointmass._engine.model import Model
from pointmass._engine.moves import Move
from pointmass._engine.operators.base import plain
from pointmass._engine.passes import Filtered, Priors, filter_pass
from pointmass._engine.routes import Route
from pointmass._engine.switching.switch import SwitchTables, switch_tables
from pointmass._inputs.steps import Steps
from pointmass._runtime.compute import Array


class PassInputs(NamedTuple):
    """For T steps. A list by member has an entry for the fine lattice and one for the coarse."""

    first: int
    """The number of the first step."""
    start: KeptBelief
    """The belief before it."""
    moves: list[list[Move]]
    """By regime, the transition into each step."""
    routes: list[Route]
    """By member, the operators of those moves."""
    origins: Array | None
    """(T, d): the lattice's origin at each step, or None if it stays at zero."""
    z: Array
    """(T, ...): the measurements, with NaN where they are missing."""
    measured: Array
    """(T,): whether a step has a measurement that is used."""
    likelihoods: list[Array]
    """By member, the log-likelihoods (r, T, n). The row of a step without a measurement is zero."""
    switches: SwitchTables | None
    """With several regimes."""
    priors: list[Priors] | None = None
    """By member, if the steps are those of several series, end to end."""

    def run(self, member: int) -> Filtered:
        """The filter pass of the fine density (0) or the coarse one (1)."""
        cuts = self.start.kept.cuts[member]
        masses = np.array([plain(levels, cut) for levels, cut in zip(self.start.levels[member], cuts, strict=True)])
        switches = None if self.switches is None else self.switches.by_member[member]
        priors = None if self.priors is None else self.priors[member]
        shares = self.start.shares[member]
        return filter_pass(self.routes[member], masses, self.likelihoods[member], cuts, shares, switches, priors)


def pass_inputs(model: Model, start: KeptBelief, steps: Steps, first: int, most: int) -> PassInputs:
    """For as many of the `most` steps from `first` on as the lattice can take; `UnsuitedError` if that is none."""
    kept = start.kept
    count = most
    moves = []
    for regime, regime_moves in enumerate(kept.moves):
        moves.append(regime_moves.of(steps.of_regime(regime), first, count))
        count = len(moves[-1])
        if not count:
            raise UnsuitedError("the step has a kind of transition that the lattice was not laid out for")
    moves = [of_regime[:count] for of_regime in moves]
    routes = [
        Route.of([[move.operators[member] for move in of_regime] for of_regime in moves], lattice.size)
        for member, lattice in enumerate(kept.lattices)
    ]

    origins = steps.origins(first, count, start.origin) if kept.moves[0].motion.travels else None
    if origins is not None and not origins.any():
        origins = None
    return with_measurements(model, start, steps, first, moves, routes, origins)


def with_measurements(
    model: Model,
    start: KeptBelief,
    steps: Steps,
    first: int,
    moves: list[list[Move]],
    routes: list[Route],
    origins: Array | None,
) -> PassInputs:
    """Adds the tables of the likelihoods and the switches to these fields of `PassInputs`."""
    kept = start.kept
    count = len(moves[0])
    z, seen = steps.measurements(first, count)
    measured = seen & (model.regimes[0].likelihood is not None)
    likelihoods = _likelihoods(model, kept, origins, first, z, measured)
    switches = None
    if len(moves) > 1:
        switches = switch_tables(steps, first, count, kept.lattices, start.origin, origins)
    return PassInputs(first, start, moves, routes, origins, z, measured, likelihoods, switches)


def _likelihoods(model: Model, kept: Kept, origins: Array | None, first: int, z: Array, measured: Array) -> list[Array]:
    """By member, the table (r, T, n). Regimes that share a likelihood share the work on it."""
    if not measured.any():
        return [np.zeros((len(model.regimes), len(z), lattice.size)) for lattice in kept.lattices]
    steps = first + np.arange(len(z))
    known: dict[Likelihood, list[Array]] = {}
    by_regime = []
    for regime in model.regimes:
        assert regime.likelihood is not None
        if regime.likelihood not in known:
            known[regime.likelihood] = regime.likelihood.tables(kept.lattices, origins, steps, z, measured)
        by_regime.append(known[regime.likelihood])
    # Stacking would copy a single regime's table for nothing.
    return [np.array(tables) if len(tables) > 1 else tables[0][None] for tables in zip(*by_regime, strict=True)]
