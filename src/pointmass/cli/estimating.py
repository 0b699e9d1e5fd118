"""From the arguments of `filter` or `smooth` to the files that it writes."""

import argparse
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pointmass._engine.controller import LOOKBACK
from pointmass._inputs.by_regime import each_of
from pointmass._inputs.labels import by_calendar, recent
from pointmass._runtime.compute import Array
from pointmass.cli.series import argument, load_series, refuse_nodes, series_parser
from pointmass.cli.user_files import add_output_options, check_outputs, tolerance
from pointmass.errors import InputError, require_integer
from pointmass.files.cells import is_number
from pointmass.files.learned_system import open_system
from pointmass.files.measurements import Series
from pointmass.files.output import write_results
from pointmass.files.result_table import ResultTable
from pointmass.filtering import LEVELS
from pointmass.likeliest import likeliest_path
from pointmass.likelihoods import Measurement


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
    names = system.state_names(system.typical_state().size)
    longest = max((one.times for one in series.values() if one.times is not None), key=len, default=None)
    times = {key: _continued(one.times, options.forecast, longest) for key, one in series.items()}
    ahead = np.full((options.forecast, *next(iter(series.values())).measurements.shape[1:]), np.nan)
    model = system.build()
    z = argument({key: np.concatenate([one.measurements, ahead]) for key, one in series.items()})
    inputs = argument({key: one.inputs for key, one in series.items()})
    shared = {"tolerance": tolerance(options, system), "max_nodes": options.max_nodes, "max_work": options.max_work}
    shared["times"] = argument(times) if system.dynamics.unit else None
    likeliest = None
    if getattr(options, "likeliest", False):
        # Steps that are only forecast would change the likeliest path through the measured ones.
        measured = argument({key: one.measurements for key, one in series.items()})
        until = {"times": argument({key: one.times for key, one in series.items()})} if system.dynamics.unit else {}
        likeliest = likeliest_path(*model, measured, inputs, memory=1e6 * options.memory, **shared | until)
    results = verb(
        *model,
        z,
        inputs,
        system.rule(options.rule),
        lookback=options.lookback,
        grid=system.grid,
        levels=options.quantiles,
        check=options.check or bool(options.plot_residuals),
        workers=options.workers,
        **shared,
        **({} if nodes is None else {"nodes": nodes}),
    )
    table = ResultTable(results, file, {key: one.rows for key, one in series.items()}, times, likeliest)
    write_results(options.output, table.columns(names), table.arrays)
    if options.plot or options.plot_residuals:
        labels = {key: _labels(file, one.rows, times[key], options.forecast) for key, one in series.items()}
    if options.plot:
        readings = {key: file.measurements[one.rows] for key, one in series.items()}
        track = {"track": table.arrays["likeliest_path"]} if isinstance(likeliest, np.ndarray) else {}
        _save(
            _figure(results, names, labels, readings, file.measurement_names, model.log_likelihood, **track),
            options.plot,
        )
    if options.plot_residuals:  # those of several series are shown end to end
        _save(table.joined.plot_residuals(labels.get(None)), options.plot_residuals)
    print(_accuracy(float(table.arrays["errors"].max()), fixed=nodes is not None), file=sys.stderr)
    print(f"Log-likelihood: {results.log_likelihood:.6f}", file=sys.stderr)


def _labels(file: Series, rows: Array, times: Array | None, ahead: int) -> Any:
    """What a plot puts under some `rows` of a file and their forecast: the `times`, or else a text that names each."""
    from pandas import Index

    if times is not None:
        are_whole = times.dtype.kind == "f" and (times % 1 == 0).all() and np.abs(times).max() < 2**53
        return Index(times.astype(int) if are_whole else times, name=file.time_name)
    for name, cells in file.carried:
        texts = [cells[row] for row in rows]
        if name != file.key_name and len(set(texts)) == len(texts) and not any(map(is_number, texts)):
            return Index(texts + [""] * ahead, name=name)
    return None


def _figure(
    results: Any,
    names: list[str],
    times: dict[Any, Any],
    readings: dict[Any, Array],
    columns: list[str],
    sensor: Any,
    **options: Any,
) -> Any:
    """The estimates with the `readings` of each series, whose entries are named by `columns`."""
    from pandas import DataFrame

    axes = _measured_axes(sensor, len(columns), len(names))
    if None in readings:
        table = DataFrame(readings[None], columns=columns)
        return results.plot(names=names, times=times[None], measurements=table, measured_axes=axes, **options)
    # A small panel has room for the first axis of the state, and one entry of the measurement.
    entry = axes.index(0) if 0 in axes else 0
    dots = {key: values[:, entry] for key, values in readings.items()}
    second_scale = None if 0 in axes else columns[entry]
    return results.plot(names=names, times=times, measurements=dots, second_scale=second_scale)


def _measured_axes(sensor: Any, entries: int, ndim: int) -> list[int | None]:
    """For each entry of a measurement, the axis of the state that it reads as it is in every regime, if any."""
    matrices = []
    for one in each_of(sensor):
        if not (isinstance(one, Measurement) and isinstance(one.h, np.ndarray)):
            return [None] * entries
        matrices.append(one.expected(np.eye(ndim), 0).T)
    reads = (np.array(matrices)[:, :, None] == np.eye(ndim)).all(axis=(0, 3))
    return [int(row.argmax()) if row.any() else None for row in reads]


def _save(figure: Any, path: Path) -> None:
    from pointmass._storage.pictures import save_figure

    save_figure(figure, path)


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
