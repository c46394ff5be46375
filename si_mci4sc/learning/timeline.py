"""When things happen in a sample of chunks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, rows_by_label, spread
from si_mci4sc.base.trains import Spikes, on_one_clock
from si_mci4sc.traces.chunks import CHUNK, MARGIN, STEP, Chunk, Grid
from si_mci4sc.traces.source import Source

RAISED = 2.5  # times the usual variance of the noise, which faint cells alone seldom give


@dataclass(frozen=True)
class Events:
    """Points in a sample."""

    chunk: Ints  # index into the sample's chunks
    time: Floats  # of the peak within that chunk, in fractional samples
    spikes: Ints  # (n, 2): the subtracted spikes that are part of each event, or -1
    noise: Floats  # the variance beside it, in its own direction or on the loudest channel near, over the usual

    @classmethod
    def at(cls, chunk: Ints, time: Floats) -> "Events":
        """Events that no subtracted spike is part of, in the usual noise."""
        return cls(chunk, time, np.full((len(chunk), 2), -1), np.ones(len(chunk)))

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, which: np.ndarray) -> "Events":
        return Events(self.chunk[which], self.time[which], self.spikes[which], self.noise[which])

    @property
    def are_in_noise(self) -> bool:
        """Whether most lie in a raised noise."""
        return bool(2 * (self.noise > RAISED).sum() > len(self))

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
    stride: int = 1  # only every so many chunks are searched for spikes

    @classmethod
    def of(cls, source: Source, grid: Grid, chunks: list[Chunk]) -> "Timeline":
        """For chunks of a recording."""
        ends = np.array([grid.recorded(source, chunk)[1] for chunk in chunks])
        return cls(grid, chunks, np.minimum(ends, CHUNK - MARGIN))

    @property
    def duration(self) -> int:
        """Of the chunks that are searched, in samples."""
        return int((self.owned - MARGIN)[:: self.stride].sum())

    def owns(self, events: Events) -> Bools:
        """False for events in a chunk's margin, which its neighbour also holds."""
        return np.asarray((events.time >= MARGIN) & (events.time < self.owned[events.chunk]))

    def clock(self, events: Events) -> Floats:
        """Times in samples on one axis, on which chunks that were not adjacent lie far apart."""
        segments, starts, _ = np.array(self.chunks).T
        return np.asarray(on_one_clock(segments, starts)[events.chunk] + events.time)

    def epochs(self, events: Events) -> Floats:
        """Times in chunks since the start of the recording."""
        return np.asarray(np.array([chunk.number for chunk in self.chunks])[events.chunk] + events.time / CHUNK - 0.5)

    def trains(self, spikes: Spikes) -> list[Events]:
        """For each unit of a sorting, its spikes that lie in these chunks."""
        times, (segments, starts, _) = spikes.samples / self.grid.ratio, np.array(self.chunks).T
        wanted = on_one_clock(spikes.segments, (times // STEP).astype(np.int64))
        held = on_one_clock(segments, (starts + MARGIN) // STEP)
        chunk = np.minimum(np.searchsorted(held, wanted), len(held) - 1)
        rows = np.flatnonzero(held[chunk] == wanted)
        by_unit = [rows[own] for own in rows_by_label(spikes.labels[rows], spikes.units)]
        return [Events.at(chunk[own], times[own] % STEP + MARGIN) for own in by_unit]
