"""Running jobs on Dask workers: our own on this machine, or those of an existing cluster."""

import os
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cached_property
from itertools import chain, islice
from typing import Any

from twin.base.component import convert
from twin.base.errors import SettingError, TwinError
from twin.base.kernels import thread_count
from twin.base.limits import memory_limit

_THREAD_VARIABLES = "NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"
_PATIENCE = 300  # seconds to wait for a cluster's first worker
_DESERTED = 45  # seconds without any worker, after which none is expected back
_DIED = "Its worker died each time that it ran, perhaps for want of memory."
_current: ContextVar["Cluster | None"] = ContextVar("cluster", default=None)


class Cluster:
    """Workers that are started, or connected to, only when the first job needs them."""

    def __init__(self, scheduler: str | None, workers: int | None, cleanup: ExitStack) -> None:
        self.scheduler, self.workers, self._cleanup = scheduler, workers, cleanup
        self._alone_since: float | None = None

    @property
    def is_this_process(self) -> bool:
        return self.scheduler is None and self.workers == 0

    @cached_property
    def client(self) -> Any:
        from distributed import Client

        address = self.scheduler or self._start_workers()
        try:
            client = self._cleanup.enter_context(Client(address, timeout=15, set_as_default=False))
            client.wait_for_workers(1, _PATIENCE)
        except (OSError, ValueError, TypeError) as error:
            raise SettingError(
                f"No Dask scheduler with workers answers at {address!r}: {error}. Check the address, such as "
                "tcp://host:8786, or leave it out to use this machine."
            ) from None
        return client

    def _start_workers(self) -> str:
        """From a process of its own, since multiprocessing would run the user's script again in every worker."""
        count = self.workers or thread_count()
        environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, str(max(thread_count() // count, 1)))
        environment |= {
            "PYTHONPATH": os.pathsep.join(path or "." for path in sys.path),
            "TWIN_MEMORY_GB": str(memory_limit() / 1e9 / count),
        }
        command = [sys.executable, "-m", "twin.base._local_workers", str(count)]
        host = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, text=True, start_new_session=True
        )
        self._cleanup.enter_context(host)  # on leaving, this closes its input and waits
        assert host.stdout is not None
        if not (address := host.stdout.readline().strip()):
            raise TwinError("The local workers did not start; their messages are above. With workers=0 none are used.")
        return address

    @property
    def _window(self) -> int:
        """Jobs handed out at a time: enough that no worker waits, and few enough that memory stays flat."""
        return 2 * max(self._threads(), self.workers or 1)

    def _threads(self) -> int:
        try:
            return sum(self.client.nthreads().values())
        except (OSError, RuntimeError, AttributeError) as error:  # the last, once the client has closed itself
            raise _scheduler_lost(error) from None

    def _deserted(self) -> bool:
        """Dask itself would wait for ever for a worker."""
        if self._threads():
            self._alone_since = None
        elif self._alone_since is None:
            self._alone_since = time.monotonic()
        return self._alone_since is not None and time.monotonic() - self._alone_since > _DESERTED

    def _first_done(self, futures: Collection[Any]) -> Any:
        """One that has ended; or any, if no worker is left to end it."""
        from distributed import wait

        while not (done := [each for each in futures if each.done()]):
            if self._alone_since is not None and self._deserted():
                return next(iter(futures))
            try:
                with self.client.as_current():
                    wait(list(futures), timeout=1, return_when="FIRST_COMPLETED")
            except TimeoutError:
                self._deserted()
            except CancelledError:  # its result says why
                pass
        self._alone_since = None
        return done[0]

    def submit(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        return self.client.submit(function, *arguments, pure=False, **keywords)

    def in_order(self, function: Callable[..., Any], jobs: Iterable[Any], *shared: Any) -> Generator[Any, None, None]:
        """`function(*shared, job)` for each job."""
        from distributed import KilledWorker

        def oldest() -> Any:
            if isinstance(result := _result(self._first_done([pending.popleft()])), KilledWorker):
                raise TwinError(f"A job of this run failed. {_DIED}")
            if isinstance(result, Exception):
                raise result
            return result

        pending: deque[Any] = deque()
        window = self._window
        for job in jobs:
            pending.append(self.submit(function, *shared, job))
            if len(pending) > window:
                yield oldest()
        while pending:
            yield oldest()

    def as_finished(self, function: Callable[[Any], Any], jobs: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
        """For pairs (tag, job): pairs (tag, result), where the result of a job that failed is its exception."""
        if self.is_this_process:
            yield from ((tag, _outcome(function, job)) for tag, job in jobs)
            return
        from distributed import KilledWorker

        waiting = iter(jobs)
        if (first := next(waiting, None)) is None:
            return
        waiting = chain([first], waiting)
        running: dict[Any, tuple[Any, Any]] = {}
        suspects = []
        while True:
            for tag, job in islice(waiting, max(self._window - len(running), 0)):
                running[self.submit(_outcome, function, job)] = tag, job
            if not running:
                break
            tag, job = running.pop(future := self._first_done(running))
            if isinstance(result := _result(future), KilledWorker):
                suspects.append((tag, job))
            else:
                yield tag, result
        # A job that brings its worker down takes the blame together with whichever was queued there. Alone, each shows.
        for tag, job in suspects:
            if isinstance(result := _result(self._first_done([self.submit(_outcome, function, job)])), KilledWorker):
                result = TwinError(_DIED)
            yield tag, result


def _outcome(function: Callable[[Any], Any], job: Any) -> Any:
    try:
        with cluster(workers=0):  # a job hands out no jobs of its own
            return function(job)
    except (Exception, SystemExit) as error:  # an exit would close the worker for good
        return TwinError(str(error) if isinstance(error, TwinError) else f"{type(error).__name__}: {error}")


def _result(future: Any) -> Any:
    from distributed.client import FutureCancelledError

    try:
        if not future.done():
            return TwinError(
                f"No worker was left for {_DESERTED:g} s. They died, perhaps for want of memory, or were stopped. "
                "Start them again, and run it again."
            )
        return future.result()
    except FutureCancelledError as error:
        raise _scheduler_lost(error) from None
    except Exception as error:  # such as a worker that cannot import the job's classes
        return error
    finally:
        future.release()


def _scheduler_lost(error: BaseException) -> TwinError:
    return TwinError(f"The scheduler was lost ({error}). What has finished is stored, so run it again.")


@contextmanager
def cluster(scheduler: str | None = None, *, workers: int | None = None) -> Iterator[None]:
    """Inside this block, studies and Monte Carlo runs go to Dask workers. Results do not depend on which.

    scheduler: the address of an existing cluster, whose workers have this package installed.
    workers: without one, how many to start on this machine; by default one for each core. With 0, work stays here.

    Examples:
        >>> import scanners, twin
        >>> scanner = scanners.dual_energy_ct(views=24, columns=32)
        >>> with twin.cluster(workers=0):
        ...     results = twin.Study(scanner, "water_cylinder", figures=["tube_load"], equal=None).run()
        >>> len(results.table)
        1
    """
    if scheduler is not None and workers is not None:
        raise SettingError("Give either a scheduler's address or a number of local workers, not both.")
    if scheduler is None and workers is None and (stated := os.environ.get("TWIN_WORKERS", "")).isdigit():
        workers = int(stated)
    if workers is not None and not 0 <= (workers := convert(workers, int)) <= 1024:
        raise SettingError(f"workers must be from 0 to 1024, not {workers}.")
    with ExitStack() as cleanup:
        token = _current.set(Cluster(convert(scheduler, str | None), workers, cleanup))
        try:
            yield
        finally:
            _current.reset(token)


@contextmanager
def chosen_cluster(*, needed: bool = True) -> Iterator[Cluster]:
    """That of the enclosing block; else local workers if they are `needed`, and else this process."""
    with ExitStack() as stack:
        if _current.get() is None:
            stack.enter_context(cluster(workers=None if needed else 0))
        found = _current.get()
        assert found is not None
        yield found
