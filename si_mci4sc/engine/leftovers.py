"""What the templates leave of a chunk: clear events to tell the user of, and ill-fitting ones to learn from."""

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, sweeps_at
from si_mci4sc.learning.detection import BUMP, find_peaks, overshadowed
from si_mci4sc.learning.rare import GIST_CHANNELS, GIST_SAMPLES, KEPT_CHANNELS, KEPT_SAMPLES
from si_mci4sc.traces.chunks import CHUNK, MARGIN
from si_mci4sc.traces.source import Source

CLEAR = 6.5  # noise SDs, over up to four channels: noise alone gives a tetrode a few such events in an hour
ONE_EVENT = 24  # samples either side of a peak
_LEAST_HEIGHT = 5.0  # of a peak that may be a rare cell's
_MISFIT_CHANNELS, _MISFIT_SAMPLES = 4, 40  # on which the residual's energy is measured
_BESIDE = np.array([-3, -2, -1, 1, 2, 3]) * 64  # samples from there, at which it is measured for comparison
_MISFIT_SD, _PEAK_SD = 4.5, 1.5  # by which it must exceed that around a spike, and around a peak that is none
_OWN_MISFIT = 0.15  # of its size: what its own template may leave of a spike
_LEAST_SET_ASIDE = 32  # a chunk sets aside at most so many events, or one for each channel
_LARGEST = 6e4  # noise SDs, which half precision holds
_PEAK_SEARCH = 10  # samples


def unexplained_peaks(source: Source, traces: Floats, spikes: Floats, reach: int) -> Floats:
    """(peaks, 3): the time, channel and height of what is left beside (n, 3) subtracted spikes of such norms."""
    peaks = find_peaks(source, traces, BUMP, _LEAST_HEIGHT)
    is_own = (peaks[:, 0] >= MARGIN) & (peaks[:, 0] < CHUNK - MARGIN)
    return peaks[is_own & ~overshadowed(peaks, spikes, source.distances, reach)]


def misfits(source: Source, residual: Floats, spikes: Floats, peaks: Floats, is_wanted: Bools) -> Ints:
    """The rows of (n, 3) spikes and then peaks that leave more than the noise of their moment, one for each event.

    Some spikes are wanted however well they fit.
    """
    points, is_spike = np.vstack([spikes, peaks]), np.arange(len(spikes) + len(peaks)) < len(spikes)
    channels = source.nearest(_MISFIT_CHANNELS)[points[:, 1].astype(np.int64)]
    firsts = np.clip(points[:, 0].astype(np.int64), MARGIN, CHUNK - MARGIN) - _MISFIT_SAMPLES // 2

    def energy(lag: int) -> Floats:
        sweeps = sweeps_at(residual, channels, firsts + lag, _MISFIT_SAMPLES)
        return np.asarray(np.einsum("ncs,ncs->n", sweeps, sweeps))

    excess = energy(0) - is_spike * (_OWN_MISFIT * points[:, 2]) ** 2
    ratio = 1 + np.where(is_spike, _MISFIT_SD, _PEAK_SD) * np.sqrt(2 / (_MISFIT_SAMPLES * channels.shape[1]))
    is_misfit = excess > ratio * np.median([energy(lag) for lag in _BESIDE], axis=0)
    is_misfit[: len(spikes)] |= is_wanted
    rows = np.flatnonzero(is_misfit & (points[:, 0] >= MARGIN) & (points[:, 0] < CHUNK - MARGIN))
    most = max(source.channels, _LEAST_SET_ASIDE)
    rows = rows[np.argsort(-points[rows, 2], kind="stable")][: 4 * most]
    rows = rows[~np.tril(are_one_event(source, points[rows], points[rows]), -1).any(1)]
    return np.sort(rows[:most])


def are_one_event(source: Source, points: Floats, others: Floats) -> np.ndarray:
    """(points, others): whether they are at one time, and the other lies on the inner channels that are kept."""
    inner = source.nearest(KEPT_CHANNELS // 2)[points[:, 1].astype(np.int64)]
    is_near = np.zeros((len(points), source.channels), bool)
    np.put_along_axis(is_near, inner, True, 1)
    return np.asarray(is_near[:, others[:, 1].astype(np.int64)] & (np.abs(points[:, :1] - others[:, 0]) <= ONE_EVENT))


def cut_strays(source: Source, traces: Floats, points: Floats) -> tuple[Floats, Floats, Floats]:
    """Some points, each moved to its largest sample, with their waveforms and their gists."""
    channels = source.nearest(_MISFIT_CHANNELS)[points[:, 1].astype(np.int64)]
    firsts = points[:, 0].astype(np.int64) - _PEAK_SEARCH
    near = np.abs(sweeps_at(traces, channels, firsts, 2 * _PEAK_SEARCH))
    place, lag = np.divmod(near.reshape(len(points), near.shape[1] * near.shape[2]).argmax(1), near.shape[2])
    times, largest = firsts + lag, channels[np.arange(len(points)), place]
    waveforms = sweeps_at(traces, source.nearest(KEPT_CHANNELS)[largest], times - KEPT_SAMPLES // 2, KEPT_SAMPLES)
    waveforms = np.clip(waveforms, -_LARGEST, _LARGEST).astype(np.float16)
    gists = waveforms[:, :GIST_CHANNELS, (KEPT_SAMPLES - GIST_SAMPLES) // 2 :][:, :, :GIST_SAMPLES]
    return np.column_stack([times, largest, points[:, 2]]), waveforms, gists
