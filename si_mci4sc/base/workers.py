"""Threads, processes for long tasks, and a Dask cluster for the tasks that can travel."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from si_mci4sc.base.processes import CannotTravel, Processes, can_start
from si_mci4sc.base.progress import Progress, showing

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_IN_PYTHON, _HANDING_OVER = 0.2, 0.04  # shares of a task: in which one thread runs at a time, and that threads lose
_STARTING_S = 3.0  # that a process takes to import the sorter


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
    processes: Processes | None = None  # as many, if any may start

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

    def wants_processes(self, seconds: float, in_python: float = _IN_PYTHON) -> bool:
        """Tell whether so many CPU seconds end sooner in processes. Threads take turns at a share `in_python`."""
        if self.processes is None:
            return False
        lost = seconds * (max(in_python - 1 / self.jobs, 0) + _HANDING_OVER)
        return lost > _STARTING_S * (_HANDING_OVER if self.processes.are_running else 1)

    def as_they_end(
        self, task: Callable[[_Item], _Result], items: Sequence[_Item], in_processes: bool
    ) -> Iterator[tuple[int, _Result]]:
        """Give the index and the result of each item, from processes if they can be used, and else as `stream` does."""
        left = dict(enumerate(items))
        yield from self._in_processes(partial(_alone, task), left) if in_processes else ()
        yield from zip(left, self.stream(task, list(left.values())), strict=True)

    def apart(
        self, task: Callable[[_Item, "Workers"], _Result], items: Sequence[_Item], in_processes: bool = True
    ) -> Iterator[tuple[int, _Result]]:
        """Run long, pure tasks that each need workers of their own. Give each one's index and result as it ends.

        The jobs are shared among processes. Where those cannot be used, and with a cluster, the tasks take turns here.
        """
        left = dict(enumerate(items))
        if in_processes and len(items) > 1:
            yield from self._in_processes(partial(_on_own_threads, task, -(-self.jobs // len(items))), left)
        for index, item in left.items():
            yield index, task(item, replace(self, progress=Progress()))

    def _in_processes(self, task: Callable[[_Item], _Result], left: dict[int, _Item]) -> Iterator[tuple[int, _Result]]:
        """Take all items out of `left` as they end, unless the task cannot be rebuilt in another process."""
        with suppress(CannotTravel):
            for index, result in self.processes.run(task, list(left.values())) if self.processes is not None else ():
                del left[index]
                yield index, result

    def gather(self, results: Iterable[_Result], count: int, label: str | None) -> list[_Result]:
        """Wait for `count` results, as a stage if there is a label."""
        return list(self.counted(results, count, label) if label else results)

    def counted(self, results: Iterable[_Result], count: int, label: str) -> Iterator[_Result]:
        """Pass on `count` results, as a stage."""
        with self.progress.stage(label):
            for done, result in enumerate(results, 1):
                yield result
                self.progress.reach(done / count)


def _alone(task: Callable[[_Item], _Result], item: _Item) -> _Result:
    """Run in a process of the pool, which keeps the limit, since setting it takes as long as a small task."""
    _limit_for_good()
    return task(item)


@cache
def _limit_for_good() -> None:
    _ONE_BLAS_THREAD.__enter__()


def _on_own_threads(task: Callable[[_Item, Workers], _Result], threads: int, item: _Item) -> _Result:
    with start_workers(threads) as workers:
        return task(item, replace(workers, processes=None))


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
        processes = stack.enter_context(Processes(n_jobs)) if n_jobs > 1 and not client and can_start() else None
        yield Workers(pool, progress, client, n_jobs, processes)
