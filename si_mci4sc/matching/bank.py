"""The tables that matching reads, and the spikes that it finds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.workers import Workers
from si_mci4sc.matching.products import SEARCH, product_tables
from si_mci4sc.matching.templates import MAX_RANK, Template, Window

FILTER_BLOCK = 512  # samples in one transform of the matched filters
DEAD_MS = 0.5  # between spikes of a template: short, so that the refractory period stays a test of the result
_RIVAL_CORRELATION = 0.2  # templates that correlate less never compete for one event
_NEGLIGIBLE = 1e-3  # share of a mean channel's energy that a filter may leave out at high frequencies


class Bank(NamedTuple):
    """Templates as padded arrays, with a row for each.

    `pair[u, v]` numbers the templates that overlap, and is -1 for the rest. The product of waveform i of template u
    with the filter of template v, placed `lag` samples later, is `overlap[first_row[pair[u, v]] + i, middle + lag]`.
    That with any other waveform of v is in `cross`, where `subsets.cross_place` finds it.
    """

    channels: Ints
    width: Ints
    basis: Floats
    rank: Ints
    spectra: Floats  # (template, channel, real or imaginary, frequency) of the matched filters
    bandwidth: Ints  # (template, channel): frequencies that hold their energy, in whole SIMD vectors
    size: Floats  # norm of the mean, over all time
    mean: Floats
    precision: Floats
    delay: Floats
    cost: Floats  # of a spike: -2 log rate + log det covariance
    filter_law: Floats  # mean, variance and cost of the first coefficient alone
    track: Floats  # (template, knot, 1 + waveform), the last knot repeated
    pair: Ints
    first_row: Ints
    overlap: Floats
    block: Ints
    cross: Floats
    rivals: Ints
    rival_count: Ints
    refractory: int

    def at(self, time: float) -> "Bank":
        """The bank with each template's mean as it is at a time, in chunks."""
        mean, law = self.mean.copy(), self.filter_law.copy()
        for u in np.flatnonzero(self.track.any((1, 2))):
            mean[u] += [np.interp(time, self.track[u, :, 0], offsets) for offsets in self.track[u, :, 1:].T]
            law[u, 0] = max(mean[u, 0], 1)
        return self._replace(mean=mean, filter_law=law)

    def correlations(self, u: Ints | int, v: Ints | int) -> Floats:
        """(..., middle + lag): between the filters of some templates."""
        pair = self.pair[u, v]
        return np.asarray(self.overlap[self.first_row[pair]] * (pair >= 0)[..., None])

    def select(self, rows: Ints) -> "Bank":
        """The bank of some templates, given in ascending order."""
        pair = np.ascontiguousarray(self.pair[np.ix_(rows, rows)])
        own = {name: getattr(self, name)[rows] for name in self._fields[: self._fields.index("pair")]}
        return self._replace(**own, pair=pair, **_rivals(pair, self.first_row, self.overlap))


class Matches(NamedTuple):
    """Spikes found in a chunk."""

    start: Ints  # the first sample of each spike's window
    template: Ints
    coefficients: Floats  # (n, MAX_RANK)
    amplitude: Floats  # by least squares, relative to the template (eq. 3.29)

    @classmethod
    def empty(cls, count: int) -> "Matches":
        """Room for spikes."""
        start, template = np.empty((2, count), np.int64)
        return cls(start, template, np.empty((count, MAX_RANK)), np.empty(count))

    def peak_times(self, bank: Bank, window: Window) -> Floats:
        """In fractional samples of their chunk."""
        delays = np.einsum("ni,ni->n", bank.delay[self.template], self.coefficients)
        return np.asarray(self.start + window.before + np.clip(delays, -1, 1))


def build_bank(templates: Sequence[Template], refractory: int, workers: Workers) -> Bank:
    """Tables for templates, none of which fires twice within `refractory` samples."""
    width = max((len(t.channels) for t in templates), default=1)
    length = templates[0].basis.shape[2] if templates else SEARCH
    products = product_tables(templates, length, workers)

    spectra = [fft.rfft(t.basis[0], FILTER_BLOCK).conj() for t in templates]
    above = [np.cumsum(np.abs(spectrum[:, ::-1]) ** 2, axis=1) for spectrum in spectra]
    bandwidths = [-(-(energy > _NEGLIGIBLE * energy[:, -1].mean()).sum(1) // 32) * 32 for energy in above]
    knots = max((len(t.track) for t in templates), default=0)
    rarity = -2 * np.log([t.rate for t in templates])
    variance = np.array([t.covariance[0, 0] for t in templates])
    laws = np.column_stack([[t.mean[0] for t in templates], variance, rarity + np.log1p(variance)])
    tracks = [t.track[np.minimum(np.arange(knots), len(t.track) - 1)] if len(t.track) else t.track for t in templates]
    return Bank(
        channels=_stack([t.channels for t in templates], (width,), np.int64),
        width=np.array([len(t.channels) for t in templates], np.int64),
        basis=_stack([t.basis for t in templates], (MAX_RANK, width, length), np.float32),
        rank=np.array([len(t.mean) for t in templates], np.int64),
        spectra=_stack([np.stack([s.real, s.imag], 1) for s in spectra], (width, 2, FILTER_BLOCK // 2 + 1), np.float32),
        bandwidth=_stack([np.minimum(row, FILTER_BLOCK // 2) for row in bandwidths], (width,), np.int64),
        size=np.array([t.norm for t in templates]),
        mean=_stack([t.mean for t in templates], (MAX_RANK,), float),
        precision=_stack([np.linalg.inv(t.covariance) for t in templates], (MAX_RANK, MAX_RANK), float),
        delay=_stack([t.delay for t in templates], (MAX_RANK,), float),
        cost=rarity + [np.linalg.slogdet(t.covariance)[1] for t in templates],
        filter_law=laws.astype(np.float32),
        track=_stack(tracks, (knots, 1 + MAX_RANK), float),
        **products._asdict(),
        **_rivals(products.pair, products.first_row, products.overlap),
        refractory=refractory,
    )


def _stack(arrays: Sequence[Floats | Ints], shape: tuple[int, ...], dtype: type) -> np.ndarray:
    out: np.ndarray = np.zeros((len(arrays), *shape), dtype)
    for row, array in zip(out, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return out


def _rivals(pair: Ints, first_row: Ints, overlap: Floats) -> dict[str, Any]:
    likeness = np.zeros(pair.shape)
    likeness[pair >= 0] = np.abs(overlap[first_row[pair[pair >= 0]]]).max(1)
    rivals = [np.flatnonzero(row >= _RIVAL_CORRELATION) for row in likeness]
    counts = np.array([len(row) for row in rivals], np.int64)
    return {"rivals": _stack(rivals, (counts.max(initial=0),), np.int64), "rival_count": counts}
