"""`place_grid` for a filter on fixed nodes. Since f is a table there, its parts run in one compiled call."""

from pointmass._fixed_nodes.tabulated import Tabulated, table_on
from pointmass._numerics.interpolation import split_logs
from pointmass._numerics.layouts import nodes_of, split_layout
from pointmass._numerics.predicted_box import bounds_of_logs
from pointmass._numerics.transitions import Transition
from pointmass._runtime.arrays import read_only
from pointmass._runtime.compute import Array, compiled
from pointmass.density import Density
from pointmass.grid import Grid
from pointmass.rules._default_grid import laid_over, place_grid, placed_grid, placing


def next_grid(density: Density, transition: Transition) -> Grid:
    """The grid of the prediction, with the shape of the density's own and with its `points` made."""
    source = density.grid
    if type(transition) is Tabulated:
        steady = placing(transition.noise, source.shape, source.shape)
        layout, volume, unusable, points = _placed(density.values.ravel(), source.layout, transition.table, *steady)
        grid = placed_grid(layout, volume, unusable, source.shape)
    else:
        grid = place_grid(density, transition)
        points = nodes_of(grid.layout)
    grid.points = read_only(points)
    return grid


@compiled
def _placed(
    values: Array, source: Array, table: Array, factors: Array, depth: float, spread: Array, tails: Array, counts: Array
) -> tuple[Array, float, int, Array]:
    """The results of `laid_over`, and the new nodes. The last five arguments are those that `placing` gives."""
    images = table_on(table, source, split_layout(source, factors)[0]) if factors[0] > 1 else table
    bounds = bounds_of_logs(split_logs(values, source, factors), images, spread, depth)
    layout, volume, unusable = laid_over(bounds, tails, counts)
    return layout, volume, unusable, nodes_of(layout)
