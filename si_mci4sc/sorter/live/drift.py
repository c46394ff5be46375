"""Follow a probe that moves, from where a model's motion ended, by what the spikes leave along their slopes."""

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.sorter.live.window import CORE, Watch
from si_mci4sc.sorter.matching.slopes import Slopes, offsets
from si_mci4sc.sorter.matching.templates import Template
from si_mci4sc.sorter.traces.interpolation import Kriging
from si_mci4sc.sorter.traces.motion import Motion

_TAKEN, _FASTEST_UM = 0.2, 1.0  # the share of a round's estimate that is taken, and the most
_WORTH_UM = 0.5  # of a change, for which the traces are interpolated anew


class Drift:
    """Follows each depth of each shank that has moved. `undoing` is the sparse matrix of `Kriging.matrix` for now."""

    def __init__(self, motion: Motion, positions: Floats, templates: list[Template], watch: Watch) -> None:
        self._kriging, self._shares, self._watch = Kriging.of(positions), motion.shares(positions[:, 1]), watch
        self._slopes = Slopes(templates, watch.peaks.astype(np.int64), CORE, positions, motion)
        self._shifts = self._undone = motion.shifts[-1]
        self.undoing: tuple[Floats, Ints, Ints] = self._kriging.matrix(self._undone @ self._shares)
        self._before = self._sums()

    def _sums(self) -> Floats:
        along = np.einsum("ucs,ucs->u", self._watch.left, self._slopes.filters)
        return np.asarray([along, self._watch.weights[:, 0] * self._slopes.precisions] @ self._slopes.shares.T)

    def follow(self) -> None:
        """Move on by the spikes since the last `mark`."""
        errors = self._undone + offsets(*(self._sums() - self._before)) - self._shifts
        self._shifts = self._shifts + np.clip(_TAKEN * errors, -_FASTEST_UM, _FASTEST_UM)
        if np.abs(self._shifts - self._undone).max() > _WORTH_UM:
            self._undone, self.undoing = self._shifts, self._kriging.matrix(self._shifts @ self._shares)

    def mark(self) -> None:
        """Remember the watch's sums as they are now."""
        self._before = self._sums()
