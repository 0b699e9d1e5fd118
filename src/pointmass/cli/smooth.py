"""`pointmass smooth`."""

from collections.abc import Sequence
from functools import partial

from pointmass.cli.estimating import estimate, estimating_parser
from pointmass.errors import require_integer
from pointmass.smoothing import smooth


def main(arguments: Sequence[str]) -> None:
    parser = estimating_parser("smooth", "Estimate the state at each step from all of the measurements.")
    parser.add_argument("--paths", type=int, default=0, metavar="N", help="also draw this many joint paths")
    parser.add_argument("--seed", type=int, default=0, help="of the paths (default: 0)")
    parser.add_argument("--likeliest", action="store_true", help="for a Markov chain, also write its likeliest path")
    parser.add_argument("--memory", type=float, default=1000, metavar="MB", help="for saved steps (default: 1000)")
    options = parser.parse_args(arguments)
    require_integer("--seed", options.seed, 0)
    estimate(partial(smooth, paths=options.paths, seed=options.seed, memory=1e6 * options.memory), options)
