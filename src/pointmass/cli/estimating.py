"""From the arguments of `filter` or `smooth` to the files that it writes."""

import argparse
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pointmass._engine.controller import LOOKBACK
from pointmass._inputs.labels import by_calendar, recent
from pointmass._runtime.compute import Array
from pointmass.cli.series import argument, load_series, refuse_nodes, series_parser
from pointmass.cli.user_files import add_output_options, check_outputs, tolerance
from pointmass.errors import InputError, require_integer
from pointmass.files.learned_system import open_system
from pointmass.files.output import write_results
from pointmass.files.result_table import ResultTable
from pointmass.filtering import LEVELS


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


def estimate(verb: Callable[..., Any], options: argparse.Namespace) -> None:
    require_integer("--forecast", options.forecast, 0)
    check_outputs(options, options.system, options.measurements)
    system = open_system(options.system)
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
    (file,), series = load_series(system, [options.measurements], options)
    names = system.state_names(system.prior.grid.ndim)
    longest = max((one.times for one in series.values() if one.times is not None), key=len, default=None)
    times = {key: _continued(one.times, options.forecast, longest) for key, one in series.items()}
    ahead = np.full((options.forecast, *next(iter(series.values())).measurements.shape[1:]), np.nan)
    results = verb(
        *system.build(),
        argument({key: np.concatenate([one.measurements, ahead]) for key, one in series.items()}),
        argument({key: one.inputs for key, one in series.items()}),
        system.rule(options.rule),
        tolerance=tolerance(options, system),
        times=argument(times) if system.dynamics.unit else None,
        max_nodes=options.max_nodes,
        max_work=options.max_work,
        lookback=options.lookback,
        grid=system.grid,
        levels=options.quantiles,
        check=options.check or bool(options.plot_residuals),
        workers=options.workers,
        **({} if nodes is None else {"nodes": nodes}),
    )
    table = ResultTable(results, file, {key: one.rows for key, one in series.items()}, times)
    write_results(options.output, table.columns(names), table.arrays)
    _plot(results, table, names, times, options)
    print(_accuracy(float(table.arrays["errors"].max()), fixed=nodes is not None), file=sys.stderr)
    print(f"Log-likelihood: {results.log_likelihood:.6f}", file=sys.stderr)


def _plot(
    results: Any, table: ResultTable, names: list[str], times: dict[Any, Any], options: argparse.Namespace
) -> None:
    """The residuals of several series are shown end to end."""
    if not (options.plot or options.plot_residuals):
        return
    from pointmass._storage.pictures import save_figure

    if options.plot:
        save_figure(results.plot(names=names, times=argument(times)), options.plot)
    if options.plot_residuals:
        save_figure(table.joined.plot_residuals(times.get(None)), options.plot_residuals)


def _accuracy(error: float, *, fixed: bool) -> str:
    if not fixed:
        return f"Largest estimated error: {error:.1g} sd"
    if np.isnan(error):
        return "Fixed nodes promise no tolerance; the rule does not estimate its error"
    return f"Fixed nodes promise no tolerance; the rule's own estimate reaches {error:.1g} sd"


def _continued(times: Array | None, steps: int, others: Array | None) -> Array | None:
    """The `times`, and those of a forecast by their calendar or their usual step. None if they show neither.

    A single time takes the usual step of the `others`, which are those of another series.
    """
    if times is None or not steps:
        return times
    later = by_calendar(recent(times), steps) if times.dtype.kind == "M" else None
    if later is not None:
        return np.concatenate([times, later])
    gaps = np.sort(np.diff(np.unique(others if others is not None and times[0] == times[-1] else times)))
    return np.r_[times, times[-1] + gaps[gaps.size // 2] * np.arange(1, steps + 1)] if gaps.size else None
