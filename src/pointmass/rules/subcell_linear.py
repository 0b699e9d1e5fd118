from pointmass._numerics.interpolation import Scheme, linear
from pointmass.rules.subcell import SubcellRule


class SubcellLinear(SubcellRule):
    """Midpoint on sub-cells, with the density linear between nodes.

    Second order. It never overshoots, so it suits spikes and edges, but adds Δ²/6 of variance at every step.
    """

    name = "subcell_linear"

    @property
    def scheme(self) -> Scheme:
        return linear
