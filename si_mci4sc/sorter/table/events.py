"""From a matched chunk to its rows of the spike table.

An event is a spike, or a peak that is left in the residual, with its parts: smaller ones at the same time and place,
and far smaller ones anywhere in its window. A cell that has no template is often matched as such a heap. So an event's
waveform has its parts put back and all else subtracted, and a part has no waveform of its own.
"""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, Scalar, spread
from si_mci4sc.base.kernels import add_mixture, inner_kernel, kernel
from si_mci4sc.base.trains import close_pairs, count_between
from si_mci4sc.base.vectors import LANES, filled, load, onward, store
from si_mci4sc.sorter.matching.bank import Bank, Matches
from si_mci4sc.sorter.sampling.detection import BUMP, MIXED, noise_around
from si_mci4sc.sorter.table.features import PHASES, QUARTET, TAPS, Layout, projectors
from si_mci4sc.sorter.table.rows import (
    NO_TEMPLATE,
    RAISED,
    ROW,
    WAVEFORM,
    SpikeTable,
    are_unexplained,
    in_half_precision,
    noise_factor,
)
from si_mci4sc.sorter.traces.chunks import MARGIN, Chunk
from si_mci4sc.sorter.traces.source import Source

_SAME_TIME, _SAME_PLACE = 10, 12  # samples, and nearest channels
_AT_ONCE, RESERVE = 4, 8  # samples within which spikes coincide, and how many times as many of those get a waveform
_ILL_FITTED_TIME = 24  # samples, around a spike that fits badly: two templates may have shared a broad one
_CLEAR = 10.0  # SDs of its local noise: such a spike is no part of its neighbour, if the two leave only noise
_FAR_SMALLER = 0.2  # of an event's size: the late spikes of a burst, and spikelets, are larger
_MISFIT_SAMPLES = 40  # of the nearest four channels, on which the misfit is measured
_MISFIT_SD, _OWN_MISFIT = 4.5, 0.15  # what a template may leave: SDs of the noise's energy, and a share of the size
_MOST_ABSORBED = 8.0  # of the noise, by matching: what it takes beyond that is the spikes of cells that fire fast
_BESIDE = 120  # samples from an event, at which its noise is cut
_TURN = 2**0.5  # its multiples spread a share of the chunks evenly, and out of step with those of the rounds
_STEPS = 2**15 - 1  # of a feature, either way


class Quota(NamedTuple):
    """Which events get a waveform."""

    shares: Floats  # for each template, the share of the chunks in which its spikes do. So close pairs stay together
    unexplained: int  # the most in one chunk, of which the largest are taken


class _Chunk(NamedTuple):
    """What the kernels read. Spike i is row i, and the peaks follow."""

    residual: Floats
    spikes: Matches
    basis: Floats
    rank: Ints
    place: Ints  # (template, channel): its row of the basis, or -1
    first_part: Ints  # of each row, or -1,
    next_part: Ints  # and the one that follows each

    @classmethod
    def of(cls, residual: Floats, bank: Bank, spikes: Matches, rows: int) -> "_Chunk":
        """With no parts yet. One more row has neither parts nor a spike, and stands for the residual alone."""
        place = np.full((len(bank.rank), len(residual)), -1)
        template, row = np.nonzero(np.arange(bank.channels.shape[1]) < bank.width[:, None])
        place[template, bank.channels[template, row]] = row
        return cls(residual, spikes, bank.basis, bank.rank, place, np.full(rows + 1, -1), np.full(rows + 1, -1))


class _Events(NamedTuple):
    """Of each row, with its parts."""

    noise: Floats
    energies: Floats  # that its own template leaves
    misfits: Floats  # the same, over what it may leave
    peaks: Floats  # (n, 2): the time and the channel of its largest sample
    parents: Ints  # the row that it is a part of, or -1


def tabulate(
    source: Source,
    layout: Layout,
    chunk: Chunk,
    traces: Floats,
    residual: Floats,
    bank: Bank,
    spikes: Matches,
    peaks: Floats,
    quota: Quota,
) -> SpikeTable:
    """Rows for the subtracted spikes, and then for (n, 3) peaks. Their posterior is the caller's to fill in."""
    count = len(spikes.start)
    times = np.concatenate([spikes.peak_times(bank, layout.window), peaks[:, 0]])
    channels = np.concatenate([bank.channels[spikes.template, 0], peaks[:, 1].astype(np.int64)])
    sizes = np.concatenate([spikes.amplitude * bank.size[spikes.template], peaks[:, 2]])
    data = _Chunk.of(residual, bank, spikes, len(times))
    events = _events(source, layout, data, traces, times, channels, sizes)

    rows = np.zeros(len(times), ROW)
    rows["chunk"], rows["time"], rows["channel"], rows["size"] = chunk.number, times, channels, sizes
    rows["noise"], rows["misfit"] = in_half_precision(events.noise), in_half_precision(events.misfits)
    rows["template"][:count], rows["template"][count:] = spikes.template, NO_TEMPLATE
    rows["start"][:count], rows["coefficients"][:count] = spikes.start, in_half_precision(spikes.coefficients)
    rows["part_of"] = np.where(events.parents < 0, 0, events.parents - np.arange(len(rows)))

    samples, is_unexplained = traces.shape[1], are_unexplained(rows)
    is_event = (events.parents < 0) & (times >= MARGIN) & (times < samples - MARGIN)
    masked = np.flatnonzero(traces[0] == 0)
    masked = masked[~traces[:, masked].any(0)]
    is_event &= count_between(masked, times - _SAME_TIME, times + _SAME_TIME) == 0  # its waveform is not known
    unexplained = np.flatnonzero(is_event & is_unexplained)
    unexplained = unexplained[np.argsort(-events.energies[unexplained], kind="stable")[: quota.unexplained]]
    fitting = np.flatnonzero(is_event & ~is_unexplained)
    turns, shares = _TURN * (chunk.number + spikes.template[fitting]) % 1, quota.shares[spikes.template[fitting]]
    # A rare cell may hide among the coincidences of common ones. More of those get a waveform, in reserve.
    is_cut = turns < shares * np.where(_are_coincident(layout, times[:count], channels[:count])[fitting], RESERVE, 1)
    fitting, stands_for = fitting[is_cut], np.where(turns < shares, 1, -1)[is_cut] / shares[is_cut]
    # A template that does not fit says little of when and where its event peaks.
    misfits = unexplained[unexplained < count]
    times[misfits], channels[misfits] = events.peaks[misfits].T
    # A raised noise is seldom white. So sweeps of it are cut beside some events.
    loud = fitting[events.noise[fitting] > RAISED]
    loud = loud[spread(len(loud), quota.unexplained // 2)]

    chosen, counts = np.concatenate([fitting, unexplained, loud]), [len(unexplained), len(loud)]
    stands_for = np.append(stands_for, np.repeat([1, 0], counts))
    at = times[chosen] + (stands_for == 0) * _BESIDE * np.sign(samples / 2 - times[chosen])
    features, scales = _features(layout, data, np.where(stands_for != 0, chosen, len(rows)), at, channels[chosen])
    waveforms = np.zeros(len(chosen), WAVEFORM)
    waveforms["row"], waveforms["time"], waveforms["channel"] = chosen, at, channels[chosen]
    waveforms["scale"], waveforms["stands_for"] = scales, stands_for
    return SpikeTable(rows, waveforms, features)


def _are_coincident(layout: Layout, times: Floats, channels: Ints) -> Bools:
    """Tell which spikes lie at almost the same time and place as another."""
    order, is_coincident = np.argsort(times), np.zeros(len(times), bool)
    for pair in close_pairs(times[order], _AT_ONCE):
        slots = layout.slots[*channels[own := order[np.array(pair)]]]
        is_coincident[own[:, (slots >= 0) & (slots < _SAME_PLACE)]] = True
    return is_coincident


def _events(
    source: Source,
    layout: Layout,
    data: _Chunk,
    traces: Floats,
    times: Floats,
    channels: Ints,
    sizes: Floats,
) -> _Events:
    """Measure some rows, and link each to its parts in `data`."""
    near, buffer = np.ascontiguousarray(source.nearest(MIXED)[channels, :MIXED]), _buffer(layout)
    mixtures, measures = np.zeros(near.shape, np.float32), np.zeros((len(times), 3))
    _measure(data, np.arange(len(times)), times, near, BUMP, buffer, mixtures, measures)
    points, energies = np.column_stack([times, channels]), measures[:, 0]
    # The traces hold spikes, and matching has absorbed some of the residual's noise.
    whole, left = (noise_around(source, one, points, mixtures) for one in (traces, data.residual))
    noise = np.sqrt(np.minimum(whole, _MOST_ABSORBED * left) * left)
    values = _MISFIT_SAMPLES * min(source.channels, QUARTET)
    by_noise = noise_factor(noise) * (values + _MISFIT_SD * np.sqrt(2 * values))
    allowed = by_noise + (_OWN_MISFIT * sizes) ** 2

    spans = np.where(energies > allowed, _ILL_FITTED_TIME, _SAME_TIME)
    is_sure = (sizes > _CLEAR * np.sqrt(noise_factor(noise))) & (energies < by_noise)
    order, parents = np.argsort(times, kind="stable"), np.full(len(times), -1)
    _find_parts(data, order, times, channels, sizes, spans, is_sure, layout.slots, *layout.window, parents)
    _measure(data, np.flatnonzero(data.first_part >= 0), times, near, BUMP, buffer, mixtures, measures)
    return _Events(noise, energies, energies / allowed, measures[:, 1:], parents)


def _features(layout: Layout, data: _Chunk, rows: Ints, times: Floats, homes: Ints) -> tuple[Ints, Floats]:
    """Those of some rows' events, centred on some times and channels, and their scales."""
    features, scales = np.empty((len(rows), layout.starts[-1]), np.int16), np.empty(len(rows), np.float32)
    firsts = np.round((times - layout.window.before) * PHASES).astype(np.int64)
    work = projectors(layout.window), _buffer(layout), np.empty(layout.starts[-1], np.float32)
    _project(data, rows, firsts, layout.channels[homes], layout.starts, *work, features, scales)
    return features, scales


def features_of_fits(layout: Layout, bank: Bank, spikes: Matches, times: Floats, homes: Ints) -> Floats:
    """Return the features that each fitted spike adds to a waveform which is centred on a time and a channel."""
    length, rows = layout.window.length, np.arange(len(times))
    moves = np.floor(times).astype(np.int64) - length
    silence = np.zeros((len(layout.channels), 3 * length), np.float32)
    data = _Chunk.of(silence, bank, spikes._replace(start=spikes.start - moves), len(rows))
    features, scales = _features(layout, data, rows, times - moves, homes)
    return np.asarray(features * scales[:, None])


def quantised(features: Floats) -> tuple[Ints, Floats]:
    """Return rows of features as a table holds them, and the scale of each."""
    scales = np.maximum(np.abs(features).max(1), 1) / _STEPS
    return np.rint(features / scales[:, None]).astype(np.int16), scales


def _buffer(layout: Layout) -> Floats:
    """Lines with space for a whole spike before and after the samples that are cut."""
    return np.zeros((MIXED, 3 * layout.window.length + 2 * _MISFIT_SAMPLES), np.float32)


@kernel
def _find_parts(
    data: _Chunk,
    order: Ints,
    times: Floats,
    channels: Ints,
    sizes: Floats,
    spans: Ints,
    is_sure: Bools,
    slots: Ints,
    before: int,
    length: int,
    parents: Ints,
) -> None:
    """Give each row to the largest that it can be part of."""
    first, first_part, next_part = 0, data.first_part, data.next_part
    for part in order:
        while times[order[first]] < times[part] - (length - before):
            first += 1
        largest = sizes[part]
        for place in range(first, len(order)):
            other = order[place]
            lag, slot = times[part] - times[other], slots[channels[other], channels[part]]
            if lag < -before:
                break
            coincides = abs(lag) <= spans[other] and slot < _SAME_PLACE and not is_sure[part]
            if slot >= 0 and sizes[other] > largest and (coincides or sizes[part] < _FAR_SMALLER * sizes[other]):
                parents[part], largest = other, sizes[other]
        if parents[part] >= 0:
            next_part[part], first_part[parents[part]] = first_part[parents[part]], part


@inner_kernel
def _put_back(
    data: _Chunk, row: Scalar, channel: Scalar, first: Scalar, length: Scalar, buffer: Floats, line: Scalar
) -> None:
    """Add a row's spike, if it has one, to a line of the buffer. Sample `first` lies one window into that."""
    width, window = data.basis.shape[2:]
    if row < len(data.spikes.start) and -window < data.spikes.start[row] - first < length:
        u = int(data.spikes.template[row])
        if data.place[u, channel] >= 0:
            span = onward(buffer, (line, window + data.spikes.start[row] - first))
            waveforms, weights = (
                onward(data.basis, (u, 0, data.place[u, channel], 0)),
                onward(data.spikes.coefficients, (row, 0)),
            )
            add_mixture(span, window, waveforms, width * window, weights, data.rank[u], 1.0)


@inner_kernel
def _misfit(
    data: _Chunk, row: Scalar, channel: Scalar, first: Scalar, length: Scalar, buffer: Floats, line: Scalar
) -> None:
    """Fill a line of the buffer with what an event's own template leaves of it: the residual, and its parts."""
    for t in range(0, length, LANES):
        store(buffer, (line, data.basis.shape[3] + t), load(data.residual, (channel, first + t)))
    part = data.first_part[row]
    while part >= 0:
        _put_back(data, part, channel, first, length, buffer, line)
        part = data.next_part[part]


@kernel
def _measure(
    data: _Chunk, chosen: Ints, times: Floats, near: Ints, bump: Floats, buffer: Floats, mixtures: Floats, out: Floats
) -> None:
    """For some rows: their mixture of the nearest channels, their misfit, and their peak's time and channel."""
    middle, half, length = _MISFIT_SAMPLES // 2, len(bump) // 2, np.int64(_MISFIT_SAMPLES)
    for row in chosen:
        out[row, 0] = 0
        first, top = min(max(int(times[row] + 0.5) - middle, 0), data.residual.shape[1] - length), -1.0
        for c in range(near.shape[1]):
            _misfit(data, row, near[row, c], first, length, buffer, c)
            line = onward(buffer, (c, data.basis.shape[3]))
            for t in range(length * (c < QUARTET)):
                out[row, 0] += line[t] ** 2
            _put_back(data, row, near[row, c], first, length, buffer, c)
            mixtures[row, c] = 0
            for k in range(len(bump)):
                mixtures[row, c] += bump[k] * line[middle - half + k]
            for t in range(middle - _SAME_TIME, middle + _SAME_TIME + 1):
                if abs(line[t]) > top:
                    top, rise, fall = abs(line[t]), line[t] - line[t - 1], line[t] - line[t + 1]
                    out[row, 1] = first + t + (0.5 * (rise - fall) / (rise + fall) if rise * fall > 0 else 0.0)
                    out[row, 2] = near[row, c]


@kernel
def _project(
    data: _Chunk,
    chosen: Ints,
    firsts: Ints,
    channels: Ints,
    starts: Ints,
    projectors: Floats,
    buffer: Floats,
    weights: Floats,
    features: Ints,
    scales: Floats,
) -> None:
    """The features of some rows' events, whose windows start at `firsts` PHASES of a sample."""
    length, window = projectors.shape[1], data.basis.shape[3]
    w, x, y, z = (
        onward(buffer, (0, window)),
        onward(buffer, (1, window)),
        onward(buffer, (2, window)),
        onward(buffer, (3, window)),
    )
    for n in range(len(chosen)):
        row = chosen[n]
        first, phase = firsts[n] // PHASES - (TAPS // 2 - 1), firsts[n] % PHASES
        for slot in range(0, channels.shape[1], QUARTET):
            for line in range(QUARTET):
                channel = channels[n, slot + line]
                if channel >= 0:
                    _misfit(data, row, channel, first, length, buffer, line)
                    _put_back(data, row, channel, first, length, buffer, line)
                for t in range(0, length * (channel < 0), LANES):
                    store(buffer, (line, window + t), 0)
            count = starts[slot + 1] - starts[slot]
            for k in range(0, count, LANES):
                a = b = c = d = filled(0)
                for t in range(length):
                    some = load(projectors, (phase, t, k))
                    a, b, c, d = a + w[t] * some, b + x[t] * some, c + y[t] * some, d + z[t] * some
                out = onward(weights, starts[slot] + k)
                store(out, 0, a)
                store(out, count, b)
                store(out, 2 * count, c)
                store(out, 3 * count, d)
        top = np.float32(1)
        for weight in weights:
            top = max(top, abs(weight))
        scales[n] = top / _STEPS
        for k in range(len(weights)):
            features[n, k] = np.rint(weights[k] * (np.float32(_STEPS) / top))
