"""A bounded, filtered part of a recording to learn from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from si_mci4sc.base.arrays import Floats, spread
from si_mci4sc.base.storage import scratch
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.sampling.holding import Held, InFiles, rounded
from si_mci4sc.sorter.sampling.timeline import Timeline
from si_mci4sc.sorter.traces.chunks import CHUNK, STEP, Chunk, Grid
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.motion import Motion
from si_mci4sc.sorter.traces.source import Source

_MOST_BYTES = 2**31


@dataclass(frozen=True)
class Sample:
    """Chunks of a recording, as one filter gives them."""

    source: Source
    conditioner: Conditioner
    timeline: Timeline
    workers: Workers
    traces: Floats  # (chunks, channels, CHUNK)


@dataclass(frozen=True)
class Reader:
    """Gives any chunk whitened and held still. Those that a sample holds are copied, and not filtered again."""

    source: Source
    whitener: Conditioner
    motion: Motion | None = None
    held: Held | None = None

    def __call__(self, chunk: Chunk) -> Floats:
        """(channels, CHUNK), which the caller may change."""
        if self.held and (held := self.held.get(chunk, np.arange(self.source.channels))) is not None:
            return held
        traces = rounded(self.whitener.apply(self.source, chunk))
        return rounded(self.motion.undo(traces, self.source.positions, chunk.number)) if self.motion else traces

    def __reduce__(self) -> tuple[Any, ...]:
        """A process that cannot see what is held filters for itself, and gets the same values."""
        return Reader, (self.source, self.whitener, self.motion, self.held if isinstance(self.held, InFiles) else None)


def read_sample(
    source: Source, conditioner: Conditioner, chunks: list[Chunk], workers: Workers, motion: Motion | None = None
) -> Sample:
    """Filter some chunks of a recording, and undo its motion if that is given."""
    traces = scratch((len(chunks), source.channels, CHUNK))

    def read(index: int) -> None:
        own = conditioner.apply(source, chunks[index])
        traces[index] = motion.undo(own, source.positions, chunks[index].number) if motion else own

    workers.map(read, range(len(chunks)), "filtering")
    return Sample(source, conditioner, Timeline.of(source, conditioner.grid, chunks), workers, traces)


def sample_chunks(source: Source, grid: Grid, seconds: float, most_bytes: float = _MOST_BYTES) -> list[Chunk]:
    """Chunks spread evenly over a recording."""
    everything = grid.chunks_to_learn_from(source)
    most = min(np.ceil(seconds * grid.rate / STEP), most_bytes / (4 * CHUNK * source.channels))
    return [everything[i] for i in spread(len(everything), max(int(most), 1))]


def learning_chunks(source: Source, seconds: float) -> list[Chunk]:
    """Choose the sample that a sorter learns from, which is as long on any number of channels."""
    return sample_chunks(source, Grid(source.rate), seconds, np.inf)
