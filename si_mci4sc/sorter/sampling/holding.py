"""Hold the filtered chunks of a sample outside memory, so that each is read from the recording and filtered once.

What is held is only a cache: a chunk that is missing is filtered again, with the same values.
"""

import shutil
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.storage import scratch
from si_mci4sc.sorter.traces.chunks import CHUNK, Chunk

_PREFIX = "sample-"  # of the folders
_SHARE_OF_DISK = 0.5  # of the free space, which a sample may take


class Held(Protocol):
    """A place for (channels, CHUNK) traces. Threads may use it at once, each for its own chunks."""

    def put(self, chunk: Chunk, traces: Floats) -> None:
        """Hold a chunk, if there is room for it."""

    def get(self, chunk: Chunk) -> Floats | None:
        """Return a chunk that is held. The caller must not change it."""


class InScratch:
    """Holds chunks for this process alone, in an array that the system can page out."""

    def __init__(self, chunks: Sequence[Chunk], channels: int) -> None:
        self._places = dict(zip(chunks, scratch((len(chunks), channels, CHUNK)), strict=True))

    def put(self, chunk: Chunk, traces: Floats) -> None:
        """Hold one of the chunks that it was made for."""
        np.copyto(self._places[chunk], traces)

    def get(self, chunk: Chunk) -> Floats | None:
        """Return one of the chunks that it was made for."""
        return self._places.get(chunk)


class InFiles:
    """Holds each chunk in a file that other processes can read. The files go with the object that wrote them."""

    def __init__(self, chunks: Sequence[Chunk], channels: int, parent: Path) -> None:
        self._folder, self._channels = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent.absolute())), channels
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self._chunks = set(chunks[: int(_SHARE_OF_DISK * shutil.disk_usage(parent).free / (4 * channels * CHUNK))])

    def put(self, chunk: Chunk, traces: Floats) -> None:
        """Write a chunk, unless the disk is too full for it."""
        if chunk in self._chunks:
            try:
                (self._folder / str(chunk.number)).write_bytes(np.ascontiguousarray(traces, np.float32).data)
            except OSError:
                self._chunks.remove(chunk)

    def get(self, chunk: Chunk) -> Floats | None:
        """Map a chunk's file, which another machine may not see."""
        if chunk in self._chunks and (path := self._folder / str(chunk.number)).exists():
            return np.asarray(np.memmap(path, np.float32, "r", shape=(self._channels, CHUNK)))
        return None


def discard_samples(parent: Path) -> None:
    """Delete the files that a killed run has left in a folder."""
    for folder in parent.glob(f"{_PREFIX}*"):
        shutil.rmtree(folder)
