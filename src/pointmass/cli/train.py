"""`pointmass train`. Its help text is in conf/hydra/help/."""

from collections.abc import Sequence

from pointmass.training.jobs.app import train


def main(arguments: Sequence[str]) -> None:
    train(arguments)
