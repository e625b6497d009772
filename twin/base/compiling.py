"""While a kernel compiles: saying so, and sparing it the garbage collector."""

import gc
import os
import sys
from typing import Any

from numba.core import event


class Compiling(event.Listener):
    """numba compiles one kernel at a time, and within it the functions that it calls."""

    def __init__(self) -> None:
        self.kernels: set[Any] = set()
        self._current: Any = None
        self._collecting = self._explained = False

    def on_start(self, happening: Any) -> None:
        if self._current is None and (kernel := happening.data["dispatcher"]) in self.kernels:
            self._current, self._collecting = kernel, gc.isenabled()
            gc.disable()  # the compiler makes millions of objects, and looking through them takes a sixth of its time
            self._announce(kernel.py_func)

    def on_end(self, happening: Any) -> None:
        if happening.data["dispatcher"] is self._current:
            self._current = None
            if self._collecting:
                gc.enable()

    def _announce(self, function: Any) -> None:
        wanted = os.environ.get("TWIN_SAY_COMPILING")
        watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        if watched if wanted is None else wanted not in ("", "0"):
            name = ".".join(part.lstrip("_") for part in (*function.__module__.split(".")[-2:], function.__name__))
            print(
                f"Compiling {name}" + " (each kernel compiles once, and is then kept)" * (not self._explained),
                file=sys.stderr,
                flush=True,
            )
            self._explained = True


COMPILING = Compiling()
event.register("numba:compile", COMPILING)
