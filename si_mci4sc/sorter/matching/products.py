"""The products between templates' waveforms at every lag, which let spikes be solved without touching the traces.

Only pairs that overlap have tables, each as large as the pair's ranks need. Those that are read together lie together,
since reading them takes longer than the arithmetic does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.vectors import LANES
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.matching.templates import Template, profiles_of

SEARCH = 64  # lags at which spikes are solved jointly
CROSS_LAGS = 2 * SEARCH - 1  # between two spikes of one search
_OVERLAP_SD = 0.5  # templates that move each other's scores by less are independent
_UNFELT_SD, _WEIGHT_SDS = 0.1, 2.0  # a smaller change of a score, by a spike so far beyond the usual, is not made
_MOST_BYTES = 2**20  # of the tables, for each template
_LEAST_RANK = 2  # a waveform and its slope


class Products(NamedTuple):
    """The fields of a `Bank` that have these names."""

    pair: Ints
    first_row: Ints
    overlap: Floats
    felt: Ints
    block: Ints
    cross: Floats


def _overlapping(templates: Sequence[Template]) -> Bools:
    profiles, norms = profiles_of(templates), np.array([t.norm for t in templates])
    are_near = profiles @ profiles.T / np.minimum(norms[:, None], norms) >= _OVERLAP_SD
    return np.asarray(are_near | np.eye(len(norms), dtype=bool))


def affordable(templates: Sequence[Template]) -> Sequence[Template]:
    """The templates, less their last waveforms if so many overlap that the tables would grow beyond their bound."""
    if not templates:
        return templates
    (firsts, seconds), ranks = np.nonzero(_overlapping(templates)), np.array([len(t.mean) for t in templates])
    lags = 2 * max(templates[0].basis.shape[2], SEARCH) - 1
    for most in range(max(ranks.max(), _LEAST_RANK), _LEAST_RANK - 1, -1):
        kept = np.minimum(ranks, most)
        if 4 * kept[firsts] @ (lags + kept[seconds] * CROSS_LAGS * (firsts <= seconds)) <= _MOST_BYTES * len(ranks):
            break
    return [template.reduced(most) for template in templates]


def product_tables(templates: Sequence[Template], length: int, workers: Workers) -> Products:
    """For templates of so many samples."""
    near, channels = _overlapping(templates), 1 + max((t.channels.max() for t in templates), default=0)
    pair = np.where(near, np.cumsum(near).reshape(near.shape) - 1, -1).astype(np.int64)
    ranks, (firsts, seconds) = np.array([len(t.mean) for t in templates], np.int64), np.nonzero(near)
    sizes = ranks[firsts] * ranks[seconds] * CROSS_LAGS * (firsts <= seconds)
    first_row = _starts(ranks[firsts])
    block = _starts(sizes)[pair[np.minimum(firsts, seconds), np.maximum(firsts, seconds)]]
    middle = max(length, SEARCH) - 1
    overlap, cross = np.empty((ranks[firsts].sum(), 2 * middle + 1), np.float32), np.empty(sizes.sum(), np.float32)
    spectra = _Spectra(templates, channels, middle, workers)

    def fill(u: int) -> None:
        others = u + np.flatnonzero(near[u, u:])
        table = spectra.products(u, others)
        overlap[_runs(first_row[pair[others, u]], ranks[others])] = table[0, :, ::-1]
        filters = table[:, _starts(ranks[others])].swapaxes(0, 1)
        overlap[first_row[pair[u, u]] :][: len(others) * ranks[u]] = filters.reshape(-1, table.shape[2])
        within = table[:, :, middle - SEARCH + 1 : middle + SEARCH].transpose(1, 2, 0)
        cross[block[pair[u, u]] :][: within.size] = within.ravel()

    def extents(u: int) -> Ints:
        rows = overlap[first_row[pair[u, near[u]]][:, None] + np.arange(ranks[u])]
        return _felt(rows * _largest_weights(templates[u])[:, None])

    workers.map(fill, range(len(templates)))
    felt = np.concatenate([np.zeros((0, 3), np.int64), *workers.map(extents, range(len(templates)))])
    return Products(pair, first_row, overlap, felt, block, cross)


def _largest_weights(template: Template) -> Floats:
    """That a spike is likely to give each waveform."""
    slow = np.abs(template.track[:, 1:]).max(0) if len(template.track) else 0
    return np.asarray(np.abs(template.mean) + slow + _WEIGHT_SDS * np.sqrt(np.diag(template.covariance)), np.float32)


def _felt(changes: Floats) -> Ints:
    """Rows of a bank's `felt`, from the (others, waveforms, lags) changes that a spike makes to scores."""
    matters, middle = np.abs(changes) > _UNFELT_SD, changes.shape[2] // 2
    at_lag, waveforms = np.asarray(matters.any(1)), (matters.any(2) * np.arange(1, changes.shape[1] + 1)).max(1)
    last = at_lag.shape[1] - at_lag[:, ::-1].argmax(1)
    first = np.clip(last - LANES, 0, at_lag.argmax(1))
    return np.column_stack([first - middle, np.maximum(last, LANES) - middle, waveforms])


class _Spectra:
    """Of every waveform of every template, on each of its channels."""

    def __init__(self, templates: Sequence[Template], channels: int, middle: int, workers: Workers) -> None:
        self._templates, self._middle, self._size = templates, middle, fft.next_fast_len(2 * middle + 1, real=True)
        self._ranks = np.array([len(t.mean) for t in templates], np.int64)
        nothing = np.zeros((1, self._size // 2 + 1), np.complex64)  # row 0, for a channel that a template lacks
        each = workers.map(lambda t: fft.rfft(t.basis, self._size).reshape(-1, nothing.shape[1]), templates)
        self._values = np.concatenate([nothing, *each], dtype=np.complex64)
        self._rows, taken = np.zeros((self._ranks.sum(), channels), np.int32), 1  # for each waveform and channel
        for first, template, rows in zip(_starts(self._ranks), templates, each, strict=True):
            own = np.arange(taken, taken := taken + len(rows)).reshape(len(template.mean), -1)
            self._rows[first : first + len(own), template.channels] = own
        self._delay = np.exp(-2j * np.pi * middle * fft.rfftfreq(self._size)).astype(np.complex64)

    def products(self, u: int, others: Ints) -> Floats:
        """(i, j, middle + lag): waveform i of a template, with each waveform j of the others placed so much later."""
        waveforms = _runs(_starts(self._ranks)[others], self._ranks[others])
        theirs = self._values[self._rows[np.ix_(waveforms, self._templates[u].channels)]]
        own = (theirs[: self._ranks[u]] * self._delay).transpose(2, 0, 1)  # u comes first among the others
        summed = np.ascontiguousarray(own) @ np.ascontiguousarray(theirs.T.conj())
        products = fft.irfft(np.ascontiguousarray(summed.transpose(1, 2, 0)), self._size)
        return np.asarray(products[..., : 2 * self._middle + 1])


def _starts(lengths: Ints) -> Ints:
    """Of runs that lie end to end."""
    return np.asarray(np.cumsum(lengths) - lengths)


def _runs(starts: Ints, lengths: Ints) -> Ints:
    """All indices of some runs."""
    return np.asarray(np.repeat(starts - _starts(lengths), lengths) + np.arange(lengths.sum()))
