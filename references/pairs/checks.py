"""What must not change when a model is stated in another way, and what must hold of each output."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pointmass import Estimates, run_filter
from references.pairs.models import Model
from references.pairs.runs import (
    STANDARD_ERRORS,
    Finding,
    Run,
    apart,
    differences,
    predictions_apart,
    standard_normal,
    tolerance_of,
)

# Each way to restate a model, as the fields of `Model` that it sets.
RESTATEMENTS: dict[str, dict[str, Any]] = {
    "an idle axis": {"idle_axes": 1},
    "a split regime": {"splits_regime": True},
    "matrices as functions": {"as_functions": True},
    "cut gaps": {"cuts_gaps": True},
    "the prior's nodes": {"prior_nodes": 9},
}
# Quantiles and residuals have no tolerance of their own. They may differ by this many.
UNCONTROLLED = 10
# A long series may do this many runs' work.
RUNS_A_LONG_SERIES = 4


def can_restate(model: Model, way: str) -> bool:
    """Only continuous time has gaps to cut, and with regimes each cut is one more chance to switch."""
    return way != "cut gaps" or (model.is_continuous and not model.switching)


def restated(run: Run, right: Estimates, verb: Any, way: str) -> Iterator[Finding]:
    """The `verb` gives `right` again when the model is restated in this `way`."""
    model = replace(run.model, **RESTATEMENTS[way])
    found = replace(run, model=model).estimates(verb)
    rows = slice(None, None, 1 + model.cuts_gaps)
    tolerance = tolerance_of(model)
    yield apart(model, found.means[rows], found.sds[rows], right)
    yield "log-likelihood", abs(found.log_likelihood - right.log_likelihood), 2 * model.steps * tolerance
    shifts = np.abs(differences(found.quantiles[rows, :, : model.ndim], right.quantiles, bool(model.period)))
    yield "quantiles", float((shifts / right.sds[:, None]).max()), UNCONTROLLED * tolerance
    if right.residuals is None:
        return
    yield predictions_apart(model, found.predicted_quantiles[rows], right.predicted_quantiles)
    if not model.cuts_gaps:  # the residual of a count is drawn by the number of its step
        yield "residuals", float(np.abs(found.residuals - right.residuals).max()), UNCONTROLLED * tolerance


def normal_residuals(run: Run) -> Iterator[Finding]:
    """On data drawn from the model, the residuals are standard normal."""
    model = replace(run.model, steps=run.long_steps)
    found = replace(run, model=model, z=model.draw(run.seed)).estimates(run_filter, RUNS_A_LONG_SERIES)
    yield from standard_normal("the residuals", found.residuals[:, 0])


def of_outputs(run: Run, found: Estimates) -> Iterator[Finding]:
    """Each output that `found` has agrees with its moments."""
    model = run.model
    if found.densities is not None:
        sds = [np.sqrt(density.cov.diagonal()) for density in found.densities]
        yield apart(model, [density.mean for density in found.densities], sds, found)
    if found.residuals is None and "levels" in run.options and not model.period:
        # The quantiles at many even levels are a sample without noise, but for their short tails.
        yield "the quantiles' mean", float((np.abs(found.quantiles.mean(axis=1) - found.means) / found.sds).max()), 0.02
    if found.paths is not None:
        offsets = found.paths - found.means
        if model.period:
            offsets[..., 0] = np.sin(offsets[..., 0])
        errors = np.abs(offsets.mean(axis=0)) / offsets.std(axis=0) * np.sqrt(len(offsets))
        yield "the paths' means", float(errors.max()), STANDARD_ERRORS
