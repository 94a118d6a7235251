"""Links and optimises a kernel's code in one step.

numba optimises every function together with all that it calls, and makes machine code of it. A
part is never run on its own, so for deeply nested parts most of that work would be thrown away.
"""

from typing import Any

from llvmlite import binding as llvm
from numba.core import codegen


class _NoMachineCode:
    """Stands in for the code generator, which would look for the part's machine code."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Optimises nothing by itself, and links each part once, however many others call it."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout  # All that is needed for linking.

    def _link_callees(self, module: Any) -> None:
        waiting, seen = list(self._linking_libraries), set()
        while waiting:
            if (library := waiting.pop()) not in seen:
                seen.add(library)
                if isinstance(library, PartLibrary):
                    waiting += library._linking_libraries
                    module.link_in(library._final_module, preserve=True)
        for library in seen:  # Only what is already called is taken from these.
            if not isinstance(library, PartLibrary):
                module.link_in(library._get_module_for_linking(), preserve=True)


class PartLibrary(_Library):
    """The code of a function that only other compiled functions call."""

    @property
    def codegen(self) -> _NoMachineCode:
        """One that has nothing to do."""
        return _NoMachineCode(self._codegen)

    def finalize(self) -> None:
        """Keep the code as it is, until a kernel links it."""
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """For other users of numba in this process, which share its own functions with us."""
        module = self._final_module.clone()
        self._link_callees(module)
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        return module


class KernelLibrary(_Library):
    """The code of a function that Python calls."""

    def finalize(self) -> None:
        """Link, optimise and make machine code."""
        module = self._final_module
        own = {function.name for function in module.functions if not function.is_declaration}
        for name in own:  # Its loops over samples are parts.
            module.get_function(name).add_function_attribute("optsize")
        self._link_callees(module)
        for function in module.functions:
            # LLVM can then drop unused arguments. numba's reference counting goes by name.
            if not (function.is_declaration or function.name in own or "NRT_" in function.name):
                function.linkage = "internal"
        passes, builder = self._codegen._module_pass_manager(opt=1)
        passes.run(module, builder)
        self._finalize_final_module()
