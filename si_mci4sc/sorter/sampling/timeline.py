"""When things happen in a sample of chunks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, rows_by_label, spread
from si_mci4sc.base.trains import Spikes, on_one_clock
from si_mci4sc.sorter.traces.chunks import CHUNK, MARGIN, STEP, Chunk, Grid
from si_mci4sc.sorter.traces.source import Source


@dataclass(frozen=True)
class Events:
    """Points in a sample."""

    chunk: Ints  # index into the sample's chunks
    time: Floats  # of the peak within that chunk, in fractional samples
    spike: Ints  # the subtracted spike that each event is, or -1

    @classmethod
    def at(cls, chunk: Ints, time: Floats) -> "Events":
        """Events that are no subtracted spike."""
        return cls(chunk, time, np.full(len(chunk), -1))

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, which: np.ndarray) -> "Events":
        return Events(self.chunk[which], self.time[which], self.spike[which])

    def shifted(self, by: float | Floats) -> "Events":
        """The same events, centred later."""
        return replace(self, time=self.time + by)

    def at_most(self, count: int) -> "Events":
        """An even selection."""
        return self[spread(len(self), count)]

    @staticmethod
    def join(parts: Sequence["Events"]) -> "Events":
        """All the events of several sets."""
        return Events(*(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])))


@dataclass(frozen=True)
class Timeline:
    """The chunks of a sample, and their places in the recording."""

    grid: Grid
    chunks: list[Chunk]
    owned: Ints  # each chunk owns its samples from MARGIN up to here
    dead_ms: float = 0.0  # of its source

    @classmethod
    def of(cls, source: Source, grid: Grid, chunks: list[Chunk]) -> "Timeline":
        """For chunks of a recording."""
        ends = np.array([grid.recorded(source, chunk)[1] for chunk in chunks])
        return cls(grid, chunks, np.minimum(ends, CHUNK - MARGIN), source.dead_ms)

    @property
    def duration(self) -> int:
        """In samples."""
        return int((self.owned - MARGIN).sum())

    def owns(self, events: Events) -> Bools:
        """False for events in a chunk's margin, which its neighbour also holds."""
        return np.asarray((events.time >= MARGIN) & (events.time < self.owned[events.chunk]))

    def clock(self, events: Events) -> Floats:
        """Times in samples on one axis, on which chunks that were not adjacent lie far apart."""
        segments, starts, _ = np.array(self.chunks).T
        return np.asarray(on_one_clock(segments, starts)[events.chunk] + events.time)

    def trains(self, spikes: Spikes) -> list[Events]:
        """For each unit of a sorting, its spikes that lie in these chunks."""
        times, (segments, starts, _) = spikes.samples / self.grid.ratio, np.array(self.chunks).T
        wanted = on_one_clock(spikes.segments, (times // STEP).astype(np.int64))
        held = on_one_clock(segments, (starts + MARGIN) // STEP)
        chunk = np.minimum(np.searchsorted(held, wanted), len(held) - 1)
        rows = np.flatnonzero(held[chunk] == wanted)
        by_unit = [rows[own] for own in rows_by_label(spikes.labels[rows], spikes.units)]
        return [Events.at(chunk[own], times[own] % STEP + MARGIN) for own in by_unit]
