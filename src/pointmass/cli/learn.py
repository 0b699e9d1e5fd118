"""`pointmass learn`. Its help text is in conf/hydra/help/."""

from collections.abc import Sequence

from pointmass.training.jobs.app import learn


def main(arguments: Sequence[str]) -> None:
    learn(arguments)
