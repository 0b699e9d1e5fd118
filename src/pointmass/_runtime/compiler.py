"""Numba's compiler, without the work that it would do twice.

Left alone, Numba optimises each helper and makes machine code of it, and does both again within every caller. Here a
function is translated once into LLVM's language, as a `Helper`. Only a kernel that Python calls is then linked with
its helpers, optimised, and made into machine code.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any

from numba import types
from numba.core import typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompilerBase
from numba.core.environment import Environment
from numba.core.registry import CPUDispatcher

from pointmass._runtime.primitives import PRIMITIVES

# These serve what kernels have none of, such as `with`, closures and chains of operations on whole arrays.
# The last one serves only `inspect_types`, for which it keeps much in memory.
UNUSED_PASSES = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.MakeFunctionToJitFunction,
    untyped_passes.InlineInlinables,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralUnroll,
    untyped_passes.LiteralPropagationSubPipelinePass,
    typed_passes.NopythonRewrites,
    typed_passes.AnnotateTypes,
)


def helpers_of(function: FunctionType) -> dict[str, CPUDispatcher]:
    """The compiled functions that this one calls, by name."""
    names, known = function.__code__.co_names, function.__globals__
    return {name: known[name] for name in names if isinstance(known.get(name), CPUDispatcher)}


class _Translation(JITCodeLibrary):
    """LLVM's code for a function. It can be linked into a kernel, but not run."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _PlainTranslation(_Translation):
    def _optimize_final_module(self) -> None:
        """Left to the kernel."""


_resolve_call = types.BaseFunction.get_call_type
_resolved_calls: dict[Any, Any] = {}


def _resolve_call_once(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    key = (function, tuple(arguments))
    if not keywords and key in _resolved_calls:
        return _resolved_calls[key]
    signature = _resolve_call(function, context, arguments, keywords)
    # An overload is compiled for its caller's options, so only the answer of a built-in holds for all callers.
    if not keywords and function.get_impl_key(signature) is function.typing_key:
        _resolved_calls[key] = signature
    return signature


@contextmanager
def _remembering_calls() -> Iterator[None]:
    """Numba tries dozens of templates for each `+` or `[]` that it meets, however often it has met the same types.

    The compiler's lock is held meanwhile, so no one else's function is compiled in this way.
    """
    before, types.BaseFunction.get_call_type = types.BaseFunction.get_call_type, _resolve_call_once
    try:
        yield
    finally:
        types.BaseFunction.get_call_type = before


class _Translator(Compiler):
    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [(step, summary) for step, summary in pipeline.passes if step not in UNUSED_PASSES]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: FunctionType) -> Any:
        state = self.state
        state.flags.no_compile = True
        # An inner loop that may reorder its sums runs a tenth faster if it is vectorised before it is inlined.
        inner_sums = not state.flags.nrt and "reassoc" in state.flags.fastmath.flags
        kind = _Translation if inner_sums else _PlainTranslation
        state.library = kind(state.targetctx.codegen(), function.__qualname__)
        # A kernel that Python calls too has a `helper` for other kernels to call.
        helpers = {name: getattr(callee, "helper", callee) for name, callee in helpers_of(function).items()}
        names = function.__globals__ | PRIMITIVES | helpers
        restated = FunctionType(function.__code__, names, argdefs=function.__defaults__)
        with _remembering_calls():
            result = super().compile_extra(restated)
        # Callers find the code by its entry point, for which any object of its own will do.
        state.targetctx.insert_user_function(restated, result.fndesc, [result.library])
        return result._replace(entry_point=restated)


class Helper(CPUDispatcher):
    """A function that only compiled code can call."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        usual = {"nopython": True, "error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        usual |= {"_nrt": True, "fastmath": False}  # or else they would be those of whichever caller came first
        super().__init__(function, locals={}, targetoptions=usual | options, pipeline_class=_Translator)

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result


class Linker(CompilerBase):
    """Makes of a `Helper` a function that Python can call, and that releases the GIL."""

    def __init__(self, helper: Helper, *usual: Any) -> None:
        super().__init__(*usual)
        self._helper = helper

    def compile_extra(self, function: FunctionType) -> Any:
        context, arguments = self.state.targetctx, tuple(self.state.args)
        self._helper.compile(arguments)
        translated = self._helper.overloads[arguments]
        # The wrapper keeps Python objects in an environment. Were that the helper's, a caller that was stored before
        # the wrapper was written would bring back an empty one under the same name.
        description = copy.copy(translated.fndesc)
        description.env_name += "_wrapper"
        environment = Environment.from_fndesc(description)
        library = JITCodeLibrary(context.codegen(), function.__qualname__)
        library.enable_object_caching()
        library.add_linking_library(translated.library)
        with context.push_code_library(library):
            context.create_cpython_wrapper(library, description, environment, translated.call_helper, release_gil=True)
        entry_point = context.get_executable(library, description, environment)
        return translated._replace(
            library=library, entry_point=entry_point, fndesc=description, environment=environment, metadata={}
        )
