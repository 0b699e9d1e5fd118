"""A YAML file as sections whose keys are checked."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from pointmass.errors import InputError, unknown_name
from pointmass.files.limits import NESTING, SYSTEM_BYTES, VALUES
from pointmass.files.text import read_text

NUMBER = re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$")


class _Loader(yaml.SafeLoader):
    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Gives each node its size and height with its aliases written out."""
        mark, alias = self.peek_event().start_mark, self.check_event(yaml.AliasEvent)
        self.depth += 1
        node: Any = super().compose_node(parent, index) if self.depth <= NESTING else None
        self.depth -= 1
        if node and not alias:
            entries = [] if isinstance(node, yaml.ScalarNode) else node.value
            children = [child for entry in entries for child in (entry if isinstance(entry, tuple) else [entry])]
            node.size = 1 + sum(child.size for child in children)
            node.height = 1 + max((child.height for child in children), default=0)
        if getattr(node, "height", math.inf) > NESTING:
            raise yaml.MarkedYAMLError(problem=f"it is nested deeper than {NESTING} levels", problem_mark=mark)
        if node.size > VALUES:
            raise yaml.MarkedYAMLError(problem=f"with its aliases it has over {VALUES:,} values", problem_mark=mark)
        return node

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value).lower() in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value).lower())
        return super().construct_mapping(node, deep)


# YAML 1.1 would read 1e-3 as text.
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", NUMBER, list("-+.0123456789"))


def read_yaml(path: Path) -> Any:
    try:
        return yaml.load(read_text(path, limit=SYSTEM_BYTES), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line}: {error.problem}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path}: {error}") from None


class Section(dict[str, Any]):
    """Keys are matched in any letter case, and one that is not in `known` is an error."""

    def __init__(self, name: str, content: Any, known: Sequence[str]) -> None:
        self.name = name
        if not isinstance(content, dict):
            raise InputError(f"{name} must be a section with keys among {', '.join(known)}")
        super().__init__({str(key).lower(): value for key, value in content.items() if value is not None})
        for key in content:
            if str(key).lower() not in known:
                raise unknown_name(f"key in {name}:", key, known)

    def __missing__(self, key: str) -> Any:
        raise InputError(f"{self.name} needs the key {key!r}")

    def only(self, reason: str, *allowed: str) -> None:
        if unused := [key for key in self if key not in allowed]:
            raise InputError(f"{self.name}.{unused[0]} cannot be used with {reason}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Names this section in the errors of what is built from it."""
        try:
            yield
        except InputError as error:
            raise InputError(str(error) if self.name in str(error) else f"{self.name}: {error}") from None
