"""The tables that matching reads, and the spikes that it finds."""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.matching.products import SEARCH, affordable, product_tables
from si_mci4sc.sorter.matching.templates import MAX_RANK, Template, Window

FILTER_BLOCK = 512  # samples in one transform of the matched filters
DEAD_MS = 0.5  # between spikes of a template: short, so that the refractory period stays a test of the result
_RIVAL_CORRELATION = 0.2  # templates that correlate less never compete for one event
_NEGLIGIBLE, _NEGLIGIBLE_ENERGY = 1e-4, 0.01  # of a spike, as a share and in noise variances, that its filter may miss


class Bank(NamedTuple):
    """Templates as padded arrays, with a row for each.

    `pair[u, v]` numbers the templates that overlap, and is -1 for the rest. The product of waveform i of template u
    with the filter of template v, placed `lag` samples later, is `overlap[first_row[pair[u, v]] + i, middle + lag]`.
    That with any other waveform of v is in `cross`, where `inversion.cross_place` finds it.
    """

    channels: Ints
    width: Ints
    basis: Floats
    rank: Ints
    first_gain: Ints  # (template, frequency + 1): where its filter lies in `gains`, for the channels that hold energy
    size: Floats  # norm of the mean, over all time
    mean: Floats
    precision: Floats
    delay: Floats
    cost: Floats  # of a spike: -2 log rate + log det covariance
    filter_prior: Floats  # mean, variance and cost of the first coefficient alone
    track: Floats  # (template, knot, 1 + waveform), the last knot repeated
    pair: Ints
    first_row: Ints
    overlap: Floats
    felt: Ints  # (pair, 3): the lags from and before which a spike moves the other's scores, and how many waveforms do
    block: Ints
    cross: Floats
    is_rival: Bools
    rivals: Ints
    rival_count: Ints
    overlapping: Ints  # for each template, those that it has a `pair` with, and then -1
    gains: Floats  # (n, real or imaginary) of the matched filters
    refractory: int

    @property
    def rates(self) -> Floats:
        """Of the templates, in spikes for each sample."""
        return np.asarray(np.exp((np.log1p(self.filter_prior[:, 1]) - self.filter_prior[:, 2]) / 2))

    def at(self, time: float) -> "Bank":
        """The bank with each template's mean as it is at a time, in chunks."""
        mean, prior = self.mean.copy(), self.filter_prior.copy()
        if len(moving := np.flatnonzero(self.track.any((1, 2)))):
            knots = self.track[moving, :, 0]
            later = np.clip((knots <= time).sum(1), 1, knots.shape[1] - 1)
            before, after = self.track[moving, later - 1], self.track[moving, later]
            share = np.clip((time - before[:, :1]) / np.maximum(after[:, :1] - before[:, :1], 1e-9), 0, 1)
            mean[moving] += (before + share * (after - before))[:, 1:]
            prior[moving, 0] = np.maximum(mean[moving, 0], 1)
        return self._replace(mean=mean, filter_prior=prior)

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
    templates = affordable(templates)
    width = max((len(t.channels) for t in templates), default=1)
    length = templates[0].basis.shape[2] if templates else SEARCH
    products = product_tables(templates, length, workers)

    basis = _stack([t.basis for t in templates], (MAX_RANK, width, length), np.float32)
    widths = np.array([len(t.channels) for t in templates], np.int64)
    sizes = np.array([t.norm for t in templates])
    knots = max((len(t.track) for t in templates), default=0)
    rarity = -2 * np.log([t.rate for t in templates])
    variance = np.array([t.covariance[0, 0] for t in templates])
    priors = np.column_stack([[t.mean[0] for t in templates], variance, rarity + np.log1p(variance)])
    tracks = [t.track[np.minimum(np.arange(knots), len(t.track) - 1)] if len(t.track) else t.track for t in templates]
    return Bank(
        channels=_stack([t.channels for t in templates], (width,), np.int64),
        width=widths,
        basis=basis,
        rank=np.array([len(t.mean) for t in templates], np.int64),
        **filters_of(basis[:, 0], widths, np.minimum(_NEGLIGIBLE, _NEGLIGIBLE_ENERGY / sizes**2)),
        size=sizes,
        mean=_stack([t.mean for t in templates], (MAX_RANK,), float),
        precision=_stack([np.linalg.inv(t.covariance) for t in templates], (MAX_RANK, MAX_RANK), float),
        delay=_stack([t.delay for t in templates], (MAX_RANK,), float),
        cost=rarity + [np.linalg.slogdet(t.covariance)[1] for t in templates],
        filter_prior=priors.astype(np.float32),
        track=_stack(tracks, (knots, 1 + MAX_RANK), float),
        **products._asdict(),
        **_rivals(products.pair, products.first_row, products.overlap),
        refractory=refractory,
    )


class Library:
    """Templates whose bank is built where it is first needed, since that is quicker than sending it."""

    def __init__(self, templates: Sequence[Template], refractory: int, kept: Ints | None = None) -> None:
        self.templates, self._refractory, self._kept = templates, refractory, kept
        self._lock, self._bank = threading.Lock(), cast(Bank | None, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Library, (self.templates, self._refractory, self._kept)

    @property
    def bank(self) -> Bank:
        """Of the templates that are kept."""
        with self._lock:
            self.prepare(Workers())
        return cast(Bank, self._bank)

    def prepare(self, workers: Workers) -> None:
        """Build it now, on all threads, unless it is a cluster that will need it."""
        if self._bank is None and not workers.client:
            bank = build_bank(self.templates, self._refractory, workers)
            self._bank = bank if self._kept is None else bank.select(self._kept)

    def forget(self) -> None:
        """Let go of its bank, which is large."""
        self._bank = None

    def select(self, kept: Ints) -> "Library":
        """With only some of all its templates in the bank, given in ascending order."""
        library = Library(self.templates, self._refractory, kept)
        library._bank = self._bank and self._bank.select(kept)
        return library


def filters_of(shapes: Floats, widths: Ints, negligible: Floats | float) -> dict[str, Any]:
    """A bank's `gains` and `first_gain`, for (templates, channels, samples) shapes on so many channels each.

    Each may leave out a negligible share of a mean channel's energy at high frequencies.
    """
    spectra = fft.rfft(shapes, FILTER_BLOCK)[..., :-1].conj()
    above = np.cumsum(np.abs(spectra[..., ::-1]) ** 2, axis=2)[..., ::-1]
    is_heard = above > (negligible * above[..., 0].sum(1) / widths)[:, None, None]
    heard = (is_heard * np.arange(1, shapes.shape[1] + 1)[:, None]).max(1)
    gains = spectra.swapaxes(1, 2)[np.arange(shapes.shape[1]) < heard[..., None]]
    gains = (gains / (2 * FILTER_BLOCK)).astype(np.complex64)  # for `base.fourier`
    counts = np.pad(heard, ((0, 0), (1, 0)))
    return {"gains": gains[:, None].view(np.float32), "first_gain": np.cumsum(counts).reshape(counts.shape)}


def _stack(arrays: Sequence[Floats | Ints], shape: tuple[int, ...], dtype: type) -> np.ndarray:
    out: np.ndarray = np.zeros((len(arrays), *shape), dtype)
    for row, array in zip(out, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return out


def _rivals(pair: Ints, first_row: Ints, overlap: Floats) -> dict[str, Any]:
    likeness = np.zeros(pair.shape)
    likeness[pair >= 0] = np.abs(overlap[first_row[pair[pair >= 0]]]).max(1)
    is_rival = likeness >= _RIVAL_CORRELATION
    counts, rivals = is_rival.sum(1), np.argsort(~is_rival, axis=1, kind="stable")
    overlapping, (u, v) = np.full((len(pair), 1 + (pair >= 0).sum(1).max(initial=0)), -1), np.nonzero(pair >= 0)
    overlapping[u, np.arange(len(u)) - np.searchsorted(u, u)] = v
    rivals = rivals[:, : counts.max(initial=0)].copy()
    return {"is_rival": is_rival, "rivals": rivals, "rival_count": counts, "overlapping": overlapping}
