"""Find the transients of raw traces that no cell can give, such as a shock's, and how long each lasts."""

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, middle, spread
from si_mci4sc.sorter.traces.faults import runs

RISE_MS = 0.2  # sizes are changes over this time, which slow waves hardly enter
WATCHED = 16  # channels, on which artefacts are looked for
# Sizes of an artefact, in noise SDs on three channels in four: on a wide probe, and on a small one
# if it is a step, if it is equal on all channels, or if it is roughly so.
_ON_WIDE, _AS_STEP, _EQUAL, _ROUGHLY_EQUAL = 8.0, 20.0, 40.0, 150.0
_MOST_CHANNELS = 0.75  # that share of the channels
_EQUAL_SHARE, _ROUGHLY_EQUAL_SHARE = 0.9, 0.7  # of the largest channel's size
_STEP_SHARE = 0.8  # of its height, by which a step rises in one sample
_STEP_RATE = 19_000.0  # Hz, below which a spike too may rise in one sample
_AROUND_MS, _CALM_SHARE = 20.0, 0.6  # either side of an artefact, and the quantile that gives the noise there
_BRIEF_MS, _ONE_COURSE = 3.0, 0.9  # of an artefact on a wide probe; and the share of its energy in one waveform
# It lasts while it changes by so many noise SDs, with pauses as short as those of a ringing amplifier,
_LASTING_SIZE, _PAUSE_MS = 4.0, 0.5
_SETTLING_SLOPE, _SETTLING_MS = 1.5, 1.0  # and then while it keeps such a slope over so long


def rise(rate: float) -> int:
    """RISE_MS in samples."""
    return max(round(RISE_MS * rate / 1000), 1)


def find_transients(traces: Floats, noise: Floats, gains: Floats, rate: float, is_wide: bool) -> Ints:
    """(n, 2) spans of (samples, channels) traces. `noise` is the SD of each channel's changes, or 0 if it is dead."""
    live = np.flatnonzero(noise > 0)
    live, lag, per_ms = live[spread(len(live), WATCHED)], rise(rate), rate / 1000
    is_large = _large_on_most(traces, live, noise * (_ON_WIDE if is_wide else _AS_STEP), lag)
    if not (len(live) and is_large.any()):
        return np.zeros((0, 2), np.int64)
    watched = np.divide(traces[:, live], noise[live], dtype=np.float32, order="C")
    sizes, settling = middle(np.abs(watched[lag:] - watched[:-lag])), round(_SETTLING_MS * per_ms)
    slopes = middle(np.abs(watched[settling:] - watched[:-settling])) * lag / settling
    settled = np.append(np.flatnonzero(slopes <= _SETTLING_SLOPE), len(traces))
    spans, around = [], round(_AROUND_MS * per_ms)
    for start, stop in _joined(runs(is_large | (sizes > _LASTING_SIZE)), round(_PAUSE_MS * per_ms)).tolist():
        if not len(large := start + np.flatnonzero(is_large[start:stop])):
            continue
        usual = np.quantile(sizes[max(large[0] - around, 0) : large[0] + around], _CALM_SHARE)
        if sizes[large].max() < _ON_WIDE * usual:  # a peak of a lasting noise, which is weighed and not masked
            continue
        if _is_no_spike(watched[start : stop + lag].T, noise[live] * np.abs(gains[live]), lag, rate):
            spans.append((start + lag // 2, settled[np.searchsorted(settled, stop)] + lag // 2))
        elif is_wide and np.ptp(large) < _BRIEF_MS * per_ms and _is_from_afar(watched[start : stop + lag], lag):
            # Its slow tail can be weighed.
            spans.append((large[0] - 2 * lag, large[-1] + 3 * lag))
    return np.reshape(spans, (-1, 2)).astype(np.int64)


def _joined(spans: Ints, pause: int) -> Ints:
    is_parted = spans[1:, 0] - spans[:-1, 1] > pause
    return np.column_stack([spans[np.append(True, is_parted), 0], spans[np.append(is_parted, True), 1]])


def _large_on_most(traces: Floats, channels: Ints, limits: Floats, lag: int) -> Bools:
    """Whether each change over a lag is. It must then be large on one of the first few, which are quick to read."""
    least, is_large = np.ceil(_MOST_CHANNELS * len(channels)), np.zeros(max(len(traces) - lag, 0), bool)
    for channel in channels[: len(channels) - int(least) + 1]:
        is_large |= np.abs(traces[lag:, channel] - traces[:-lag, channel]) > np.float32(limits[channel])
    times = np.flatnonzero(is_large)[:, None]
    changes = np.abs(traces[times + lag, channels] - traces[times, channels])
    is_large[times[:, 0]] = (changes > limits[channels]).sum(1) >= least
    return is_large


def _is_from_afar(event: Floats, lag: int) -> bool:
    """Tell whether (samples, channels) have one course on all channels. A spike that is as wide changes on its way."""
    changes = event[lag:] - event[:-lag]
    energies = np.linalg.svd(changes, compute_uv=False) ** 2
    return bool(energies[0] > _ONE_COURSE * (energies.sum() - changes.size))


def _is_no_spike(event: Floats, scales: Floats, lag: int, rate: float) -> bool:
    """Of (channels, samples) in noise SDs, each of which is so many volts."""
    sizes = np.abs(event[:, lag:] - event[:, :-lag]).max(1)
    least = np.quantile(sizes, 1 - _MOST_CHANNELS)
    shares = [np.quantile(one, 1 - _MOST_CHANNELS, method="lower") / one.max() for one in (sizes, sizes * scales)]
    evenness = max(shares) if len(sizes) > 2 else 0  # a cell may well lie midway between two wires
    height = np.abs(event - event[:, :1]).max(1)
    is_step = rate >= _STEP_RATE and np.median(np.abs(np.diff(event)).max(1) / height) > _STEP_SHARE
    is_equal = least > _EQUAL and evenness > _EQUAL_SHARE
    return bool(is_step or is_equal or (least > _ROUGHLY_EQUAL and evenness > _ROUGHLY_EQUAL_SHARE))
