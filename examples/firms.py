"""The yearly investment of 11 firms from 1935 to 1954, as statsmodels ships it (needs the `examples` extra).

level' = level + w;    log(investment / market value) = level + v

All firms share the two variances, and each has a level of its own.
"""

import numpy as np
from statsmodels.datasets import grunfeld

from pointmass import Density, Dynamics, Measurement, System, fit, forecast, smooth


def build(step, noise):
    return System(Density.gaussian(-2, 1), Dynamics(1, step), Measurement(1, noise))


def main(picture="firms.png"):
    data = grunfeld.load_pandas().data.astype({"year": int}).set_index("year")
    series = np.log(data["invest"] / data["value"]).groupby(data["firm"], sort=False)

    found = fit(build, series, {"step": 0.05, "noise": 0.05})
    print(found.summary())
    levels = smooth(*found.system, series)

    ahead = forecast(levels, found.system.dynamics, 10, paths=2000, seed=0)
    chances = []
    for firm, later in ahead.items():
        doubled = later.paths[:, :, 0] > levels[firm].means[-1, 0] + np.log(2)
        chances.append(doubled.any(axis=1).mean())
    print(f"The chance that a firm's rate doubles at some time within ten years: {np.mean(chances):.0%}")

    levels.plot(names=["log(investment / value)"], measurements=dict(list(series))).savefig(picture)
    return found, levels


if __name__ == "__main__":
    main()
