"""A predictor for Stone Soup trackers. It needs the `stonesoup` extra."""

import math
from datetime import datetime
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.dynamics import Dynamics
from pointmass.errors import InputError
from pointmass.grid import Grid
from pointmass.prediction import as_rule
from pointmass.rules._default_grid import place_grid

try:
    from stonesoup.base import Property
    from stonesoup.models.base import LinearModel
    from stonesoup.predictor import pointmass as original
    from stonesoup.types.array import StateVectors
    from stonesoup.types.state import PointMassState, State
except ImportError as error:
    raise ImportError('pointmass.stonesoup needs Stone Soup: pip install ".[stonesoup]"') from error


class PointMassPredictor(original.PointMassPredictor):
    """Takes the place of Stone Soup's predictor of this name, for linear and nonlinear Gaussian models.

    It accepts Stone Soup's rotated grids, and returns one along the state's axes with the same node counts.
    """

    sFactor = Property(float, default=None, doc="How many sd the grid covers each way; None chooses by the node count")
    rule = Property(Any, default="auto", doc="The integration rule, as for pointmass.predict")

    def predict(self, prior: Any, timestamp: datetime | None = None, **kwargs: Any) -> Any:
        state = getattr(prior, "state", prior)  # a track stands for its last state
        if timestamp is None or timestamp == state.timestamp:
            return PointMassState(**{name: getattr(state, name) for name in PointMassState.properties})
        shape = tuple(int(count) for count in np.ravel(state.Npa))
        origin, basis = _lattice(np.asarray(state.state_vector, dtype=float), shape)
        # In units of nodes the prior's grid is rectangular, and the rotation becomes part of f.
        density = Density(Grid(0, np.subtract(shape, 1), shape), np.asarray(state.weight, dtype=float).ravel())
        model, options = self.transition_model, {**kwargs, "time_interval": timestamp - state.timestamp}
        noise = np.asarray(model.covar(**options), dtype=float)
        if isinstance(model, LinearModel):
            matrix = np.asarray(model.matrix(prior=state, **options), dtype=float)
            transition = Dynamics(matrix @ basis, noise).at(len(shape), matrix @ origin)
        else:

            def f(nodes: Array, u: Any, k: int) -> Array:
                return np.asarray(
                    model.function(State(StateVectors((origin + nodes @ basis.T).T)), **options), dtype=float
                ).T

            transition = Dynamics(f, noise).at(len(shape))
        grid = place_grid(density, transition, depth=self.sFactor)
        centre = (grid.lower + grid.upper) / 2
        return PointMassState(
            state_vector=StateVectors(grid.points.T),
            weight=as_rule(self.rule).predict(density, transition, grid).density.values.ravel().copy(),
            grid_delta=grid.steps.copy(),
            grid_dim=[nodes - middle for nodes, middle in zip(grid.axes, centre, strict=True)],
            center=centre[:, None],
            eigVec=np.eye(grid.ndim),
            Npa=state.Npa,
            timestamp=timestamp,
        )


def _lattice(points: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The first node, and the step along each index as a column, of nodes (d, n) in C order."""
    if points.shape != (len(shape), math.prod(shape)):
        raise InputError(f"the prior has state vectors of shape {points.shape}, which does not fit Npa={shape}")
    ends = [math.prod(shape[axis + 1 :]) * (count - 1) for axis, count in enumerate(shape)]
    return points[:, 0], (points[:, ends] - points[:, :1]) / np.subtract(shape, 1)
