"""Keeps the module paths of earlier releases importing, for programs and pickles that name them."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "_control.optimising": "_fitting.optimiser",
    "compute": "_runtime.compute",
    "evaluation.plots": "evaluation.outcome_figures",
    "evaluation.ranking": "evaluation.sweep_ranking",
    "extent": "_numerics.predicted_box",
    "failures": "_runtime.failures",
    "figures": "_storage.pictures",
    "files.archive": "_storage.archive",
    "files.atomic": "_storage.atomic",
    "following": "_engine.lattices.search",
    "interpolation": "_numerics.interpolation",
    "interrupts": "_runtime.interrupts",
    "lazy": "_runtime.lazy",
    "learned.resolved": "learned.refined_sum",
    "learned.survey": "learned.gap_inference",
    "noise": "_numerics.noise",
    "placement": "rules._default_grid",
    "progress": "_runtime.progress",
    "registry": "_runtime.registry",
    "resolution": "rules._sharpness",
    "training.app": "training.jobs.app",
    "training.comparison": "training.tracking.saved_view",
    "training.fitting": "training.trainer",
    "training.interpolation": "training.local_task",
    "training.job": "training.jobs.job",
    "training.multirun": "training.jobs.multirun",
    "training.provenance": "training.jobs.provenance",
    "training.run_folder": "training.jobs.run_folder",
    "training.search_report": "training.search.report",
    "training.search_space": "training.search.space",
    "training.selection": "training.selection_task",
    "training.studies": "training.search.studies",
    "training.sweep": "training.jobs.sweep",
    "transport": "_numerics.transport",
    "transport.gaussian": "_numerics.transport.gaussian",
    "transport.sampled": "_numerics.transport.sampled",
    "transport.separable": "_numerics.transport.separable",
    "transport.spectral": "_numerics.transport.spectral",
}


# Private modules that are gone, though pickles name their classes.
GONE = {"_control", "_numerics.lane"} | {
    f"_control.{name}" for name in ("chosen", "controller", "cruise", "goal", "model", "readings", "state")
}


class Relic:
    """Stands in for a class that is gone. It keeps what was pickled: attributes, or the `fields` of a named tuple."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> "Relic":
        relic = super().__new__(cls)
        relic.fields = fields
        return relic


def _relic(name: str) -> type[Relic]:
    if not name[0].isupper():
        raise AttributeError(name)
    return Relic


class OldPaths(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        known = package == "pointmass" and (rest in MOVED or rest in GONE)
        return ModuleSpec(name, self, is_package=rest in GONE) if known else None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__.partition(".")[2] in GONE:
            vars(module)["__getattr__"] = _relic
            return
        # The import system hands out whatever this leaves in sys.modules, so both paths give one module.
        sys.modules[module.__name__] = importlib.import_module(f"pointmass.{MOVED[module.__name__.partition('.')[2]]}")


def keep_old_paths() -> None:
    # First, or the usual finder would load a moved package's modules a second time.
    sys.meta_path.insert(0, OldPaths())
