"""The spikes that a unit may lack because its cell has moved out of view, or on to another unit."""

import numpy as np

from si_mci4sc.base.trains import on_one_clock

_STRAYS = 0.02  # of a unit's spikes at either end of the shifts, which may be another cell's
_FOLLOWED_UM = 8.0  # beyond those, up to which its template would still have matched


def unseen_share(estimates: np.ndarray, spikes: np.ndarray) -> float:
    """Return the share of the time in which a shank lay well away from wherever a unit's spikes were found.

    `estimates` are that shank's ESTIMATE table. A cell that is only ever silent while the tissue lies elsewhere cannot
    be told from one that is lost there.
    """
    if not len(estimates):
        return 0.0
    times, known = (on_one_clock(one["segment_index"], one["sample_index"]) for one in (spikes, estimates))
    nearest = np.searchsorted((known[1:] + known[:-1]) / 2, times)
    low, high = np.quantile(estimates["shift_um"][nearest], [_STRAYS, 1 - _STRAYS])
    return float(((estimates["shift_um"] < low - _FOLLOWED_UM) | (estimates["shift_um"] > high + _FOLLOWED_UM)).mean())
