"""The results of the series that stand in one batch, as one long table."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine.batches.trying import Outcome
from pointmass._inputs.given import Given, naming
from pointmass._numerics.densities import Densities
from pointmass._numerics.modes import modes
from pointmass._numerics.quantiles import quantiles
from pointmass._results.checking import Checker, Expectations
from pointmass._results.endings import Endings
from pointmass._results.export import exported_rows
from pointmass._results.paths import Paths
from pointmass._results.recording import last_density, write_known_start
from pointmass._results.runs import members_of
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass.density import Density
from pointmass.estimates import Estimates, Work

# A marginal mass that waits for its quantiles takes this many bytes.
BYTES_A_MASS = 4


class Wishes(NamedTuple):
    """What the user wants of each series."""

    levels: Array
    keep_densities: bool = False
    checked: Sequence[Any] | None = None
    """For each series, the sensor whose measurements are to be predicted."""
    paths: int = 0
    entropy: int = 0
    """With the number of a series, it seeds that series' paths."""
    skipped: int = 0
    """So many first rows of each series are not reported, as the start of a forecast is not."""
    bytes_a_row: float = 0.0
    """Quantiles are put off until they are read, if what they are read from takes no more than this."""


class Batched:
    """The estimates of s series, end to end. It holds nothing of the model, so it can travel between processes.

    Parameters
    ----------
    outcome : Outcome
    numbers : ndarray
        The place in the panel of each series that was tried.
    given : sequence of Given
        Likewise.
    wishes : Wishes
        Its `checked` are those of the series that were tried.

    Attributes
    ----------
    numbers, lengths, log_likelihood_errors : ndarray (s,)
        Of the series that stand.
    tables : dict of ndarray
        The fields of `Estimates` that have a row for each step, but for the quantiles.
    """

    def __init__(self, outcome: Outcome, numbers: Array, given: Sequence[Given], wishes: Wishes) -> None:
        chain = outcome.batch.steps.chain
        model = outcome.batch.model
        standing = np.flatnonzero(outcome.stands)
        reported = outcome.stands[chain.owners] & (chain.steps >= wishes.skipped)
        rows = slice(None) if reported.all() else np.flatnonzero(reported)
        posteriors = (outcome.smoothed or outcome.stretch).posteriors.take(rows)
        densities = posteriors.overall[0]
        self.numbers = numbers[standing]
        self.lengths = chain.lengths[standing] - wishes.skipped
        self._firsts = (self.lengths.cumsum() - self.lengths).tolist()
        self._nodes = densities.lattice.size
        self._endings = Endings(outcome.stretch, (chain.firsts + chain.lengths - 1)[standing])
        self._constants: dict[str, Any] = {
            "levels": wishes.levels,
            "periods": model.space.periods.copy() if model.space.has_periods else None,
            "regime_names": model.names or None,
        }
        self.log_likelihood_errors = outcome.log_likelihood_errors[standing]
        means, covs = densities.moments
        self.tables = {"means": means.copy(), "covs": covs.copy(), "modes": modes(densities)}
        self.tables |= {"log_likelihoods": outcome.evidence[0, rows].copy(), "errors": outcome.errors[rows]}
        if model.names:
            self.tables |= zip(("regimes", "regime_means", "regime_sds"), posteriors.regime_rows(), strict=True)
        if wishes.checked is not None:
            self.tables |= _checked(outcome, given, wishes)._asdict()
        self._densities = exported_rows(densities, model.prior.grid.shape) if wishes.keep_densities else None
        self._paths = _paths(outcome, numbers, wishes) if wishes.paths else {}
        self._put_off_quantiles(densities, wishes)
        members = [outcome.batch.members[place] for place in standing.tolist()]
        if not wishes.skipped and any(member.model.known is not None for member in members):
            whole = self.whole()
            for member, first in zip(members, self._firsts, strict=True):
                write_known_start(whole, member.model, first)

    def _put_off_quantiles(self, densities: Densities, wishes: Wishes) -> None:
        lattice = densities.lattice
        if lattice.basis is None and BYTES_A_MASS * sum(lattice.shape) <= wishes.bytes_a_row:
            self._marginals = densities.marginals_only()
        else:
            self.quantiles = quantiles(densities, wishes.levels)

    @lazy
    def quantiles(self) -> Array:
        return quantiles(vars(self).pop("_marginals"), self._constants["levels"])

    def whole(self) -> Estimates:
        """All rows as if they were one series, without a last density."""
        return self._estimates(slice(None), {})

    def of_series(self, place: int, given: Given) -> Estimates:
        """Those of the series in this place among `numbers`. Its arrays are views of the long ones."""
        first = self._firsts[place]
        count = int(self.lengths[place])
        estimates = self._estimates(slice(first, first + count), {"last": partial(self._last, place, given)})
        estimates.index = given.series.index
        estimates.log_likelihood_error = float(self.log_likelihood_errors[place])
        estimates.work = Work(np.full(count, self._nodes), np.ones(count, bool))
        return estimates

    def _estimates(self, rows: slice, pending: dict[str, Any]) -> Estimates:
        known: dict[str, Any] = {name: table[rows] for name, table in self.tables.items()}
        known |= {name: table[:, rows] for name, table in self._paths.items()}
        known["densities"] = self._densities and self._densities[rows]
        return Estimates._deferring(pending | {"quantiles": lambda: self.quantiles[rows]}, **known, **self._constants)

    def _last(self, place: int, given: Given) -> Density:
        member = members_of([given])[0]
        return last_density(member.model, member.steps, self._endings.belief(place), given.series.index)


def _checked(outcome: Outcome, given: Sequence[Given], wishes: Wishes) -> Expectations:
    """The predicted measurements and the residuals of the series that stand."""
    assert wishes.checked is not None
    steps = outcome.batch.steps
    checkers: dict[int, Checker] = {}
    predictions = {}
    parts = []
    for place in np.flatnonzero(outcome.stands).tolist():
        sensor = wishes.checked[place]
        whole = steps.chain.rows_of(place)
        rows = slice(whole.start + wishes.skipped, whole.stop)
        with naming(given[place].series):
            if id(sensor) not in checkers:
                checkers[id(sensor)] = Checker(sensor, wishes.levels)
            checker = checkers[id(sensor)]
            if checker.by_regime not in predictions:
                with np.errstate(all="ignore"):
                    predictions[checker.by_regime] = checker.predictions(outcome.stretch)
            weights, predicted = predictions[checker.by_regime]
            first = steps.timeline.first + wishes.skipped
            parts.append(
                checker.of_steps(weights[rows], [part[rows] for part in predicted], first, steps.chain.z[rows])
            )
    return Expectations(*map(np.concatenate, zip(*parts, strict=True)))


def _paths(outcome: Outcome, numbers: Array, wishes: Wishes) -> dict[str, Array]:
    """The fields `paths` and `path_regimes` of the series that stand."""
    assert outcome.smoothed is not None
    chain = outcome.batch.steps.chain
    drawn = []
    for place in np.flatnonzero(outcome.stands).tolist():
        rows = chain.rows_of(place)
        count = rows.stop - rows.start
        last = outcome.stretch.belief_at(rows.stop - 1)
        paths = Paths(outcome.batch.model, last, wishes.paths, count, [wishes.entropy, int(numbers[place])])
        paths.go_back(1, count, partial(outcome.smoothed.draw, rows=range(rows.start + 1, rows.stop)))
        drawn.append(paths.finished(wishes.skipped))
    states, regimes = zip(*drawn, strict=True)
    found = {"paths": np.concatenate(states, axis=1)}
    return found if regimes[0] is None else found | {"path_regimes": np.concatenate(regimes, axis=1)}
