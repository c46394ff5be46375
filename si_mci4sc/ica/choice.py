"""Which units are subtracted before a second pass, and which of both passes are reported."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from si_mci4sc.core.arrays import Bools
from si_mci4sc.core.trains import Spikes

_REFRACTORY_S = 0.001
_MOST_VIOLATIONS, _LEAST_RATE_HZ = 0.3, 0.1
_LEAST_ACCURACY = 0.5  # below which a unit is more wrong than right
_CLEARLY_BETTER = 0.02
_SAME_UNIT = 0.5  # share of a unit's spikes that another has too
_SAME_SPIKE_S = 0.0005


class Judged(NamedTuple):
    """A unit's verdict and expected accuracy, and the fitted cell behind it or -1."""

    verdict: str
    accuracy: float
    cell: int


def _trains(spikes: Spikes) -> list[np.ndarray]:
    clock = spikes.segments.astype(np.int64) * 2**40 + spikes.samples
    return [np.sort(clock[spikes.labels == unit]) for unit in range(spikes.units)]


def pass_the_rules(spikes: Spikes, rate: float, seconds: float) -> Bools:
    """Randazzo's automatic curation: the ISI violation ratio of Hill et al. (2011), and the firing rate."""
    counts = np.bincount(spikes.labels, minlength=spikes.units)
    violations = np.array([(np.diff(train) < _REFRACTORY_S * rate).sum() for train in _trains(spikes)])
    ratios = violations * seconds / (2 * _REFRACTORY_S * np.maximum(counts, 1.0) ** 2)
    return np.asarray((ratios <= _MOST_VIOLATIONS) & (counts / seconds >= _LEAST_RATE_HZ))


def reported(spikes: Spikes, judged: Sequence[Judged], subtracted: Bools, rate: float) -> Bools:
    """For the units of both passes, of which the first come first and have an entry in `subtracted`.

    A new unit must be more right than wrong, which a ghost of a subtracted spike never is. If its
    cell has units already it must beat them all, and then takes their place. Subtracted units stay.
    """
    first, trains = len(subtracted), _trains(spikes)
    kept = np.arange(len(judged)) < first
    accuracies = np.nan_to_num([unit.accuracy for unit in judged])

    def are_one(new: int, old: int) -> bool:
        if min(judged[new].cell, judged[old].cell) >= 0:
            return judged[new].cell == judged[old].cell
        early, late = (np.searchsorted(trains[old], trains[new] + sign * _SAME_SPIKE_S * rate) for sign in (-1, 1))
        return bool((late > early).mean() > _SAME_UNIT)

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
