"""Work in the background, which reports to whoever polls it and can be cancelled."""

import threading
import traceback
from collections.abc import Callable
from typing import Any

from twin.base.errors import TwinError, collected_warnings
from twin.base.progress import watched_by


class _Cancelled(BaseException):
    """Not an Exception, so that no solver's own handler can swallow it."""


class Job:
    """Runs `work(job)` on a thread. The thread only sets attributes, so a window needs no locks to read them.

    progress: the stage's title, and the work done and due.
    preview: whatever the work last offered. `take_preview` clears it.
    """

    def __init__(self, work: Callable[["Job"], Any]) -> None:
        self.progress: tuple[str, float, float] = ("Preparing", 0, 0)
        self.preview: Any = None
        self.result: Any = None
        self.error = ""
        self.warnings: list[str] = []
        self._cancel = threading.Event()
        # A daemon, so that closing the window need not wait for a kernel.
        self._thread = threading.Thread(target=self._run, args=(work,), name="twin viewer", daemon=True)
        self._thread.start()

    def _run(self, work: Callable[["Job"], Any]) -> None:
        with collected_warnings() as notes:
            try:
                with watched_by(self.report):
                    self.result = work(self)
            except _Cancelled:
                pass
            except TwinError as error:
                self.error = str(error)
            except Exception as error:  # a user's own component may fail in any way, and the window must live on
                traceback.print_exc()
                self.error = f"{type(error).__name__}: {error}"
        self.warnings = list(dict.fromkeys(notes))

    def report(self, title: str, done: float = 0, total: float = 0) -> None:
        """Called by the work. It does not return once the job is cancelled."""
        if self._cancel.is_set():
            raise _Cancelled
        self.progress = title, done, total

    def take_preview(self) -> Any:
        if (preview := self.preview) is not None:
            self.preview = None
        return preview

    def cancel(self) -> None:
        self._cancel.set()

    @property
    def cancelled(self) -> bool:
        return self._cancel.is_set()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()
