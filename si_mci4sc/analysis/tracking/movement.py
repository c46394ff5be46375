"""How far the tissue has moved along each shank, by the units that seem to be known cells."""

import numpy as np

from si_mci4sc.analysis.tracking.odds import log_t
from si_mci4sc.base.arrays import Floats

_LONG_UM = 100.0  # a shorter shank cannot see how far it has moved
_USUAL_UM, FARTHEST_UM, _STEP_UM = 30.0, 400.0, 3.0  # of a move between two days
_CANDIDATES = 8  # for each unit
_WINDOW_UM = 200.0  # the SD of the stretch that moves together
_STIFFNESS = 3.0  # links, whose weight holds each stretch to the move of its whole shank


def best_shift(odds: Floats, apart: Floats, scale: float, length: float) -> float:
    """The move of a shank that gives its units the best links.

    `odds` and `apart` are (known, new): those of a link were depths left out, and how much deeper the new unit lies.
    """
    if length < _LONG_UM or not odds.size:
        return 0.0
    best = np.argsort(-odds, axis=0)[:_CANDIDATES]
    odds, apart = (np.take_along_axis(values, best, 0) for values in (odds, apart))
    reach = min(length / 2, FARTHEST_UM) // _STEP_UM
    shifts = _STEP_UM * np.arange(-reach, reach + 1)
    fits = [np.log1p((odds * np.exp(log_t(apart - shift, np.array(scale**2)))).sum(0)).sum() for shift in shifts]
    return float(shifts[np.argmax(fits + log_t(shifts, np.array(_USUAL_UM**2)))])


def shifts_at(wanted: Floats, depths: Floats, shifts: Floats, weights: Floats) -> Floats:
    """At some depths of a shank, from the shifts that its units show."""
    whole = weights @ shifts / (weights.sum() + 1e-9)
    near = weights * np.exp(-(((wanted[:, None] - depths) / _WINDOW_UM) ** 2) / 2)
    return np.asarray(whole + near @ (shifts - whole) / (near.sum(1) + _STIFFNESS))
