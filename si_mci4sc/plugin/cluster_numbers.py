"""The number of each unit in its electrode's files of clusters.

A lab's notes name a cell by that number. So a unit keeps it for as long as it keeps its id, and no other unit gets it.
"""

import numpy as np

from si_mci4sc.base.arrays import Ints
from si_mci4sc.plugin.inputs.recordings import main_channels
from si_mci4sc.sorter.cutouts.electrodes import Cutouts
from si_mci4sc.sorter.cutouts.findings import expected_accuracies
from si_mci4sc.sorter.engine.results import Results

_GIVEN = np.dtype([("unit", "<i8"), ("electrode", "<i8"), ("number", "<i8")])
_GONE = -1  # stands for the id of a unit that a model no longer has


def unit_electrodes(source: Cutouts, results: Results) -> Ints:
    """Return the index of each unit's electrode."""
    return np.asarray(np.searchsorted(source.first_channels, main_channels(results), "right") - 1)


def given_numbers(source: Cutouts, results: Results) -> np.ndarray:
    """List all numbers that have been given, as `Results.cluster_numbers` does, with those of the newest units.

    A first sorting counts from 1, with the good units first, and then the more accurate. A later unit skips a number
    for each id that was made since the list, since a unit that has come and gone may have had it.
    """
    ids, electrodes = results.unit_ids.tolist(), unit_electrodes(source, results).tolist()
    if results.cluster_numbers is None:
        order = np.lexsort((-np.nan_to_num(expected_accuracies(results)[0]), np.asarray(results.quality) != "good"))
        given, steps = np.zeros(0, _GIVEN), [1] * len(ids)
    else:
        order, given = np.argsort(ids), results.cluster_numbers
        steps = (results.unit_ids - given["unit"].max(initial=_GONE)).tolist()
    listed = np.zeros(len(source.electrodes), np.int64)
    np.maximum.at(listed, given["electrode"], given["number"])
    known, added, highest = set(given[["unit", "electrode"]].tolist()), [], listed.copy()
    for unit, electrode, step in ((ids[one], electrodes[one], steps[one]) for one in order):
        if (unit, electrode) not in known:
            highest[electrode] = max(listed[electrode] + step, highest[electrode] + 1)
            added.append((unit, electrode, highest[electrode]))
    return np.append(given, np.array(added, _GIVEN))


def cluster_numbers(source: Cutouts, results: Results) -> Ints:
    """Return each unit's number on its electrode."""
    numbers = {(unit, electrode): number for unit, electrode, number in given_numbers(source, results).tolist()}
    keys = zip(results.unit_ids.tolist(), unit_electrodes(source, results).tolist(), strict=True)
    return np.array([numbers[key] for key in keys], np.int64)


def inherited_numbers(source: Cutouts, earlier: Results) -> np.ndarray:
    """List the numbers for a sorting by an earlier one's model. The ids of units that are gone may be used again."""
    given = given_numbers(source, earlier)
    given["unit"][~np.isin(given["unit"], earlier.unit_ids)] = _GONE
    return given
