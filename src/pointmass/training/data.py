"""The Lightning DataModule that both tasks build on: generate, cache, split, and serve whole batches."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch

from pointmass._runtime.compute import Array
from pointmass.errors import InputError, require_integer, require_number
from pointmass.training.cache import Arrays, cached
from pointmass.training.configs import Config

VALIDATION_BATCH = 2048
BATCHES_A_STEP = 32


class Batches:
    """Whole batches cut from tensors, which is much faster than a DataLoader that collates rows."""

    def __init__(self, tensors: Sequence[torch.Tensor], size: int, order: Callable[[], Array], count: int) -> None:
        self.tensors, self.size, self.order, self.count = tensors, size, order, count

    def __len__(self) -> int:
        return -(-self.count // self.size)

    def __iter__(self) -> Iterator[list[torch.Tensor]]:
        for rows in torch.from_numpy(self.order()).split(self.size):
            yield [tensor.index_select(0, rows) for tensor in self.tensors]


class GeneratedData(lightning.LightningDataModule, ABC):
    """Rows are independent draws, so the validation part is one run of them: the last, or fold `data.fold`."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config, self.seed = config, config["data"]["seed"]
        require_integer("data.seed", self.seed, 0)
        require_integer("data.samples", config["data"]["samples"], 1)
        require_integer("test.samples", config["test"]["samples"], 1)
        require_integer("trainer.batch_size", config["trainer"]["batch_size"], 1)
        require_number("data.validation_share", config["data"]["validation_share"], above=0, below=1)
        self.arrays: Arrays = {}
        self.tensors: list[torch.Tensor] = []
        # How many batches are handed to the module at once.
        self.batches_a_step = 1
        # Whether the network can train on a last batch of one row. Batch normalisation cannot.
        self.takes_lone_row = True

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """All that determines the data."""

    @abstractmethod
    def generate(self) -> Arrays: ...

    def prepare_data(self) -> None:
        if self.arrays:
            return
        self.arrays, self.hash = cached(Path(self.config["paths"]["data"]), self.settings(), self.generate)
        count, options = len(self.arrays["features"]), self.config["data"]
        start, stop = round(count * (1 - options["validation_share"])), count
        if options["fold"] is not None:
            start, stop = (count * fold // options["folds"] for fold in (options["fold"], options["fold"] + 1))
        self.validation_rows, self.training_rows = np.arange(start, stop), np.r_[0:start, stop:count]
        if min(self.validation_rows.size, self.training_rows.size) < 2:
            raise InputError(f"only {count} samples were kept, too few to split; raise data.samples or lower data.beta")

    def release(self) -> None:
        """Lightning holds this module in cycles, so a search would pile up a copy of the data a trial."""
        self.arrays = {}
        self.tensors.clear()  # in place, since the batches share the list
        self.training_rows = self.validation_rows = np.arange(0)

    @property
    def rows_an_epoch(self) -> int:
        count = self.training_rows.size
        ends_in_lone_row = count % self.config["trainer"]["batch_size"] == 1
        return count - 1 if ends_in_lone_row and not self.takes_lone_row else count

    def train_dataloader(self) -> Batches:
        def order() -> Array:
            # A function of the seed and the epoch alone, so a resumed job sees the same batches.
            assert self.trainer
            rng = np.random.default_rng([self.config["seed"], self.trainer.current_epoch])
            return rng.permutation(self.training_rows)[: self.rows_an_epoch]

        size = self.config["trainer"]["batch_size"] * self.batches_a_step
        return Batches(self.tensors, size, order, self.rows_an_epoch)

    def val_dataloader(self) -> Batches:
        return Batches(self.tensors, VALIDATION_BATCH, lambda: self.validation_rows, self.validation_rows.size)


def column_moments(array: Array, rows: Array) -> tuple[Array, Array]:
    """Mean and sd of each column over `rows`, without copying them all. A constant column gets an sd of 1."""
    parts = np.array_split(rows, -(-rows.size * array[0].size // 1_000_000))

    def average(function: Callable[[Array], Array]) -> Array:
        sums = [
            function(array[part].reshape(-1, array.shape[-1]).astype(float)).mean(axis=0) * part.size for part in parts
        ]
        return np.sum(sums, axis=0) / rows.size

    mean = average(lambda block: block)
    sd = np.sqrt(average(lambda block: np.square(block - mean)))
    return mean.astype(np.float32), np.where(sd > 1e-6 * np.abs(mean) + 1e-20, sd, 1).astype(np.float32)
