"""`pointmass fit`."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from pointmass._storage.atomic import write_text
from pointmass.cli.series import load_series, refuse_nodes, series_parser
from pointmass.cli.user_files import tolerance
from pointmass.errors import FitWarning, InputError
from pointmass.files.output import require_writable
from pointmass.files.system import SystemFile
from pointmass.fitting import fit


def main(arguments: Sequence[str]) -> int:
    description = "Fit a system file's free numbers to one or more series. Exits with 1 if that does not converge."
    parser = series_parser("fit", description, "+")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: SYSTEM.fitted.yaml")
    parser.add_argument("--iterations", type=int, default=100, metavar="N", help="the optimiser's most steps")
    options = parser.parse_args(arguments)
    output = options.output or options.system.with_suffix(".fitted.yaml")
    require_writable([output], [options.system, *options.measurements])
    system = SystemFile(options.system)
    refuse_nodes(system, "fit")
    if not (free := system.parameters.free):
        raise InputError(f"{options.system} has no free number; mark one, as in noise: {{start: 1, bounds: [0, null]}}")
    series = [load_series(system, path, options) for path in options.measurements]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the summary says the same
        found = fit(
            system.build,
            dict(enumerate(each.measurements for each in series)),
            {name: entry.start for name, entry in free.items()},
            {name: entry.bounds for name, entry in free.items()},
            inputs=dict(enumerate(each.inputs for each in series)),
            times=dict(enumerate(each.times for each in series)) if system.dynamics.unit else None,
            tolerance=tolerance(options, system),
            max_nodes=options.max_nodes,
            iterations=options.iterations,
        )
    print(found.summary())
    comment = "".join(f"# {line}".rstrip() + "\n" for line in found.summary().splitlines())
    write_text(output, comment + system.text(found.params, output.parent))
    print(f"Fitted system: {output}")
    return 0 if found.converged else 1
