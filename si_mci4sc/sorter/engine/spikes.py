"""The spike table that every method returns."""

from collections.abc import Sequence

import numpy as np

from si_mci4sc.base.arrays import Bools
from si_mci4sc.base.trains import close_pairs, on_one_clock
from si_mci4sc.sorter.matching.bank import DEAD_MS

COLLISION_MS = 1.0
SPIKE = np.dtype(
    [
        ("sample_index", "<i8"),
        ("segment_index", "<i4"),
        ("unit_index", "<i4"),
        ("template_index", "<i4"),
        ("amplitude", "<f4"),
        ("collision", "?"),
        ("confidence", "<f4"),
    ]
)
EVENT = np.dtype([("sample_index", "<i8"), ("segment_index", "<i4"), ("channel_index", "<i4"), ("height", "<f4")])


def join_tables(tables: Sequence[np.ndarray], rate: float, neighbours: Bools) -> np.ndarray:
    """One table in time order, with collisions marked between units that are `neighbours`.

    Of two spikes of a unit within the dead time the first is kept. So chunks may each report a
    spike on their common edge, and none is lost or doubled.
    """
    spikes = np.concatenate(tables) if len(tables) else np.zeros(0, SPIKE)
    clock = on_one_clock(spikes["segment_index"], spikes["sample_index"])
    order = np.lexsort((clock, spikes["unit_index"]))
    repeated = (np.diff(clock[order]) < DEAD_MS * rate / 1000) & (np.diff(spikes["unit_index"][order]) == 0)
    kept = np.delete(order, 1 + np.flatnonzero(repeated))
    kept = kept[np.argsort(clock[kept], kind="stable")]
    spikes, clock = spikes[kept], clock[kept]
    units = spikes["unit_index"]
    for earlier, later in close_pairs(clock, int(COLLISION_MS * rate / 1000) + 1):
        collide = neighbours[units[earlier], units[later]]
        spikes["collision"][earlier[collide]] = spikes["collision"][later[collide]] = True
    return spikes
