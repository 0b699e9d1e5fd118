"""Random streams that never overlap, in blocks that can be drawn in any order."""

from collections.abc import Iterator

import numpy as np

from pointmass.errors import require_integer

# Training data is split into training and validation; the other streams are never trained on.
STREAMS = ("train", "test", "calibration", "benchmark", "validation")


def generator(seed: int, stream: str, *position: int) -> np.random.Generator:
    require_integer("seed", seed, 0)
    sequence = np.random.SeedSequence(seed, spawn_key=(STREAMS.index(stream), *position))
    return np.random.Generator(np.random.SFC64(sequence))


def blocks(total: int, length: int) -> Iterator[tuple[int, int]]:
    """Each block's number and how many of its items are wanted."""
    for number, start in enumerate(range(0, total, length)):
        yield number, min(length, total - start)
