"""Classification as published: invert every subset of the mixing matrix (Camarda's steps B1 to B3)."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from si_mci4sc.base.arrays import Floats, Ints

MOST_SUBSETS = 5000


def check_subset_count(units: int, channels: int, count: int | None = None) -> None:
    """Refuse a search of too many subsets: `count`, or else C(units, channels) (eq. 3.24)."""
    count = math.comb(units, min(units, channels)) if count is None else count
    if count > MOST_SUBSETS:
        raise ValueError(
            f'variant="published" would invert {count:,} subsets for every event ({units} units on '
            f"{channels} channels), and its limit is {MOST_SUBSETS:,}. Give a smaller num_units, "
            "or use the default variant, which has no such limit."
        )


def column_subsets(mixing: Floats) -> Ints:
    """(subsets, size): every choice of as many columns as there are channels (eq. 3.13)."""
    channels, units = mixing.shape
    check_subset_count(units, channels)
    return np.array(list(itertools.combinations(range(units), min(units, channels))))


@dataclass(frozen=True)
class Inverter:
    """Every hypothesis about an event: a subset of the units, with one waveform for each.

    Attributes
    ----------
    waveforms : (waveforms, samples)
    floors : (waveforms,)
        T_B, the least amplification of each.
    choices : (hypotheses, size)
        Indices of waveforms.
    inverses : (hypotheses, size, channels)
        The pseudoinverse of the chosen columns.
    columns : (hypotheses, channels, size)
        Those columns, in noise SDs.
    noise_sd : (channels,)
    """

    waveforms: Floats
    floors: Floats
    choices: Ints
    inverses: Floats
    columns: Floats
    noise_sd: Floats

    @classmethod
    def build(cls, mixing: Floats, waveforms: Floats, units: Ints, floors: Floats, noise_sd: Floats) -> "Inverter":
        """For a (channels, units) mixing matrix, and waveforms that belong to `units`."""
        subsets, counts = column_subsets(mixing), np.bincount(units)
        check_subset_count(mixing.shape[1], len(mixing), sum(math.prod(counts[row].tolist()) for row in subsets))
        own = [np.flatnonzero(units == unit) for unit in range(len(counts))]
        choices = np.array([pick for row in subsets for pick in itertools.product(*(own[unit] for unit in row))])
        columns = mixing[:, units[choices]].swapaxes(0, 1)
        inverses, scaled = np.linalg.pinv(columns), columns / noise_sd[:, None]
        return cls(
            waveforms.astype(np.float32),
            floors,
            choices,
            inverses.astype(np.float32),
            scaled.astype(np.float32),
            noise_sd,
        )

    def solve(self, data: Floats) -> tuple[Ints, Ints, Floats]:
        """The waveforms active in (channels, samples) data, the samples where they start, and their sizes."""
        length, samples = self.waveforms.shape[1], data.shape[1]
        lagged = sliding_window_view(np.pad(data, ((0, 0), (length - 1, length - 1))), length, 1)
        products = (lagged @ self.waveforms.T).transpose(2, 0, 1)
        # Correlating and unmixing commute, so this is eq. 3.27 on the rows of eq. 3.25.
        correlations = np.empty((*self.choices.shape, products.shape[2]), np.float32)
        for index, product in enumerate(products):
            correlations[self.choices == index] = self.inverses[self.choices == index] @ product
        lags = correlations.argmax(2)
        sizes = np.take_along_axis(correlations, lags[..., None], 2)[..., 0] / (self.waveforms**2).sum(1)[self.choices]
        sizes[sizes < self.floors[self.choices]] = 0  # eq. 3.28 to 3.30

        placed = sliding_window_view(np.pad(self.waveforms, ((0, 0), (samples - 1, samples - 1))), samples, 1)
        sources = placed[self.choices, samples + length - 2 - lags] * sizes[..., None]
        errors = self.columns @ sources - (data / self.noise_sd[:, None]).astype(np.float32)
        best = int(np.einsum("hcs,hcs->h", errors, errors).argmin())  # eq. 3.31, 3.32
        active = sizes[best] > 0
        return self.choices[best, active], lags[best, active] - length + 1, sizes[best, active]
