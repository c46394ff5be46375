"""The onset, the first valley, the first peak and the end of a response (section 3.2.3.1)."""

import numpy as np
from scipy import ndimage

from si_mci4sc.base.arrays import Floats

NAMES = "onset", "valley", "peak", "end"
_EDGE = 0.1  # share of a wave's height at which it begins or has ended


def refined(values: Floats, index: int) -> float:
    """Where the parabola through an extreme sample and its neighbours turns."""
    if not 0 < index < len(values) - 1:
        return float(index)
    left, middle, right = values[index - 1 : index + 2]
    bend = left - 2 * middle + right
    return float(index + np.clip((left - right) / (2 * bend), -0.5, 0.5)) if bend else float(index)


def valley_of(waveform: Floats, window: slice) -> float:
    """The lowest point within a window, in samples."""
    return refined(waveform, window.start + int(waveform[window].argmin()))


def width_of(waveform: Floats, valley: float) -> int:
    """Of a valley at half its depth, in samples."""
    at = round(valley)
    outside = np.concatenate([[-1], np.flatnonzero(waveform > waveform[at] / 2), [len(waveform)]])
    return max(int(outside[outside > at].min() - outside[outside < at].max()), 2)


def landmarks(waveform: Floats, stimulus: int, valley: float, peak_reach: int) -> Floats:
    """The four, in samples, around a given valley. A peak is the highest point within `peak_reach` either side."""
    at = int(np.clip(round(valley), stimulus, len(waveform) - 1))
    fall = waveform[stimulus : at + 1]
    top = max(fall.max(), 0) if fall.max() < -_EDGE * fall[-1] else fall.max()
    above = np.flatnonzero(fall >= top - _EDGE * (top - fall[-1]))
    rest = waveform[at:]
    peak = int((rest == ndimage.maximum_filter1d(rest, 2 * peak_reach + 1, mode="nearest")).argmax())
    back = np.flatnonzero(rest[peak:] <= _EDGE * rest[peak] if rest[peak] > 0 else rest[peak:] >= _EDGE * rest[0])
    end = at + peak + back[0] if len(back) else len(waveform) - 1
    return np.array(
        [min(stimulus + above.max(initial=0), valley), valley, max(at + peak, valley), max(end, valley)], float
    )
