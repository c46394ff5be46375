"""How long a recording's spikes last. Those of muscles and of invertebrates outlast a neuron's window."""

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
_SMOOTHED = 11  # samples over which power is averaged
_ABOVE = 4.0  # times the median power, which is that of the surroundings, from which a sample is the spike's
_PAUSE_MS, _AGAIN = 1.5, 0.7  # what follows so long a silence, and is so like the spike, is the second of a doublet
_OUTSIDE, _OUTSIDE_SD = 0.03, 3.0  # a long spike has this share of its energy outside the usual window, and this size
_LONG_SHARE = 0.5  # of the clusters, or more: some may be artefacts
_LEFT_OUT, _SPARE_MS = 0.005, 0.5  # share of a spike's energy on either side, and the time that is added to the rest


def extent_ms(
    read: Reader, chunks: list[Chunk], clusters: Sequence[tuple[Events, Ints]], workers: Workers
) -> tuple[float, float]:
    """Return the window for some clusters, given their events in some chunks and their strongest channels."""
    clusters = [(events.at_most(_AVERAGED), channels) for events, channels in clusters]

    def cut(index: int) -> list[Floats]:
        traces, sweeps = read(chunks[index]), []
        for events, channels in clusters:
            firsts = np.round(events.time[events.chunk == index]).astype(np.int64) - MARGIN
            sweeps.append(sweeps_at(traces, channels, np.clip(firsts, 0, CHUNK - 2 * MARGIN), 2 * MARGIN))
        return sweeps

    by_chunk = workers.map(cut, sorted({int(index) for events, _ in clusters for index in events.chunk}))
    # A median shows what keeps its lag in most events, and so not the next spike of a burst.
    waveforms = [np.median(np.concatenate(sweeps), axis=0) for sweeps in zip(*by_chunk, strict=True)]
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
