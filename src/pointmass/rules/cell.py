from pointmass._numerics.interpolation import Scheme, nearest
from pointmass.density import Density
from pointmass.rules.subcell import SubcellRule


class CellIntegrated(SubcellRule):
    """Σᵢ p(xᵢ) ∫ p_w(y − f(x)) dx over cell i: a constant density in each cell, with the kernel integrated.

    Second order. It conserves mass for any noise, but adds Δ²/12 of variance at every step.
    """

    name = "cell"

    @property
    def scheme(self) -> Scheme:
        return nearest

    def least_splits(self, prior: Density) -> list[float]:
        return [16.0 if prior.grid.ndim == 1 else 4.0] * prior.grid.ndim
