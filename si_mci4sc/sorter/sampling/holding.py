"""Hold the filtered chunks of a sample outside memory, so that each is read from the recording and filtered once.

What is held is only a cache: a chunk that is missing is filtered again, with the same values. So that a value takes two
bytes, a probe's whitened traces are `rounded` to 8 significant bits, which adds a few millionths to their variance.
"""

import shutil
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, aligned
from si_mci4sc.base.kernels import kernel
from si_mci4sc.base.storage import scratch
from si_mci4sc.sorter.traces.chunks import CHUNK, Chunk

_PREFIX = "sample-"  # of the folders
_FEW_CHANNELS = 16  # whose sample is small enough as it is
_SHARE_OF_DISK = 0.5  # of the free space, which a sample may take


def _stored_as(channels: int) -> np.dtype:
    return np.dtype(np.uint16 if channels > _FEW_CHANNELS else np.float32)


def rounded(traces: Floats) -> Floats:
    """Round (channels, CHUNK) float32 traces in place to what is held of them, and return them."""
    if _stored_as(len(traces)) != traces.dtype:
        _round(traces.reshape(-1).view(np.uint32))
    return traces


def _packed(traces: Floats) -> np.ndarray:
    if _stored_as(len(traces)) == traces.dtype:
        return traces
    _pack(traces.reshape(-1).view(np.uint32), (packed := np.empty(traces.shape, np.uint16)).reshape(-1))
    return packed


def _unpacked(packed: np.ndarray, channels: Ints) -> Floats:
    if (traces := aligned((len(channels), CHUNK))).dtype == packed.dtype:
        return np.take(packed, channels, 0, traces, "clip")
    _unpack(packed, np.ascontiguousarray(channels, np.int64), traces.view(np.uint32))
    return traces


@kernel
def _round(bits: np.ndarray) -> None:
    for i in range(len(bits)):
        bits[i] = (bits[i] + np.uint32(0x8000)) & np.uint32(0xFFFF0000)


@kernel
def _pack(bits: np.ndarray, packed: np.ndarray) -> None:
    for i in range(len(bits)):
        packed[i] = (bits[i] + np.uint32(0x8000)) >> np.uint32(16)


@kernel
def _unpack(packed: np.ndarray, channels: Ints, bits: np.ndarray) -> None:
    for c in range(len(channels)):
        source, target = packed[channels[c]], bits[c]
        for t in range(len(target)):
            target[t] = np.uint32(source[t]) << np.uint32(16)


class Held(Protocol):
    """A place for (channels, CHUNK) traces. Threads may use it at once, each for its own chunks."""

    def put(self, chunk: Chunk, traces: Floats) -> None:
        """Hold a chunk, if there is room for it."""

    def get(self, chunk: Chunk, channels: Ints) -> Floats | None:
        """Return some channels of a chunk, if it is held."""


class InScratch:
    """Holds chunks for this process alone, in an array that the system can page out."""

    def __init__(self, chunks: Sequence[Chunk], channels: int) -> None:
        self._places = dict(
            zip(chunks, scratch((len(chunks), channels, CHUNK), _stored_as(channels).type), strict=True)
        )

    def put(self, chunk: Chunk, traces: Floats) -> None:
        """Hold one of the chunks that it was made for."""
        np.copyto(self._places[chunk], _packed(traces))

    def get(self, chunk: Chunk, channels: Ints) -> Floats | None:
        """Return one of the chunks that it was made for."""
        return _unpacked(self._places[chunk], channels) if chunk in self._places else None


class InFiles:
    """Holds each chunk in a file that other processes can read. The files go with the object that wrote them."""

    def __init__(self, chunks: Sequence[Chunk], channels: int, parent: Path) -> None:
        self._folder, self._channels = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent.absolute())), channels
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self._chunks = set(
            chunks[
                : int(
                    _SHARE_OF_DISK * shutil.disk_usage(parent).free / (_stored_as(channels).itemsize * channels * CHUNK)
                )
            ]
        )

    def put(self, chunk: Chunk, traces: Floats) -> None:
        """Write a chunk, unless the disk is too full for it."""
        if chunk in self._chunks:
            try:
                (self._folder / str(chunk.number)).write_bytes(_packed(traces).data)
            except OSError:
                self._chunks.remove(chunk)

    def get(self, chunk: Chunk, channels: Ints) -> Floats | None:
        """Read from a chunk's file, which another machine may not see."""
        if chunk in self._chunks and (path := self._folder / str(chunk.number)).exists():
            return _unpacked(
                np.asarray(np.memmap(path, _stored_as(self._channels), "c", shape=(self._channels, CHUNK))), channels
            )
        return None


def discard_samples(parent: Path) -> None:
    """Delete the files that a killed run has left in a folder."""
    for folder in parent.glob(f"{_PREFIX}*"):
        shutil.rmtree(folder)
