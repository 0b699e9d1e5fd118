"""Each verb, held to what `run_filter` gives for the same model and measurements."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pointmass import (
    Dynamics,
    Filter,
    FitWarning,
    fit,
    forecast,
    log_likelihood,
    predict,
    run_filter,
    simulate,
    smooth,
    update,
)
from references.pairs.runs import (
    Finding,
    Run,
    apart,
    differences,
    moments_apart,
    predictions_apart,
    standard_normal,
    tolerance_of,
)
from references.pairs.work import limited_work

# So many series share a lattice, which is another way to the log-likelihood.
PANEL = 4
# A fit may do this many runs' work.
RUNS_A_FIT = 5


def filtering(run: Run) -> Iterator[Finding]:
    """Asking for an output changes no moment."""
    yield from moments_apart(run.model, run.estimates(run_filter), run.reference)


def smoothing(run: Run) -> Iterator[Finding]:
    found = run.estimates(smooth)
    yield from moments_apart(run.model, found, run.reference, slice(-1, None), slice(-1, None))
    yield _likelihoods_apart(run, found.log_likelihood)


def many_series(run: Run) -> Iterator[Finding]:
    """Each series of a smoothed panel is as it would be alone."""
    model = run.model
    runs = [run, replace(run, z=model.draw(run.seed + 1))]
    data = [model.data(one.z) for one in runs]
    panel = {
        name: None if column is None else {key: data[key % 2][name] for key in range(2 * PANEL)}
        for name, column in data[0].items()
    }
    with limited_work(2 * PANEL):
        found = smooth(*model.system(), **panel, tolerance=tolerance_of(model), progress=False, **run.options)
    for key, one in enumerate(runs):
        alone = one.estimates(smooth)
        yield from moments_apart(model, found[key], alone)
        yield _likelihoods_apart(one, found[key].log_likelihood)
        if alone.predicted is not None:
            yield predictions_apart(model, found[key].predicted_quantiles, alone.predicted_quantiles)


def stepping(run: Run) -> Iterator[Finding]:
    rows = [[None] * len(run.z) if column is None else column for column in run.model.data(run.z).values()]
    with limited_work():
        online = Filter(*run.model.system(), tolerance=tolerance_of(run.model), **run.options)
        steps = [online.step(*row) for row in zip(*rows, strict=True)]
    yield apart(run.model, [step.mean for step in steps], [step.sd for step in steps], run.reference)
    yield _likelihoods_apart(run, online.log_likelihood)


def forecasting(run: Run) -> Iterator[Finding]:
    """From the prior, it is the filter without measurements."""
    model = run.model
    prior, dynamics, sensor = model.system()
    options = dict(run.options)
    if options.pop("check", False):
        options["measurement"] = sensor
    with limited_work():
        found = forecast(
            prior,
            dynamics,
            model.steps - 1,
            model.inputs(),
            times=model.times(),
            tolerance=tolerance_of(model),
            **options,
        )
    unmeasured = replace(run, z=np.nan * run.z)
    yield from moments_apart(model, found, unmeasured.reference, slice(None), slice(1, None))
    if found.predicted is not None:
        right = unmeasured.estimates(run_filter).predicted_quantiles[1:]
        yield predictions_apart(model, found.predicted_quantiles, right)


def predicting(run: Run) -> Iterator[Finding]:
    model = run.model
    prior, dynamics, _ = model.system()
    times = None if model.times() is None else model.times()[:2]
    u = None if model.inputs() is None else model.inputs()[0]
    with limited_work():
        found = predict(prior, dynamics, u=u, times=times, tolerance=tolerance_of(model), **run.options).density
    right = replace(run, z=np.nan * run.z).reference
    yield apart(model, [found.mean], [np.sqrt(found.cov.diagonal())], right, slice(1, 2))


def updating(run: Run) -> Iterator[Finding]:
    """It takes no dynamics, so it is held to a filter whose state has no bounds, period or regimes."""
    prior, _, sensor = run.model.system()
    with limited_work():
        found = update(prior, sensor, run.z[0], tolerance=tolerance_of(run.model), **run.options).density
        right = run_filter(prior, Dynamics(1, 1), sensor, np.append(run.z[0], np.nan * run.z[1:]), progress=False)
    yield apart(run.model, [found.mean], [np.sqrt(found.cov.diagonal())], right, slice(1))


def likelihood_alone(run: Run) -> Iterator[Finding]:
    data = run.model.data(run.z)
    panel = {name: None if column is None else dict.fromkeys(range(PANEL), column) for name, column in data.items()}
    for count, arguments in ((1, data), (PANEL, panel)):
        with limited_work(count):
            found = log_likelihood(*run.model.system(), **arguments, tolerance=tolerance_of(run.model), **run.options)
        yield _likelihoods_apart(run, found / count)


def fitting(run: Run) -> Iterator[Finding]:
    """By the filter's own log-likelihood, the fitted mean of the prior is better than those on either side."""
    model = run.model

    def build(shift: float) -> Any:
        return replace(model, prior_shift=shift).system()

    with limited_work(RUNS_A_FIT), warnings.catch_warnings(action="ignore", category=FitWarning):
        options = model.data(run.z) | {"tolerance": tolerance_of(model), "progress": False} | run.options
        found = fit(build, start={"shift": 0}, bounds={"shift": (-1, 1)}, **options)
    for shift in np.clip(found.params["shift"] + np.array([-0.2, 0.2]), -1, 1):
        beside = replace(run, model=replace(model, prior_shift=shift)).reference.log_likelihood
        yield "the gain beside the maximum", beside - found.log_likelihood, model.steps * tolerance_of(model)


def simulating(run: Run) -> Iterator[Finding]:
    """The drawn states lie as far from the filter's means as its sds say."""
    model = replace(run.model, steps=run.long_steps)
    options = {"times": model.times(), "seed": run.seed} | run.options
    drawn = simulate(model.system(), model.steps, model.inputs(), **options)
    found = replace(run, model=model, z=drawn.measurements).reference
    misses = differences(drawn.states, found.means, bool(model.period))
    # The misses are correlated from step to step, so only every few count. Nor need they be normal in shape.
    yield from standard_normal("the filter's misses", (misses / found.sds)[::4, 0], in_shape=False)


def _likelihoods_apart(run: Run, value: float) -> Finding:
    return "log-likelihood", abs(value - run.reference.log_likelihood), 2 * run.model.steps * tolerance_of(run.model)
