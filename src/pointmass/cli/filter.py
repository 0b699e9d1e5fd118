"""`pointmass filter`."""

import argparse
import sys
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.cli.user_files import TRUST, add_file_options, check_outputs, read_options
from pointmass.errors import InputError, require_integer
from pointmass.estimates import Estimates
from pointmass.files.measurements import Series, read_series
from pointmass.files.output import Column, write_results
from pointmass.files.system import System
from pointmass.filtering import LEVELS, run_filter


def main(arguments: Sequence[str]) -> None:
    description = f"Filter a series of measurements. {TRUST}"
    parser = argparse.ArgumentParser("pointmass filter", description=description)
    parser.add_argument("system", type=Path, help="a YAML file with prior, dynamics and measurement")
    parser.add_argument("measurements", type=Path, help="CSV, .npy, .npz or .mat; an empty cell or NaN is missing")
    parser.add_argument(
        "--columns",
        nargs="+",
        metavar="NAME",
        help="the measurement's columns or variables, by name or number",
    )
    parser.add_argument("--forecast", type=int, default=0, metavar="STEPS", help="go on this many steps past the data")
    parser.add_argument(
        "--quantiles", type=float, nargs="+", default=LEVELS, metavar="LEVEL", help="default: 0.025 0.5 0.975"
    )
    add_file_options(parser)
    options = parser.parse_args(arguments)
    require_integer("--forecast", options.forecast, 0)
    check_outputs(options, options.system, options.measurements)

    system = System(options.system)
    if not (system.prior and system.log_likelihood):
        raise InputError(
            f"{options.system} needs the section {'measurement' if system.prior else 'prior'} for filtering"
        )
    if options.forecast and system.input_columns:
        raise InputError("--forecast lacks the future inputs; add rows with inputs and empty measurements instead")
    names, rule = system.state_names(system.prior.grid.ndim), system.rule(options.rule)
    columns = options.columns or system.columns
    series = read_series(
        options.measurements, read_options(options), columns, system.input_columns, system.measurement_size()
    )
    print(f"Read {series.summary}", file=sys.stderr)

    measurements = np.pad(series.measurements, [(0, options.forecast), (0, 0)], constant_values=np.nan)
    estimates = run_filter(
        system.prior,
        system.dynamics,
        system.log_likelihood,
        measurements[:, 0] if measurements.shape[1] == 1 else measurements,
        system.inputs(series.inputs, len(measurements)),
        rule,
        grid=system.grid,
        levels=options.quantiles,
    )
    arrays = {
        name: getattr(estimates, name) for name in ("means", "covs", "modes", "levels", "quantiles", "log_likelihoods")
    }
    write_results(options.output, _columns(estimates, names, series), arrays)
    if options.plot:
        from pointmass._storage.pictures import save_figure

        save_figure(estimates.plot(names=names, times=_times(series, len(measurements))), options.plot)
    print(f"Log-likelihood: {estimates.log_likelihood:.6f}", file=sys.stderr)


def _columns(estimates: Estimates, names: Sequence[str], series: Series) -> list[Column]:
    steps = len(estimates.means)
    own: list[Column] = []
    for axis, name in enumerate(names):
        own += [
            (f"{name}_{kind}", values[:, axis])
            for kind, values in (("mean", estimates.means), ("sd", estimates.sds), ("mode", estimates.modes))
        ]
        own += [
            (f"{name}_q{100 * level:g}", estimates.quantiles[:, row, axis])
            for row, level in enumerate(estimates.levels)
        ]
    own += [(f"cov_{names[a]}_{names[b]}", estimates.covs[:, a, b]) for a, b in combinations(range(len(names)), 2)]
    own.append(("log_likelihood", estimates.log_likelihoods))
    taken = {"step", *(name for name, _ in own)}
    carried = [
        (f"input_{name}" if name in taken else name, [*cells, *[""] * (steps - len(cells))])
        for name, cells in series.carried
    ]
    return [("step", np.arange(steps)), *carried, *own]


def _times(series: Series, steps: int) -> Array | None:
    """The first carried column of rising numbers or ISO dates, continued through a forecast."""
    for _, cells in series.carried:
        for kind in (float, "datetime64[s]"):
            try:
                times: Any = np.array(cells, dtype=kind)
            except ValueError:
                continue
            if len(times) > 1 and (times[1:] > times[:-1]).all():
                return np.r_[times, times[-1] + (times[-1] - times[-2]) * np.arange(1, steps - len(times) + 1)]
    return None
