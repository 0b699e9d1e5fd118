"""Deaths from breast cancer in 301 counties, as statsmodels ships them (needs the `examples` extra).

log rate' = log rate + w;    deaths ~ a count with the mean population · rate

The counties are in order of size, so the rate may drift from the small ones to the large.
"""

import numpy as np
from statsmodels.datasets import cancer

from pointmass import Density, Dynamics, NegativeBinomial, Poisson, per_step, smooth


def main(picture="cancers.png"):
    data = cancer.load_pandas().data.sort_values("population", ignore_index=True)
    prior, drift = Density.gaussian(np.log(3), 1), Dynamics(1, 1e-4)
    thousands = per_step(data["population"] / 1000)

    results = {}
    for sensor in (Poisson(exposure=thousands), NegativeBinomial(28, exposure=thousands)):
        name = type(sensor).__name__
        results[name] = found = smooth(prior, drift, sensor, data["cancer"], check=True)
        # Residuals that spread by more than 1 show counts that vary more than the model allows.
        print(f"{name}: log-likelihood {found.log_likelihood:.1f}, sd of the residuals {found.residuals.std():.2f}")

    figure = found.plot(names=["log of deaths in 1,000"])
    figure.axes[0].plot(np.log(data["cancer"].clip(lower=0.5) / data["population"] * 1000), ".", color="0.3", ms=3)
    figure.axes[0].set(xlabel="county, from the smallest", ylim=(0.4, 2))
    figure.savefig(picture)
    return results


if __name__ == "__main__":
    main()
