"""The samples that have come and are not sorted yet. A thread of its own takes them in, so that no source waits."""

import os
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from si_mci4sc.base.storage import disk_space
from si_mci4sc.files.feeds.feed import POLL_S, Block, Feed

_MOST_S, _MOST_BYTES = 10.0, 2**28  # that wait in memory. Beyond either, sorting goes on from the present
_CAUGHT_UP_S = 0.5


class _Entry(NamedTuple):
    block: Block  # without its samples, if those are on disk
    samples: int
    offset: int | None


class Backlog:
    """With a `spool`, nothing is dropped until `catch_up`, and what comes until it has caught up waits on disk."""

    def __init__(self, feed: Feed, patience: float, spool: IO[bytes] | None) -> None:
        self._feed, self._patience, self._spool, self._spools = feed, patience, spool, spool is not None
        self._usual = min(_MOST_S * feed.rate, _MOST_BYTES / (4 * feed.channels))
        self._limit = np.inf if spool else self._usual
        self._entries, self._taken = deque[_Entry](), list[_Entry]()
        self._changed, self._has_ended = threading.Condition(), False
        self.is_closed = False
        self.samples = self.dropped = 0
        self.failure: Exception | None = None  # why the source has ended, unless it was a file

    @property
    def is_catching_up(self) -> bool:
        """With what came while it kept all."""
        return self._spools

    @property
    def is_over(self) -> bool:
        """Whether nothing is left, and nothing will come."""
        return self._has_ended and not self._entries

    def fill(self) -> None:
        """Until the source ends, or this is closed."""
        try:
            heard = time.monotonic()
            for block in self._feed.blocks:
                if self.is_closed:
                    break
                if block:
                    self._put(block)
                    heard = time.monotonic()
                elif time.monotonic() - heard > self._patience:
                    raise ValueError(f"{self._feed.name} has stopped: nothing came for {self._patience:g} s.")
        except Exception as error:  # whatever it is, what has come is sorted first
            self.failure = error
        with self._changed:
            self._has_ended = True
            self._changed.notify()

    def _put(self, block: Block) -> None:
        with self._changed:
            if self.samples > self._limit:
                self.dropped, self.samples, self._limit, self._spools = (
                    self.dropped + self.samples,
                    0,
                    self._usual,
                    False,
                )
                self._entries.clear()
            entry = _Entry(block, len(block.traces), None)
            if self._spool and self._spools:
                with disk_space("the samples that wait to be sorted"):
                    offset = self._spool.seek(0, os.SEEK_END)
                    self._spool.write(block.traces.tobytes())
                entry = _Entry(block._replace(traces=block.traces[:0].copy()), len(block.traces), offset)
            self._entries.append(entry)
            self.samples += entry.samples
            self._changed.notify()

    def wait_for_samples(self) -> bool:
        """Wait until there is a block to take, and return False if the source ends first."""
        with self._changed:
            while not (self._entries or self._has_ended):
                self._changed.wait(POLL_S)
            return bool(self._entries)

    def take(self) -> Block | None:
        """The oldest block, or None if none comes soon."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._entries or self._has_ended, POLL_S) or not self._entries:
                return None
            block, samples, offset = entry = self._entries.popleft()
            self.samples -= samples
            if self._limit == np.inf:
                self._taken.append(entry)
            else:  # it may always fall behind by the usual, from as near as it has come
                self._limit = min(self._limit, self.samples + self._usual)
                self._spools &= self.samples > _CAUGHT_UP_S * self._feed.rate
            if self._spool is None or offset is None:
                return block
            self._spool.seek(offset)
            stored = self._spool.read(samples * self._feed.channels * block.traces.itemsize)
            return block._replace(traces=np.frombuffer(stored, block.traces.dtype).reshape(samples, -1))

    def catch_up(self) -> None:
        """Give all again from the start, and from now on drop what is too far behind."""
        with self._changed:
            self._entries.extendleft(reversed(self._taken))
            self.samples += sum(entry.samples for entry in self._taken)
            self._taken, self._limit = [], self.samples + self._usual


@contextmanager
def receiving(feed: Feed, patience: float, spool_in: Path | None = None) -> Iterator[Backlog]:
    """A source that is silent for `patience` seconds has stopped. With a folder to spool in, all is kept at first."""
    with tempfile.TemporaryFile(dir=spool_in) as spool:
        backlog = Backlog(feed, patience, spool if spool_in else None)
        reader = threading.Thread(target=backlog.fill, daemon=True)
        reader.start()
        try:
            yield backlog
        finally:
            backlog.is_closed = True
            reader.join(patience)
