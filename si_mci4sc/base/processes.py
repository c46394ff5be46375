"""A pool of processes for long tasks, which works from a notebook and from a script that has no main guard."""

import multiprocessing
import os
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from contextlib import ExitStack, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class CannotTravel(Exception):
    """A task cannot be rebuilt in another process, as when its recording's class was defined in a notebook."""


def can_start() -> bool:
    """Tell whether this process may have children that run Python."""
    return not (multiprocessing.current_process().daemon or getattr(sys, "frozen", False))


class Processes(ExitStack):
    """The processes start when they are first needed, and end with the pool. Loky's do not import the user's script."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self._count, self._pool = count, None

    @property
    def are_running(self) -> bool:
        """Whether they have been started."""
        return self._pool is not None

    def start(self) -> Any:
        """Start them now, so that they import the sorter while this process does other work."""
        if self._pool is None:
            from loky import ProcessPoolExecutor

            lifeline = [self.enter_context(end) for end in multiprocessing.Pipe(duplex=False)]
            self._folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
            self._pool = pool = ProcessPoolExecutor(self._count, initializer=_prepare, initargs=lifeline[:1])
            self.callback(pool.shutdown, kill_workers=True)
            pool.submit(int)
        return self._pool

    def run(self, task: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[tuple[int, _Result]]:
        """Give the index and the result of each item as it ends. A process unpacks the task once for all its items."""
        packed, pool = _converted(pickle.dumps, task), self.start()
        (path := Path(tempfile.mkdtemp(dir=self._folder)) / "task").write_bytes(packed)
        futures = {pool.submit(_run, path, item): index for index, item in enumerate(items)}
        for future in as_completed(futures):
            yield futures.pop(future), future.result()
        path.unlink()


def _converted(convert: Callable[[Any], _Result], task: Any) -> _Result:
    try:
        return convert(task)
    except Exception as error:
        raise CannotTravel from error


def _prepare(lifeline: Any) -> None:
    """Have a process end with its parent, by watching a pipe that closes even if that is killed."""
    from loky import process_executor

    process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize  # or Loky would take a task's tables for a leak, and restart

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@lru_cache(1)
def _unpacked(path: Path) -> Any:
    return _converted(pickle.loads, path.read_bytes())


def _run(path: Path, item: Any) -> Any:
    return _unpacked(path)(item)
