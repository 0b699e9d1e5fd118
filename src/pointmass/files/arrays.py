"""The variables of an array file as columns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.files.columns import Columns, folded, listed
from pointmass.files.limits import Unusable
from pointmass.files.stored import Variable, are_times, spelled
from pointmass.files.variables import read_variables


class ArrayColumns(Columns):
    """Each vector is a column, and each matrix several. `width` is how many a matrix is expected to give, if known.

    A field goes by its own name where no other has it, and always by its dotted one.
    """

    def __init__(self, path: Path, wanted: Sequence[str] = (), width: int | None = None) -> None:
        self.path, self.names = path, []
        self._columns: list[Variable] = []
        self.groups: dict[str, list[int]] = {}
        self.unusable: dict[str, str] = {}
        variables, usable = read_variables(path, wanted), {}
        for name, variable in variables.items():
            if isinstance(variable, Unusable):
                self.unusable[name] = variable.reason
            elif variable.values.ndim > 2:
                self.unusable[name] = f"of shape {variable.values.shape}"
            else:
                usable[name] = variable
        left_out = [f"{name} ({reason})" for name, reason in self.unusable.items()]
        self.notes = [f"left out {listed(left_out)}"] if left_out else []
        longest = max((variable.values.size for variable in usable.values()), default=0)
        self._nested = path.suffix.lower() == ".mat"
        taken, asked = Counter(folded(self._short(name)) for name in variables), set(map(folded, wanted))
        for dotted, variable in usable.items():
            array = variable.values
            if array.size == 1 and longest > 1 and not asked & {folded(dotted), folded(self._short(dotted))}:
                continue  # a parameter saved beside the data
            matrix = array.reshape(len(np.atleast_1d(array)), -1)
            # MATLAB users keep time along the columns as often as along the rows.
            if matrix.shape[1] != width and len(matrix) in (1, width):
                matrix = matrix.T
            name, count = self._short(dotted) if taken[folded(self._short(dotted))] == 1 else dotted, matrix.shape[1]
            self.groups[dotted] = list(range(len(self.names), len(self.names) + count))
            self.names += [name] if count == 1 else [f"{name}{index + 1}" for index in range(count)]
            self._columns += [replace(variable, values=column) for column in matrix.T]
        self.numeric = [column.values.dtype.kind in "fiub" for column in self._columns]
        if not any(self.numeric):
            text = [f"text or dates are in {listed(self.names)}"] if self.names else []
            raise InputError("; ".join([f"{path} holds no array of real numbers", *text, *self.notes]))

    def _short(self, name: str) -> str:
        return name.rpartition(".")[2] if self._nested else name

    def own_name(self, index: int) -> str:
        return self._short(self.names[index])

    def unlabelled(self) -> list[int]:
        return [index for index in super().unlabelled() if not self._columns[index].labels]

    def find_all(self, name: str | int) -> list[int]:
        every = [*self.groups, *self.unusable]
        matches = [known for known in every if known == name] or [
            known for known in every if folded(str(name)) in (folded(known), folded(self._short(known)))
        ]
        if len(matches) > 1:
            raise InputError(f"{self.path}: {name!r} could be {listed(matches)}; give the whole name")
        if matches and matches[0] in self.unusable:
            raise InputError(f"{self.path}: {name} is no real vector or matrix, but {self.unusable[matches[0]]}")
        return self.groups[matches[0]] if matches else super().find_all(name)

    def belong_together(self, indices: list[int], size: int | None) -> bool:
        """One variable is one measurement, however many columns it has. Fields of different structs are not."""
        owners = {name for name, group in self.groups.items() if set(group) & set(indices)}
        parents = {name.removesuffix(self._short(name)) for name in owners}
        whole = len(owners) == 1 or (len(parents) == 1 and len(owners) == len(indices) and "{" not in "".join(owners))
        return whole and (len(indices) == size if size else len(owners) == 1)

    def numbers(self, indices: Sequence[int]) -> Array:
        lengths = {self.names[index]: self.length(index) for index in indices}
        if text := [self.names[index] for index in indices if not self.numeric[index]]:
            raise InputError(f"{self.path}: {text[0]} holds text or dates, not numbers")
        if len(set(lengths.values())) > 1:
            raise InputError(f"{self.path}: these must be numbers of one length, but the lengths are {lengths}")
        values = np.column_stack([self._columns[index].values for index in indices]).astype(float)
        if np.isinf(values).any():
            raise InputError(
                f"{self.place(int(np.isinf(values).any(axis=1).argmax()))} is infinite; use NaN for a missing value"
            )
        return values

    def length(self, index: int) -> int:
        return len(self._columns[index].values)

    def cells(self, index: int) -> list[str]:
        column = self._columns[index]
        return column.text() if column.text else spelled(column.values)

    def stored_times(self, index: int) -> Array | None:
        return self._columns[index].values if are_times(self._columns[index].values) else None

    def place(self, row: int) -> str:
        return f"{self.path}, row {row + 1}"
