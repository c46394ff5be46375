"""Contact positions as the methods take them: in µm, and with the depth as y."""

import numpy as np
from scipy.spatial import KDTree

from si_mci4sc.base.arrays import Bools, Floats

UM_IN = {"um": 1.0, "mm": 1e3, "m": 1e6}
APART_UM = 1e4  # along x, between groups that each have their own axes
MOST_TOGETHER = 16  # wires that can share one position, and so all be neighbours
_PITCHES_UM = 5.0, 500.0  # between nearest contacts, on any probe that is built
_THINNEST_UM = 15.0  # a shank


def pitch(positions: Floats) -> float:
    """The usual distance from a place to the nearest other, or 0 if there is but one."""
    places = np.unique(positions, axis=0)
    return float(np.median(KDTree(places).query(places, 2)[0][:, 1])) if len(places) > 1 else 0.0


def true_unit(positions: Floats) -> str:
    """Of positions that are said to be in µm, and may be too close for that."""
    apart = pitch(positions)
    return next((unit for unit, um in UM_IN.items() if _PITCHES_UM[0] <= apart * um <= _PITCHES_UM[1]), "um")


def upright(positions: Floats) -> Floats:
    """Three coordinates, with y the axis along which the contacts have most rows. A flat probe keeps two."""
    if positions.shape[1] < 3:
        return positions
    x, y, z = (len(np.unique(column.round(3))) for column in positions.T)
    if z == 1:
        return positions[:, :2]
    if y == 1:
        return positions[:, [0, 2]]
    if x == 1:
        return positions[:, [1, 2] if z >= y else [2, 1]]
    return positions[:, [0, 2, 1]] if z > y else positions


def standard(positions: Floats) -> Floats:
    """In µm, and upright."""
    return upright(positions * UM_IN[true_unit(positions)])


def with_sides(positions: Floats, is_back: Bools) -> Floats:
    """With a z that parts the two sides of a flat probe. The shank shields them, so they count as a pitch apart."""
    if positions.shape[1] > 2 or is_back.all() or not is_back.any():
        return positions
    return np.column_stack([positions, is_back * max(pitch(positions[is_back]), _THINNEST_UM)])
