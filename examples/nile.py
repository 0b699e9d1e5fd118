"""The Nile's yearly flow at Aswan, 1871–1970, as statsmodels ships it (needs the `examples` extra).

level' = level + w;    flow = level + v,  var v = 15099

The level fell abruptly around 1899, so w is Student's t: usually small, and now and then large.
"""

from scipy import stats
from statsmodels.datasets import nile

from pointmass import Density, Dynamics, Measurement, forecast, run_filter


def main(years=100, nodes=96, picture="nile.png"):
    data = nile.load_pandas().data[:years]
    prior, sensor = Density.gaussian(1100, 200**2, nodes), Measurement(1, 15099)

    gaussian = run_filter(prior, Dynamics(1, 1469), sensor, data["volume"])
    dynamics = Dynamics(1, stats.t(3, scale=22))
    student = run_filter(prior, dynamics, sensor, data["volume"])
    ahead = forecast(student.last, dynamics, steps=5)

    print(f"Log-likelihood: Gaussian {gaussian.log_likelihood:.2f}, Student {student.log_likelihood:.2f}")
    print(f"In five years: {ahead.means[-1, 0]:.0f} ± {ahead.sds[-1, 0]:.0f}; picture in {picture}")
    figure = student.plot(names=["level (10⁸ m³)"], times=data["year"])
    figure.axes[0].plot(data["year"], data["volume"], ".", color="0.3", markersize=4)
    figure.savefig(picture)
    return gaussian, student


if __name__ == "__main__":
    main()
