"""What a scene's templates and units truly are."""

from typing import NamedTuple

import numpy as np

from benchmarks.troubles import Rig
from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.trains import count_between, densest, pairs_between

_LAG_MS, _WITHIN_MS, _REACH_MS = 1.2, 0.4, 10.0  # by which a spike's stamp may be off, that may vary, and a part lie
_TRIED = 4  # cells that are compared with a train


class Match(NamedTuple):
    """The cell that has given most of a train."""

    cell: int
    spikes: Ints  # the true ones that the train has
    precision: float
    accuracy: float


class Truth(NamedTuple):
    """The spikes of all cells in time order, in ms."""

    times: Floats
    cells: Ints
    spikelets: Floats

    @classmethod
    def of(cls, rig: Rig) -> "Truth":
        """Collect a rig's."""
        trains = [*rig.trains, *(train for _, train in rig.unscored)]
        order = np.argsort(times := 1000 * np.concatenate(trains))
        cells = np.repeat(np.arange(len(trains)), list(map(len, trains)))[order]
        return cls(times[order], cells, np.sort(1000 * np.concatenate([[], *(train for _, train in rig.spikelets)])))

    def between(self, start: float, stop: float, only_known: bool) -> "Truth":
        """Keep some time, which then counts from its start. Keep the cells that fired before it, or all."""
        is_kept = (self.times > start) & (self.times < stop)
        is_kept &= np.isin(self.cells, self.cells[self.times < start]) | (not only_known)
        return Truth(self.times[is_kept] - start, self.cells[is_kept], self.spikelets - start)

    def match(self, train: Floats) -> Match:
        """Find the cell that an ordered train is most accurate for."""
        mine, theirs = pairs_between(train, self.times, _LAG_MS)
        lags, cells, counts = self.times[theirs] - train[mine], self.cells[theirs], np.bincount(self.cells)
        best = Match(-1, theirs[:0], 0.0, 0.0)
        for cell in np.argsort(-np.bincount(cells))[:_TRIED].tolist():
            if (is_own := cells == cell).any():
                is_own &= np.abs(lags - np.median(densest(lags[is_own], _WITHIN_MS))) <= _WITHIN_MS
                hits = min(len(spikes := np.unique(theirs[is_own])), len(np.unique(mine[is_own])))
                if hits > best.precision * len(train):
                    best = Match(cell, spikes, hits / len(train), hits / (len(train) + counts[cell] - hits))
        return best

    def are_spikelets(self, trains: list[Floats]) -> Bools:
        """Tell which trains lie mostly on the spikelets of complex spikes."""
        shares = [
            (count_between(self.spikelets, train - 0.6, train + 0.6) > 0).sum() / (len(train) + 1) for train in trains
        ]
        return np.greater(shares, 0.5)

    def are_parts(self, trains: list[Floats], norms: Floats) -> Bools:
        """Tell which trains come with the spikes that larger templates have, and have next to none of their own."""
        is_taken, are_parts = np.zeros(len(self.times), bool), np.zeros(len(trains), bool)
        for u in np.argsort(-norms).tolist():
            match, (mine, theirs) = self.match(trains[u]), pairs_between(trains[u], self.times, _REACH_MS)
            if np.count_nonzero(~is_taken[match.spikes]) > 0.35 * len(trains[u]):
                is_taken[match.spikes] = True
                continue
            lags, cells = (self.times[theirs] - trains[u][mine])[is_taken[theirs]], self.cells[theirs[is_taken[theirs]]]
            peaks = [
                len(densest(lags[cells == cell], 1.5)) - 0.075 * (cells == cell).sum() for cell in np.unique(cells)
            ]
            are_parts[u] = max(peaks, default=0) > 0.6 * len(trains[u]) > 0
        return are_parts
