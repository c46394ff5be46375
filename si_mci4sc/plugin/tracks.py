"""`track_units`, and what it returns."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from spikeinterface.core import SortingAnalyzer

from si_mci4sc.base.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd

    from si_mci4sc.analysis.tracking.days import Day
    from si_mci4sc.plugin.inputs.days import Sorted

_DOUBTFUL = 0.1, 0.9  # probabilities of a link, between which it is worth a look


@dataclass(frozen=True)
class Tracks:
    """Which units of several recordings are the same cell.

    Attributes
    ----------
    table : DataFrame
        A row for each unit: `recording` (its index), `unit_id`, `cell_id` and `probability`. That is of being the
        cell of the earlier units with this id. For a cell's first unit, it is of being no earlier cell.
    doubtful : DataFrame
        The links with a probability from 0.1 to 0.9, in the same columns, and whether each is `linked`.
    false_link_share : float
        The expected share of the links that are wrong, or 0 if there are none.
    movement_um : (recordings, channels)
        How far the cells at each channel lie along y from where they did in the first recording.
    """

    table: "pd.DataFrame"
    doubtful: "pd.DataFrame"
    false_link_share: float
    movement_um: Floats
    _days: "list[Day]" = field(repr=False)
    _sorted: "list[Sorted]" = field(default_factory=list, repr=False)


def track_units(recordings: Iterable[str | os.PathLike[str] | SortingAnalyzer]) -> Tracks:
    """Follow cells through the sortings of one implant.

    Parameters
    ----------
    recordings
        In time order: folders of our sorters or of `si-mci4sc sort`, or any sorter's analyzers or their folders.

    Returns
    -------
    Tracks
        Adding a later recording changes none of the earlier rows.
    """
    import pandas as pd

    from si_mci4sc.analysis.tracking.cells import Tracker
    from si_mci4sc.plugin.inputs.days import read_day

    given = [recordings] if isinstance(recordings, str | os.PathLike | SortingAnalyzer) else list(recordings)
    if len(given) < 2:
        raise ValueError(f"Tracking needs two recordings or more, and got {len(given)}. Give a list of them.")
    read = [read_day(one) for one in given]
    days, unit_ids = _without_made_up_probes([one.day for one in read]), [one.unit_ids for one in read]
    for index, day in enumerate(days):
        _check_same_probe(days[0].positions, day.positions, index)
    tracker = Tracker(days[0].positions)
    cells, probabilities, runners_up, chances, shifts = zip(*map(tracker.add, days), strict=True)

    is_alike = len({ids.dtype.kind in "iu" for ids in unit_ids if len(ids)}) == 1
    table = pd.DataFrame(
        {
            "recording": np.repeat(np.arange(len(days)), list(map(len, days))),
            "unit_id": pd.Series(
                [unit for ids in unit_ids for unit in ids.tolist()], dtype=None if is_alike else object
            ),
            "cell_id": np.concatenate(cells),
            "probability": np.concatenate(probabilities),
        }
    )
    made = table[table.cell_id.duplicated()].assign(linked=True)
    others = table.assign(cell_id=np.concatenate(runners_up), probability=np.concatenate(chances), linked=False)
    links = pd.concat([made, others]).sort_index(kind="stable")
    doubtful = links[links.probability.between(*_DOUBTFUL)].reset_index(drop=True)
    wrong = float((1 - made.probability).sum() / max(len(made), 1))
    return Tracks(table, doubtful, wrong, np.array(shifts), days, read)


def _without_made_up_probes(days: "list[Day]") -> "list[Day]":
    """An analyzer must have a probe. If any day was sorted without one, the others' positions are not real."""
    bare = next(
        (day.positions for day in days if len(np.unique(day.positions, axis=0)) < max(len(day.positions), 2)), None
    )
    return [day if bare is None or len(bare) != len(day.positions) else replace(day, positions=bare) for day in days]


def _check_same_probe(first: Floats, other: Floats, index: int) -> None:
    if len(first) != len(other):
        fault = f"has {len(other)} channels, and the first {len(first)}"
    elif np.abs(first[:, :2] - other[:, :2]).max() > 1:
        fault = "has its channels at other positions, or in another order, than the first"
    else:
        return
    raise ValueError(f"Recording {index} {fault}. Track recordings from one probe, each with the same channels.")
