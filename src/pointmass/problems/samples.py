"""Monte Carlo samples for a selection model: features, each rule's error, and the answer."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pointmass._runtime.compute import Array, threaded_map
from pointmass._runtime.progress import progress
from pointmass.errors import InputError, require_integer
from pointmass.learned.features import FeatureSet
from pointmass.problems.base import Problem
from pointmass.problems.batched import feature_grids, rule_estimates
from pointmass.problems.streams import blocks, generator
from pointmass.rules import Rule

# Every block has its own random stream, so this number is part of the data's definition.
BLOCK = 4000


@dataclass(frozen=True)
class Samples:
    """float32 features (M, F), errors exact − rule (M, J, R), and answers (M, J)."""

    features: Array
    errors: Array
    exact: Array

    def __len__(self) -> int:
        return len(self.features)

    def __getitem__(self, rows: slice | Array) -> "Samples":
        return Samples(self.features[rows], self.errors[rows], self.exact[rows])

    @property
    def estimates(self) -> Array:
        return self.exact[..., None].astype(float) - self.errors


def is_hard(errors: Array, beta: float) -> Array:
    """For each sample and point, whether some rule errs by more than β."""
    hard = np.abs(errors[..., 0]) > beta
    for rule in range(1, errors.shape[-1]):
        hard |= np.abs(errors[..., rule]) > beta
    return hard


def _append(array: Array, rows: Array) -> None:
    """In place: joining the blocks at the end would need the memory twice."""
    start = len(array)
    array.resize((start + len(rows), *array.shape[1:]), refcheck=False)
    array[start:] = rows


def generate(
    problem: Problem,
    rules: Sequence[Rule],
    features: FeatureSet,
    count: int,
    seed: int,
    stream: str,
    beta: float | None = None,
    threads: int | None = None,
) -> Samples:
    """Draws `count` samples; with `beta`, keeps those that are hard at some point."""
    require_integer("the number of samples", count, 1)

    def draw(number: int, wanted: int) -> list[Array]:
        # A whole block is always drawn, so a smaller data set is the start of a larger one.
        batch = problem.draw(generator(seed, stream, number), BLOCK)
        batch = type(batch)(*(array[:wanted] for array in vars(batch).values()))
        errors = batch.exact[..., None] - rule_estimates(problem, batch, rules)
        if not np.isfinite(errors).all():
            raise InputError("the problem gave a NaN or infinite density; check its parameters")
        kept = slice(None) if beta is None else is_hard(errors, beta).any(axis=1)
        described = features(batch.values[kept], feature_grids(problem, batch)[kept])
        return [np.asarray(array, np.float32) for array in (described, errors[kept], batch.exact[kept])]

    # Without pre-selection the size is known, and blocks go straight to their place.
    arrays = [np.empty((count if beta is None else 0, *array.shape[1:]), np.float32) for array in draw(0, 1)]

    def work(block: tuple[int, int]) -> tuple[int, list[Array]]:
        number, wanted = block
        parts = draw(number, wanted)
        if beta is not None:
            return wanted, parts
        for array, part in zip(arrays, parts, strict=True):
            array[number * BLOCK :][:wanted] = part
        return wanted, []

    with progress(f"generating {stream} samples", count, "sample") as bar:
        for drawn, parts in threaded_map(work, blocks(count, BLOCK), threads):
            for array, part in zip(arrays, parts, strict=False):
                _append(array, part)
            bar.update(drawn)
    samples = Samples(*arrays)
    if not len(samples):
        raise InputError(f"beta={beta:g} keeps none of the {count:,} samples; lower data.beta")
    return samples
