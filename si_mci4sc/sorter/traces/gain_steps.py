"""Find where a recording's gain steps, as between files that were saved at different scales and then joined.

A step scales the noise and the spikes alike. A noise that rises leaves the spikes as they were, and is no step.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import ndimage

from si_mci4sc.base.arrays import Floats, Ints, robust_sd, spread

GAIN_STEP = np.dtype([("segment_index", "<i8"), ("start", "<i8"), ("stop", "<i8"), ("factor", "<f8")])
_CHANNELS = 16  # that are looked at
_LEAST_LOG, _STEADY = np.log(1.3), 0.15  # of a step; and the share of that by which the noise may vary on either side
_LEAST_PIECES = 3  # on either side
_COMPARED, _LARGEST = 100, 0.1  # pieces on either side in which spikes are compared, and the share of those that count
_ALIKE = 0.3  # of the noise's log step, by which that of the spikes may differ
_SMOOTHED, _CLEAR_SD = 9, 5.5  # samples over which a slope is taken, and noise SDs from which it is a spike's

Read = Callable[[int, int], Floats]  # from a start and a stop, with the segments end to end, to (samples, channels)


def find_gain_steps(read: Read, starts: Ints, length: int, origins: Ints) -> np.ndarray:
    """Return the stretches whose gain is another than at first, judged by pieces of some `length` at some `starts`."""

    def changes(start: int, stop: int) -> Floats:
        traces = read(start, stop)
        return np.nan_to_num(
            np.diff(traces[:, spread(traces.shape[1], _CHANNELS)].astype(float), axis=0), posinf=0, neginf=0
        )

    starts = np.unique(starts)
    sds = np.array([robust_sd(changes(start, start + length), 0, centre=0) for start in starts])
    is_live = np.median(sds, 0) > 0
    is_heard = (sds[:, is_live] > 0).all(1) & is_live.any()
    starts, levels = starts[is_heard], np.log(sds[is_heard][:, is_live])
    if not (cuts := _cuts(np.median(levels - np.median(levels, 0), 1)) if len(starts) else []):
        return np.zeros(0, GAIN_STEP)

    ends, steps = [0, *cuts, len(starts)], []
    for first, cut, last in zip(ends, cuts, ends[2:], strict=False):
        before, after = np.median(levels[first:cut], 0), np.median(levels[cut:last], 0)
        step, spans = float(np.median(after - before)), (starts[[first, cut - 1]], starts[[cut, last - 1]])
        (early, early_snr), (late, late_snr) = (
            _peaks([changes(at, at + length)[:, is_live] for at in np.linspace(span[0], span[1], _COMPARED, dtype=int)])
            for span in spans
        )
        is_telling = np.minimum(early_snr, late_snr) > _CLEAR_SD  # the peaks of a noise would step with it
        if is_telling.any() and abs(np.mean((late - early)[is_telling]) / step - 1) < _ALIKE:
            at = _sample_of(
                lambda *span: changes(*span)[:, is_live], starts[cut - 1], starts[cut] + length, length, before, after
            )
            steps.append((at, step))
    return _table([at for at, _ in steps], np.exp(np.cumsum([step for _, step in steps])), origins)


def _cuts(levels: Floats) -> list[int]:
    """Return the places at which some log levels step from one steady value to another."""
    cuts, first = list[int](), 0
    for cut in range(_LEAST_PIECES, len(levels) - _LEAST_PIECES + 1):
        before, after = levels[cut - _LEAST_PIECES : cut], levels[cut : cut + _LEAST_PIECES]
        step = abs(np.median(after) - np.median(before))
        if cut - first >= _LEAST_PIECES and step > _LEAST_LOG and max(before.std(), after.std()) < _STEADY * step:
            cuts.append(first := cut)
    return cuts


def _peaks(pieces: list[Floats]) -> tuple[Floats, Floats]:
    """Return the log size of each channel's largest spikes, and their size over the noise around them."""
    slopes = [ndimage.convolve1d(piece, np.hanning(_SMOOTHED), 0) for piece in pieces]
    sizes, sds = np.maximum([[np.abs(one).max(0), robust_sd(one, 0, centre=0)] for one in slopes], 1e-30).swapaxes(0, 1)
    return np.quantile(np.log(sizes), 1 - _LARGEST, axis=0), np.quantile(sizes / sds, 1 - _LARGEST, axis=0)


def _sample_of(changes: Read, start: int, stop: int, length: int, before: Floats, after: Floats) -> int:
    """Find by halving the first sample whose noise has the log SDs `after`."""

    def odds(first: int, last: int) -> Floats:
        """Return the log odds of the later gain for each change, under a heavy-tailed noise."""
        squares = changes(first, last) ** 2
        fits = [-level - 2.5 * np.log1p(squares * np.exp(-2 * level) / 4) for level in (before, after)]
        return np.asarray((fits[1] - fits[0]).sum(1))

    while stop - start > 4 * length:
        middle = (start + stop - length) // 2
        start, stop = (start, middle + length) if odds(middle, middle + length).sum() > 0 else (middle, stop)
    return int(start + 2 + np.cumsum(odds(start, stop)).argmin())


def _table(samples: list[int], factors: Floats, origins: Ints) -> np.ndarray:
    spans = zip(pairwise([*samples, origins[-1]]), factors, strict=True)
    rows = [
        (segment, max(start, first) - first, min(stop, last) - first, factor)
        for (start, stop), factor in spans
        for segment, (first, last) in enumerate(pairwise(origins))
        if start < last and stop > first
    ]
    return np.array(rows, GAIN_STEP)
