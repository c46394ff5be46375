"""Find spikes inside bursts of noise, by what they show outside the bursts' loud directions.

The matcher's tables hold only in white noise. So inside a burst, spikes are first sought one at a time, by filters that
are weighed exactly. What they leave is weighed too, and they are added to it again. The matcher then sees traces in
which the lost directions hold what those spikes would give them: a step of EM.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, special

from si_mci4sc.base.arrays import Bools, Floats, Ints, sweeps_at
from si_mci4sc.base.trains import close_pairs
from si_mci4sc.sorter.matching.bank import Bank, Matches
from si_mci4sc.sorter.matching.filters import matched_filters
from si_mci4sc.sorter.matching.peeling import add_spikes
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.traces.noise_bursts import BIN, NoiseBurst, measure, products_of, spectra_of, weighed

_CLEAR = 12.0  # SDs of its moment's noise: so large a spike was rightly matched without weighing, collisions and all
_LARGEST = 4  # channels
_PASSES = 4  # each takes the best of any spikes that overlap
_OVERLAP = 40  # samples
_LEAST_WEIGHT = 1e-5  # what single precision can tell from none
_WARINESS = 1.25  # times the usual cost of a spike, since a burst is not Gaussian


class Weigher:
    """For one bank and one chunk. A template's *weight* is the share of its energy that weighing leaves."""

    def __init__(self, bank: Bank, window: Window, shape: tuple[int, ...]) -> None:
        self._bank, self._window, self._shape = bank, window, shape
        self._products: dict[int, tuple[Ints, Floats]] = {}  # by the first channel of a patch

    def weights(self, bursts: list[NoiseBurst], power: float = 1.0) -> Floats:
        """(templates, frames). A power of -1 gives the variance of each filter if nothing is weighed."""
        weights = np.ones((len(self._bank.rank), self._shape[1] // BIN), np.float32)
        for burst in bursts:
            if (first := int(burst.channels[0])) not in self._products:
                self._products[first] = _products(self._bank, burst.channels, self._shape[0])
            rows, products = self._products[first]
            energies = (products @ burst.directions * burst.directions).sum(2)  # (rows, bands, c)
            weights[rows, burst.frames] -= np.tensordot(energies, burst.shares_lost(power))
        return np.maximum(weights, _LEAST_WEIGHT)

    def weight_of(self, spikes: Matches, bursts: list[NoiseBurst], power: float = 1.0) -> Floats:
        """The same for some spikes."""
        return _weight_at(self.weights(bursts, power), spikes.template, spikes.peak_times(self._bank, self._window))

    def calm(
        self, traces: Floats, bursts: list[NoiseBurst], spikes: Matches, put_back: Callable[[Bools, Floats], None]
    ) -> tuple[Floats, list[NoiseBurst]]:
        """Make what some spikes left the traces that are to be matched again.

        Returns the noise that this took out, and the bursts as they are without the spikes in them.
        """
        bank = self._bank
        is_doubted = self.weight_of(spikes, bursts, -1) > np.maximum((bank.size[spikes.template] / _CLEAR) ** 2, 1)
        is_doubted |= (self.weight_of(spikes, bursts) < 1) & _leave_much(bank, spikes, traces)
        put_back(is_doubted, traces)
        whole = traces.copy()
        put_back(~is_doubted, whole)
        for _ in range(_PASSES):
            bursts = [measure(traces, burst.channels, burst.frames) for burst in bursts]  # with fewer spikes each time
            found = _best_spikes(bank, self._window, weighed(traces, bursts), self.weights(bursts))
            if not len(found.start):
                break
            add_spikes(bank, found._replace(coefficients=-found.coefficients), traces)
        noise = traces - weighed(traces, bursts)
        np.subtract(whole, noise, out=traces)
        return noise, bursts


def _leave_much(bank: Bank, spikes: Matches, residual: Floats) -> Bools:
    """Which leave half their own energy on their largest channels. A huge peak of noise nearby can pass for a spike."""
    left = sweeps_at(residual, bank.channels[spikes.template, :_LARGEST], spikes.start, bank.basis.shape[3])
    own = (bank.basis[:, 0, :_LARGEST] ** 2).sum((1, 2)) * bank.size**2
    return np.asarray((left**2 - 1).sum((1, 2)) > own[spikes.template] * spikes.amplitude**2 / 2)


def _weight_at(weights: Floats, templates: Ints, times: Floats | Ints) -> Floats:
    """From weights by frame, those of spikes that peak at some times. Each time lies in two frames."""
    later = np.clip(times // BIN, 1, weights.shape[1] - 1).astype(np.int64)
    share = np.sin(np.pi / 2 * (times / BIN % 1)) ** 2
    return np.asarray(
        weights[templates, later - 1] + share * (weights[templates, later] - weights[templates, later - 1])
    )


def _products(bank: Bank, patch: Ints, channels: int) -> tuple[Ints, Floats]:
    """The templates that are seen on a patch, and for each its `products_of` there."""
    place, length = np.full(channels, -1), bank.basis.shape[3]
    place[patch] = np.arange(len(patch))
    u, c = np.nonzero((place[bank.channels] >= 0) & (np.arange(bank.channels.shape[1]) < bank.width[:, None]))
    rows, row = np.unique(u, return_inverse=True)
    shapes = np.zeros((len(rows), len(patch), (length // BIN + 3) * BIN), np.float32)
    shapes[row, place[bank.channels[u, c]], BIN : BIN + length] = bank.basis[u, 0, c]
    return rows, products_of(spectra_of(shapes))


def _best_spikes(bank: Bank, window: Window, traces: Floats, weights: Floats) -> Matches:
    """In weighed traces: the spikes in bursts that pay, and that no better one overlaps."""
    # Only the bursts are searched, end to end, each with enough on either side for a spike at its edge.
    bins = np.flatnonzero(ndimage.maximum_filter1d((weights < 1).any(0), 2 * (window.length // BIN + 2) + 1))
    if not len(bins):
        return Matches.empty(0)
    traces, weights = traces.reshape(len(traces), -1, BIN)[:, bins].reshape(len(traces), -1), weights[:, bins]
    scores = matched_filters(bank, traces)[:, : traces.shape[1] - window.length + 1]
    mean, variance, cost = bank.filter_prior.T
    # A spike pays only if it scores half of what it should, and its cost on top. Few samples do.
    least = np.where(weights < 1, weights * mean[:, None] / 2 + (cost / mean / 4)[:, None], np.inf)
    least = np.repeat(np.minimum(least, np.roll(least, 1, 1)), BIN, 1)[:, window.before :]
    u, start = np.nonzero(scores[:, 1:-1] > least[:, 1 : scores.shape[1] - 1])
    start += 1
    rise, fall = (scores[u, start] - scores[u, start + step] for step in (-1, 1))
    is_peak = (rise > 0) & (fall >= 0)
    u, start, rise, fall = u[is_peak], start[is_peak], rise[is_peak], fall[is_peak]
    offset = (rise - fall) / (rise + fall) / 2  # of the peak, between samples
    score, weight = scores[u, start] + (rise - fall) * offset / 4, _weight_at(weights, u, start + window.before)
    size = (mean[u] + variance[u] * score) / (1 + variance[u] * weight)
    gain = size * score + mean[u] * (size - mean[u]) / variance[u] - _WARINESS * cost[u]

    rows = np.flatnonzero(gain > 0)
    rows = rows[np.argsort(start[rows], kind="stable")]
    is_beaten = np.zeros(len(gain), bool)
    for earlier, later in close_pairs(start[rows], _OVERLAP):
        a, b = rows[earlier], rows[later]
        is_beaten[np.where(gain[a] < gain[b], a, b)[bank.pair[u[a], u[b]] >= 0]] = True
    rows = rows[~is_beaten[rows]]
    amplitude, delay = size[rows] / mean[u[rows]], bank.delay[u[rows]]
    shifts = offset[rows, None] * delay / np.maximum((delay**2).sum(1, keepdims=True), 1e-9)
    starts = bins[start[rows] // BIN] * BIN + start[rows] % BIN
    return Matches(starts, u[rows], amplitude[:, None] * (bank.mean[u[rows]] + shifts), amplitude)


def chance_of_right(bank: Bank, owners: Ints, templates: Ints, weights: Floats) -> Floats:
    """How much less often spikes with some weights are told from silence and from the nearest other unit."""
    u, v = np.nonzero((bank.pair >= 0) & (owners[:, None] != owners))
    likeness = bank.correlations(u, v).max(1, initial=0)
    nearest = bank.size**2
    np.minimum.at(nearest, u, bank.size[u] ** 2 + bank.size[v] ** 2 - 2 * bank.size[u] * bank.size[v] * likeness)
    halfway = np.sqrt(np.maximum(nearest, 0))[templates] / 2
    return np.asarray(special.ndtr(halfway * np.sqrt(weights)) / special.ndtr(halfway))
