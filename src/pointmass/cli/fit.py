"""`pointmass fit`."""

import argparse
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path

from pointmass._fitting.profiles import profiles_figure
from pointmass._runtime.interrupts import Interrupted
from pointmass._storage.atomic import write_text
from pointmass._storage.pictures import require_picture_name, save_figure
from pointmass.cli.series import argument, load_series, refuse_nodes, series_parser
from pointmass.cli.user_files import tolerance
from pointmass.errors import FitWarning, InputError
from pointmass.files.output import require_writable
from pointmass.files.system import SystemFile
from pointmass.fitting import METHODS, Fit, fit


def _parser() -> argparse.ArgumentParser:
    description = "Fit a system file's free numbers to one or more series. Exits with 1 if that does not converge."
    parser = series_parser("fit", description, "+")
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="FILE", help="default: SYSTEM.fitted.yaml")
    add("--iterations", type=int, default=100, metavar="N", help="the optimiser's most steps")
    add("--start", nargs="+", action="extend", default=[], metavar="NAME=VALUE", help="in place of the file's starts")
    add("--starts", type=int, default=1, metavar="N", help="try N starts, and list the maxima")
    add("--intervals", choices=METHODS, help="default: symmetric, or profile with --plot-profiles")
    add("--plot-profiles", type=Path, metavar="FILE", help="a picture of each parameter's profile likelihood")
    return parser


def main(arguments: Sequence[str]) -> int:
    options = _parser().parse_args(arguments)
    output = options.output or options.system.with_suffix(".fitted.yaml")
    require_writable([output, options.plot_profiles], [options.system, *options.measurements])
    if options.plot_profiles:
        require_picture_name(options.plot_profiles)
    system = SystemFile(options.system)
    refuse_nodes(system, "fit")
    if not system.parameters.free:
        raise InputError(f"{options.system} has no free number; mark one, as in noise: {{start: 1, bounds: [0, null]}}")
    found = _fitted(system, options)

    def write(summary: str) -> None:
        comment = "".join(f"# {line}".rstrip() + "\n" for line in summary.splitlines())
        write_text(output, comment + system.text(found.params, output.parent))

    write(summary := found.summary())  # at once, since profiles take long enough to be interrupted
    if (options.intervals or ("profile" if options.plot_profiles else "symmetric")) == "profile":
        write(summary := found.summary("profile"))
    print(summary)
    print(f"Fitted system: {output}")
    if options.plot_profiles:
        save_figure(profiles_figure([found.profile(name) for name in found.params]), options.plot_profiles)
        print(f"Profiles: {options.plot_profiles}")
    return 0 if found.converged else 1


def _fitted(system: SystemFile, options: argparse.Namespace) -> Fit:
    start = system.parameters.starts(options.start)
    _, series = load_series(system, options.measurements, options)
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):  # the summary says the same
            return fit(
                system.build,
                argument({key: one.measurements for key, one in series.items()}),
                start,
                {name: entry.bounds for name, entry in system.parameters.free.items()},
                inputs=argument({key: one.inputs for key, one in series.items()}),
                times=argument({key: one.times for key, one in series.items()}) if system.dynamics.unit else None,
                tolerance=tolerance(options, system),
                max_nodes=options.max_nodes,
                max_work=options.max_work,
                iterations=options.iterations,
                starts=options.starts,
                workers=options.workers,
            )
    except Interrupted as stop:
        if best := getattr(stop, "start", None):
            words = shlex.join(f"{name}={value!r}" for name, value in best.items())
            stop.advice = f"; to go on from the best values so far, add --start {words}"
        raise
