"""A user's file of measurements, as training, validation and test parts."""

import hashlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import InputError, require_integer, require_number
from pointmass.files.columns import ReadOptions
from pointmass.files.measurements import read_series
from pointmass.nn.physics import section
from pointmass.nn.scaling import Scaling
from pointmass.training.configs import Config

PART_NAMES = {"train": "training", "val": "validation", "test": "test"}


@dataclass
class Record:
    """Consecutive steps of one series."""

    key: str
    start: int
    """The step of the series at which it begins."""
    z: Array
    u: Array
    """(steps, c), where c may be 0."""

    def cut(self, start: int, stop: int) -> "Record":
        return Record(self.key, self.start + start, self.z[start:stop], self.u[start:stop])

    @property
    def inputs(self) -> Array | None:
        """As the filter takes them."""
        return self.u[:-1] if self.u.shape[1] else None

    @property
    def measured(self) -> Array:
        """The steps that have a reading."""
        return np.flatnonzero(~np.isnan(self.z).all(axis=1))


class Batches:
    """A function of the seed and the epoch alone, so that a resumed job sees the same ones."""

    def __init__(self, data: "MeasuredData") -> None:
        self.data = data
        self.count = math.ceil(len(data.windows) / data.config["trainer"]["batch_size"])
        self.passes = math.ceil(data.config["trainer"]["updates"] / self.count)

    def __len__(self) -> int:
        return self.count * self.passes

    def __iter__(self) -> Iterator[list[Record]]:
        assert self.data.trainer
        rng = np.random.default_rng([self.data.config["seed"], self.data.trainer.current_epoch])
        # The batches stay the same within an epoch, since the filter then keeps its nodes.
        batches = np.array_split(rng.permutation(len(self.data.windows)), self.count)
        for batch in batches * self.passes:
            yield [self.data.windows[number] for number in sorted(batch)]


class MeasuredData(lightning.LightningDataModule):
    """Several series are split by series, at random by `data.seed`. A single one is split by time.

    Attributes
    ----------
    parts : dict of list of Record
        By the names train, val and test. A part that was not asked for is left out.
    windows : list of Record
        The training part in pieces that go through the filter together.
    """

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        self.options = config["data"]
        self._require_usable()
        self.summaries: list[str] = []
        self.names = {key: _names(self.options[key]) for key in ("measurements", "inputs")}
        if not self.names["measurements"]:
            raise InputError("data.measurements must name at least one column, as in 'data.measurements=[y]'")
        if both := set(self.names["measurements"]) & set(self.names["inputs"]):
            raise InputError(f"{min(both)} cannot be both a measurement and an input")
        self.parts = self._split(self._read("file"))
        if self.options["test_file"] is not None:
            self.parts["test"] = self._read("test_file")
        for part, records in self.parts.items():
            if not any(record.measured.size > 1 for record in records):
                raise InputError(f"the {PART_NAMES[part]} part has no series with two readings; it needs more data")
        training = self.parts["train"]
        self.scaling = Scaling.of(
            self.names["measurements"], [one.z for one in training], self.names["inputs"], [one.u for one in training]
        )
        self.windows = [window for record in training for window in self._windows(record) if window.measured.size]

    def _require_usable(self) -> None:
        for key, least in (("seed", 0), ("window", 2), ("warm_up", 0)):
            require_integer(f"data.{key}", self.options[key], least)
        for key in ("batch_size", "updates"):
            require_integer(f"trainer.{key}", self.config["trainer"][key], 1)
        for key in ("validation_share", "test_share"):
            if self.options[key] != 0:
                require_number(f"data.{key}", self.options[key], above=0, below=1)

    def _read(self, key: str) -> list[Record]:
        path = Path(str(self.options[key]))
        options = ReadOptions(**section("data.read", self.options["read"], list(ReadOptions.__dataclass_fields__)))
        names, input_names = self.names.values()
        time, by = (None if self.options[name] is None else str(self.options[name]) for name in ("time", "by"))
        read = read_series(path, options, names, input_names, len(names), time, by=by)
        z = read.measurements
        u = z[:, :0] if read.inputs is None else read.inputs
        if u.shape[1] != len(input_names):
            raise InputError(f"{path}: each of data.inputs must name one column")
        self.summaries.append(read.summary)
        rows_by_key = read.rows_by_key or {path.name: np.arange(len(z))}
        return [Record(name, 0, z[rows], u[rows]) for name, rows in rows_by_key.items()]

    def _split(self, records: list[Record]) -> dict[str, list[Record]]:
        by_time = len(records) == 1
        total = len(records[0].z) if by_time else len(records)
        shares = {"val": self.options["validation_share"]}
        if self.options["test_file"] is None:
            shares["test"] = self.options["test_share"]
        held_out = {part: max(round(share * total), 1) for part, share in shares.items() if share}
        counts = {"train": total - sum(held_out.values())} | held_out
        if counts["train"] < 1:
            raise InputError(
                f"{total} {'steps' if by_time else 'series'} leave none to train on; "
                "lower data.validation_share or data.test_share, or make one 0"
            )
        spans = dict(zip(counts, itertools.pairwise([0, *itertools.accumulate(counts.values())]), strict=True))
        if by_time:
            return {part: [records[0].cut(*span)] for part, span in spans.items()}
        order = np.random.default_rng(self.options["seed"]).permutation(total)
        return {part: [records[number] for number in sorted(order[slice(*span)])] for part, span in spans.items()}

    def _windows(self, record: Record) -> list[Record]:
        count = math.ceil(len(record.z) / self.options["window"])
        ends = np.linspace(0, len(record.z), count + 1).round().astype(int).tolist()
        return [record.cut(*span) for span in itertools.pairwise(ends)]

    def hash_of(self, *parts: str) -> str:
        digest = hashlib.sha256()
        for record in (record for part in parts for record in self.parts.get(part, [])):
            digest.update(repr(record.z.shape).encode() + record.z.tobytes() + record.u.tobytes())
        return digest.hexdigest()[:16]

    def describe(self) -> str:
        sizes = [
            f"{PART_NAMES[part]} {sum(len(record.z) for record in records):,} steps in {len(records):,} series"
            for part, records in self.parts.items()
        ]
        return "\n".join([*(f"Read {summary}" for summary in self.summaries), f"Parts: {'; '.join(sizes)}"])

    def train_dataloader(self) -> Batches:
        return Batches(self)

    def val_dataloader(self) -> Any:
        """Whole series, so that the loss does not depend on `data.window`."""
        return _OneBatch(self.parts["val"]) if "val" in self.parts else []

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        """The filter runs on the processor."""
        return batch


class _OneBatch:
    """Lightning would take a list of lists for several loaders."""

    def __init__(self, records: list[Record]) -> None:
        self.records = records

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[list[Record]]:
        yield self.records


def _names(given: Any) -> list[str]:
    return [] if given is None else [str(name) for name in (given if isinstance(given, list) else [given])]
