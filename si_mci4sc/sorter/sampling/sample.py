"""A bounded, filtered part of a recording to learn from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, spread
from si_mci4sc.base.storage import scratch
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.sampling.detection import clear_peaks, whitened_distances
from si_mci4sc.sorter.sampling.holding import Held, InFiles, rounded
from si_mci4sc.sorter.sampling.places import locate
from si_mci4sc.sorter.sampling.registration import placed
from si_mci4sc.sorter.sampling.timeline import Events, Timeline
from si_mci4sc.sorter.traces.chunks import CHUNK, STEP, Chunk, Grid
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.motion import Motion, knots_of, shanks_of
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
        """Return (channels, CHUNK) traces, which the caller may change."""
        return self.with_motion(chunk)[0]

    def with_motion(self, chunk: Chunk) -> tuple[Floats, Motion | None]:
        """Return a chunk's traces, and the motion that has been undone in them."""
        if self.held and (held := self.held.get(chunk, np.arange(self.source.channels))) is not None:
            return held, self.motion and self.motion.during(chunk.number)
        traces = rounded(self.whitener.apply(self.source, chunk))
        if not self.motion:
            return traces, None
        motion = _motion_in(self.motion, self.source, traces, chunk.number)
        return rounded(motion.undo(traces, self.source.positions, chunk.number)), motion

    def __reduce__(self) -> tuple[Any, ...]:
        """A process that cannot see what is held filters for itself, and gets the same values."""
        return Reader, (self.source, self.whitener, self.motion, self.held if isinstance(self.held, InFiles) else None)


def _motion_in(motion: Motion, source: Source, traces: Floats, number: int) -> Motion:
    """Place a chunk by its own spikes, if the motion is known only in a sample that lacks it."""
    local, first = motion.during(number), knots_of(number)[0]
    if not motion.landmarks or first in motion.times[np.searchsorted(motion.times, first) :][:1]:
        return local
    places, shanks, shifts = locate(source, traces, number), shanks_of(source.positions), local.shifts
    for own in motion.landmarks:
        is_own = shanks == own.shank
        near, heights = places[is_own[places["channel"]]], source.positions[is_own, 1]
        shifts[:, motion.columns_of(own.shank)] = placed(motion.of_shank(own.shank), own, near, heights, number).shifts
    return local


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


def detect(sample: Sample, window: Window, shape: Floats, threshold: float) -> tuple[Events, Ints]:
    """Return the events of `clear_peaks` in a sample, and the channel on which each is largest."""

    def search(traces: Floats) -> Floats:
        return clear_peaks(sample.source, traces, shape, threshold, np.zeros((0, 3)), distances, window.length)

    distances = whitened_distances(sample.source, sample.conditioner)
    peaks = sample.workers.map(search, list(sample.traces))
    time, channel, _ = np.concatenate(peaks).T
    events = Events.at(np.repeat(np.arange(len(peaks)), [len(found) for found in peaks]), time)
    is_owned = sample.timeline.owns(events)
    return events[is_owned], channel[is_owned].astype(np.int64)


def sample_chunks(source: Source, grid: Grid, seconds: float, most_bytes: float = _MOST_BYTES) -> list[Chunk]:
    """Chunks spread evenly over a recording."""
    everything = grid.chunks_to_learn_from(source)
    most = min(np.ceil(seconds * grid.rate / STEP), most_bytes / (4 * CHUNK * source.channels))
    return [everything[i] for i in spread(len(everything), max(int(most), 1))]


def learning_chunks(source: Source, seconds: float) -> list[Chunk]:
    """Choose the sample that a sorter learns from, which is as long on any number of channels."""
    return sample_chunks(source, Grid(source.rate), seconds, np.inf)
