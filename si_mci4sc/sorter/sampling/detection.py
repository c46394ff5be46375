"""Find events of either polarity in whitened traces."""

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Bools, Floats, Ints, sweeps_at
from si_mci4sc.base.kernels import add_correlation, inlined, kernel, peaks_above
from si_mci4sc.base.trains import pairs_between
from si_mci4sc.base.vectors import LANES, above, filled, larger, load, lowest_bit, onward, store, total
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.noise_bursts import BIN, general_levels
from si_mci4sc.sorter.traces.source import Source

BUMP = np.exp(-0.5 * (np.arange(-4, 5) / 1.2) ** 2)  # the shape to look for before any is known
_POOLED = 4  # channels whose energy is summed, for spikes that are small on each
_DEAD = 20  # working samples either side of a peak, within which it is the largest
# What a spike leaves around it, as a share of its size: far along the cell at its peak, and in its filtered tails.
_SHADOW_AT_PEAK, _SHADOW_IN_TAILS = 0.25, 0.06
_SHADOW_UM = 200.0
_NORM_PER_HEIGHT = 2  # a whole waveform is about this much larger than what one shape sees of it
_ABOVE_EVEN = 1.3  # the largest of the pooled channels has at least this much of an even share of their energy
MIXED = 8  # channels on which an event's local noise is measured,
_PIECES = 16  # and bins around it. Their lower third stands for it, since the others may hold spikes
_LOWER_THIRD = 0.78  # that, in Gaussian noise of variance 1
_STEADY = 1.02  # times the usual SD, up to which a chunk's noise is taken as it is
_STANDS_OUT = 4.0  # SDs of what that adds to the usual noise, which is seldom Gaussian and often shaped like spikes
_TILE, _EDGE = 2048, 32  # samples that are searched at once, to stay in the cache, and that are filtered either side
_NEIGHBOURS = 16  # of which only the largest reports an event


def whitened_distances(source: Source, whitener: Conditioner) -> Floats:
    """Between channels. Whitening carries a spike further: a channel is as near as the nearest that enters it."""
    return np.asarray(source.distances[whitener.neighbours].min(1).T)


def clear_peaks(
    source: Source, traces: Floats, shape: Floats, threshold: float, spikes: Floats, distances: Floats, reach: int
) -> Floats:
    """Those of `find_peaks` that stand out of their local noise, and are not `overshadowed` by subtracted spikes."""
    sds = np.sqrt(general_levels(traces))
    peaks = find_peaks(source, traces / sds[:, None] if sds.max() > _STEADY else traces, shape, threshold)
    peaks[:, 2] *= sds[peaks[:, 1].astype(np.int64)] if sds.max() > _STEADY else 1
    noise = noise_around(source, traces, peaks)
    peaks = peaks[peaks[:, 2] ** 2 > _STANDS_OUT**2 * (noise - 1)]
    return peaks[~overshadowed(peaks, spikes, distances, reach)]


def find_peaks(source: Source, traces: Floats, shape: Floats, threshold: float) -> Floats:
    """(peaks, 3): the time, channel and height of each event in (channels, samples) traces.

    They are correlated with `shape`, which is centred on its middle. An event passes `threshold` noise SDs on one
    channel, or an equally improbable energy on a few.
    """
    neighbours, taps = source.nearest(_NEIGHBOURS), (shape / np.linalg.norm(shape)).astype(np.float32)
    pooled = min(_POOLED, neighbours.shape[1])
    energy = float(special.chdtri(pooled, special.erfc(threshold / np.sqrt(2))))
    found = np.empty((traces.size // _DEAD, 3))
    traces, power = np.ascontiguousarray(traces, np.float32), np.empty((len(traces), _TILE + 2 * _EDGE), np.float32)
    count = _peaks(traces, taps, neighbours, pooled, threshold**2, energy, power, found)
    return found[np.lexsort(found[:count, :2].T)]


def noise_around(source: Source, traces: Floats, points: Floats, mixtures: Floats | None = None) -> Floats:
    """The local noise of (n, 2) times and channels: the variance of a spike's filter nearby, over the usual.

    The filter takes each event's own mixture of its MIXED nearest channels, which by default is that of the traces.
    """
    times, channels = (
        np.round(points[:, 0]).astype(np.int64),
        source.nearest(MIXED)[points[:, 1].astype(np.int64), :MIXED],
    )
    channels = np.ascontiguousarray(channels)
    if mixtures is None:
        mixtures = sweeps_at(traces, channels, times - len(BUMP) // 2, len(BUMP)) @ BUMP
    mixtures = (mixtures / np.maximum(np.linalg.norm(mixtures, axis=1, keepdims=True), 1e-9)).astype(np.float32)
    firsts = np.clip(times - _PIECES * BIN // 2, 0, traces.shape[1] - _PIECES * BIN - 2 * LANES)
    powers, work = np.empty((len(times), _PIECES), np.float32), np.empty((2, _PIECES * BIN + 2 * LANES), np.float32)
    _powers(traces, firsts, channels, mixtures, (BUMP / np.linalg.norm(BUMP)).astype(np.float32), work, powers)
    return np.sort(powers)[:, _PIECES // 3] / _LOWER_THIRD


def overshadowed(peaks: Floats, spikes: Floats, distances: Floats, reach: int) -> Bools:
    """Whether each peak is so near a far larger one, or a subtracted spike, as to be part of it.

    Both are (n, 3): a time, a channel, and a height or a norm.
    """
    (times, channels, heights), (when, where, shadow) = peaks.T, np.vstack([peaks * [1, 1, _NORM_PER_HEIGHT], spikes]).T
    giants = np.flatnonzero(_SHADOW_AT_PEAK * shadow > heights.min(initial=np.inf))
    giants = giants[np.argsort(when[giants], kind="stable")]
    event, near = pairs_between(times, when[giants], reach)
    giant = giants[near]
    share = np.where(np.abs(when[giant] - times[event]) <= _DEAD, _SHADOW_AT_PEAK, _SHADOW_IN_TAILS)
    is_near = distances[where[giant].astype(np.int64), channels[event].astype(np.int64)] <= _SHADOW_UM
    return np.bincount(event[is_near & (heights[event] < share * shadow[giant])], minlength=len(times)) > 0


@kernel
def _powers(
    traces: Floats, firsts: Ints, channels: Ints, mixtures: Floats, taps: Floats, work: Floats, powers: Floats
) -> None:
    mixed, filtered = onward(work, (0, 0)), onward(work, (1, 0))
    for n in range(len(firsts)):
        for t in range(0, work.shape[1], LANES):
            summed = filled(0)
            for c in range(channels.shape[1]):
                summed += mixtures[n, c] * load(traces, (channels[n, c], firsts[n] + t))
            store(mixed, t, summed)
            store(filtered, t, 0)
        add_correlation(filtered, _PIECES * BIN, mixed, onward(taps, 0), len(taps))
        for piece in range(_PIECES):
            energy = filled(0)
            for t in range(piece * BIN, (piece + 1) * BIN, LANES):
                energy += load(filtered, t) * load(filtered, t)
            powers[n, piece] = total(energy) / BIN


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
    samples, half = traces.shape[1], len(taps) // 2
    count, least = 0, np.float32(min(least_alone, least_pooled / pooled * _ABOVE_EVEN))
    for start in range(0, samples, _TILE):
        origin = start - _EDGE  # of the rows of `power`
        first, last = max(origin, half), min(start + _TILE + _EDGE, samples - half)
        for c in range(len(traces)):
            for t in range(0, power.shape[1], LANES):
                store(power, (c, t), 0)
            row, trace = onward(power, (c, first - origin)), onward(traces, (c, first - half))
            add_correlation(row, max(last - first, 0), trace, onward(taps, 0), len(taps))
            for t in range(0, power.shape[1], LANES):
                store(power, (c, t), load(power, (c, t)) * load(power, (c, t)))
        for c in range(len(traces)):
            row = onward(power, (c, 0))
            for stretch in range(_EDGE, _EDGE + _TILE, _EDGE):
                peaks = peaks_above(onward(row, stretch), _EDGE, least)
                while peaks:
                    t, peaks = stretch + lowest_bit(peaks), peaks & (peaks - 1)
                    peak, energy = row[t], 0.0
                    for k in range(pooled):
                        energy += power[neighbours[c, k], t]
                    is_high = (peak >= least_alone or energy >= least_pooled) and count < len(found)
                    if is_high and _DEAD <= origin + t < samples - _DEAD and _is_largest(power, neighbours, c, t):
                        rise, fall = peak - row[t - 1], peak - row[t + 1]
                        found[count, 0], found[count, 1] = origin + t + 0.5 * (rise - fall) / (rise + fall), c
                        found[count, 2] = np.sqrt(energy)
                        count += 1
    return count


@inlined
def _is_largest(power: Floats, neighbours: Ints, c: int, t: int) -> bool:
    """Whether no neighbour has a higher peak nearby. Of equal ones the first channel's counts."""
    for k in range(neighbours.shape[1]):
        other = neighbours[c, k]
        top = load(power, (other, t + _DEAD + 1 - LANES))
        for lag in range(-_DEAD, _DEAD + 1 - LANES, LANES):
            top = larger(top, load(power, (other, t + lag)))
        if above(top, power[c, t]) or (other < c and power[other, t] == power[c, t]):
            return False
    return True
