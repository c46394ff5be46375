"""Threads."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from threadpoolctl import threadpool_limits

from si_mci4sc.base.progress import Progress, showing

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Workers:
    """Runs independent tasks and returns their results in order."""

    pool: ThreadPoolExecutor | None = None
    progress: Progress = field(default_factory=Progress)

    def map(self, task: Callable[[_Item], _Result], items: Sequence[_Item], label: str | None = None) -> list[_Result]:
        """Apply `task` to each item. With a label, that is a stage of the run's progress."""
        results = self.pool.map(task, items) if self.pool else map(task, items)
        return self.gather(results, len(items), label) if label else list(results)

    def map_largest_first(
        self, task: Callable[[_Item], _Result], items: Sequence[_Item], size: Callable[[_Item], float]
    ) -> list[_Result]:
        """Like `map`, for a few tasks of very different lengths. A long one that began last would hold up the rest."""
        order = sorted(range(len(items)), key=lambda index: -size(items[index]))
        results = dict(zip(order, self.map(lambda index: task(items[index]), order), strict=True))
        return [results[index] for index in range(len(items))]

    def gather(self, results: Iterable[_Result], count: int, label: str) -> list[_Result]:
        """Wait for `count` results, as a stage."""
        gathered = []
        with self.progress.stage(label):
            for result in results:
                gathered.append(result)
                self.progress.reach(len(gathered) / count)
        return gathered


@contextmanager
def start_workers(n_jobs: int = 1, progress_bar: bool = False, name: str = "mci4sc") -> Iterator[Workers]:
    """Workers on `n_jobs` threads.

    BLAS is held to one thread meanwhile, since its sums depend on how it divides them.
    """
    pool = ThreadPoolExecutor(n_jobs) if n_jobs > 1 else None
    try:
        with showing(name, progress_bar) as progress, threadpool_limits(1, user_api="blas"):
            yield Workers(pool, progress)
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)
