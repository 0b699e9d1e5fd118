"""One prediction or one update of a Markov chain."""

from typing import Any

import numpy as np

from pointmass._inputs.given import Given
from pointmass._inputs.series import Series, as_measurement
from pointmass._inputs.timeline import Timeline
from pointmass._results.batched import Wishes
from pointmass._results.chain_runs import run_chains
from pointmass._results.chain_setup import Limits
from pointmass._results.panels import Job
from pointmass.markov import Markov, StateProbabilities
from pointmass.markov_estimates import MarkovEstimates


def _run(given: Given, limits: Limits | None, skipped: int) -> MarkovEstimates:
    never_alone: Any = None
    job = Job("stepping", never_alone, Wishes(np.zeros(0), skipped=skipped), limits)
    return run_chains(job, [given], [], workers=1, progress=False, seed=None)


def predicted(prior: Any, chain: Markov, u: Any, k: int, times: Any, limits: Limits | None) -> StateProbabilities:
    """The arguments are those of `predict`."""
    timeline = Timeline(chain, k)
    last: Any = _run(Given(prior, timeline, None, Series.checked(timeline, [np.nan] * 2, [u], times)), limits, 1).last
    return last


def updated(prior: StateProbabilities, sensor: Any, z: Any, k: int, limits: Limits) -> tuple[StateProbabilities, float]:
    """The posterior and the log-likelihood. The arguments are those of `update`."""
    if prior._raster:
        z = prior._raster.as_reading(z, k)
        chain = Markov._made(kind="map", raster=prior._raster.parts(), diffusion=0.0, drift=None)
    else:
        from scipy import sparse

        chain = Markov(sparse.eye_array(len(prior.states)), prior.states, prior.names)
    timeline = Timeline(chain, k)
    series = Series.checked(timeline, [np.nan if as_measurement(z) is None else z])
    estimates = _run(Given(prior, timeline, sensor, series), limits, 0)
    last: Any = estimates.last
    last._clock = prior._clock
    last._labels = prior._labels
    return last, estimates.log_likelihood
