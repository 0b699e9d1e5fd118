"""A predictor for Stone Soup trackers. It needs the `stonesoup` extra."""

import json
import math
from datetime import datetime
from typing import Any

import numpy as np

from pointmass._numerics.fixed_counts import sharp_gaussian, whitening_basis
from pointmass._runtime.compute import Array
from pointmass._runtime.registry import describe
from pointmass.density import Density
from pointmass.dynamics import Dynamics
from pointmass.errors import InputError
from pointmass.grid import Grid
from pointmass.learned.loading import as_rule
from pointmass.rules import RULES
from pointmass.rules._default_grid import place_grid

try:
    from stonesoup.base import Property
    from stonesoup.models.base import LinearModel
    from stonesoup.predictor import pointmass as original
    from stonesoup.types.array import StateVectors
    from stonesoup.types.state import PointMassState, State
except ImportError as error:
    raise ImportError('pointmass.stonesoup needs Stone Soup: pip install "stonesoup<2"') from error


class PointMassPredictor(original.PointMassPredictor):
    """Takes the place of Stone Soup's predictor of this name, for linear and nonlinear Gaussian models.

    It returns a grid along the predicted covariance, with the prior's node counts.

    Parameters
    ----------
    transition_model : stonesoup.models.transition.TransitionModel
        Linear or not, with a Gaussian noise.
    control_model : stonesoup.models.control.ControlModel, optional
        Ignored, as by the original.
    sFactor : float, optional
        How many sd the grid covers each way. By default it weighs cut tails against coarse cells.
    rule : str or Rule
        As for `pointmass.predict`.

    See Also
    --------
    pointmass.predict : The same step without Stone Soup.

    Examples
    --------
    >>> from stonesoup.models.transition.linear import ConstantVelocity
    >>> PointMassPredictor(ConstantVelocity(0.5)).rule
    'auto'
    """

    sFactor = Property(float, default=None, doc="How many sd the grid covers each way; None chooses")
    rule = Property(Any, default="auto", doc="The integration rule, as for pointmass.predict")

    def predict(self, prior: Any, timestamp: datetime | None = None, **kwargs: Any) -> Any:
        """The `PointMassState` at `timestamp`."""
        state = getattr(prior, "state", prior)  # a track stands for its last state
        if timestamp is None or timestamp == state.timestamp:
            return PointMassState(**{name: getattr(state, name) for name in PointMassState.properties})
        shape = tuple(int(count) for count in np.ravel(state.Npa))
        origin, basis = _lattice(np.asarray(state.state_vector, dtype=float), shape)
        # In units of nodes the prior's grid is rectangular, and the rotation becomes part of f.
        density = Density(Grid(0, np.subtract(shape, 1), shape), np.asarray(state.weight, dtype=float).ravel())
        if sharp := sharp_gaussian(density.grid, density.values):
            origin, basis = origin + basis @ sharp[0], basis @ np.linalg.cholesky(sharp[1])
            density = Density.gaussian(np.zeros(len(shape)), 1, shape, min(0.4 * min(shape), 7))
        model, options = self.transition_model, {**kwargs, "time_interval": timestamp - state.timestamp}
        noise = np.asarray(model.covar(**options), dtype=float)
        matrix = (
            np.asarray(model.matrix(prior=state, **options), dtype=float) if isinstance(model, LinearModel) else None
        )

        def move(nodes: Array) -> Array:
            points = origin + nodes @ basis.T
            if matrix is not None:
                return points @ matrix.T
            return np.asarray(model.function(State(StateVectors(points.T)), **options), dtype=float).T

        if matrix is None:
            images, masses = move(density.grid.points), density.values.ravel()
            centre = masses @ images
            spread = ((images - centre).T * masses) @ (images - centre)
        else:
            centre, spread = move(density.mean), matrix @ basis @ density.cov @ basis.T @ matrix.T
        # A hundredth of a cell keeps a density that sits on one node from having no spread.
        predicted = spread + noise + (0 if sharp else 1e-4) * basis @ basis.T
        earlier = basis @ density.cov @ basis.T if _is_ours(state) else None
        axes, span = whitening_basis(predicted, earlier, shape)
        inverse = np.linalg.inv(axes)
        noise = inverse @ noise @ inverse.T
        if matrix is None:
            transition = Dynamics(lambda nodes, u, k: (move(nodes) - centre) @ inverse.T, noise).at(len(shape))
        else:
            transition = Dynamics(inverse @ matrix @ basis, noise).at(len(shape), inverse @ (matrix @ origin - centre))
        span = self.sFactor or span
        needed = place_grid(density, transition, depth=span)
        # Only a skewed density or a far mode is worth spoiling the even spacing that the basis was turned for.
        ends = [
            np.where(np.abs(end) > 1.3 * span, end, sign * span)
            for sign, end in ((-1, needed.lower), (1, needed.upper))
        ]
        grid = Grid(ends[0], ends[1], shape)
        if sharp and matrix is not None and self.rule == "auto":  # a Gaussian stays one
            values = Density(grid, np.exp(-0.5 * np.square(grid.points).sum(axis=1))).values.ravel()
        else:
            values = as_rule(self.rule).predict(density, transition, grid).density.values.ravel()
        # Stone Soup takes the product of the steps for the cell's volume, so the basis must keep volumes.
        scale, middle = abs(np.linalg.det(axes)) ** (1 / len(shape)), (grid.lower + grid.upper) / 2
        return PointMassState(
            state_vector=StateVectors(centre[:, None] + axes @ grid.points.T),
            weight=values / scale ** len(shape),
            grid_delta=grid.steps * scale,
            grid_dim=[(nodes - own) * scale for nodes, own in zip(grid.axes, middle, strict=True)],
            center=(centre + axes @ middle)[:, None],
            eigVec=axes / scale,
            Npa=state.Npa,
            timestamp=timestamp,
        )


def _is_ours(state: Any) -> bool:
    """Whether the state has been through a prediction, and so shows how sharp the measurements are.

    A first grid, as Stone Soup lays it out, has axes at right angles. One of ours has them only by chance.
    """
    axes = np.eye(state.ndim) if state.eigVec is None else np.asarray(state.eigVec, dtype=float)
    return state.ndim == 1 or not np.allclose(axes.T @ axes, np.eye(state.ndim))


def _register_yaml(yaml: Any) -> None:
    """Stone Soup calls this for each of its YAML objects, which on their own build only its own classes."""

    def built(constructor: Any, node: Any) -> PointMassPredictor:
        constructor.deep_construct = True
        return PointMassPredictor(**list(constructor.construct_yaml_omap(node))[0])  # noqa: RUF015  (it fills as it ends)

    yaml.constructor.add_constructor(f"!{__name__}.PointMassPredictor", built)
    yaml.constructor.add_constructor("!pointmass.rule", lambda _, node: RULES.build(**json.loads(node.value)))
    for name in RULES.names():
        yaml.representer.add_representer(
            RULES.classes[name],
            lambda representer, rule: representer.represent_scalar("!pointmass.rule", json.dumps(describe(rule))),
        )


def _lattice(points: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The first node, and the step along each index as a column, of nodes (d, n) in C order."""
    if points.shape != (len(shape), math.prod(shape)):
        raise InputError(f"the prior has state vectors of shape {points.shape}, which does not fit Npa={shape}")
    ends = [math.prod(shape[axis + 1 :]) * (count - 1) for axis, count in enumerate(shape)]
    return points[:, 0], (points[:, ends] - points[:, :1]) / np.subtract(shape, 1)
