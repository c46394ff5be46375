"""What matched spikes say of where their cells are.

A cell that lies a little further along the probe than its template leaves a residual along the template's slope in y.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from si_mci4sc.base.arrays import Floats, Ints, sweeps_at
from si_mci4sc.sorter.matching.templates import Template
from si_mci4sc.sorter.traces.interpolation import Kriging
from si_mci4sc.sorter.traces.motion import KNOTS, Motion

SEEN, SEEN_BEFORE = 40, 12  # samples of a spike that tell, and those of them before its peak
_TRIED_UM = 2.0  # either way, over which a slope is measured
_PRIOR_UM = 2.0  # the SD of what is left of the motion: few spikes move the estimate less
_OWN_UM = 1.0  # by which any one spike may mislead, however large it is
_WIDTHS = 1, 3, KNOTS  # knots over which the spikes of a chunk may be pooled


class Slopes:
    """The slopes of some templates on their first `channels`, around `peaks` that are samples of their window."""

    def __init__(
        self, templates: Sequence[Template], peaks: Ints, channels: int, positions: Floats, motion: Motion
    ) -> None:
        count, kriging = len(positions), Kriging.of(positions)
        up, down = (
            sparse.csr_array(kriging.matrix(np.full(count, um)), (count, count)) for um in (_TRIED_UM, -_TRIED_UM)
        )
        change = (down - up) / (2 * _TRIED_UM)
        self.filters, self._peaks = np.zeros((len(templates), channels, SEEN), np.float32), peaks
        for seen, one, peak in zip(self.filters, templates, peaks, strict=True):
            slope = change[one.channels][:, one.channels] @ one.shape
            taken_up = np.linalg.solve(np.eye(len(one.mean)) + one.covariance, one.covariance)  # by a spike's weights
            slope -= np.tensordot(taken_up @ np.tensordot(one.basis, slope), one.basis, 1)
            part = np.pad(slope[:channels], ((0, 0), (SEEN_BEFORE, SEEN)))[:, max(peak, 0) :][:, :SEEN]
            seen[: len(part), : part.shape[1]] = part
        energies = (self.filters**2).sum((1, 2))
        self.filters /= (1 + _OWN_UM**2 * energies)[:, None, None]
        self.precisions = energies / (1 + _OWN_UM**2 * energies)  # with which one spike tells a shift, in 1 / µm²
        self._channels = np.array([np.resize(one.channels, channels) for one in templates])
        self.shares = motion.shares(positions[:, 1])[:, self._channels[:, 0]]  # (the motion's depths, templates)

    def left_in(
        self, residual: Floats, templates: Ints, starts: Ints, times: Floats, undone: Motion
    ) -> tuple[Motion, float]:
        """Return the motion that a chunk's spikes still show, and the nats that it gains for a held-out one."""
        firsts = np.clip(starts + self._peaks[templates] - SEEN_BEFORE, 0, residual.shape[1] - SEEN)
        cuts = sweeps_at(residual, self._channels[templates], firsts, SEEN)
        trust = 1 / np.maximum(np.einsum("ncs,ncs->n", cuts, cuts) / (cuts.shape[1] * SEEN), 1)  # less in a loud noise
        own = trust * [np.einsum("ncs,ncs->n", cuts, self.filters[templates]), self.precisions[templates]]
        knots, shares = np.searchsorted(undone.times[:-1] + 0.5 / KNOTS, times), self.shares[:, templates].T
        told = own[..., None] * shares
        sums = (np.arange(KNOTS)[:, None] == knots) @ told

        def pooled_over(width: float) -> tuple[float, Floats]:
            pooled = np.exp(-(((np.arange(KNOTS)[:, None] - np.arange(KNOTS)) / width) ** 2) / 2) @ sums
            by_others = (offsets(*(pooled[:, knots] - told)) * shares).sum(1)
            return float(by_others @ (own[0] - by_others * own[1] / 2)), offsets(*pooled)

        gain, shifts = max([(0.0, 0 * sums[0]), *map(pooled_over, _WIDTHS)], key=lambda one: one[0])
        return replace(undone, shifts=shifts), gain / max(len(templates), 1)


def offsets(along: Floats, precisions: Floats) -> Floats:
    """Return shifts in µm, from the summed products of residuals with their filters and from the summed precisions."""
    return np.asarray(along / (precisions + _PRIOR_UM**-2))
