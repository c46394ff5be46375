"""The correlogram of two spike trains, and its chance level. Every decision about firing reads this one."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.kernels import kernel
from si_mci4sc.base.trains import REFRACTORY_MS

# The last bin gives the chance level. So rates that rise and fall together, or in turns, are no evidence by themselves.
EDGES_MS = np.array([0, REFRACTORY_MS[0], 1.2, REFRACTORY_MS[1], 8, 25, 250])
AT_ONCE, SOONEST, REFRACTORY, BURST, BEYOND, FLANK = (
    slice(*ends) for ends in [(0, 1), (1, 2), (1, 3), (3, 4), (4, 5), (5, 6)]
)
_ERRORS = 0.1  # of the close pairs that chance would give, which wrong spikes leave in one cell's train


class Meetings(NamedTuple):
    """How often two trains fire within some lags of each other, and how often they would by chance."""

    met: float
    chance: float

    @property
    def ratio(self) -> float:
        """The log of the count over chance, which is near 0 where both are small."""
        return float(np.log((self.met + 1) / (self.chance + 1)))

    @property
    def refractory(self) -> float:
        """The log likelihood ratio of a refractory period at these lags, against none."""
        return float((1 - _ERRORS) * self.chance + self.met * np.log(_ERRORS))


class Correlogram(NamedTuple):
    """The pairs of spikes of two trains by their lag, of either sign."""

    counts: Floats  # between each two EDGES_MS
    widths: Floats  # the ms of each bin, on one side, in which two spikes can be seen

    @classmethod
    def of(cls, a: Floats, b: Floats | None = None, dead_ms: float = 0.0) -> "Correlogram":
        """Count the pairs of two ordered trains in ms, or those within one. None can lie within a dead time."""
        edges, within = np.maximum(EDGES_MS, dead_ms), np.zeros(len(EDGES_MS), np.int64)
        few, many = (np.ascontiguousarray(one, float) for one in sorted((a, a if b is None else b), key=len))
        _count_within(few, many, edges, within)
        if b is None:
            within = (within - len(a) * (edges > 0)) // 2
        return cls(np.diff(within).astype(float), np.diff(edges))

    def within(self, bins: slice) -> Meetings:
        """Return the meetings in some bins."""
        level = self.counts[FLANK].sum() / max(self.widths[FLANK].sum(), 1)
        return Meetings(float(self.counts[bins].sum()), float(level * self.widths[bins].sum()))

    def bunching(self, pairs: float, duration_ms: float) -> float:
        """Return the log of the chance level, over that of so many pairs of spikes that are spread evenly."""
        return Meetings(self.counts[FLANK].sum(), 2 * pairs * self.widths[FLANK].sum() / duration_ms).ratio


@kernel
def _count_within(a: Floats, b: Floats, reaches: Floats, counts: Ints) -> None:
    """Count for each reach the pairs of spikes of two ordered trains that lie within it."""
    for k in range(len(reaches)):
        first = last = 0
        for time in a:
            while first < len(b) and b[first] < time - reaches[k]:
                first += 1
            while last < len(b) and b[last] < time + reaches[k]:
                last += 1
            counts[k] += last - first
