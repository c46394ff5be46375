"""Find stretches that hold no noise: a channel that is stuck, or lost samples that a rig has filled in."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, robust_sd, spread
from si_mci4sc.sorter.traces.bridging import covered
from si_mci4sc.sorter.traces.faults import runs

NO_CHANCE = 1e-12  # that noise gives such a stretch: less than once in a day of 384 channels
_GLANCES = 7  # samples of a plateau that are compared first: quiet, digitised noise often repeats fewer
_COMPARED = 4  # channels, on which a line must be straight
_ROUNDING, _FLOATS = 1.5, 1e-3  # the bend that digitising gives a line: in its steps, and in SDs of the noise's
_INDEPENDENT = 2 / 3  # share of the samples of each of two channels that count as such
_USUALLY = 0.25  # share of the time: traces that are straight so often were made so, and have lost nothing


def flat(traces: Floats, least: Ints) -> Bools | None:
    """Which samples lie in a run of at least so many equal ones on their channel. None if there are none."""
    coarse = traces[:: max(int(least.min()) // _GLANCES, 1)]
    same = coarse[1:] == coarse[:-1]
    for _ in range(min(int(least.min()), _GLANCES) - 2):
        same = same[1:] & same[:-1]
    is_flat = None
    for channel in np.flatnonzero(same.any(0) & (least <= len(traces))):
        found = runs(traces[1:, channel] == traces[:-1, channel])
        for start, stop in found[found[:, 1] - found[:, 0] + 1 >= least[channel]]:
            is_flat = np.zeros(traces.shape, bool) if is_flat is None else is_flat
            is_flat[start : stop + 1, channel] = True
    return is_flat


class Straightness(NamedTuple):
    """What tells filled-in samples from noise. Zeros, the last value and a line are all straight, on every channel."""

    channels: Ints  # those that are compared
    tolerances: Floats  # of their second differences
    least: int  # of those in a row

    @classmethod
    def of(cls, pieces: list[Floats], live: Ints) -> "Straightness | None":
        """From short (samples, channels) pieces of a recording. None if its noise itself is often straight."""
        channels = live[spread(len(live), _COMPARED)]
        some = np.concatenate([piece[:, channels] for piece in pieces]).astype(float)
        if not len(channels) or len(some) < 3:
            return None
        steps, sds = np.abs(np.diff(some, axis=0)), robust_sd(np.diff(some, 2, axis=0), 0, centre=0)
        tolerances = np.maximum(_ROUNDING * np.where(steps > 0, steps, np.inf).min(0), _FLOATS * sds)
        chance = np.sqrt(2 / np.pi) * tolerances / np.maximum(sds, 1e-30)
        if (by_chance := np.sort(chance)[:2].prod() ** _INDEPENDENT) >= 1:
            return None
        found = cls(channels, tolerances, int(np.ceil(np.log(NO_CHANCE) / np.log(by_chance))))
        lost = sum(np.diff(found.gaps(piece)).sum() > _USUALLY * len(piece) for piece in pieces)
        return found if 2 * lost < len(pieces) else None

    def gaps(self, traces: Floats) -> Ints:
        """(n, 2): the filled stretches of (samples, channels) traces. A plateau at the extremes is clipping."""
        is_straight, spans = np.ones(max(len(traces) - 2, 0), bool), np.zeros((0, 2), np.int64)
        for channel, tolerance in zip(self.channels, self.tolerances, strict=True):
            is_straight &= np.abs(np.diff(traces[:, channel], 2)) <= tolerance
            found = runs(is_straight)
            if not len(spans := np.asarray(found[found[:, 1] - found[:, 0] >= self.least] + [0, 2], np.int64)):
                return spans
        some = traces[:, self.channels]
        first, last = some[spans[:, 0]], some[spans[:, 1] - 1]
        is_clipped = ((first == last) & (first != 0) & ((first == some.min(0)) | (first == some.max(0)))).all(1)
        return np.asarray(runs(covered(spans[~is_clipped], len(traces))[:, 0]))
