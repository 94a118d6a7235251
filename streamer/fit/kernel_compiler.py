"""Makes the first compilation shorter, and tells how far it has come.

numba optimises every function together with all that it calls, and makes machine code of it. A
part is never run on its own, so for deeply nested parts most of that work is thrown away.
"""

import gc
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numba
from numba.core import codegen, compiler

# This reaches into numba, so other versions compile in their usual, slower way.
_KNOWN_VERSIONS = {(0, 68)}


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


class _NoMachineCode:
    """Stands in for the code generator, which would look for the part's machine code."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _PartLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    @property
    def codegen(self) -> _NoMachineCode:
        return _NoMachineCode(self._codegen)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout  # All that is needed for linking.

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class PartCompiler(compiler.Compiler):  # type: ignore[misc]
    """A `pipeline_class` for a function that is only called by other compiled functions."""

    _results: ClassVar[dict[object, Any]] = {}

    def compile_extra(self, function: Any) -> Any:
        """Once for these types. numba would do it again for each set of options of a caller."""
        key = function, self.state.args, self.state.flags.nrt
        if key not in self._results:
            self._results[key] = super().compile_extra(function)
            _note_progress(function)
        return self._results[key]._replace(metadata={})  # Each caller notes its timings there.

    def define_pipelines(self) -> Any:
        """The usual ones, which now put their result in a library that is only linked."""
        if numba.version_info.short in _KNOWN_VERSIONS:
            generator, name = self.state.targetctx.codegen(), self.state.func_id.func_qualname
            self.state.library = _PartLibrary(generator, name)
        return super().define_pipelines()


class KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    """A `pipeline_class` for a function that Python calls."""

    def compile_extra(self, function: Any) -> Any:
        """Without the garbage collector, which would take a tenth of the time and find little."""
        was_enabled = gc.isenabled()
        gc.disable()
        _note_progress()
        try:
            return super().compile_extra(function)
        finally:
            _note_progress(function)
            if was_enabled:
                gc.enable()
