"""Cancel sampling jitter by sinc interpolation."""

import numpy as np

from si_mci4sc.base.arrays import Floats

_HALF = 9  # samples either side of a point that it is interpolated from
_REACH = 3  # samples by which an event may move
MARGIN = _HALF + _REACH
_OFFSETS = np.arange(-MARGIN, MARGIN + 1)
_FINE = np.linspace(-_REACH, _REACH, 100 * _REACH + 1)


def _weights(delays: Floats) -> Floats:
    """(delays, offsets): a sinc under a Kaiser window, flat to 0.1 % up to 0.37 of the sampling rate."""
    x = _OFFSETS - delays[:, None]
    taper = np.i0(7 * np.sqrt(np.maximum(1 - (x / (_HALF + 0.5)) ** 2, 0))) / np.i0(7)
    return np.asarray(np.sinc(x) * taper, np.float32)


_FINE_WEIGHTS = _weights(_FINE)


def _placed(rows: Floats, length: int) -> Floats:
    """(n, weights + length - 1, length): each row of weights as the matrix that correlates with it."""
    padded = np.pad(rows, ((0, 0), (length - 1, length - 1)))
    return np.lib.stride_tricks.sliding_window_view(padded, length, axis=1)[:, :, ::-1]


def slope(waveform: Floats) -> Floats:
    """The derivative, per sample, of a waveform that has MARGIN extra samples at each end, without them."""
    weights = np.diff(_weights(np.array([-0.01, 0.01])), axis=0) / 0.02
    return np.asarray(waveform @ _placed(weights, waveform.shape[-1] - 2 * MARGIN)[0])


def delays_from(mean: Floats, sweeps: Floats, whitener: Floats) -> Floats:
    """By how many samples, to a fiftieth, each sweep comes later than a mean that has no margins."""
    matched = (whitener.T @ (whitener @ mean.ravel())).reshape(mean.shape)
    lagged = _placed(matched.astype(np.float32), len(_OFFSETS)).reshape(-1, len(_OFFSETS))
    return np.asarray(_FINE[(sweeps.reshape(len(sweeps), -1) @ lagged @ _FINE_WEIGHTS.T).argmax(1)])


def cancel_jitter(sweeps: Floats, whitener: Floats) -> tuple[Floats, Floats]:
    """Move each sweep onto the mean of them all, as the noise weighs their difference.

    Parameters
    ----------
    sweeps : (n, channels, samples + 2 MARGIN)
    whitener : (freedom, channels * samples)

    Returns
    -------
    events : (n, channels, samples)
    delays : (n,)
        By how many samples each was late.
    """
    events = sweeps[:, :, MARGIN:-MARGIN]
    for _ in range(2):
        delays = delays_from(events.mean(0), sweeps, whitener)
        events = sweeps @ np.ascontiguousarray(_placed(_weights(delays), events.shape[2]))
    return events, delays
