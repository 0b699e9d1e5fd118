"""`pointmass predict`."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pointmass._runtime.progress import progress
from pointmass.cli.user_files import (
    TRUST,
    add_accuracy_options,
    add_output_options,
    add_reading_options,
    check_outputs,
    read_options,
    tolerance,
)
from pointmass.errors import InputError, require_integer
from pointmass.files.densities import BOUND_NAME, read_density
from pointmass.files.output import Column, write_results
from pointmass.files.system import SystemFile
from pointmass.markov import Markov
from pointmass.prediction import predict


def main(arguments: Sequence[str]) -> None:
    description = f"Push a density through a system's dynamics. {TRUST}"
    parser = argparse.ArgumentParser("pointmass predict", description=description)
    parser.add_argument("system", type=Path, help="a YAML file with dynamics")
    parser.add_argument(
        "density", type=Path, nargs="?", help="rows of coordinates and a value (default: the system's prior)"
    )
    parser.add_argument("--steps", type=int, default=1, help="how many steps ahead (default: 1)")
    parser.add_argument(
        "-u",
        "--input",
        type=float,
        nargs="+",
        metavar="VALUE",
        help="the known input, the same at every step",
    )
    parser.add_argument(
        "-k", "--time", type=int, default=0, metavar="K", help="the time index of the density (default: 0)"
    )
    parser.add_argument("--times", type=float, nargs=2, metavar=("START", "END"), help="for continuous dynamics")
    add_accuracy_options(parser)
    add_output_options(parser)
    add_reading_options(parser)
    options = parser.parse_args(arguments)
    require_integer("--steps", options.steps, 1)
    check_outputs(options, options.system, options.density)

    system = SystemFile(options.system)
    if isinstance(system.dynamics, Markov):
        raise InputError(
            "predict writes a density on a grid; for a Markov chain, use pointmass filter --forecast STEPS"
        )
    prior = read_density(options.density, read_options(options)) if options.density else system.prior
    if prior is None:
        raise InputError(f"give a density file, or a prior in {options.system}")
    if system.input_columns and options.input is None:
        raise InputError(f"the dynamics take the input {', '.join(system.input_columns)}; give it with --input")
    names, rule = system.state_names(prior.grid.ndim), system.rule(options.rule)
    if bool(system.dynamics.unit) != bool(options.times) or (options.times and options.steps > 1):
        raise InputError("continuous dynamics take --times START END, and discrete ones --steps")
    u = None if options.input is None else np.array(options.input)
    density, kept = prior, 1.0
    with progress("predicting", options.steps, "step") as bar:
        for k in range(options.time, options.time + options.steps):
            out = predict(
                density,
                system.dynamics,
                rule,
                system.grid,
                u,
                k,
                times=options.times,
                tolerance=tolerance(options, system),
            )
            density, kept = out.density, kept * (1 - out.lost_mass)
            bar.update()

    grid = density.grid
    columns: list[Column] = [*zip(names, grid.points.T, strict=True), ("density", density.values.ravel())]
    arrays = {"lower": grid.lower, "upper": grid.upper, "values": density.values}
    # A bound covers one step, and says nothing of the errors before it.
    if options.steps == 1 and out.error is not None:
        arrays[BOUND_NAME] = out.error
        if not (
            options.output and options.output.suffix.lower() == ".npy"
        ):  # unnamed, it would read back as the density
            columns.append((BOUND_NAME, out.error.ravel()))
    write_results(options.output, columns, arrays)
    if options.plot:
        from pointmass._storage.pictures import save_figure
        from pointmass.plotting import densities_figure

        save_figure(densities_figure({"prior": prior, f"after {options.steps} step(s)": density}, names), options.plot)
    moments = ", ".join(
        f"{name} = {mean:.6g} ± {sd:.4g}"
        for name, mean, sd in zip(names, density.mean, np.sqrt(density.cov.diagonal()), strict=True)
    )
    print(f"Predicted by {out.rule}: {moments}; {1 - kept:.2g} of the mass fell off the grid", file=sys.stderr)
