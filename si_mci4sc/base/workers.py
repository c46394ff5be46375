"""Threads, processes for long tasks, and a Dask cluster for the tasks that can travel."""

import multiprocessing
import os
import pickle
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from si_mci4sc.base.progress import Progress, showing

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class _OneBlasThread:
    """BLAS is held to one thread, since its sums depend on how it divides them.

    The limit is the whole process's. So the first thread that comes sets it, and the last that goes lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._holders, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(threadpool_limits(1, user_api="blas"))
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.close()


_ONE_BLAS_THREAD = _OneBlasThread()


@dataclass(frozen=True)
class Workers:
    """Runs independent tasks and returns their results in order."""

    pool: ThreadPoolExecutor | None = None
    progress: Progress = field(default_factory=Progress)
    client: Any = None  # Dask's
    jobs: int = 1  # the threads of the pool

    def map(self, task: Callable[[_Item], _Result], items: Sequence[_Item], label: str | None = None) -> list[_Result]:
        """Apply `task` to each item, on this machine. With a label, that is a stage of the run's progress."""
        return self.gather(self.pool.map(task, items) if self.pool else map(task, items), len(items), label)

    def distribute(
        self, task: Callable[[_Item], _Result], items: Sequence[_Item], label: str | None = None
    ) -> list[_Result]:
        """Like `map`, on the cluster if there is one. The task is pure, and can be pickled with its items."""
        return self.gather(self.stream(task, items), len(items), label)

    def stream(self, task: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
        """The results of `distribute`, each as soon as it and those before it are done."""
        if not self.client:
            yield from self.pool.map(task, items) if self.pool else map(task, items)
        elif items:
            # A task rather than scattered data, so that the scheduler can make it again if its worker dies.
            shared = self.client.submit(_Parcel(task).open, pure=False)
            futures = [self.client.submit(_run, shared, _Parcel(item), pure=False) for item in reversed(items)]
            while futures:
                yield futures.pop().result()

    def apart(
        self, task: Callable[[_Item, "Workers"], _Result], items: Sequence[_Item]
    ) -> Iterator[tuple[int, _Result]]:
        """Run long, pure tasks that each need workers of their own. Give each one's index and result as it ends.

        Threads wait for one another whenever they run Python, so the jobs are shared among processes. Where those
        cannot start or cannot rebuild the task, and with a cluster, the tasks take turns here.
        """
        left, count = dict(enumerate(items)), min(self.jobs, len(items))
        can_start = not (multiprocessing.current_process().daemon or getattr(sys, "frozen", False))
        if count > 1 and can_start and not self.client:
            with suppress(_CannotTravel):
                for index, result in _in_processes(task, items, count, -(-self.jobs // count)):
                    del left[index]
                    yield index, result
        for index, item in left.items():
            yield index, task(item, replace(self, progress=Progress()))

    def gather(self, results: Iterable[_Result], count: int, label: str | None) -> list[_Result]:
        """Wait for `count` results, as a stage if there is a label."""
        return list(self.counted(results, count, label) if label else results)

    def counted(self, results: Iterable[_Result], count: int, label: str) -> Iterator[_Result]:
        """Pass on `count` results, as a stage."""
        with self.progress.stage(label):
            for done, result in enumerate(results, 1):
                yield result
                self.progress.reach(done / count)


class _CannotTravel(Exception):
    """A task cannot be rebuilt in another process, as when its recording's class was defined in a notebook."""


def _converted(convert: Callable[[Any], _Result], task: Any) -> _Result:
    try:
        return convert(task)
    except Exception as error:
        raise _CannotTravel from error


def _end_with_parent(lifeline: Any) -> None:
    """Watch a pipe that only the parent could write to, which closes even if that is killed."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _run_apart(task: bytes, item: Any, threads: int) -> Any:
    with start_workers(threads) as workers:
        return _converted(pickle.loads, task)(item, workers)


def _in_processes(
    task: Callable[[_Item, Workers], _Result], items: Sequence[_Item], count: int, threads: int
) -> Iterator[tuple[int, _Result]]:
    """Loky's processes do not import the user's script, which therefore needs no main guard."""
    from loky import ProcessPoolExecutor

    # Loky replaces a process that has grown between two tasks, which is no fault.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs", module="loky")
    packed, lifeline = _converted(pickle.dumps, task), multiprocessing.Pipe(duplex=False)
    pool = ProcessPoolExecutor(count, initializer=_end_with_parent, initargs=lifeline[:1])
    try:
        futures = {pool.submit(_run_apart, packed, item, threads): index for index, item in enumerate(items)}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.shutdown(kill_workers=True)


class _Parcel:
    """Keeps Dask from searching a value for tasks of its own, and from rebuilding its tuples."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def open(self) -> Any:
        return self._value


def _run(task: Callable[[Any], _Result], item: _Parcel) -> _Result:
    with _ONE_BLAS_THREAD:
        return task(item.open())


@contextmanager
def start_workers(
    n_jobs: int = 1, progress_bar: bool = False, name: str = "mci4sc", scheduler: str | None = None
) -> Iterator[Workers]:
    """Workers on `n_jobs` threads, and on the cluster of a Dask scheduler if its address is given."""
    with ExitStack() as stack:
        progress, pool, client = stack.enter_context(showing(name, progress_bar)), None, None
        stack.enter_context(_ONE_BLAS_THREAD)
        if n_jobs > 1:
            pool = ThreadPoolExecutor(n_jobs)
            stack.callback(pool.shutdown, cancel_futures=True)
        if scheduler:
            from distributed import Client

            client = stack.enter_context(Client(scheduler, set_as_default=False))
        yield Workers(pool, progress, client, n_jobs)
