"""Builds pointmass-skinny from the source and the pyproject.toml of pointmass, so that the two cannot drift apart."""

import tomllib
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface
from packaging.requirements import Requirement

HERE = Path(__file__).parent
# An sdist cannot reach outside itself, so it has a copy of what it needs in this folder.
COPY = "main"
MAIN = HERE / COPY if (HERE / COPY).is_dir() else HERE.parent
PACKAGE = "src/pointmass"


class SharedMetadata(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        project = tomllib.loads((MAIN / "pyproject.toml").read_text(encoding="utf-8"))["project"]
        for key in ("version", "license", "requires-python", "scripts", "entry-points"):
            metadata[key] = project[key]
        left_out = self.config["left-out"]
        metadata["dependencies"] = [line for line in project["dependencies"] if Requirement(line).name not in left_out]
        extras = project["optional-dependencies"]
        metadata["optional-dependencies"] = {name: extras[name] for name in self.config["extras"]}


class SharedSource(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":
            raise ValueError("pointmass-skinny cannot be installed as editable; leave out -e")
        if self.target_name == "sdist":
            places = {name: f"{COPY}/{name}" for name in (PACKAGE, "pyproject.toml", "LICENSE")}
        else:
            places = {PACKAGE: "pointmass"}
            build_data["extra_metadata"][str(MAIN / "LICENSE")] = "LICENSE"
        build_data["force_include"] |= {str(MAIN / name): place for name, place in places.items()}
