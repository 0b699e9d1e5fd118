"""`pointmass filter`."""

from collections.abc import Sequence

from pointmass.cli.estimating import estimate, estimating_parser
from pointmass.filtering import run_filter


def main(arguments: Sequence[str]) -> None:
    parser = estimating_parser("filter", "Estimate the state at each step from the measurements so far.")
    parser.add_argument(
        "--nodes",
        type=int,
        nargs="+",
        metavar="N",
        help="the classic filter: this many nodes an axis at every step, and no tolerance (default: the system file's)",
    )
    estimate(run_filter, parser.parse_args(arguments))
