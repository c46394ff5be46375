"""Threads and progress bars."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Workers:
    """Runs independent tasks and returns their results in order."""

    pool: ThreadPoolExecutor | None = None
    progress_bar: bool = False
    name: str = "mci4sc"  # of the work, before each bar's label

    def map(self, task: Callable[[_Item], _Result], items: Sequence[_Item], label: str | None = None) -> list[_Result]:
        """Apply `task` to each item; with a label, show progress if that was asked for."""
        results = self.pool.map(task, items) if self.pool else map(task, items)
        if self.progress_bar and label:
            return list(tqdm(results, total=len(items), desc=f"{self.name}: {label}"))
        return list(results)


@contextmanager
def start_workers(n_jobs: int = 1, progress_bar: bool = False, name: str = "mci4sc") -> Iterator[Workers]:
    """Workers on `n_jobs` threads.

    BLAS is held to one thread meanwhile, since its sums depend on how it divides them.
    """
    pool = ThreadPoolExecutor(n_jobs) if n_jobs > 1 else None
    try:
        with threadpool_limits(1, user_api="blas"):
            yield Workers(pool, progress_bar, name)
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)
