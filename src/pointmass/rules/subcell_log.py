from pointmass._numerics.interpolation import Scheme, log_cubic
from pointmass.density import Density
from pointmass.grid import lines
from pointmass.rules._sharpness import TOLERANCE, peak_resolution
from pointmass.rules.subcell import SubcellRule


class SubcellLog(SubcellRule):
    """Midpoint on sub-cells, with the log-density cubic between nodes.

    Fourth order, and exact for a Gaussian however coarse the grid. The best mathematical rule for narrow
    noise, steep f and sharp peaks; midpoint overtakes it once the grid resolves everything.
    """

    name = "subcell_log"

    @property
    def scheme(self) -> Scheme:
        return log_cubic

    def least_splits(self, prior: Density) -> list[float]:
        least = super().least_splits(prior)
        return [
            max(splits, peak_resolution(lines(prior.values, axis), TOLERANCE)[1]) for axis, splits in enumerate(least)
        ]
