"""`pointmass compare`. Its help text is in conf/hydra/help/."""

from collections.abc import Sequence

from pointmass.training.jobs.app import compare


def main(arguments: Sequence[str]) -> None:
    compare(arguments)
