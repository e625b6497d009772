"""Compiling a function that only kernels call, as far as LLVM's intermediate code and no further.

numba would optimise it and make machine code of it, and then do both again within each of its callers. Only the last of
that is ever used. It would also compile it anew for each constant that it is called with.
"""

from typing import Any

from numba import types
from numba.core import codegen, compiler, registry

_RELIED_ON = "_get_module_for_linking", "_ensure_finalized"


class _NoEngine:
    """Stands for the code generator where numba would give the machine code its Python environment."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def set_env(self, _name: str, _environment: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)


class _ForLinking(codegen.JITCodeLibrary):
    _complete = False  # whether its module holds all that it calls

    @property
    def codegen(self) -> Any:
        return _NoEngine(self._codegen)

    def finalize(self) -> None:
        self._own, self._finalized = self._final_module, True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _get_module_for_linking(self) -> Any:
        """Only a kernel asks for this, so what lies between is not linked again and again."""
        self._ensure_finalized()
        if not self._complete:
            self._final_module, self._complete = self._own.clone(), True
            called = self._called({})
            for each in (each for each in called if isinstance(each, _ForLinking)):
                self._final_module.link_in(each._own, preserve=True)
            for each in (each for each in called if not isinstance(each, _ForLinking)):
                self._final_module.link_in(each._get_module_for_linking(), preserve=True)
        return super()._get_module_for_linking()

    def _called(self, found: dict[Any, None]) -> dict[Any, None]:
        for each in self._linking_libraries:
            if each not in found:
                found[each] = None
                if isinstance(each, _ForLinking):
                    each._called(found)
        return found


class InnerCompiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any, **named: Any) -> None:
        # A numba that is built otherwise only takes longer.
        if library is None and all(hasattr(codegen.JITCodeLibrary, name) for name in _RELIED_ON):
            library = _ForLinking(target.codegen(), "inner")
        super().__init__(typing, target, library, *rest, **named)


class InnerFunction(registry.CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)
