"""How long a recording's spikes last, and how far they reach. Those of muscles outdo a neuron's in both."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, signal

from si_mci4sc.base.arrays import Floats, Ints, sweeps_at
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.sampling.sample import Reader
from si_mci4sc.sorter.sampling.timeline import Events
from si_mci4sc.sorter.traces.chunks import CHUNK, MARGIN, Chunk

USUAL_MS, LONGEST_MS = (2.0, 3.0), 6.0  # before and after the peak
CROWDED_MS = 0.8, 1.2  # where cells fire so fast that the usual window always holds their next spike
_AVERAGED = 60  # spikes of each cluster
_TRAVELS = 30  # samples either side of its peak, within which a spike shows on far channels
_SMOOTHED = 11  # samples over which power is averaged
_ABOVE = 4.0  # times the median power, which is that of the surroundings, from which a sample is the spike's
_PAUSE_MS, _AGAIN = 1.5, 0.7  # what follows so long a silence, and is so like the spike, is the second of a doublet
_OUTSIDE, _OUTSIDE_SD = 0.03, 3.0  # a long spike has this share of its energy outside the usual window, and this size
_LONG_SHARE = 0.5  # of the clusters, or more: some may be artefacts
_LEFT_OUT, _SPARE_MS = 0.005, 0.5  # share of a spike's energy on either side, and the time that is added to the rest


def _sweeps(
    read: Reader, chunks: list[Chunk], clusters: Sequence[tuple[Events, Ints]], half: int, workers: Workers
) -> list[Floats]:
    """Cut (events, channels, samples) around some events of each cluster, on its given channels."""
    clusters = [(events.at_most(_AVERAGED), channels) for events, channels in clusters]

    def cut(index: int) -> list[Floats]:
        traces, sweeps = read(chunks[index]), []
        for events, channels in clusters:
            firsts = np.round(events.time[events.chunk == index]).astype(np.int64) - half
            sweeps.append(sweeps_at(traces, channels, np.clip(firsts, 0, CHUNK - 2 * half), 2 * half))
        return sweeps

    by_chunk = workers.map(cut, sorted({int(index) for events, _ in clusters for index in events.chunk}))
    return [np.concatenate(sweeps) for sweeps in zip(*by_chunk, strict=True)]


def reached_channels(
    read: Reader, chunks: list[Chunk], clusters: Sequence[tuple[Events, Ints]], workers: Workers
) -> list[Ints]:
    """Return for each cluster those of its given channels on which most of its spikes show clearly."""
    reached = []
    for (_, channels), sweeps in zip(clusters, _sweeps(read, chunks, clusters, _TRAVELS, workers), strict=True):
        # What three spikes in four show is no other cell's that fires in step.
        shown = np.clip(0, *np.quantile(sweeps, [0.25, 0.75], axis=0))
        reached.append(channels[np.linalg.norm(shown, axis=1) > _OUTSIDE_SD])
    return reached


def extent_ms(
    read: Reader, chunks: list[Chunk], clusters: Sequence[tuple[Events, Ints]], workers: Workers
) -> tuple[float, float]:
    """Return the window for some clusters, given their events in some chunks and their strongest channels."""
    # A median shows what keeps its lag in most events, and so not the next spike of a burst.
    waveforms = [np.median(sweeps, axis=0) for sweeps in _sweeps(read, chunks, clusters, MARGIN, workers)]
    needs = [needed_ms(waveform, read.whitener.grid.rate / 1000) for waveform in waveforms]
    long = [need for need in needs if need != USUAL_MS]
    if not long or len(long) < _LONG_SHARE * len(needs):
        return USUAL_MS
    before, after = np.clip(np.max(long, axis=0) + _SPARE_MS, USUAL_MS, LONGEST_MS)
    return float(before), float(after)


def needed_ms(waveform: Floats, per_ms: float) -> tuple[float, float]:
    """Before and after its peak, for a (channels, samples) mean with ample surroundings, in noise SDs."""
    power = (waveform**2).sum(0)
    smooth, lags = ndimage.uniform_filter1d(power, _SMOOTHED), (np.arange(len(power)) - power.argmax()) / per_ms
    is_loud = smooth > _ABOVE * np.median(smooth)
    runs = ndimage.label(ndimage.binary_dilation(is_loud, np.ones(round(_PAUSE_MS * per_ms), bool)))[0]
    first = waveform * (runs == runs[power.argmax()])
    for run in np.setdiff1d(runs, [0, runs[power.argmax()]]):
        other = waveform * (runs == run)
        likeness = signal.fftconvolve(other, first[:, ::-1], axes=1).sum(0).max()
        is_loud[runs == run] &= likeness < _AGAIN * np.linalg.norm(first) * np.linalg.norm(other)
    own = np.maximum(power - np.median(smooth), 0) * is_loud
    outside = own[(lags < -USUAL_MS[0]) | (lags > USUAL_MS[1])].sum()
    if outside <= max(_OUTSIDE * own.sum(), _OUTSIDE_SD**2):
        return USUAL_MS
    start, stop = lags[np.searchsorted(own.cumsum(), np.array([_LEFT_OUT, 1 - _LEFT_OUT]) * own.sum())]
    return float(-start), float(stop)
