"""The spike table that every method returns."""

from collections.abc import Iterator, Sequence

import numpy as np

from si_mci4sc.base.arrays import Bools, Ints, compacted
from si_mci4sc.base.trains import close_pairs, on_one_clock
from si_mci4sc.sorter.matching.bank import DEAD_MS

COLLISION_MS = 1.0
_BLOCK, _OVERLAP = 2**18, 2**13  # spikes that are compared at once, and more than fire within a collision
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
    spikes = np.concatenate(tables) if len(tables) > 1 else tables[0] if len(tables) else np.zeros(0, SPIKE)
    order = np.lexsort((spikes["unit_index"], spikes["sample_index"], spikes["segment_index"]))
    spikes, is_kept = spikes[order], np.ones(len(spikes), bool)
    del order
    for earlier, later in _close(spikes, DEAD_MS * rate / 1000):
        is_kept[later[spikes["unit_index"][earlier] == spikes["unit_index"][later]]] = False
    units = (spikes := compacted(spikes, is_kept))["unit_index"]
    for earlier, later in _close(spikes, int(COLLISION_MS * rate / 1000) + 1):
        collide = neighbours[units[earlier], units[later]]
        spikes["collision"][earlier[collide]] = spikes["collision"][later[collide]] = True
    return spikes


def _close(spikes: np.ndarray, reach: float) -> Iterator[tuple[Ints, Ints]]:
    """Give the `close_pairs` of a table in time order, a block at a time. A few pairs come twice."""
    for first in range(0, len(spikes), _BLOCK):
        some = spikes[first : first + _BLOCK + _OVERLAP]
        for earlier, later in close_pairs(on_one_clock(some["segment_index"], some["sample_index"]), reach):
            yield first + earlier, first + later
