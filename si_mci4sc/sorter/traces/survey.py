"""Learn what is usual for each channel, and by that find and bridge the faults of raw traces."""

from dataclasses import dataclass, replace

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, robust_sd
from si_mci4sc.sorter.traces.bridging import covered, hold, interpolate, levels_beside
from si_mci4sc.sorter.traces.faults import ARTEFACT, FAULT, GAP, NAN, SATURATION, runs
from si_mci4sc.sorter.traces.gaps import NO_CHANCE, Straightness, flat
from si_mci4sc.sorter.traces.transients import WATCHED, find_transients, rise

SURVEYED_MS = 50.0  # in each piece that a survey looks at
_FLAT_MS = 1.0  # a shorter plateau is a clipped spike, and is sorted
_GUARD_MS = 1.0  # before saturation, and twice as long after it
_LOCAL = 0.25  # share of a large probe's channels, below which only they are blanked
_BROKEN = 0.25  # share of the time from which a channel is left out
_NEVER = 2**40  # equal samples
_WIDE_UM = 100.0  # no cell is large all along so much of a probe
_BRIEF_MS, _SAME_LEVEL = 2.0, 2.0  # a fault across which the level goes on, within so many noise SDs


def masks_all(faulty: int, channels: int) -> bool:
    """Whether a fault on so many of some channels masks all of them."""
    return channels <= WATCHED or faulty >= _LOCAL * channels


@dataclass(frozen=True)
class Survey:
    """What is usual for each channel."""

    rate: float
    noise: Floats  # the SD of its changes; 0 for one that is dead or broken
    least_flat: Ints  # how many equal samples are no chance
    broken: Bools  # whether it is often stuck or NaN while the others are not
    gains: Floats
    is_wide: bool  # whether the probe is longer than a cell's reach
    straightness: Straightness | None

    @classmethod
    def of(cls, pieces: list[Floats], rate: float, gains: Floats, span_um: float) -> "Survey":
        """From short (samples, channels) pieces of all parts of a recording."""
        if not any(np.isfinite(piece).any() for piece in pieces):
            raise ValueError("The recording holds nothing but NaN or infinity. Check how it was loaded or processed.")
        lag, shortest = rise(rate), np.full(len(gains), round(_FLAT_MS * rate / 1000))
        pieces = [piece if np.isfinite(piece).all() else np.where(np.isfinite(piece), piece, 0) for piece in pieces]
        repeats = np.array([(piece[1:] == piece[:-1]).mean(0) for piece in pieces])
        stuck = np.array([np.zeros(len(gains)) if (own := flat(p, shortest)) is None else own.mean(0) for p in pieces])
        sizes = np.array([robust_sd(piece[lag::3] - piece[:-lag:3], 0, centre=0) for piece in pieces])
        moving = repeats < 1

        def usual(values: Floats) -> Floats:
            columns = zip(values.T, moving.T, strict=True)
            return np.array([np.median(column[rows]) if rows.any() else 0 for column, rows in columns], float)

        # Noise-free or coarsely digitised traces repeat themselves all the time.
        chance = np.ceil(np.log(NO_CHANCE) / np.log(np.clip(usual(repeats), 1e-3, 1 - 1e-9)))
        is_noisy = moving.any(0) & (usual(stuck) < _BROKEN)
        own = stuck - np.median(stuck[:, is_noisy], axis=1, keepdims=True) if is_noisy.any() else 0 * stuck
        broken = ~moving.any(0) & moving.any() | is_noisy & (own.mean(0) > _BROKEN)
        least = np.where(is_noisy & ~broken, np.maximum(shortest, chance), _NEVER).astype(np.int64)
        noise = usual(sizes) * (is_noisy & ~broken)
        straightness = Straightness.of([p for p in pieces if np.ptp(p, axis=0).any()] or pieces, np.flatnonzero(noise))
        return cls(rate, noise, least, broken, gains, span_um >= _WIDE_UM, straightness)

    def without(self, broken: Bools) -> "Survey":
        """Return the survey with some more channels left out."""
        if np.array_equal(broken, self.broken):
            return self
        return replace(
            self, noise=self.noise * ~broken, least_flat=np.where(broken, _NEVER, self.least_flat), broken=broken
        )

    def mend(self, traces: Floats, artefacts: bool, known: Ints | None = None) -> np.ndarray:
        """Bridge the faults of (samples, channels) traces, in place, and list them. A mask has all `channels`.

        The (n, 2) spans of some artefacts may be `known` from other channels.
        """
        traces[:, self.broken] = 0
        found = self._mend_missing(traces)
        spans = np.zeros((0, 2), np.int64) if known is None else known
        if artefacts:
            spans = np.vstack([spans, find_transients(traces, self.noise, self.gains, self.rate, self.is_wide)])
        if len(spans):
            spans = runs(covered(spans, len(traces))[:, 0])
            found += [(0, start, stop, ARTEFACT, traces.shape[1]) for start, stop in spans]
            if (goes_on := self._are_brief(spans, traces)).any():
                before, after = levels_beside(traces, spans, self.rate)
                goes_on &= np.median(np.abs(after - before) - _SAME_LEVEL * self.noise, axis=1) <= 0
            self._bridge(traces, covered(spans[~goes_on], len(traces)), spans[goes_on])
        return np.array(found, FAULT)

    def _mend_missing(self, traces: Floats) -> list[tuple[int, int, int, str, int]]:
        """What is NaN, filled in or stuck."""
        with np.errstate(invalid="ignore"):
            gaps = self.straightness.gaps(traces) if self.straightness else np.zeros((0, 2), np.int64)
        causes = [] if np.isfinite(traces.sum(dtype=np.float32)) else [(NAN, ~np.isfinite(traces))]
        if (is_flat := flat(traces, self.least_flat)) is not None:
            is_flat &= ~covered(gaps, len(traces))
            is_zero = ((traces == 0) | ~is_flat).all(1, keepdims=True)
            causes += [(GAP, is_flat & is_zero), (SATURATION, is_flat & ~is_zero)]
        channels = traces.shape[1]
        found = [(0, start, stop, GAP, channels) for start, stop in gaps]
        if not (found or causes):
            return []
        blank = np.repeat(covered(gaps, len(traces)), channels, 1)
        for cause, flags in causes:
            guard = round(_GUARD_MS * self.rate / 1000) if cause == SATURATION else 0
            for start, stop in runs(np.asarray(flags.any(1))):
                hit, first = np.asarray(flags[start:stop].any(0)), max(start - guard, 0)
                if masks_all(int(hit.sum()), channels):
                    hit[:] = True
                blank[first : stop + 2 * guard, hit] = True
                found.append((0, first, min(stop + 2 * guard, len(traces)), cause, hit.sum()))
        spans = runs(np.asarray(blank.all(1)))
        brief = spans[self._are_brief(spans, traces)]
        traces[is_brief := covered(brief, len(traces))[:, 0]] = 0  # holding would carry a NaN onward
        self._bridge(traces, blank & ~is_brief[:, None], brief)
        return found

    def _are_brief(self, spans: Ints, traces: Floats) -> Bools:
        return np.asarray(spans[:, 1] - spans[:, 0] <= min(_BRIEF_MS * self.rate / 1000, len(traces) / 2))

    def _bridge(self, traces: Floats, blank: Bools, brief: Ints) -> None:
        if blank.any():
            hold(traces, blank)
        if len(brief):
            interpolate(traces, brief, self.rate)
