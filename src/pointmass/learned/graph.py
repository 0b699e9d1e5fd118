"""A trained network of any architecture, as an ONNX graph: standard operators and their weights, and no code."""

import os
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from pointmass._runtime.compute import Array
from pointmass._runtime.installed import require_installed

# Rows pass through the graph in blocks, so that a wide hidden layer takes little memory.
BLOCK_ROWS = 1024
# A search opens a graph for each trial, and needs only the last few.
OPEN_GRAPHS = 8
ONLY_FATAL_LOGS = 4


class OpaqueNetwork:
    """A network whose layers are not known here. Its scalings give its sizes, and it runs as it is."""

    input_mean: Array
    output_scale: Array

    @property
    def inputs(self) -> int:
        return self.input_mean.size

    @property
    def outputs(self) -> int:
        return self.output_scale.size

    @property
    def runner(self) -> Self:
        """What a rule keeps in order to run the network."""
        return self


@dataclass(frozen=True)
class GraphNetwork(OpaqueNetwork):
    """(x − input_mean) / input_scale through the graph, then × output_scale."""

    graph: bytes
    structure: str
    parameter_count: int
    multiply_adds: int
    input_mean: Array
    input_scale: Array
    output_scale: Array

    def __post_init__(self) -> None:
        try:
            outputs = _run(self.graph, np.zeros((1, self.inputs), np.float32))
        except runtime_errors() as error:
            raise ValueError(f"its graph cannot be run: {error}") from None
        if outputs.shape != (1, self.outputs) or self.input_scale.shape != self.input_mean.shape:
            raise ValueError("its graph does not fit its inputs and outputs")
        if not np.isfinite(outputs).all():
            raise ValueError("it gives NaN for an average input")

    def __call__(self, features: Array) -> Array:
        result = np.empty((len(features), self.outputs), np.float32)
        for start in range(0, len(features), BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            standardised = (features[rows] - self.input_mean) / self.input_scale
            result[rows] = _run(self.graph, standardised.astype(np.float32)) * self.output_scale
        return result


def _run(graph: bytes, rows: Array) -> Array:
    session = _session(graph)
    return session.run(None, {session.get_inputs()[0].name: rows})[0]


def graph_outputs(graph: bytes, feeds: dict[str, Array]) -> list[Array]:
    """Of a graph with several inputs and outputs. It gets those of the `feeds` that it names."""
    session = _session(graph)
    return session.run(None, {taken.name: feeds[taken.name] for taken in session.get_inputs()})


def forbid_telemetry() -> None:
    """ONNX Runtime reports to its makers, unless this is called before anything loads it."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")


def _runtime() -> Any:
    require_installed("a model that is stored as an ONNX graph", "onnxruntime")
    forbid_telemetry()
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    return onnxruntime


def runtime_errors() -> tuple[type[Exception], ...]:
    """ONNX Runtime's errors have no base class of their own."""
    members = vars(_runtime().capi.onnxruntime_pybind11_state).values()
    return tuple(member for member in members if isinstance(member, type) and issubclass(member, Exception))


@lru_cache(OPEN_GRAPHS)
def _session(graph: bytes) -> Any:
    runtime = _runtime()
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1  # so that no result depends on the number of cores
    options.log_severity_level = ONLY_FATAL_LOGS
    # A graph may name files that hold its weights. Ours never do, and a stranger's must not read the user's.
    options.add_session_config_entry("session.model_external_initializers_file_folder_path", os.devnull)
    return runtime.InferenceSession(graph, options, providers=["CPUExecutionProvider"], enable_fallback=False)
