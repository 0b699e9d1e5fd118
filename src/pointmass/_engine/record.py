"""The record that every method hands to the judge. It holds what was computed, and no opinion of it.

Arrays have a row for each of the T steps that the method offers. The state has d axes, and there are r regimes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Shortfall
from pointmass._engine.beliefs import Belief
from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice
from pointmass._runtime.compute import Array


class RegimeRows(NamedTuple):
    """What the user gets of each regime. An impossible one has NaN for its mean and sd."""

    probabilities: Array
    """(T, r)"""
    means: Array
    """(T, r, d)"""
    sds: Array
    """(T, r, d)"""


class Posteriors(NamedTuple):
    """The filtered or smoothed densities of some steps. Each list of tables has the fine one and then the coarse."""

    overall: list[Densities]
    """Of the state, over all regimes."""
    by_regime: list[list[Densities]]
    """Of the state given each regime."""
    shares: Array
    """(members, T, r): the logs of the regimes' probabilities."""
    counted: Array
    """(T, r): which regimes must be held accurately."""

    @classmethod
    def of(cls, belief: Belief) -> "Posteriors":
        """Those of one step."""
        overall = [Densities.of(density) for density in belief.pair]
        by_regime = [
            overall if regime is belief else [Densities.of(density) for density in regime.pair]
            for regime in belief.regimes
        ]
        return cls(overall, by_regime, belief.shares[:, None], belief.counted[None])

    def take(self, rows: Array | slice) -> "Posteriors":
        """Those of some of the steps."""
        by_regime = [[table[rows] for table in tables] for tables in self.by_regime]
        overall = by_regime[0] if len(by_regime) == 1 else [table[rows] for table in self.overall]
        return Posteriors(overall, by_regime, self.shares[:, rows], self.counted[rows])

    def regime_rows(self) -> RegimeRows:
        shares = self.shares[0]
        impossible = np.where(shares > -np.inf, 0.0, np.nan)[:, :, None]
        moments = [tables[0].moments for tables in self.by_regime]
        means = np.stack([means for means, _ in moments], axis=1)
        variances = np.stack([covs.diagonal(0, 1, 2) for _, covs in moments], axis=1)
        return RegimeRows(np.exp(shares), means + impossible, np.sqrt(variances) + impossible)


class Readings(NamedTuple):
    """How the measurements met one regime's predictions. From these the judge finds what the nodes may have missed."""

    lattice: Lattice
    """It covers the predictions. Far modes are sought beyond its ends."""
    origins: Array | None
    """(T, d): what is added to the lattice's points and the probes at each step, or None for nothing."""
    probes: Array
    """(d, n): states that reach to the ends of the predictions. They need not resolve the posteriors."""
    predicted: Array
    """(T, n): the predicted log-density at the probes."""
    likelihood: Array
    """(T, n): the log-likelihood at the probes."""
    evidence: Array
    """(T,): the log-likelihood of each measurement, given the earlier ones and the regime."""
    fit: Array
    """(T,): the posterior's mean of the log-likelihood."""
    drop: Array
    """(T,): how far below the prediction's peak the posterior lies on average, in nats."""
    best: Array
    """(T,): the highest log-likelihood of any state that was tried."""
    concave: Array
    """(T,): whether the log-likelihood was seen to be concave, and so to have no other mode."""
    predicted_sds: Callable[[int], Array]
    """Gives the sds (d,) of a row's prediction."""

    def first(self, count: int) -> "Readings":
        """Those of the first `count` steps."""
        return self._replace(
            origins=None if self.origins is None else self.origins[:count],
            predicted=self.predicted[:count],
            likelihood=self.likelihood[:count],
            evidence=self.evidence[:count],
            fit=self.fit[:count],
            drop=self.drop[:count],
            best=self.best[:count],
            concave=self.concave[:count],
        )

    def origin(self, row: int) -> Array:
        return np.zeros(self.lattice.ndim) if self.origins is None else self.origins[row]


class Record(NamedTuple):
    posteriors: Posteriors
    evidence: Array
    """(members, T): the log-likelihood of each measurement given the earlier ones, and zero where there is none."""
    readings: list[Readings | None]
    """For each regime. None only if no measurement was used."""
    discounts: Array
    """(T, r): zero for a regime that counts, and otherwise the log of its weight (`switching/weights.py`)."""
    shortfall: Shortfall
    """What the method knows that it could not do."""
    on_new_nodes: bool = True
    """Whether the first step has other nodes than the step before it had."""
    left_out: Array | None = None
    """(T,): on given nodes, the log of a bound on the mass that was left out, over the mass that is held."""
