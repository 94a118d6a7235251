"""Makes the first compilation shorter, and tells how far it has come."""

import gc
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numba
from numba.core import compiler, compiler_machinery, registry
from numba.core.typing import templates

from streamer.fit.kernel_library import KernelLibrary, PartLibrary

# This reaches into numba, so other versions compile in their usual, slower way.
IS_KNOWN_VERSION = numba.version_info.short == (0, 68)
# Those of numba's passes that plain functions on arrays need before they are lowered.
_PASSES = (
    "TranslateByteCode",
    "FixupArgs",
    "IRProcessing",
    "GenericRewrites",
    "ReconstructSSA",
    "NopythonTypeInference",
    "PreLowerStripPhis",
    "IRLegalization",
)


@dataclass
class _Progress:
    declared: set[object] = field(default_factory=set)
    compiled: set[object] = field(default_factory=set)
    has_begun: bool = False


_progress = _Progress()
listeners: list[Callable[[float], None]] = []
"""Each is told the `compiled_share` whenever that grows."""


def declare(function: object) -> None:
    """Count a function among those that may have to be compiled."""
    _progress.declared.add(function)


def compiled_share() -> float | None:
    """Of all kernels and parts. None unless this process has had to compile any."""
    return len(_progress.compiled) / len(_progress.declared) if _progress.has_begun else None


def _note_progress(*compiled: object) -> None:
    _progress.has_begun = True
    _progress.compiled.update(compiled)
    for listener in listeners:
        listener(compiled_share() or 0.0)


class Part(registry.CPUDispatcher):  # type: ignore[misc]
    """Compiles a function for the kernels that call it, once for each set of types."""

    _all: ClassVar[list["Part"]] = []  # numba keeps only weak references.

    def __init__(self, function: Any, options: dict[str, Any], is_hot: bool) -> None:
        options = {**options, "nopython": True, "no_cpython_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=_ShortCompiler)
        self._all.append(self)
        # LLVM vectorises the first kind once, and spends no time on loops of the second.
        self._attribute = "noinline" if is_hot else "optsize"
        templates.builtin_registry.register_global(function, numba.types.Dispatcher(self))

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """numba would compile it again for each constant that a caller passes."""
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)

    def add_overload(self, compiled: Any) -> None:
        """Take the result for one set of types."""
        super().add_overload(compiled)
        if isinstance(compiled.library, PartLibrary):
            function = compiled.library.get_function(compiled.fndesc.llvm_func_name)
            function.add_function_attribute(self._attribute)
        _note_progress(self.py_func)


class _Flags(compiler.Flags):  # type: ignore[misc]
    """numba compares its flags at each use of `min` or `max`, and all have the same hash."""

    def __hash__(self) -> int:
        return hash(self.nrt)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and self._values == other._values


class _ShortCompiler(compiler.Compiler):  # type: ignore[misc]
    """A `pipeline_class` without the passes for closures, objects and array expressions."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if IS_KNOWN_VERSION:
            self.state.flags, self.state.type_annotation = _Flags(self.state.flags), None

    def define_pipelines(self) -> Any:
        """The passes that turn Python into LLVM's language."""
        if not IS_KNOWN_VERSION:
            return super().define_pipelines()
        # Another version may lack what this imports.
        from streamer.fit.kernel_lowering import ShortLowering

        pipeline = compiler_machinery.PassManager("kernel")
        for name in _PASSES:
            pipeline.add_pass(getattr(compiler, name), name)
        pipeline.add_pass(ShortLowering, "ShortLowering")
        pipeline.add_pass(compiler.NoPythonBackend, "NoPythonBackend")
        pipeline.finalize()
        return [pipeline]


def _on_large_stack(call: Callable[[Any], Any], argument: Any) -> Any:
    """CPython keeps its frames in chunks of 16 kB, and asks the system for each one anew.

    numba's deep calls cross their ends 300,000 times. A frame this large brings a chunk with room.
    """
    return call(argument)


_on_large_stack.__code__ = _on_large_stack.__code__.replace(co_stacksize=2**16)


class KernelCompiler(_ShortCompiler):
    """A `pipeline_class` for a function that Python calls."""

    def compile_extra(self, function: Any) -> Any:
        """Without the garbage collector, which would take a tenth of the time and find little."""
        was_enabled, generator = gc.isenabled(), self.state.targetctx.codegen()
        usual_library = generator._library_class
        if IS_KNOWN_VERSION:
            self.state.library = KernelLibrary(generator, function.__qualname__)
            self.state.library.enable_object_caching()
            generator._library_class = PartLibrary  # Also for numba's own, such as `min`.
        gc.disable()
        _note_progress()
        try:
            return _on_large_stack(super().compile_extra, function)
        finally:
            generator._library_class = usual_library
            _note_progress(function)
            if was_enabled:
                gc.enable()
