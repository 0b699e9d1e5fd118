"""When kernels are compiled, and that no result depends on it."""

import copy
import importlib
import io
import itertools
import math
import re
import sys
import types
from collections import Counter
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.registry import CPUDispatcher
from scipy import stats

import pointmass
from pointmass import Density, Dynamics, Measurement, Regimes, System, Volatility, fit, predict, run_filter, smooth
from pointmass._runtime import interpreter, kernels, warm_up
from pointmass._runtime.compute import peak
from pointmass._runtime.interpreter import as_python
from pointmass._runtime.kernels import CachedDispatcher, LateKernel, with_helpers
from pointmass._runtime.progress import progress
from pointmass.cli.main import main

# For each late kernel, so many calls of the rehearsals are also interpreted, if no array is larger than this.
COMPARED_CALLS, COMPARED_ENTRIES = 12, 2000


def bits(value):
    if isinstance(value, tuple):
        return [bits(part) for part in value]
    array = np.asarray(value, float)
    return np.where(np.isnan(array), np.nan, array).tobytes()


def watch(patch, look):
    """Has `look(kernel, arguments)` make each call of a kernel from Python."""
    patch.setattr(CachedDispatcher, "__call__", lambda kernel, *arguments: look(kernel, arguments), raising=False)


def signature(kernel, arguments):
    return kernel, tuple(map(numba.typeof, arguments))


@pytest.fixture(scope="module")
def own_kernels():
    root = Path(pointmass.__file__).parent
    for file in root.rglob("*.py"):
        if "@compiled" in file.read_text():
            importlib.import_module(".".join(file.relative_to(root.parent).with_suffix("").parts))
    return {kernel for kernel in CachedDispatcher.instances if kernel.py_func.__module__.startswith("pointmass.")}


@pytest.fixture(scope="module")
def ahead():
    """The signatures that `pointmass compile` calls, and whether interpreting gave the same, by kernel."""
    called, compared, differing = set(), Counter(), set()

    def look(kernel, arguments):
        called.add(signature(kernel, arguments))
        small = all(getattr(argument, "size", 0) <= COMPARED_ENTRIES for argument in arguments)
        if not (isinstance(kernel, LateKernel) and small and compared[kernel] < COMPARED_CALLS):
            return CPUDispatcher.__call__(kernel, *arguments)
        copies = copy.deepcopy(arguments)
        result = CPUDispatcher.__call__(kernel, *arguments)
        with np.errstate(all="ignore"):
            as_python(kernel)(*copies)  # a call that is given up is made again, which must change nothing
            if bits((as_python(kernel)(*copies), copies)) != bits((result, arguments)):
                differing.add(kernel)
        compared[kernel] += 1
        return result

    with pytest.MonkeyPatch.context() as patch:
        watch(patch, look)
        patch.setattr(interpreter, "FIRST_TURNS", 1)  # so that the short loops of rehearsals watch the clock too
        assert main(["compile"]) == 0
    return called, set(compared), differing


def test_the_command_compiles_and_keeps_every_kernel(ahead, own_kernels):
    called = {kernel for kernel, _ in ahead[0]}
    assert own_kernels - set().union(*map(with_helpers, called)) == set()
    assert all(kernel.disk.holds_code() for kernel in called)


def test_typical_runs_need_nothing_that_the_command_did_not_compile(ahead, monkeypatch):
    needed = set()

    def look(kernel, arguments):
        needed.add(signature(kernel, arguments))
        return CPUDispatcher.__call__(kernel, *arguments)

    watch(monkeypatch, look)
    z, prior = np.random.default_rng(0).normal(size=(40, 3)), Density.gaussian(0, 2)
    smooth(prior, Dynamics(1, stats.t(2)), Measurement(1, 2), z[:, 0], paths=3, seed=1, check=True)
    run_filter(prior, Dynamics(0.95, 0.1), Volatility(), z[:, 0], check=True)
    smooth(prior, Regimes([Dynamics(1, 0.1), Dynamics(1, 2)], [[0.9, 0.1], [0.1, 0.9]]), Measurement(1, 1), z[:, 0])
    for ndim in (2, 3):
        start, sensor = Density.gaussian(np.zeros(ndim), 1), Measurement(np.eye(ndim), 1)
        smooth(start, Dynamics(0.8, 0.4), sensor, z[:4, :ndim], tolerance=0.01)
    fit(lambda q: System(prior, Dynamics(0.5, q), Measurement(1, 0.3)), z[:, 0], {"q": 1.0}, {"q": (0, None)})
    for rule in ("auto", "midpoint", "richardson", "spectral", "subcell_log"):
        predict(Density.gaussian(1, 3, 25), Dynamics(0.7, 0.3), rule)
    assert needed
    assert needed - ahead[0] == set()


def test_interpreted_kernels_give_the_bits_of_compiled_ones(ahead, own_kernels):
    late = {kernel for kernel in own_kernels if isinstance(kernel, LateKernel)}
    assert ahead[1:] == (late, set())
    # The one that may reorder only takes maxima.
    parts = set().union(*map(with_helpers, late))
    assert {part.__name__ for part in parts if part.targetoptions["fastmath"]} == {"_highest"}


def log_of_first(values):
    return math.log(values[0])


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """Gives a late kernel as the next process would find it, starting from an empty cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(CachedDispatcher, "instances", [])
    monkeypatch.setattr(LateKernel, "interpreting", True)
    at_exit = []
    monkeypatch.setattr(kernels.atexit, "register", at_exit.append)

    def start(function=log_of_first):
        while at_exit:
            at_exit.pop()()
        return LateKernel(function)

    return start


def test_a_kernel_is_compiled_once_processes_have_spent_its_allowance(new_process, monkeypatch):
    monkeypatch.setattr(kernels, "time", types.SimpleNamespace(thread_time=itertools.count().__next__))
    monkeypatch.setattr(LateKernel, "_allowance", 1.5)
    states = []
    for _ in range(4):
        kernel = new_process()
        assert kernel(np.array([math.e])) == 1
        states.append((len(kernel.stats.cache_misses), len(kernel.stats.cache_hits)))
    assert states == [(0, 0), (0, 0), (1, 0), (0, 1)]


@pytest.mark.parametrize(("values", "expected"), [(np.ones(10**6), 0), (np.zeros(1), -np.inf)])
def test_a_large_call_or_one_that_python_refuses_is_compiled(new_process, values, expected):
    kernel = new_process()
    assert kernel(values) == expected
    assert kernel.signatures


def sum_twice(count):
    total = 0
    numbers = range(count)
    for _ in range(2):
        for number in numbers:
            total += number
    return total


def test_a_long_loop_is_handed_to_the_compiler_and_a_short_one_is_not(new_process):
    kernel = new_process(sum_twice)
    assert (kernel(100), kernel.signatures) == (9900, [])
    assert kernel(10**9) == 10**9 * (10**9 - 1)
    assert kernel.signatures


def primitives(count, x):
    made = np.zeros((count, 2), np.int64), np.ones(count), np.full((1, count), 7), np.full(count, x, dtype=np.float32)
    return made, np.empty((count, 3), np.bool_).strides, (max(x, 1), max(1, x), min(count, x, 2.5), min(count, 4))


@pytest.mark.parametrize("x", [-0.5, 3.0, np.nan])
def test_our_allocations_and_extremes_are_pythons(x):
    found, expected = compiled_primitives(3, x), primitives(3, x)
    assert bits(found) == bits(expected)
    assert [(made.shape, made.dtype) for made in found[0]] == [(made.shape, made.dtype) for made in expected[0]]
    with pytest.raises(ValueError, match="negative or too large"):
        compiled_primitives(-1, x)


compiled_primitives = CachedDispatcher(primitives)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("SCALE = 2", "SCALE = 3", 4),
        ("x * SCALE", "x / SCALE", 1.5),
        ("UNREAD = 1", "UNREAD = 5", None),
        ("@compiled\n", "# All lines move.\n@compiled\n", None),
        ("One more", "Another docstring", None),
    ],
)
def test_an_edit_compiles_a_kernel_again_only_if_it_is_compiled_in(tmp_path, monkeypatch, old, new, expected):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(CachedDispatcher, "instances", [])
    source = (
        "from pointmass._runtime.compute import compiled, compiled_inner\n"
        "@compiled\ndef outer(x):\n    'One more'\n    return inner(x) + 1\n"
        "@compiled_inner\ndef inner(x):\n    return x * SCALE\n"
        "SCALE = 2\nUNREAD = 1\n"
    )

    def load(text):
        (tmp_path / "edited.py").write_text(text)
        module = types.ModuleType("edited")
        monkeypatch.setitem(sys.modules, "edited", module)
        exec(compile(text, tmp_path / "edited.py", "exec"), vars(module))
        return module.outer

    assert load(source)(1.0) == 3
    edited = load(source.replace(old, new) + "\n")
    assert edited(1.0) == (expected or 3)
    assert bool(edited.stats.cache_hits) == (expected is None)


def test_interpreting_ends_with_the_second_run(monkeypatch):
    monkeypatch.setattr(LateKernel, "interpreting", True)
    monkeypatch.setattr(kernels, "_runs", iter(range(2)))
    for verb, interpreting in ((smooth, True), (run_filter, False)):
        verb(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1), [0.0, 1.0])
        assert LateKernel.interpreting is interpreting


def test_a_bar_leaves_out_the_time_of_compiling(monkeypatch):
    with progress("work", 10, "step") as bar:
        now, before = bar.start_t, warm_up.stopwatch.seconds()
        monkeypatch.setattr("time.time", lambda: now + 3)
        numba.njit(log_of_first)(np.ones(1))
        compiling = warm_up.stopwatch.seconds() - before
        assert compiling > 0
        assert bar.format_dict["elapsed"] == pytest.approx(3 - compiling, abs=1e-5)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_terminal_is_told_once_that_the_wait_is_for_compiling(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(warm_up.notice, "shown", False)
    with progress("work", 10, "step") as bar:
        bar.refresh()
        for values in (np.ones(2), np.ones((2, 2))):
            numba.njit(peak.py_func)(values)
    # A carriage return starts the line again, so the notice stands apart from the bar.
    notices = [line for line in screen.getvalue().splitlines() if "compiling" in line]
    assert [line[:32] for line in notices] == ["pointmass: compiling the kernels"] * terminal


def test_the_command_says_where_the_kernels_are(cli, monkeypatch):
    from pointmass.cli import rehearsals

    monkeypatch.setattr(rehearsals, "REHEARSALS", {"a mean": lambda: Density.gaussian(0, 1).quantiles([0.5])})
    assert any(Path(re.search("kept under (.*)", cli("compile"))[1]).rglob("*.nbi"))
    monkeypatch.setattr("pointmass._runtime.compute.peak.disk", None)
    assert "set NUMBA_CACHE_DIR" in cli("compile", fails=True)
