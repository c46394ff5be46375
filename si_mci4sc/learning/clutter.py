"""Keep bursts of noise out of what is learned: their peaks can be grouped like any others.

Cells may fire only in loud moments too, as in a population burst. But noise peaks as often one way as the other, and
a cell's spikes have no mirror image.
"""

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Bools, Floats, sweeps_at
from si_mci4sc.learning.estimation import Estimator, Group
from si_mci4sc.learning.timeline import RAISED

_TESTED, _CHANNELS = 48, 4  # events of a group, and its strongest channels
_CALMEST = 0.25  # the share of a group's events that suffices to vouch for it
_TOO_LOUD = 2.0  # times the variance around a template's calmest spikes
_SLIGHTLY_RAISED = 1.5  # times the usual variance, around three quarters of its events
_CLEAR = 6.0  # SDs of a raised noise, below which its own peaks are commoner than a cell's spikes
_LEAST_IN_NOISE = 40  # spikes that the template of such a group must match, or it matches chance
_FAINT_CELLS = 16.0  # the most variance that a crowd of them gives: more may be large cells that are yet to be learned
_STANDS_OUT = 8.0  # SDs of what the mean leaves of an event: the peaks of a rough artefact reach less,
_ANY_SIZE = 0.2  # and their sizes vary by more than this share
_EARLIER, _BRIEF = 200, 10.0  # samples before which such an artefact has not begun, and how much calmer it is there
_SEARCHED = 12  # chunks, for mirror images
_HALF = 12  # samples either side of its peak, which hold most of a spike
_LEAST_HEIGHT = 0.4  # of the group's peak, for a mirror image
# On its own events' size and cosine, which chance has favoured; and a cosine that always does.
_LEEWAY, _ALIKE = 0.85, 0.8
_MIRRORED = 0.45  # images for each event, from which a group is noise


def is_clutter(estimator: Estimator, group: Group) -> bool:
    """Whether a group is the peaks of some noise, or of rough artefacts no two of which are alike."""
    noise = float(np.quantile(group.events.noise, _CALMEST))
    if noise > _SLIGHTLY_RAISED and group.norm**2 < _CLEAR**2 * min(noise, _FAINT_CELLS):
        return True
    if len(group.events) < _LEAST_IN_NOISE and (group.events.spikes >= 0).any() and not stands_out(group):
        return True
    events, channels = group.events.at_most(_TESTED), group.channels[:_CHANNELS]
    mean = group.shape[:_CHANNELS] / np.linalg.norm(group.shape[:_CHANNELS])
    waveforms = estimator.cutter.waveforms(events, channels)
    sizes = np.tensordot(waveforms, mean)
    within = _filter_variances(waveforms - sizes[:, None, None] * mean, mean)
    if np.quantile(within, _CALMEST) < RAISED:
        return False
    before = _filter_variances(estimator.cutter.waveforms(events.shifted(-_EARLIER), channels), mean)
    is_rough = np.median(sizes**2 / within) < _STANDS_OUT**2 and sizes.std() > _ANY_SIZE * sizes.mean()
    return bool(is_rough and np.median(within) > _BRIEF * np.median(before)) or has_mirror_image(estimator, group)


def stands_out(group: Group) -> bool:
    """False if a group lies in a raised noise, and is hardly larger than its peaks."""
    return bool(not group.events.are_in_noise or group.norm**2 > _CLEAR**2 * np.median(group.events.noise))


def has_mirror_image(estimator: Estimator, group: Group) -> bool:
    """Whether events of the other sign are about as common, and as like the group's mean as its own events are."""
    channels, peak = group.channels[:_CHANNELS], estimator.cutter.window.before
    span = slice(max(peak - _HALF, 0), peak + _HALF + 1)
    shape, own = group.shape[:_CHANNELS, span], estimator.cutter.waveforms(group.events.at_most(_TESTED), channels)
    least_size, least_cosine = np.quantile(_likeness(own[:, :, span], shape), _CALMEST, axis=1)
    chunks = np.unique(group.events.at_most(_SEARCHED).chunk)

    def count(sign: int) -> int:
        traces = estimator.sample.traces
        sweeps = np.concatenate([_peaks_like(traces[chunk, channels], sign * shape) for chunk in chunks])
        sizes, cosines = _likeness(sweeps, sign * shape)
        return int(((sizes > _LEEWAY * least_size) & (cosines > min(_LEEWAY * least_cosine, _ALIKE))).sum())

    in_chunks = group.events[np.isin(group.events.chunk, chunks)]
    upright = count(1) + (in_chunks.spikes[:, 0] >= 0).sum()  # with those that are subtracted
    return bool(count(-1) > _MIRRORED * max(upright, len(in_chunks) / 2))


def _likeness(sweeps: Floats, shape: Floats) -> Floats:
    """(2, n): the size of each of (n, c, samples) sweeps along a shape, and its cosine with it."""
    sizes = np.tensordot(sweeps, shape) / np.linalg.norm(shape)
    return np.array([sizes, sizes / np.sqrt((sweeps**2).sum((1, 2)) + 1)])


def _peaks_like(traces: Floats, shape: Floats) -> Floats:
    """Sweeps around the events of (c, samples) traces that peak as a short shape does. Side lobes are no events."""
    length, peak = shape.shape[1], np.abs(shape[0]).argmax()
    heights = traces[0] / shape[0, peak]
    times = np.flatnonzero(heights[length:-length] > _LEAST_HEIGHT) + length
    around = sweeps_at(heights[None], np.zeros(1, np.int64), times - _HALF, 2 * _HALF + 1)[:, 0]
    times = times[heights[times] >= np.abs(around).max(1)]
    return sweeps_at(traces, np.arange(len(shape)), times - peak, length)


def _filter_variances(waveforms: Floats, mean: Floats) -> Floats:
    """Of the matched filter of a unit waveform, over all its lags on each of (n, c, samples) waveforms."""
    return np.asarray((fft.irfft((fft.rfft(waveforms) * fft.rfft(mean).conj()).sum(1)) ** 2).mean(1))


def calm_enough(noise: Floats) -> Bools:
    """Which of a template's spikes to learn from, given the variance of the noise around each."""
    return np.asarray(noise <= max(RAISED, _TOO_LOUD * float(np.quantile(noise, _CALMEST))))
