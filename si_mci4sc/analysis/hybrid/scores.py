"""A sorting against spikes of known times."""

from typing import Any

import numpy as np
from spikeinterface.comparison import compare_sorter_to_ground_truth
from spikeinterface.core import BaseSorting, NumpySorting

from si_mci4sc.base.arrays import Floats, Ints

WITHIN_MS = 0.4


def trains_of(sorting: BaseSorting) -> list[Ints]:
    """In the order of the unit ids."""
    return [sorting.get_unit_spike_train(unit).astype(np.int64) for unit in sorting.unit_ids]


def to_nearest(times: Ints, others: Ints) -> Ints:
    """How much later than each time the nearest of some others, which are in order, comes."""
    padded = np.concatenate([[-(2**50)], others, [2**50]])
    after = np.searchsorted(padded, times)
    later, earlier = padded[after] - times, padded[after - 1] - times
    return np.asarray(np.where(later < -earlier, later, earlier))


def in_step(truth: BaseSorting, found: BaseSorting) -> BaseSorting:
    """Move each unit by its constant lag, up to 1 ms: sorters stamp different points of a waveform."""
    reach, cells, moved = truth.sampling_frequency / 1000, trains_of(truth), {}
    for unit, train in zip(found.unit_ids, trains_of(found), strict=True):
        lags = max((lag[np.abs(lag) <= reach] for lag in (to_nearest(train, cell) for cell in cells)), key=len)
        moved[unit] = np.maximum(train + (int(np.median(lags)) if len(lags) else 0), 0)
    return NumpySorting.from_unit_dict(moved, truth.sampling_frequency)


def compare(truth: BaseSorting, found: BaseSorting) -> Any:
    """SpikeInterface's comparison, once the lags are gone."""
    return compare_sorter_to_ground_truth(truth, in_step(truth, found), exhaustive_gt=True, delta_time=WITHIN_MS)


def best_agreements(known: BaseSorting, found: BaseSorting) -> Floats:
    """For each known unit, hits / (hits + misses + false spikes) of the found one that is most like it."""
    if not len((found := found.remove_empty_units()).unit_ids):
        return np.zeros(len(known.unit_ids))
    return np.asarray(compare(known, found).agreement_scores.max(axis=1).fillna(0), float)
