"""From the arguments of `filter` or `smooth` to the files that it writes."""

import argparse
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from pointmass._engine.controller import LOOKBACK
from pointmass._runtime.compute import Array
from pointmass.cli.series import load_series, refuse_nodes, series_parser
from pointmass.cli.user_files import add_output_options, check_outputs, tolerance
from pointmass.errors import InputError, require_integer
from pointmass.estimates import Estimates
from pointmass.files.measurements import Series
from pointmass.files.output import Column, free_name, write_results
from pointmass.files.system import SystemFile
from pointmass.filtering import LEVELS

ARRAYS = ("means", "covs", "modes", "levels", "quantiles", "log_likelihoods", "errors", "log_likelihood_error")
OPTIONAL_ARRAYS = (
    "paths",
    "predicted",
    "predicted_quantiles",
    "residuals",
    "regimes",
    "regime_means",
    "regime_sds",
    "path_regimes",
)


def estimating_parser(command: str, description: str) -> argparse.ArgumentParser:
    parser = series_parser(command, description)
    add_output_options(parser)
    parser.add_argument("--forecast", type=int, default=0, metavar="STEPS", help="go on this many steps past the data")
    parser.add_argument(
        "--quantiles", type=float, nargs="+", default=LEVELS, metavar="LEVEL", help="default: 0.025 0.5 0.975"
    )
    parser.add_argument("--lookback", type=int, default=LOOKBACK, metavar="STEPS", help="how many steps may be redone")
    parser.add_argument("--check", action="store_true", help="also write each predicted measurement and its residual")
    parser.add_argument("--plot-residuals", type=Path, metavar="FILE", help="a picture of them; implies --check")
    return parser


def estimate(verb: Callable[..., Estimates], options: argparse.Namespace) -> None:
    require_integer("--forecast", options.forecast, 0)
    check_outputs(options, options.system, options.measurements)
    system = SystemFile(options.system)
    if "nodes" not in options:
        refuse_nodes(system, "smooth")
    nodes = getattr(options, "nodes", None) or system.nodes
    if options.forecast and system.input_columns:
        raise InputError("--forecast lacks the future inputs; add rows with inputs and empty measurements instead")
    if options.forecast and system.step_columns:
        raise InputError(
            f"--forecast lacks the later {system.step_columns[0]}; add rows with it and no measurement instead"
        )
    if system.parameters.free:
        warnings.warn(
            f"{', '.join(system.parameters.free)} not fitted yet, so at the start; see pointmass fit", stacklevel=2
        )
    series = load_series(system, options.measurements, options)
    names, times = system.state_names(system.prior.grid.ndim), _continued(series.times, options.forecast)
    ahead = np.full((options.forecast, *series.measurements.shape[1:]), np.nan)
    estimates = verb(
        *system.build(),
        np.concatenate([series.measurements, ahead]),
        series.inputs,
        system.rule(options.rule),
        tolerance=tolerance(options, system),
        times=times if system.dynamics.unit else None,
        max_nodes=options.max_nodes,
        max_work=options.max_work,
        lookback=options.lookback,
        grid=system.grid,
        levels=options.quantiles,
        check=options.check or bool(options.plot_residuals),
        **({} if nodes is None else {"nodes": nodes}),
    )
    arrays = {name: value for name in (*ARRAYS, *OPTIONAL_ARRAYS) if (value := getattr(estimates, name)) is not None}
    write_results(options.output, _columns(estimates, names, series), arrays)
    if options.plot or options.plot_residuals:
        from pointmass._storage.pictures import save_figure

        if options.plot:
            save_figure(estimates.plot(names=names, times=times), options.plot)
        if options.plot_residuals:
            save_figure(estimates.plot_residuals(times), options.plot_residuals)
    print(_accuracy(float(estimates.errors.max()), fixed=nodes is not None), file=sys.stderr)
    print(f"Log-likelihood: {estimates.log_likelihood:.6f}", file=sys.stderr)


def _accuracy(error: float, *, fixed: bool) -> str:
    if not fixed:
        return f"Largest estimated error: {error:.1g} sd"
    own = (
        "the rule does not estimate its error" if np.isnan(error) else f"the rule's own estimate reaches {error:.1g} sd"
    )
    return f"Fixed nodes promise no tolerance; {own}"


def _columns(estimates: Estimates, names: Sequence[str], series: Series) -> list[Column]:
    steps, own = len(estimates.means), estimates.columns(names)
    for number, path in enumerate(() if estimates.paths is None else estimates.paths, start=1):
        own |= {f"{name}_path{number}": values for name, values in zip(names, path.T, strict=True)}
    if estimates.path_regimes is not None:
        own |= {f"regime_path{number}": path for number, path in enumerate(estimates.path_regimes, start=1)}
    carried: dict[str, list[str]] = {}
    for name, cells in series.carried:
        carried[free_name(name, {"step", *own, *carried})] = [*cells, *[""] * (steps - len(cells))]
    return [("step", np.arange(steps)), *carried.items(), *own.items()]


def _continued(times: Array | None, steps: int) -> Array | None:
    """Through a forecast, by the usual step."""
    if times is None or not steps:
        return times
    gaps = np.sort(np.diff(np.unique(times)))
    return np.r_[times, times[-1] + gaps[gaps.size // 2] * np.arange(1, steps + 1)] if gaps.size else None
