"""Any value of a config as the text of a Hydra override."""

import json
import re
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString

WORD = re.compile(r"[A-Za-z_][A-Za-z0-9_./-]*")
KEYWORDS = ("null", "true", "false", "inf", "nan")


def spell(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(spell, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{_spell_key(key)}:{spell(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, str):
        bare = WORD.fullmatch(value) and value.lower() not in KEYWORDS
        return value if bare else QuotedString(literal(value), Quote.single).with_quotes()
    return repr(value) if isinstance(value, float) else json.dumps(value)


def _spell_key(key: Any) -> str:
    """Hydra takes no quotes around a key."""
    return re.sub(r"([\\()\[\]{}:=, \t])", r"\\\1", key) if isinstance(key, str) else spell(key)


def literal(value: Any) -> Any:
    """With every `${` escaped, so that a config gives the same text back."""
    if isinstance(value, dict):
        return {key: literal(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [literal(entry) for entry in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def parse(text: str) -> Any:
    return OverridesParser.create().parse_override(f"key={text}").value()
