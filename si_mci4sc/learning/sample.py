"""A bounded, filtered part of a recording to learn from."""

import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, spread
from si_mci4sc.base.storage import disk_space
from si_mci4sc.base.workers import Workers
from si_mci4sc.learning.timeline import Timeline
from si_mci4sc.traces.bursts import BIN
from si_mci4sc.traces.chunks import CHUNK, STEP, Chunk, Grid
from si_mci4sc.traces.conditioning import Conditioner
from si_mci4sc.traces.source import Source

_MOST_BYTES = 2**31
_MOST_IN_MEMORY = 2**26
_SEEN_UM = 120.0  # the usual radius of a template
_LINKED = 0.06  # of a channel's own gain: a neighbour's is about half this by chance
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Sample:
    """Chunks of a recording, as one filter gives them. Steps that change them go through `rewrite`."""

    source: Source
    conditioner: Conditioner
    timeline: Timeline
    workers: Workers
    _held: list[Floats]  # the traces, until they are handed on

    @property
    def traces(self) -> Floats:
        """(chunks, channels, CHUNK)."""
        if not self._held:
            raise RuntimeError("A later step has rewritten this sample. Use what that step returned.")
        return self._held[0]

    @cached_property
    def distances(self) -> Floats:
        """Between channels. Whitening carries a spike further: a channel is as near as the nearest that enters it."""
        return np.column_stack([self.source.distances[:, row].min(1) for row in self.conditioner.neighbours])

    def reach(self, radius_um: float) -> Bools:
        """(channels, channels): whether a spike on one is seen on another.

        Whitening links electrodes that lie far apart only if they share some noise. Otherwise what happens on both at
        once is two cells.
        """
        rows, neighbours = np.arange(self.source.channels)[:, None], self.conditioner.neighbours
        response = self.conditioner.response
        gains = np.linalg.norm(response[:, :, : response.shape[2] // 4], axis=2)  # where spikes are large
        is_near = self.source.distances <= radius_um
        enters = is_near[rows, neighbours] | (gains > _LINKED * gains[:, :1])
        return np.column_stack([is_near[:, row[used]].any(1) for row, used in zip(neighbours, enters, strict=True)])

    def loudest_near(self, levels: Floats, channels: Ints, times: Floats) -> Floats:
        """From `lone_levels`, the highest around some events. A template holds those channels too, loud or not."""
        bins = np.clip(times // BIN, 0, levels.shape[1] - 1).astype(np.int64)
        is_near = self.distances[channels] <= _SEEN_UM
        return np.asarray((levels[:, bins].T * is_near).max(1))

    def every(self, stride: int) -> "Sample":
        """The same traces, of which only every so many chunks are searched."""
        return replace(self, timeline=replace(self.timeline, stride=stride))

    def rewrite(
        self, step: Callable[[int, Floats], _Result], label: str | None = None
    ) -> tuple["Sample", list[_Result]]:
        """Let a step change each chunk in place. The traces pass to a new sample, and this one is spent."""
        traces = self.traces
        self._held.clear()
        results = self.workers.map(lambda index: step(index, traces[index]), range(len(traces)), label)
        return replace(self, _held=[traces]), results


def read_sample(source: Source, conditioner: Conditioner, chunks: list[Chunk], workers: Workers) -> Sample:
    """Filter some chunks of a recording."""
    timeline = Timeline.of(source, conditioner.grid, chunks)
    blank = Sample(source, conditioner, timeline, workers, [scratch((len(chunks), source.channels, CHUNK))])
    return blank.rewrite(lambda i, traces: np.copyto(traces, conditioner.apply(source, chunks[i])), "whitening")[0]


def scratch(shape: tuple[int, int, int]) -> Floats:
    """Room for float32 values. A large one is a nameless file, which the system can page out."""
    size = 4 * shape[0] * shape[1] * shape[2]
    if size <= _MOST_IN_MEMORY:
        return np.empty(shape, np.float32)
    with (
        disk_space(f"{size >> 20} MB of scratch data in {tempfile.gettempdir()} (TMPDIR moves it)"),
        tempfile.TemporaryFile() as file,
    ):
        if hasattr(os, "posix_fallocate"):  # else a full disk would show later, as a crash
            os.posix_fallocate(file.fileno(), 0, size)
        return np.asarray(np.memmap(file, np.float32, "w+", shape=shape))


def sample_chunks(source: Source, grid: Grid, seconds: float, most_bytes: float = _MOST_BYTES) -> list[Chunk]:
    """Chunks spread evenly over a recording."""
    everything = grid.chunks_to_learn_from(source)
    most = min(np.ceil(seconds * grid.rate / STEP), most_bytes / (4 * CHUNK * source.channels))
    return [everything[i] for i in spread(len(everything), max(int(most), 1))]
