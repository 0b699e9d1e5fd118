"""A target that cruises and now and then manoeuvres, and how far an IMM filter's answer is from the posterior.

The state is a position and a speed. The speed drifts a little while the target cruises, and a lot in a manoeuvre.
"""

import numpy as np

from pointmass import Density, Dynamics, Measurement, Regimes, System, run_filter, simulate

MOVE, NOISE, SEEN = np.array([[1, 1], [0, 1.0]]), np.array([[1 / 3, 1 / 2], [1 / 2, 1]]), np.array([[1.0, 0]])
DIFFUSIONS, SENSOR_VARIANCE = np.array([0.01, 2.0]), 4.0
TRANSITION, START = np.array([[0.95, 0.05], [0.2, 0.8]]), np.array([0.8, 0.2])
MEAN, COV = np.array([0, 1.0]), np.diag([4.0, 1])


def system():
    switching = Regimes([Dynamics(MOVE, own * NOISE) for own in DIFFUSIONS], TRANSITION, START, ["cruise", "manoeuvre"])
    return System(Density.gaussian(MEAN, COV), switching, Measurement(SEEN, SENSOR_VARIANCE))


def mixed(weights, means, covs):
    """The moments of a mixture."""
    offsets = means - weights @ means
    return weights @ means, np.tensordot(weights, covs, 1) + (offsets.T * weights) @ offsets


def imm(z):
    """The interacting multiple model filter (Blom and Bar-Shalom, 1988), which keeps one Gaussian a regime."""
    weights, means, covs, found = START, np.array([MEAN, MEAN]), np.array([COV, COV]), []
    for k, seen in enumerate(z):
        if k:
            flows = weights[:, None] * TRANSITION
            weights = flows.sum(axis=0)
            means, covs = map(np.array, zip(*(mixed(own, means, covs) for own in (flows / weights).T), strict=True))
            means, covs = means @ MOVE.T, MOVE @ covs @ MOVE.T + DIFFUSIONS[:, None, None] * NOISE
        spreads, misses = covs[:, 0, 0] + SENSOR_VARIANCE, seen - means[:, 0]
        gains = covs[:, :, 0] / spreads[:, None]
        means, covs = means + gains * misses[:, None], covs - gains[:, :, None] * covs[:, None, 0]
        weights = weights * np.exp(-(misses**2) / spreads / 2) / np.sqrt(spreads)
        weights = weights / weights.sum()
        mean, cov = mixed(weights, means, covs)
        found.append((mean, np.sqrt(cov.diagonal()), weights))
    return tuple(map(np.array, zip(*found, strict=True)))


def main(steps=60, picture="manoeuvres.png"):
    track, z = simulate(system(), steps, seed=4)
    result = run_filter(*system(), z, tolerance=0.01)

    means, sds, weights = imm(z)
    distances = (np.maximum(np.abs(means - result.means), np.abs(sds - result.sds)) / result.sds).max(axis=1)
    print(f"The IMM filter is {distances.mean():.3f} sd off on average, and at worst {distances.max():.2f} sd.")
    print(f"Its probabilities are off by up to {np.abs(weights - result.regimes).max():.2f}; picture in {picture}")
    result.plot(names=["position", "speed"], truth=track).savefig(picture)
    return result, distances


if __name__ == "__main__":
    main()
