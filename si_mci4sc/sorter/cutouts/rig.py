"""What a rig did to its cut-outs, as they show it: grounded wires, offsets, clipping, the trigger and the threshold."""

from dataclasses import dataclass

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, robust_sd, spread
from si_mci4sc.sorter.cutouts.electrodes import Electrode

SURVEYED = 6000  # cut-outs
_GROUNDED = 0.03  # of the liveliest wire's SD
_PILED_UP = 4  # cut-outs that reach the very same extreme, from which it is a rail
_SATURATED = 0.4  # share of a wire's samples: a cut-out with more on a rail is beyond mending
_RIDGE = 1e-4  # of the mean power
_LOWEST, _ONE_SIDED = 0.01, 0.85  # the quantile of the heights that stands for a threshold; and see `_thresholds`
_TRIGGERS = 0.02  # share of the cut-outs: a wire that is highest in fewer shows no threshold of its own


@dataclass(frozen=True)
class Rig:
    """How one electrode was recorded. The arrays that have wires hold only the live ones."""

    electrode: Electrode
    is_intact: Bools  # (cut-outs,)
    wires: Ints  # those that are live
    levels: Floats  # (wires, 1): their offsets
    rails: Floats  # (2, wires, 1): where they clip, or infinity
    precision: Floats  # of whole cut-outs, by which clipped samples are filled in
    peak: int  # the sample at which most spikes are largest
    signs: tuple[int, ...]  # of the threshold
    thresholds: Floats  # (wires,)

    @classmethod
    def of(cls, electrode: Electrode, allowed: Ints | None = None) -> "Rig | None":
        """Survey all of an electrode's wires, or the `allowed` ones. Return None if those are flat."""
        if not len(rows := np.flatnonzero(is_intact := electrode.are_intact())):
            return None
        some = electrode.voltages(rows[spread(len(rows), SURVEYED)])
        sds = np.quantile(np.ptp(some, axis=2), 0.9, axis=0)
        wires = np.flatnonzero(sds > _GROUNDED * sds.max())
        if not len(wires := wires if allowed is None else np.intersect1d(wires, allowed)):
            return None
        some = some[:, wires]
        # Filtered traces have no offset, and a cut-out's start shows only a large one, as of unsigned samples.
        starts, edges = np.median(some[:, :, :2], (0, 2)), robust_sd(some[:, :, 0], 0)
        levels = (starts * (np.abs(starts) > 3 * edges))[:, None]
        extremes = np.array([some.min(2), some.max(2)])
        rails = np.array([extremes[0].min(0), extremes[1].max(0)])
        is_rail = ((extremes == rails[:, None]).sum(1) >= _PILED_UP) & (np.ptp(extremes, axis=1) > 0)
        rails = np.where(is_rail, rails, [[-np.inf], [np.inf]])[..., None]
        is_whole = ~((some <= rails[0]) | (some >= rails[1])).any((1, 2))
        some -= levels
        flat = (some[is_whole] if is_whole.any() else some).reshape(-1, some[0].size).astype(float)
        moments = flat.T @ flat / len(flat)
        precision = np.linalg.inv(moments + _RIDGE * np.diag(moments).mean() * np.eye(len(moments)))
        peak = int(np.median(np.abs(some).max(1), axis=0).argmax())
        return cls(electrode, is_intact, wires, levels, rails - levels, precision, peak, *_thresholds(some))

    def mended(self, rows: Ints) -> tuple[Floats, Bools]:
        """Some cut-outs as (n, wires, samples) with their clipped samples filled in, and which are sound.

        The others are flat, are not intact or lie mostly on a rail, and are set to 0.
        """
        some = np.zeros((len(rows), len(self.wires), self.electrode.waveforms.shape[1]), np.float32)
        some[self.is_intact[rows]] = self.electrode.voltages(rows[self.is_intact[rows]])[:, self.wires] - self.levels
        is_clipped = (some <= self.rails[0]) | (some >= self.rails[1])
        is_sound = (is_clipped.mean(2).max(1) <= _SATURATED) & (some != some[:, :, :1]).any((1, 2))
        some[~is_sound] = 0
        flat, is_clipped = some.reshape(len(some), -1), is_clipped.reshape(len(some), -1)
        counts = is_clipped.sum(1) * is_sound
        for count in np.unique(counts[counts > 0]):
            own = np.flatnonzero(counts == count)[:, None]
            lost = np.nonzero(is_clipped[own[:, 0]])[1].reshape(-1, count)
            pulls = np.take_along_axis(flat[own[:, 0]] @ self.precision, lost, 1)
            steps = -np.linalg.solve(self.precision[lost[:, :, None], lost[:, None]], pulls[..., None])[..., 0]
            flat[own, lost] += steps * (steps * flat[own, lost] > 0)  # only beyond the rail
        return some, is_sound

    def heights(self, waveforms: Floats) -> Floats:
        """Return the heights of some mended cut-outs, relative to the threshold that they crossed."""
        return np.asarray((_extremes(waveforms, self.signs) / self.thresholds).max(1))


def _extremes(waveforms: Floats, signs: tuple[int, ...]) -> Floats:
    return np.asarray(np.max([(sign * waveforms).max(2) for sign in signs], axis=0))


def _thresholds(waveforms: Floats) -> tuple[tuple[int, ...], Floats]:
    """Find the signs that trigger, and each wire's threshold.

    Only one sign triggers if the lowest cut-outs are nearly as high in that as in either.
    """
    lowest = {signs: np.quantile(_extremes(waveforms, signs).max(1), _LOWEST) for signs in ((-1,), (1,), (-1, 1))}
    best = max([(-1,), (1,)], key=lowest.__getitem__)
    signs = best if lowest[best] > _ONE_SIDED * lowest[-1, 1] else (-1, 1)
    extremes, least = _extremes(waveforms, signs), max(float(lowest[signs]), 1e-30)
    highest = extremes.argmax(1)
    own = [extremes[highest == wire, wire] for wire in range(extremes.shape[1])]
    is_shown = [len(one) > max(_TRIGGERS * len(extremes), 1 / _LOWEST) for one in own]
    # A wire's own is trusted only near the others', since it may be highest in just the spikes of one large cell.
    found = np.array([np.quantile(one, _LOWEST) if shown else least for one, shown in zip(own, is_shown, strict=True)])
    return signs, np.clip(found, least, 1.5 * least)
