"""Keep bursts of noise out of what is learned: their peaks can be grouped like any others.

Cells may fire only in loud moments too, as in a population burst. But noise peaks as often one way as the other, and
a cell's spikes have no mirror image.
"""

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Bools, Floats, sweeps_at
from si_mci4sc.learning.estimation import RAISED, Estimator, Group

_TESTED, _CHANNELS = 48, 4  # events of a group, and its strongest channels
_CALMEST = 0.25  # the share of a group's events that suffices to vouch for it
_TOO_LOUD = 2.0  # times the variance around a template's calmest spikes
_CLEAR = 6.0  # SDs of a raised noise, below which its own peaks are commoner than a cell's spikes
_STANDS_OUT = 8.0  # SDs of what the mean leaves of an event: the peaks of a rough artefact reach less,
_ANY_SIZE = 0.2  # and their sizes vary by more than this share
_EARLIER, _BRIEF = 200, 10.0  # samples before which such an artefact has not begun, and how much calmer it is there
_SEARCHED = 12  # chunks, for mirror images
_HALF = 12  # samples either side of its peak, which hold most of a spike
_LEAST_SIZE, _LEAST_COSINE = 0.75, 0.8  # of a mirror image, against the group's mean
_MIRRORED = 0.3  # images for each event, from which a group is noise


def is_clutter(estimator: Estimator, group: Group) -> bool:
    """Whether a group is the peaks of some noise, or of rough artefacts no two of which are alike."""
    noise = np.quantile(group.events.noise, _CALMEST)
    if noise > RAISED and group.norm**2 < _CLEAR**2 * noise:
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


def has_mirror_image(estimator: Estimator, group: Group) -> bool:
    """Whether events like a group's, but of the other sign, are about as common."""
    channels = group.channels[:_CHANNELS]
    peak, chunks = estimator.cutter.window.before, np.unique(group.events.at_most(_SEARCHED).chunk)
    shape = group.shape[:_CHANNELS, max(peak - _HALF, 0) : peak + _HALF + 1]
    images = sum(count_mirror_images(estimator.sample.traces[chunk, channels], shape) for chunk in chunks)
    return bool(images > _MIRRORED * np.isin(group.events.chunk, chunks).sum())


def _filter_variances(waveforms: Floats, mean: Floats) -> Floats:
    """Of the matched filter of a unit waveform, over all its lags on each of (n, c, samples) waveforms."""
    return np.asarray((fft.irfft((fft.rfft(waveforms) * fft.rfft(mean).conj()).sum(1)) ** 2).mean(1))


def count_mirror_images(traces: Floats, shape: Floats) -> int:
    """How many events of (c, samples) traces are like a short waveform turned over. Its side lobes are no events."""
    size, length, peak = np.linalg.norm(shape), shape.shape[1], np.abs(shape[0]).argmax()
    heights = traces[0] / -shape[0, peak]
    times = np.flatnonzero(heights[length:-length] > _LEAST_SIZE / 2) + length
    around = sweeps_at(heights[None], np.zeros(1, np.int64), times - length, 2 * length + 1)[:, 0]
    times = times[heights[times] >= np.abs(around).max(1)]
    sweeps = sweeps_at(traces, np.arange(len(shape)), times - peak, length)
    scores, energies = -np.tensordot(sweeps, shape) / size, (sweeps**2).sum((1, 2)) - shape.size  # less the noise's
    return int(((scores > _LEAST_SIZE * size) & (scores**2 > _LEAST_COSINE**2 * energies)).sum())


def calm_enough(noise: Floats) -> Bools:
    """Which of a template's spikes to learn from, given the variance of the noise around each."""
    return np.asarray(noise <= max(RAISED, _TOO_LOUD * float(np.quantile(noise, _CALMEST))))
