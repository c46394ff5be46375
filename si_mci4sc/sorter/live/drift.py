"""Follow a probe that moves, by what the spikes leave along the change that a shift would make to their templates."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.sorter.live.window import CORE, SEEN, SEEN_BEFORE, Watch
from si_mci4sc.sorter.matching.templates import Template
from si_mci4sc.sorter.traces.motion import Motion

_TRIED_UM = 2.0  # either way, over which that change is measured
_TAKEN, _FASTEST_UM = 0.2, 1.0  # the share of a round's estimate that is taken, and the most
_PRIOR_UM = 2.0  # the SD of a round's error: few spikes move the estimate less
_WORTH_UM = 0.5  # of a change, for which the traces are interpolated anew


class Drift:
    """From where a model's motion ended, rigidly. `undoing` is the sparse matrix of `Motion.undoing` for now."""

    def __init__(self, motion: Motion, positions: Floats, templates: list[Template], watch: Watch) -> None:
        self._motion, self._positions, self._watch = motion, positions, watch
        self._shift = self._undone = 0.0
        self.undoing = self._undoing(0)
        up, down = (
            sparse.csr_array(Motion(np.zeros(1), np.zeros(1), np.full((1, 1), um)).undoing(positions, 0)).toarray()
            for um in (_TRIED_UM, -_TRIED_UM)
        )
        self._slopes = np.zeros_like(watch.left)
        for seen, one, peak in zip(self._slopes, templates, watch.peaks, strict=True):
            slope = (down - up)[np.ix_(one.channels, one.channels)] @ one.shape / (2 * _TRIED_UM)
            slope -= np.tensordot(np.tensordot(one.basis, slope), one.basis, 1)  # which a spike's own weights take up
            part = np.pad(slope[:CORE], ((0, 0), (SEEN_BEFORE, SEEN)))[:, max(int(peak), 0) :][:, :SEEN]
            seen[: len(part), : part.shape[1]] = part
        self._steepness = (self._slopes**2).sum((1, 2))
        self._before = self._sums()

    def _undoing(self, shift: float) -> tuple[Floats, Ints, Ints]:
        last = replace(self._motion, times=np.zeros(1), shifts=self._motion.shifts[-1:] + shift)
        return last.undoing(self._positions, 0)

    def _sums(self) -> Floats:
        return np.array([np.vdot(self._watch.left, self._slopes), self._watch.weights[:, 0] @ self._steepness])

    def follow(self) -> None:
        """By the spikes since the last `mark`."""
        along, steepness = self._sums() - self._before
        error = self._undone + along / (steepness + _PRIOR_UM**-2) - self._shift
        self._shift += float(np.clip(_TAKEN * error, -_FASTEST_UM, _FASTEST_UM))
        if abs(self._shift - self._undone) > _WORTH_UM:
            self._undone, self.undoing = self._shift, self._undoing(self._shift)

    def mark(self) -> None:
        """The watch's sums as they are now."""
        self._before = self._sums()
