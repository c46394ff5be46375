"""The channel on which each unit of any sorting is largest, on filtered or unfiltered traces."""

import numpy as np
from scipy import signal

from si_mci4sc.base.arrays import Floats, Ints, spread
from si_mci4sc.base.trains import Spikes, on_one_clock
from si_mci4sc.methods.ica.subtraction import chunks_of
from si_mci4sc.sorter.traces.source import Source

_AVERAGED = 200  # spikes of a unit, at most, which leave a fourteenth of the noise
_REACH_MS = 5.0  # of a mean on either side of the spike time: long enough to be filtered
_PEAK_MS = 1.0  # within which sorters put the spike time from the peak
_QUIET_MS = 2.5  # beyond which a mean is mostly noise
_FREQ_MIN = 300.0  # Hz, below which lie offsets and field potentials
_CHANCE_SDS = 3.0  # of a mean's noise, which a broken channel reaches without any spike
_AS_GOOD = 0.9  # of the largest height: closer than that, filters and samples decide between two channels


def main_channels(source: Source, spikes: Spikes, guesses: Ints) -> Ints:
    """Each unit's channel index. A guess stays if it is about as good, or if the unit has no spikes; -1 is none."""
    reach = round(_REACH_MS * source.rate / 1000)
    distance_ms = np.abs(np.arange(-reach, reach + 1)) * 1000 / source.rate
    high_pass = signal.butter(2, _FREQ_MIN, "highpass", fs=source.rate, output="sos")
    channels = np.zeros(spikes.units, np.int64)
    for unit, (total, guess) in enumerate(zip(_totals(source, spikes, reach), guesses, strict=True)):
        wave = signal.sosfiltfilt(high_pass, total * source.gains, axis=0, padlen=2 * reach)
        chance = _CHANCE_SDS * wave[distance_ms > _QUIET_MS].std(0)
        heights = np.abs(wave[distance_ms <= _PEAK_MS]).max(0) - chance
        channels[unit] = guess if guess >= 0 and heights[guess] >= _AS_GOOD * heights.max() else heights.argmax()
    return channels


def _totals(source: Source, spikes: Spikes, reach: int) -> Floats:
    """(units, samples, channels): the sum of some of each unit's spikes, for which no part is read twice."""
    is_used = np.zeros(len(spikes.labels), bool)
    for unit in range(spikes.units):
        own = np.flatnonzero(spikes.labels == unit)
        is_used[own[spread(len(own), _AVERAGED)]] = True
    clock = on_one_clock(spikes.segments, spikes.samples)
    used = np.flatnonzero(is_used)[np.argsort(clock[is_used])]
    clock, totals = clock[used], np.zeros((spikes.units, 2 * reach + 1, source.channels), np.float32)
    for segment, *ends in chunks_of(source):
        rows = used[slice(*np.searchsorted(clock, on_one_clock(segment, np.array(ends))))]
        if len(rows):
            first, last = spikes.samples[rows[[0, -1]]]
            traces = source.mended(segment, first - reach, last + reach + 1)[0]
            for unit, at in zip(spikes.labels[rows], spikes.samples[rows] - first, strict=True):
                totals[unit] += traces[at : at + 2 * reach + 1] - traces[at]
    return totals
