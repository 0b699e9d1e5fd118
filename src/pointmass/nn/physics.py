"""A user's physics: formulas for f and h, with named parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pointmass.errors import InputError, require_number, unknown_name
from pointmass.nn.formulas import compiled


def section(key: str, given: Any, known: Sequence[str] | None = None) -> dict[str, Any]:
    """A section of the config, whose keys must be among the `known` ones if there are any."""
    if not isinstance(given, Mapping):
        raise InputError(f"{key} must be a section with names, not {given!r}")
    for name in given:
        if known is not None and name not in known:
            raise unknown_name(f"key of {key}:", name, known)
    return dict(given)


class Physics(torch.nn.Module):
    """Each parameter moves in units of its start, so that one learning rate suits them all."""

    def __init__(self, state: list[str], inputs: list[str], parameters: Any, terms: Any, f: Any, h: list[Any]) -> None:
        super().__init__()
        self.state = state
        self.inputs = inputs
        self.starts: dict[str, float] = {}
        self.positive: set[str] = set()
        for name, given in section("model.parameters", parameters or {}).items():
            key = f"model.parameters.{name}"
            settings = section(key, given if isinstance(given, Mapping) else {"start": given}, ("start", "positive"))
            require_number(key, settings.get("start"), **({"above": 0} if settings.get("positive") else {}))
            self.starts[name] = float(settings["start"])
            if settings.get("positive"):
                self.positive.add(name)
        self.moves = torch.nn.Parameter(torch.zeros(len(self.starts), dtype=torch.float64))
        terms = section("model.terms", terms or {})
        names = [*state, *inputs, *self.starts]
        if twice := [name for name in (*names, *terms) if [*names, *terms].count(name) > 1]:
            raise InputError(f"model: {twice[0]} names more than one of the state, inputs, parameters and terms")
        self.terms = {}
        for name, text in terms.items():
            self.terms[name] = compiled(f"model.terms.{name}", text, names)
            names.append(name)
        f = section("model.f", f, state)
        if missing := [name for name in state if name not in f]:
            raise InputError(f"model.f needs a formula for the next {missing[0]}")
        self.next_state = [compiled(f"model.f.{name}", f[name], names) for name in state]
        self.readings = [compiled("model.h", text, [*state, *self.starts]) for text in h]

    def values(self) -> dict[str, Tensor]:
        """Of the parameters, by name."""
        return {
            name: start * move.exp() if name in self.positive else start + (abs(start) or 1.0) * move
            for (name, start), move in zip(self.starts.items(), self.moves, strict=True)
        }

    def f(self, x: Tensor, u: Tensor) -> Tensor:
        """(n, d), from states (n, d) and inputs (n, c)."""
        values = self.values() | dict(zip([*self.state, *self.inputs], [*x.T, *u.T], strict=True))
        for name, term in self.terms.items():
            values[name] = term(values)
        return torch.stack([formula(values).expand(len(x)) for formula in self.next_state], dim=1)

    def h(self, x: Tensor) -> Tensor:
        values = self.values() | dict(zip(self.state, x.T, strict=True))
        return torch.stack([formula(values).expand(len(x)) for formula in self.readings], dim=1)
