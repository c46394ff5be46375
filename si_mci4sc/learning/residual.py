"""A sample less the spikes that were found in it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.learning.sample import Sample
from si_mci4sc.learning.timeline import Events
from si_mci4sc.matching.bank import Bank, Matches, build_bank
from si_mci4sc.matching.peeling import add_chosen, add_spikes, spikes_of
from si_mci4sc.matching.stretches import Fit
from si_mci4sc.matching.templates import Window
from si_mci4sc.matching.unrest import noise_around
from si_mci4sc.matching.weighing import Weigher
from si_mci4sc.traces.bursts import find_bursts, lone_levels
from si_mci4sc.traces.conditioning import Conditioner
from si_mci4sc.traces.motion import Motion

Matcher = Callable[[Bank, Floats], Fit]


@dataclass(frozen=True)
class Residual:
    """What is left, and what was taken out. Event i of `events` is row i of `spikes` and of `labels`."""

    sample: Sample
    bank: Bank
    by_chunk: list[Matches]
    events: Events

    @classmethod
    def of(cls, sample: Sample) -> "Residual":
        """With nothing taken out yet."""
        nothing, no_events = Matches.empty(0), Events.at(np.zeros(0, np.int64), np.zeros(0))
        return cls(sample, build_bank([], 0, sample.workers), [nothing] * len(sample.traces), no_events)

    @cached_property
    def spikes(self) -> Matches:
        """Of all chunks."""
        return Matches(*map(np.concatenate, zip(*self.by_chunk, strict=True)))

    @cached_property
    def labels(self) -> Ints:
        """The template of each spike, or -1 for one in a chunk's margin."""
        return np.where(self.sample.timeline.owns(self.events), self.spikes.template, -1)

    @cached_property
    def counts(self) -> Ints:
        """Of each template's labels."""
        return np.bincount(self.labels[self.labels >= 0], minlength=len(self.bank.rank))


def peel(
    old: Residual, bank: Bank, window: Window, matcher: Matcher, label: str, stride: int = 1, weighs: bool = False
) -> Residual:
    """Put the old spikes back, and take those of another bank out of every so many chunks.

    Bursts of noise are weighed only if asked for, since most cells can be learned from the rest of the time.
    """
    chunks = old.sample.timeline.chunks

    def peel_chunk(index: int, traces: Floats) -> tuple[Matches, Floats]:
        add_spikes(old.bank, old.by_chunk[index], traces)
        if index % stride:
            return Matches.empty(0), np.zeros(0)
        now, levels = bank.at(chunks[index].number), lone_levels(traces)
        spikes = spikes_of(now, fit := matcher(now, traces))
        if weighs and (bursts := [one for one in find_bursts(traces, old.sample.source.patches) if one.is_uneven]):
            noise = Weigher(now, window, traces.shape).calm(traces, bursts, spikes, partial(add_chosen, now, spikes))[0]
            spikes = spikes_of(now, matcher(now, traces))
            traces += noise
        nearby = old.sample.loudest_near(levels, now.channels[spikes.template, 0], spikes.peak_times(now, window))
        return spikes, np.maximum(noise_around(fit.unrest, fit.first_power, spikes.template, spikes.start), nearby)

    sample, peeled = old.sample.every(stride).rewrite(peel_chunk, label)
    by_chunk, noise = [spikes for spikes, _ in peeled], np.concatenate([noise for _, noise in peeled])
    chunk = np.repeat(np.arange(len(chunks)), [len(found.start) for found in by_chunk])
    times = np.concatenate([found.peak_times(bank, window) for found in by_chunk])
    rows = np.column_stack([np.arange(len(chunk)), np.full(len(chunk), -1)])
    return Residual(sample, bank, by_chunk, Events(chunk, times, rows, noise))


def restore(residual: Residual) -> Sample:
    """The sample with its spikes put back."""
    return residual.sample.rewrite(lambda index, traces: add_spikes(residual.bank, residual.by_chunk[index], traces))[0]


def refilter(residual: Residual, other: Conditioner, motion: Motion | None = None) -> Residual:
    """The same residual, as another filter of single channels gives it."""
    old, bank = residual.sample, residual.bank._replace(basis=np.zeros_like(residual.bank.basis))

    def convert(u: int) -> None:
        used = u, slice(bank.rank[u]), slice(bank.width[u])
        bank.basis[used] = old.conditioner.convert(residual.bank.basis[used], bank.channels[u, : bank.width[u]], other)

    def load(index: int, traces: Floats) -> None:
        chunk, found = old.timeline.chunks[index], residual.by_chunk[index]
        filtered = other.apply(old.source, chunk)
        traces[:] = motion.undo(filtered, old.source.positions, chunk.number) if motion else filtered
        add_spikes(bank, found._replace(coefficients=-found.coefficients), traces)

    old.workers.map(convert, range(len(bank.rank)))
    return replace(residual, sample=replace(old.rewrite(load, "filtering")[0], conditioner=other), bank=bank)
