"""All steps of all series on one given lattice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.goal import Goal, UnsuitedError
from pointmass._engine.passes import filter_pass
from pointmass._engine.predictions.prior import Prior
from pointmass._engine.routes import Route
from pointmass._fitting.chains import Chain
from pointmass._fitting.outlines import Outline
from pointmass._fitting.transitions import Operators, Transitions
from pointmass._inputs.known_start import known_axes
from pointmass._numerics.bounded_mass import log_gaussian_mass
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.noise import GaussianNoise
from pointmass._runtime.compute import Array
from pointmass.density import Density, GaussianFormula
from pointmass.filtering import System


class AllCutError(UnsuitedError):
    """At some step, all of the mass that mattered had been cut off."""


class Sweep(NamedTuple):
    """What one run over all chains on one lattice found."""

    evidence: Array
    """(T,): of each step of all chains."""
    outline: Outline
    widths: Array | None
    gaussian: bool
    """As in `Operators`."""
    visits: Array
    """(n,): the smoothed masses, summed over all steps. Like `overlaps`, it is known only after a pass backwards."""
    overlaps: Array
    """(T,): the product of the filter's masses with the later data's likelihood. Where it is small, the data has
    favoured what the filter holds least well."""


def sweep(system: System, chains: Sequence[Chain], lattice: Lattice, goal: Goal, smooth: bool) -> Sweep:
    """Filters all `chains` on `lattice`, and goes back over them too if asked to `smooth`.

    It raises `AllCutError` if all mass is lost at some step.
    """
    known = known_axes(system.prior).any()
    lattice, prior = _known_start(system.prior, lattice) if known else (lattice, _levels(system.prior, lattice, goal))
    evidence = []
    outlines = []
    overlaps = []
    visits = np.zeros(lattice.size)
    everywhere = np.ones((1, lattice.size))
    cuts = np.array([-goal.depth])
    steady: Operators | None = None
    for chain in chains:
        transitions = Transitions(system.dynamics, chain, lattice, goal)
        operators = steady if steady and transitions.steady else transitions.operators()
        steady = operators if transitions.steady else steady
        table = chain.table(system.log_likelihood, lattice, transitions.origins)
        table[chain.firsts] += prior
        route = Route(operators.moves, transitions.numbers[None])
        filtered = filter_pass(route, everywhere, table[None], cuts)
        masses = filtered.masses[0, 1:]
        forward_evidence = filtered.evidence
        _require(np.isfinite(forward_evidence))
        evidence.append(forward_evidence)
        outlines.append(Outline.of(lattice, masses))
        for part in outlines[-1] if known else ():  # a point has no outline
            part[chain.firsts] = 0.0
        if smooth:
            later = filter_pass(route.reversed(), everywhere, table[None, ::-1].copy(), cuts)
            backward_evidence = later.evidence
            masses *= later.predicted[0, ::-1]
            overlaps.append(masses.sum(axis=1))
            _require(np.isfinite(backward_evidence) & (overlaps[-1] > 0))
            visits += (1 / overlaps[-1]) @ masses
    outline = Outline(*map(np.concatenate, zip(*outlines, strict=True)))
    return Sweep(np.concatenate(evidence), outline, *operators[1:], visits, np.concatenate(overlaps or [np.ones(1)]))


def _require(held: Array) -> None:
    if not held.all():
        raise AllCutError


def _levels(prior: Density, lattice: Lattice, goal: Goal) -> Array:
    """(n,): the log of the prior's mass at each node."""
    formula = prior._formula
    space = lattice.space
    if not isinstance(formula, GaussianFormula) or space.has_periods:
        return Prior(prior, space, Attempt(goal)).logs(0, lattice) + lattice.log_weights
    kept = log_gaussian_mass(formula.mean[None], formula.cov[None], space) if space.has_bounds else 0.0
    return GaussianNoise(*formula).logpdf(lattice.points) - kept + lattice.log_weights


def _known_start(prior: Density, lattice: Lattice) -> tuple[Lattice, Array]:
    """The lattice, moved by part of a cell so that a node lies on the start; and the levels there."""
    gaps = prior._formula.mean - lattice.points
    node = np.square(gaps / lattice.cells).sum(axis=1).argmin()
    if not (lattice.space.plain and known_axes(prior).all() and (np.abs(gaps[node]) < lattice.cells[node]).all()):
        raise UnsuitedError("no node can be put on the known start")
    return lattice.shifted(gaps[node]), np.where(np.arange(lattice.size) == node, 0.0, -np.inf)
