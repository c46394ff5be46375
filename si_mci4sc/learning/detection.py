"""Find events of either polarity in whitened traces."""

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.kernels import add_correlation, kernel
from si_mci4sc.base.trains import pairs_between
from si_mci4sc.learning.residual import Residual
from si_mci4sc.learning.timeline import Events
from si_mci4sc.matching.templates import Window
from si_mci4sc.traces.source import Source

BUMP = np.exp(-0.5 * (np.arange(-4, 5) / 1.2) ** 2)  # the shape to look for before any is known
_POOLED = 4  # channels whose energy is summed, for spikes that are small on each
_DEAD = 20  # working samples either side of a peak, within which it is the largest
# What a spike leaves around it, as a share of its size: far along the cell at its peak, and in its filtered tails.
_SHADOW_AT_PEAK, _SHADOW_IN_TAILS = 0.25, 0.06
_SHADOW_UM = 200.0
_NORM_PER_HEIGHT = 2  # a whole waveform is about this much larger than what one shape sees of it
_ABOVE_EVEN = 1.3  # the largest of the pooled channels has at least this much of an even share of their energy
_NEIGHBOURS = 16  # of which only the largest reports an event


def detect(residual: Residual, window: Window, shape: Floats, threshold: float) -> tuple[Events, Ints]:
    """Events in a residual, and the channel on which each is largest.

    Traces are correlated with `shape`, which is centred on its middle. An event passes
    `threshold` noise SDs on one channel, or an equally improbable energy on a few.
    """
    sample, stride = residual.sample, residual.sample.timeline.stride
    searched = list(sample.traces[::stride])
    peaks = sample.workers.map(lambda traces: find_peaks(sample.source, traces, shape, threshold), searched)
    chunk = np.repeat(stride * np.arange(len(peaks)), [len(found) for found in peaks])
    time, channel, height = np.concatenate(peaks).T
    channel = channel.astype(np.int64)
    events = Events.at(chunk, time)
    kept = sample.timeline.owns(events) & ~_overshadowed(residual, window, events, channel, height)
    return events[kept], channel[kept]


def find_peaks(source: Source, traces: Floats, shape: Floats, threshold: float) -> Floats:
    """(peaks, 3): the time, channel and height of each event in (channels, samples) traces."""
    neighbours, taps = source.nearest(_NEIGHBOURS), (shape / np.linalg.norm(shape)).astype(np.float32)
    pooled = min(_POOLED, neighbours.shape[1])
    energy = float(special.chdtri(pooled, special.erfc(threshold / np.sqrt(2))))
    found = np.empty((traces.size // _DEAD, 3))
    count = _peaks(traces, taps, neighbours, pooled, threshold**2, energy, np.zeros(traces.shape, np.float32), found)
    return found[:count].copy()


def _overshadowed(residual: Residual, window: Window, events: Events, channels: Ints, heights: Floats) -> Bools:
    """Whether each event is so near a far larger one, or a subtracted spike, as to be part of it."""
    sample, bank, templates = residual.sample, residual.bank, residual.spikes.template
    times = sample.timeline.clock(events)
    when = np.concatenate([times, sample.timeline.clock(residual.events)])
    where = np.concatenate([channels, bank.channels[templates, 0]])
    shadow = np.concatenate([_NORM_PER_HEIGHT * heights, bank.mean[templates, 0]])
    giants = np.flatnonzero(_SHADOW_AT_PEAK * shadow > heights.min(initial=np.inf))
    giants = giants[np.argsort(when[giants], kind="stable")]
    event, near = pairs_between(times, when[giants], window.length)
    giant = giants[near]
    share = np.where(np.abs(when[giant] - times[event]) <= _DEAD, _SHADOW_AT_PEAK, _SHADOW_IN_TAILS)
    is_near = sample.distances[where[giant], channels[event]] <= _SHADOW_UM
    return np.bincount(event[is_near & (heights[event] < share * shadow[giant])], minlength=len(times)) > 0


@kernel
def _peaks(
    traces: Floats,
    taps: Floats,
    neighbours: Ints,
    pooled: int,
    least_alone: float,
    least_pooled: float,
    power: Floats,
    found: Floats,
) -> int:
    samples, half, dead = traces.shape[1], len(taps) // 2, _DEAD
    for c in range(len(traces)):
        row = power[c, half : samples - half]
        add_correlation(row, traces[c], taps)
        for t in range(len(row)):
            row[t] *= row[t]
    count, least = 0, np.float32(min(least_alone, least_pooled / pooled * _ABOVE_EVEN))
    for c in range(len(traces)):
        row = power[c, dead - 1 : samples - dead + 1]
        i = -1
        while i < len(row) - 3:
            i += 1
            if i % 32 == 0 and i + 33 < len(row):  # most stretches hold nothing, and this test vectorises
                above, stretch = 0, row[i + 1 :]
                for k in range(32):
                    above += stretch[k] >= least
                if not above:
                    i += 31
                    continue
            peak = row[i + 1]
            if peak < least or peak <= row[i] or peak < row[i + 2]:
                continue
            t, energy = i + dead, 0.0
            for other in neighbours[c, :pooled]:
                energy += power[other, t]
            if peak < least_alone and energy < least_pooled:
                continue
            larger = 0
            for other in neighbours[c]:
                larger += other < c and power[other, t] == peak
                around = power[other, t - dead : t + dead + 1]
                for k in range(len(around)):
                    larger += around[k] > peak
            if not larger and count < len(found):
                rise, fall = peak - row[i], peak - row[i + 2]
                found[count, 0], found[count, 1] = t + 0.5 * (rise - fall) / (rise + fall), c
                found[count, 2] = np.sqrt(energy)
                count += 1
    return count
