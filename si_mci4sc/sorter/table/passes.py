"""A pass of learning: match some chunks, and keep only their rows of the spike table."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.matching.bank import Bank, Library, Matches
from si_mci4sc.sorter.matching.peeling import explain, spikes_of
from si_mci4sc.sorter.matching.stretches import Fit
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.sampling.detection import clear_peaks
from si_mci4sc.sorter.sampling.sample import Reader
from si_mci4sc.sorter.table.events import Quota, tabulate
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.rows import SpikeTable
from si_mci4sc.sorter.traces.chunks import Chunk

Matcher = Callable[[Bank, Floats], Fit]
_MOST_WAVEFORMS, _LEAST_WAVEFORMS = 3000, 100  # for each template. Between them, a table's bytes decide


@dataclass(frozen=True)
class Pass:
    """With no templates, it only detects."""

    read: Reader
    layout: Layout
    library: Library
    quota: Quota
    shape: Floats  # of the peaks that are sought in the residual
    threshold: float
    distances: Floats  # between channels, once whitened
    matcher: Matcher = explain

    def __call__(self, chunk: Chunk) -> SpikeTable:
        """The rows of one chunk."""
        traces, bank, spikes, window = (
            self.read(chunk),
            self.library.bank.at(chunk.number),
            Matches.empty(0),
            self.layout.window,
        )
        whole = traces.copy() if len(bank.rank) else traces
        if len(bank.rank):
            spikes = spikes_of(bank, self.matcher(bank, traces))
        points = points_of(bank, spikes, window)
        peaks = clear_peaks(self.read.source, traces, self.shape, self.threshold, points, self.distances, window.length)
        return tabulate(self.read.source, self.layout, chunk, whole, traces, bank, spikes, peaks, self.quota)

    def over(self, chunks: list[Chunk], workers: Workers, label: str) -> SpikeTable:
        """Those of several."""
        self.library.prepare(workers)
        return SpikeTable.join(workers.counted(workers.stream(self, chunks), len(chunks), label))


def points_of(bank: Bank, spikes: Matches, window: Window) -> Floats:
    """(n, 3): the time, channel and norm of each spike."""
    sizes = spikes.amplitude * bank.size[spikes.template]
    return np.column_stack([spikes.peak_times(bank, window), bank.channels[spikes.template, 0], sizes])


def even_shares(counts: Floats, layout: Layout, most_bytes: int) -> Floats:
    """For templates that are expected to fire so often: the share of each one's spikes that get a waveform."""
    each = most_bytes / (2 * layout.starts[-1] * max(len(counts), 1))
    return np.asarray(np.minimum(np.clip(each, _LEAST_WAVEFORMS, _MOST_WAVEFORMS) / np.maximum(counts, 1), 1))
