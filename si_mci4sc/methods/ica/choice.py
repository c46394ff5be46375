"""Which units of the two passes of a recovery are reported."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools
from si_mci4sc.base.trains import Spikes, count_between, on_one_clock

_LEAST_ACCURACY = 0.5  # below which a unit is more wrong than right
_CLEARLY_BETTER = 0.02
_SAME_UNIT = 0.5  # share of a unit's spikes that another has too
_SAME_SPIKE_S = 0.0005


class Judged(NamedTuple):
    """A unit's verdict and expected accuracy, and the fitted cell behind it or -1."""

    verdict: str
    accuracy: float
    cell: int


def reported(spikes: Spikes, judged: Sequence[Judged], subtracted: Bools, rate: float) -> Bools:
    """For the units of both passes, of which the first come first and have an entry in `subtracted`.

    A new unit must be more right than wrong, which what is left of a subtracted spike never is. If its
    cell has units already it must beat them all, and then takes their place. Subtracted units stay.
    """
    first, clock = len(subtracted), on_one_clock(spikes.segments, spikes.samples)
    trains = [np.sort(clock[spikes.labels == unit]) for unit in range(spikes.units)]
    kept = np.arange(len(judged)) < first
    accuracies = np.nan_to_num([unit.accuracy for unit in judged])

    def are_one(new: int, old: int) -> bool:
        if min(judged[new].cell, judged[old].cell) >= 0:
            return judged[new].cell == judged[old].cell
        shared = count_between(trains[old], trains[new] - _SAME_SPIKE_S * rate, trains[new] + _SAME_SPIKE_S * rate)
        return bool((shared > 0).mean() > _SAME_UNIT)

    for new in first + np.argsort(-accuracies[first:], kind="stable"):
        if judged[new].verdict == "noise" or accuracies[new] < _LEAST_ACCURACY:
            continue
        rivals = [old for old in np.flatnonzero(kept).tolist() if are_one(int(new), old)]
        if all(
            old < first and not subtracted[old] and accuracies[new] > accuracies[old] + _CLEARLY_BETTER
            for old in rivals
        ):
            kept[rivals], kept[new] = False, True
    return kept
