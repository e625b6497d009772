"""Progress: bars on standard error, or reports to whoever watches the work."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Watcher = Callable[[str, float, float], None]
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Send this thread's progress to `watcher(title, done, total)` in place of bars. It may raise, to end the work."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextmanager
def progress_bar(title: str, total: float, show: bool | None) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the work done so far. With `show` None, the bar appears only on a terminal."""
    if (watcher := _watcher.get()) is not None:
        watcher(title, 0, total)
        yield lambda done: watcher(title, done, total)
        return
    if show is None:
        show = sys.stderr.isatty() and threading.current_thread() is threading.main_thread()
    if not show:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=console.is_terminal, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total)
        yield lambda done: bar.update(task, completed=done)
