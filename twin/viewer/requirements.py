"""Saying what is missing for a window, before Qt ends the process over it."""

import os
import subprocess
import sys
from importlib.util import find_spec

from twin.base.errors import TwinError

_INSTEAD = "Without a window, `twin view FILE --png picture.png` draws slices and profiles."
_BINDINGS = ("PyQt6", "PySide6", "PyQt5")
_PROBE = """
import sys
from qtpy.QtGui import QGuiApplication, QOpenGLContext
application = QGuiApplication([])
sys.exit(0 if QOpenGLContext().create() else "OpenGL is not available.")
"""


def require_window() -> None:
    """Raise a TwinError that names whatever keeps a window from opening."""
    faults = []
    absent = [name for name in ("napari", "qtpy") if find_spec(name) is None]
    if absent := absent + ["PyQt6"] * (not any(map(find_spec, _BINDINGS))):
        faults.append(
            f"The viewer needs {', '.join(absent)}. Install the extra, as with `pip install '.[viewer]'` in a clone."
        )
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        faults.append("There is no display: DISPLAY is not set. Use a desktop, or `ssh -X`.")
    if not faults and not _qt_is_running():
        # Qt aborts on a dead display or a missing library, so it is tried in a process of its own.
        probe = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True, text=True, errors="replace")
        if probe.returncode:
            lines = probe.stderr.strip().splitlines() or ["no reason given"]
            faults.append(
                f"Qt cannot open a window ({lines[-1 if lines[0].startswith('Traceback') else 0].strip()}). Check the "
                "display, and the system's libraries that docs/viewer.md lists."
            )
    if faults:
        raise TwinError(" ".join([*faults, _INSTEAD]))


def _qt_is_running() -> bool:
    widgets = sys.modules.get("qtpy.QtWidgets")
    return widgets is not None and widgets.QApplication.instance() is not None
