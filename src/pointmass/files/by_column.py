"""`{column: NAME}` in a system file: a value for each step, from the file of measurements."""

from collections.abc import Hashable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.likelihoods import per_step

# For each series by its key, its columns by name. A single series has the key None.
Tables = Mapping[Hashable, Mapping[str, Array]]
NO_TABLES: Tables = MappingProxyType({})


def _name(value: Any) -> str | None:
    if not (isinstance(value, dict) and "column" in map(str.lower, map(str, value))):
        return None
    if len(value) > 1:
        raise InputError(f"a column is given as {{column: NAME}}, with no other key, not {value}")
    return str(next(iter(value.values())))


def named_columns(value: Any) -> list[str]:
    if (name := _name(value)) is not None:
        return [name]
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return list(dict.fromkeys(name for part in parts for name in named_columns(part)))


def with_columns(what: str, value: Any, tables: Tables) -> Any:
    """`value` as `per_step` if it names a column. Before any file is read, it has one step, with 1 for each."""
    if isinstance(value, str):
        raise InputError(f"{what} is the text {value!r}; for a column of the data, write {{column: {value}}}")
    if not (names := named_columns(value)):
        return value
    tables = tables or {None: dict.fromkeys(names, np.ones(1))}
    by_key = {key: _filled(what, value, table, len(table[names[0]])) for key, table in tables.items()}
    return per_step(by_key.get(None, by_key))


def _filled(what: str, value: Any, table: Mapping[str, Array], steps: int) -> Array:
    if (name := _name(value)) is not None:
        return table[name]
    if isinstance(value, dict):
        raise InputError(f"{what} can take a column for a number, but not for a parameter of a distribution")
    if not isinstance(value, list):
        return np.full(steps, as_floats(what, value))
    parts = [_filled(what, part, table, steps) for part in value]
    if len({part.shape for part in parts}) != 1:
        raise InputError(f"the rows of {what} must have the same length")
    return np.stack(parts, axis=1)
