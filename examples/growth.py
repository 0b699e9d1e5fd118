"""The growth model: steep dynamics, and a sensor that cannot tell x from −x, so the posterior has two modes.

x' = x/2 + 25x/(1 + x²) + 8·cos(1.2k) + w,  var w = 10;    z = x²/20 + v,  var v = 1
"""

import numpy as np

from pointmass import Density, Dynamics, Measurement, run_filter


def f(x, u, k):
    return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * k)


def h(x, k):
    return x**2 / 20


def simulate(steps, seed):
    rng = np.random.default_rng(seed)
    states = [rng.normal(0, 5**0.5)]
    for k in range(steps - 1):
        states.append(f(states[-1], None, k) + rng.normal(0, 10**0.5))
    return np.array(states), h(np.array(states), None) + rng.normal(size=steps)


def main(steps=60, nodes=45, picture="growth.png"):
    states, measurements = simulate(steps, seed=1)
    prior = Density.gaussian(0, 5, nodes)
    result = run_filter(prior, Dynamics(f, 10), Measurement(h, 1), measurements, keep_densities=True)

    print(f"RMSE {np.sqrt(np.mean((result.means[:, 0] - states) ** 2)):.2f}; picture in {picture}")
    result.plot(truth=states).savefig(picture)
    return result, states


if __name__ == "__main__":
    main()
