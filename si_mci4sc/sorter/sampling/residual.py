"""A sample less the spikes that were found in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, rows_by_label
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.matching.bank import Bank, Matches, build_bank
from si_mci4sc.sorter.matching.peeling import add_spikes, match
from si_mci4sc.sorter.sampling.sample import Reader, Sample, read_sample
from si_mci4sc.sorter.sampling.timeline import Events, Timeline
from si_mci4sc.sorter.traces.chunks import Chunk
from si_mci4sc.sorter.traces.conditioning import Conditioner


@dataclass(frozen=True)
class Residual:
    """What is left, and what was taken out. Event i of `events` is row i of `spikes` and of `labels`."""

    sample: Sample
    bank: Bank
    spikes: Matches
    events: Events

    @classmethod
    def of(cls, sample: Sample) -> "Residual":
        """With nothing taken out."""
        no_events = Events.at(np.zeros(0, np.int64), np.zeros(0))
        return cls(sample, build_bank([], 0, sample.workers), Matches.empty(0), no_events)

    @cached_property
    def labels(self) -> Ints:
        """The template of each spike, or -1 for one in a chunk's margin."""
        return np.where(self.sample.timeline.owns(self.events), self.spikes.template, -1)


def filtered_residual(
    read: Reader, other: Conditioner, timeline: Timeline, bank: Bank, spikes: Matches, events: Events, workers: Workers
) -> Residual:
    """Some chunks as a filter of single channels gives them, less spikes that were matched in the whitened ones."""
    converted = bank._replace(basis=np.zeros_like(bank.basis))
    sample = read_sample(read.source, other, timeline.chunks, workers, read.motion)
    by_chunk = rows_by_label(events.chunk, len(timeline.chunks))

    def convert(u: int) -> None:
        used = u, slice(bank.rank[u]), slice(bank.width[u])
        converted.basis[used] = read.whitener.convert(bank.basis[used], bank.channels[u, : bank.width[u]], other)

    def subtract(index: int) -> None:
        own = Matches._make(column[by_chunk[index]] for column in spikes)
        add_spikes(converted, own._replace(coefficients=-own.coefficients), sample.traces[index])

    workers.map(convert, range(len(bank.rank)))
    workers.map(subtract, range(len(by_chunk)))
    return Residual(sample, converted, spikes, events)


def without_spikes(read: Reader, bank: Bank, workers: Workers, other: Conditioner, chunks: list[Chunk]) -> Floats:
    """Match some chunks, and give their `filtered_residual` as (chunks, channels, samples)."""
    found = workers.map(lambda chunk: match(bank.at(chunk.number), read(chunk)), chunks)
    spikes = Matches._make(map(np.concatenate, zip(*found, strict=True)))
    events = Events.at(np.repeat(np.arange(len(chunks)), [len(own.start) for own in found]), spikes.start.astype(float))
    timeline = Timeline.of(read.source, other.grid, chunks)
    return filtered_residual(read, other, timeline, bank, spikes, events, workers).sample.traces
