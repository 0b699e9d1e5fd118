"""From a model to a `System`, in the form that the engine takes most quickly.

The model is tried at a few states, inputs and steps, which shows its families and whether its noises are constant.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from pointmass._fitting.fisher.terms import Needs
from pointmass._numerics.sequences import evenly_spread
from pointmass._numerics.space import as_bounds
from pointmass._runtime.compute import Array
from pointmass.density import BoxFormula, Density, GaussianFormula
from pointmass.dynamics import Dynamics
from pointmass.errors import InputError
from pointmass.filtering import System
from pointmass.grid import Grid
from pointmass.likelihoods import Measurement
from pointmass.nn.calls import MISFITS, Calls
from pointmass.nn.families import has_counterpart, is_additive, noise_of
from pointmass.nn.laws import Law
from pointmass.nn.snapshot import Snapshot, centres_and_noises, in_double, is_same_noise

# The model is tried at this many states, which is unlike any count of axes, within this many sd of the prior.
PROBES = 13
PROBE_REACH = 3.0
# And at these steps, if it reads the step. A model for a few steps may have no later ones.
PROBED_STEPS = (0, 1)
# Without an example of the inputs, up to this many are tried.
MOST_INPUTS = 64
# The box of a prior that is not Gaussian is this many times as wide as so many draws from it, and has so many nodes.
BOX_OF_DRAWS = 3.0
DRAWS = 2000
BOX_NODES = (200, 48, 16)


class ImpossiblePriorError(InputError):
    """The parameters give no prior, as when its scale is negative."""


class Translated(NamedTuple):
    system: System
    needs: Needs
    entries: int
    """Of a measurement."""
    calls: Calls
    """Of the copy that the system reads."""


def translated(model: Any, inputs: Array | None, *, for_verbs: bool, constant_noise: bool = True) -> Translated:
    """The system of a model as it is now. `inputs` (n, c) are examples.

    `for_verbs`, the measurement is one that can be checked and drawn from if there is such a one. Otherwise it is read
    in PyTorch, which is quicker than SciPy.
    """
    options = (inputs, for_verbs, constant_noise and model.constant_noise)
    try:
        return _translated(Calls(in_double(model)), *options)
    except RuntimeError:
        # Its code may hold tensors of its own precision where no copy reaches them.
        return _translated(Calls(in_double(model).to(Calls(model).dtype)), *options)


def limits_of(model: Any) -> Array | None:
    """(2, m or 1): the model's limits, with infinity for none."""
    if model.limits is None:
        return None
    if len(model.limits) != 2:
        raise InputError(f"limits must be a pair (low, high), with None for no limit, not {model.limits!r}")
    ends = [
        np.array(far if end is None else end, float, ndmin=1)
        for end, far in zip(model.limits, (-np.inf, np.inf), strict=True)
    ]
    return np.array(np.broadcast_arrays(*ends))


def _translated(calls: Calls, inputs: Array | None, for_verbs: bool, constant_noise: bool) -> Translated:
    model = calls.module
    snapshot = Snapshot(calls, limits_of(model))
    with snapshot.reading():
        prior = _prior(snapshot)
        ndim = prior.grid.ndim
        mean, cov = prior._formula if isinstance(prior._formula, GaussianFormula) else (prior.mean, prior.cov)
        spots = mean + PROBE_REACH * np.sqrt(cov.diagonal()) * (2 * evenly_spread(PROBES, ndim) - 1)
        x = calls.tensor(np.clip(spots, *as_bounds(model.bounds, ndim).T))
        has_inputs = inputs is not None
        examples = _inputs(calls, x, inputs, may_guess=for_verbs)
        steps = PROBED_STEPS[: 1 + calls.reads_step]
        moves = [calls.transition(x, u, k) for u in examples for k in steps]
        readings = [calls.measurement(x, k) for k in PROBED_STEPS[: 1 + calls.measurement_reads_step]]
        if moves[0].size != ndim:
            raise InputError(f"transition gives {moves[0].size} number(s) a state, but the prior is {ndim}-D")
        snapshot.step_noise = _constant_noise(moves) if constant_noise else None
        snapshot.reading_noise = _constant_noise(readings) if constant_noise else None
        dynamics = _dynamics(snapshot, moves[0], model.bounds)
        sensor = _sensor(snapshot, readings[0], for_verbs)
    dynamics._reads = (calls.reads_input, calls.reads_step)
    needs = Needs(
        gaussian_steps=moves[0].is_gaussian,
        gaussian_readings=readings[0].is_gaussian and snapshot.limits is None,
        steps_alike=not (calls.reads_step or (calls.reads_input and has_inputs)),
        readings_alike=not calls.measurement_reads_step,
    )
    return Translated(System(prior, dynamics, sensor), needs, readings[0].size, calls)


def _prior(snapshot: Snapshot) -> Density:
    law = snapshot.calls.prior()
    if law.is_gaussian:
        means, covs = centres_and_noises(law)
        if not (np.isfinite(means).all() and np.isfinite(covs).all()):
            raise ImpossiblePriorError("the prior needs a finite mean and a positive scale")
        return Density.gaussian(means[0], covs[0])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = law.distribution.sample((DRAWS,)).reshape(DRAWS, law.size).numpy().astype(float)
    spare = (BOX_OF_DRAWS - 1) / 2 * np.ptp(draws, axis=0)
    support: Any = (law.entries or law.distribution).support
    low = np.maximum(draws.min(axis=0) - spare, np.ravel(getattr(support, "lower_bound", -np.inf)))
    high = np.minimum(draws.max(axis=0) + spare, np.ravel(getattr(support, "upper_bound", np.inf)))
    grid = Grid(low, high, BOX_NODES[min(law.size, len(BOX_NODES)) - 1])
    prior = Density(grid, np.minimum(snapshot.prior_pdf(grid.points), np.finfo(np.float32).max))
    prior._formula = BoxFormula(snapshot.prior_pdf)
    return prior


def _inputs(calls: Calls, x: torch.Tensor, inputs: Array | None, *, may_guess: bool) -> list[Any]:
    """Two different inputs to try, or None alone. It also finds how the transition takes them."""
    if not calls.reads_input:
        return [None]
    if inputs is not None:
        return _examples(calls, x, inputs[np.linspace(0, len(inputs) - 1, PROBES).astype(int)])
    try:
        calls.transition(x, None, 0)
    except MISFITS as error:
        for count in range(1, MOST_INPUTS if may_guess else 0):
            try:
                return _examples(calls, x, evenly_spread(PROBES, count))
            except MISFITS:
                continue
        raise InputError(f"transition fails ({error}); its u was None, so if it needs one, give inputs=") from error
    return [None]


def _examples(calls: Calls, x: torch.Tensor, inputs: Array) -> list[Any]:
    # The real inputs may all be the same, and would then show nothing.
    table = calls.tensor(inputs * (1 + np.arange(PROBES)[:, None] / PROBES**2) + 1e-3 * np.arange(PROBES)[:, None])
    calls.find_how_inputs_go(x, table)
    calls.transition(x, table[0], 0)
    return [table[0], table[-1]]


def _constant_noise(laws: list[Law]) -> Array | None:
    """What `Snapshot` checks, if all of these are a place plus one and the same noise."""
    if not is_additive(laws[0]):
        return None
    noises = np.concatenate([centres_and_noises(law)[1] for law in laws])
    return noises[0] if np.isfinite(noises).all() and is_same_noise(noises, noises[0]) else None


def _dynamics(snapshot: Snapshot, law: Law, bounds: Any) -> Dynamics:
    if snapshot.step_noise is not None:
        return Dynamics(snapshot.f, noise_of(law), bounds=bounds)
    if law.is_gaussian:
        return Dynamics(snapshot.f, snapshot.covariances, bounds=bounds)
    return Dynamics.from_log_density(snapshot.log_density, bounds=bounds)


def _sensor(snapshot: Snapshot, law: Law, for_verbs: bool) -> Any:
    by_step = snapshot.calls.measurement_reads_step
    limits = None if snapshot.limits is None else tuple(snapshot.limits)
    if snapshot.reading_noise is not None and (for_verbs or law.is_gaussian):
        return Measurement(snapshot.h if by_step else snapshot.h_of_state, noise_of(law), limits=limits)
    if for_verbs and has_counterpart(law):
        return Measurement.from_distribution(
            snapshot.distribution if by_step else snapshot.distribution_of_state, limits
        )
    return snapshot.log_likelihood if by_step else snapshot.log_likelihood_of_state
