"""The columns of a Parquet file. They are taken from Arrow, since pandas turns whole numbers with a gap into floats."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
from pyarrow import parquet, types

from pointmass.files.limits import TOO_LARGE, Unusable, affordable, unreadable
from pointmass.files.stored import Variable, decoded, spelled_in_zone


def load_parquet(path: Path, wanted: Sequence[str]) -> dict[str, Variable | Unusable]:
    with parquet.ParquetFile(path) as file:
        fields, rows = Counter(file.schema_arrow.names), file.metadata.num_rows
        pandas = file.schema_arrow.pandas_metadata or {}
        described = {column.get("field_name"): column for column in pandas.get("columns", [])}
        levels = [level for level in pandas.get("index_columns", []) if isinstance(level, str) and level in fields]
        chosen = affordable(_sizes(file), wanted)
        found: dict[str, Variable | Unusable] = {}
        for field in dict.fromkeys([*levels, *fields]):
            name = field
            if field.startswith("__index_level_"):
                name = _index_name([*fields, *found], f"level_{len(found)}" if len(levels) > 1 else "index")
            if fields[field] > 1 or field not in chosen:
                found[name] = Unusable("the name of several columns") if fields[field] > 1 else TOO_LARGE
                continue
            try:
                variable = _variable(_read(path, file, field), described.get(field, {}).get("numpy_type", ""))
                found[name] = replace(variable, labels=True) if field in levels else variable
            except Exception as error:  # Arrow raises many kinds
                found[name] = unreadable(error)
    # An evenly spaced index is in no column. It comes last, so that the columns keep their numbers.
    for level in [level for level in pandas.get("index_columns", []) if isinstance(level, dict)]:
        index = range(level["start"], level["stop"], level["step"])
        if chosen and len(index) == rows and (level["name"] is not None or index != range(rows)):
            name = _index_name(list(found), "index" if level["name"] is None else str(level["name"]))
            found[name] = Variable(np.arange(index.start, index.stop, index.step), labels=True)
    return found


def _index_name(taken: list[str], name: str) -> str:
    return _index_name(taken, f"{name}_index") if name in taken else name


def _sizes(file: Any) -> dict[str, float]:
    sizes = dict.fromkeys(file.schema_arrow.names, 0)
    for group in map(file.metadata.row_group, range(file.metadata.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            field = chunk.path_in_schema
            while field and field not in sizes:  # a part of a nested column
                field = field.rpartition(".")[0]
            sizes[field] = sizes.get(field, 0) + max(8 * chunk.num_values, chunk.total_uncompressed_size)
    return dict(sizes)


def _read(path: Path, file: Any, field: str) -> Any:
    column = file.read([field]).column(field)
    if types.is_timestamp(column.type) and any(leaf.physical_type == "INT96" for leaf in file.schema):
        # Spark's time stamps wrap round when read as nanoseconds outside the years 1678 to 2262.
        with parquet.ParquetFile(path, coerce_int96_timestamp_unit="us") as again:
            coarse = again.read([field]).column(field)
        if not np.array_equal(column.to_numpy().astype("M8[us]"), coarse.to_numpy(), equal_nan=True):
            return coarse
    return column


def _variable(column: Any, pandas_type: str) -> Variable:
    kind = column.type
    if pandas_type.startswith("period["):
        return _periods(column, pandas_type.removeprefix("period[").removesuffix("]"))
    if types.is_dictionary(kind):
        return replace(_variable(column.cast(kind.value_type), ""), labels=True)
    if types.is_timestamp(kind) and kind.tz:
        text = spelled_in_zone(column.to_numpy(), kind.tz)
        return Variable(column.to_numpy(), lambda: text)
    if types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind) or types.is_floating(kind):
        return Variable(column.to_numpy())
    if types.is_integer(kind) or types.is_boolean(kind) or types.is_decimal(kind):
        if not column.null_count and not types.is_decimal(kind):
            return Variable(column.to_numpy())
        cells = column.to_pylist()
        form = "f" if types.is_decimal(kind) else ""
        return Variable(
            np.array(cells, float),
            lambda: ["" if cell is None else format(cell, form) for cell in cells],
            labels=types.is_boolean(kind),
        )
    cells = (column.cast(pyarrow.string()) if types.is_time(kind) else column).to_pylist()
    if any(isinstance(cell, bytes) for cell in cells):
        cells = decoded([cell or b"" for cell in cells])
    return Variable(np.array([_text(cell) for cell in cells], np.dtypes.StringDType()))


def _periods(column: Any, frequency: str) -> Variable:
    import pandas as pd

    counts = pyarrow.chunked_array([getattr(chunk, "storage", chunk) for chunk in column.chunks], pyarrow.int64())
    periods = pd.PeriodIndex.from_ordinals(counts.fill_null(np.iinfo(np.int64).min).to_numpy(), freq=frequency)
    return Variable(periods.to_timestamp().to_numpy(), lambda: ["" if pd.isna(one) else str(one) for one in periods])


def _text(cell: Any) -> str:
    if isinstance(cell, list | dict):
        return json.dumps(cell, ensure_ascii=False, default=str)
    return "" if cell is None else str(cell)
