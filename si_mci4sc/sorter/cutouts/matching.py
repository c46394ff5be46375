"""The likeliest template and lag of each cut-out, and of a second spike in it. The model is that of the matcher."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.sorter.cutouts.view import REACH, View
from si_mci4sc.sorter.matching.confidence import HEAVY_TAILS, RIVALS
from si_mci4sc.sorter.matching.templates import MAX_RANK, Template, Window
from si_mci4sc.sorter.table.features import components

LAGS = np.arange(-REACH, REACH + 1)
_RARE_LAG, _USUAL_LAG = 0.002, 0.03  # shares of a template's spikes: a lag is tried at all, and beside a second spike
_OVERLAPPED = 1.7  # times the usual misfit, from which a second spike is sought
_AMPLITUDES = 0.6, 1.4  # of a second spike


class Matched(NamedTuple):
    """For each of some cut-outs."""

    points: Floats  # less any second spike
    template: Ints
    lag: Floats  # of its peak after the usual one, in working samples
    coefficients: Floats  # (n, MAX_RANK)
    left: Floats  # the energy that is not explained, and the surprise of its coefficients
    confidence: Floats
    rivals: Ints  # (n, RIVALS), as in a `Posterior`
    shares: Floats
    has_second: Bools
    is_noise: Bools  # whether that explains it best, having crossed the threshold by itself


@dataclass(frozen=True)
class Matcher:
    """A row for each template at each lag that it is found at."""

    templates: list[Template]
    owners: Ints
    lags: Ints
    log_priors: Floats
    log_spreads: Floats  # what a row's freedom costs
    images: Floats  # (rows, rank, k) of its waveforms
    roots: Floats  # (rows, rank, rank), whose square is the covariance of the coefficients once a cut-out is seen
    precisions: Floats  # (templates, rank, rank) of the coefficients before that
    filters: Floats  # (rank * rows, k)
    seconds: Floats  # (n, k): the templates' means anywhere in a cut-out,
    second_costs: Floats  # and how surprising each is there

    @classmethod
    def of(cls, view: View, window: Window, templates: list[Template], lag_shares: Floats) -> "Matcher":
        """`lag_shares` are (templates, LAGS), and sum to 1 for each."""
        rank, basis = max(len(one.mean) for one in templates), components(window)
        waves = np.zeros((len(templates), rank, len(view.channels), window.length), np.float32)
        covariances = np.tile(np.eye(rank), (len(templates), 1, 1))
        for own, covariance, one in zip(waves, covariances, templates, strict=True):
            mine, its = np.nonzero(view.channels[:, None] == one.channels)
            own[: len(one.mean), mine], covariance[: len(one.mean), : len(one.mean)] = one.basis[:, its], one.covariance
        owners, places = np.nonzero(lag_shares >= _RARE_LAG)
        images = np.tensordot(waves @ basis.T, view.images[view.at(LAGS)], ((2, 3), (1, 2)))[owners, :, places]
        precisions, rates = np.linalg.inv(covariances), np.array([one.rate for one in templates])
        inner = images @ images.swapaxes(1, 2) + precisions[owners]
        roots = np.linalg.inv(np.linalg.cholesky(inner))
        log_spreads = np.linalg.slogdet(inner)[1] + np.linalg.slogdet(covariances)[1][owners]
        filters = (roots @ images).swapaxes(0, 1).reshape(-1, images.shape[2]).astype(np.float32)

        means = np.einsum("ur,urcs->ucs", _means(templates, rank, None), waves)
        padded = np.pad(means, ((0, 0), (0, 0), (window.length, window.length)))
        moved = np.lib.stride_tricks.sliding_window_view(padded, window.length, 2)  # (templates, wires, lags, samples)
        seconds = np.tensordot(moved @ basis.T, view.images[view.at(np.zeros(1))[0]], ((1, 3), (0, 1)))
        costs = np.repeat(-2 * np.log(rates), seconds.shape[1])
        seconds = seconds.reshape(len(costs), -1).astype(np.float32)
        pays = (seconds**2).sum(1) > costs
        log_priors = np.log(rates[owners] * lag_shares[owners, places])
        parts = log_priors, log_spreads, images, roots, precisions, filters, seconds[pays], costs[pays]
        return cls(templates, owners, LAGS[places], *parts)

    def __call__(self, points: Floats, time: float, usual: float) -> Matched:
        """Of cut-outs from about one time, in chunks. A spike's fit leaves the `usual` energy, if that is known."""
        means = _means(self.templates, self.images.shape[1], time)
        found = self._alone(points, means, usual)
        if len(rows := np.flatnonzero(found.left > _OVERLAPPED * usual)) and len(self.seconds):
            second, cost = self._second(points[rows], means)
            again = self._alone(points[rows] - second, means, usual)
            pays = again.left + cost < found.left[rows] - (_OVERLAPPED - 1) * usual
            for column, better in zip(found, again._replace(has_second=pays), strict=True):
                column[rows[pays]] = better[pays]
        return found

    def _alone(self, points: Floats, means: Floats, usual: float) -> Matched:
        every, pulls = np.arange(len(points)), np.einsum("uij,uj->ui", self.precisions, means)
        shifts = np.einsum("nij,nj->in", self.roots, pulls[self.owners]).astype(np.float32)
        seen = (points @ self.filters.T).reshape(len(points), *shifts.shape)
        seen += shifts
        left = (pulls * means).sum(1)[self.owners].astype(np.float32) - np.einsum("nir,nir->nr", seen, seen)
        left += (energies := np.einsum("nk,nk->n", points, points)[:, None])
        louder = np.maximum(left.min(1, keepdims=True) / np.float32(usual), 1)  # the noise of that moment
        logs = (self.log_priors - self.log_spreads / 2).astype(np.float32) - left / (2 * louder)
        odds = np.exp(np.maximum(logs - (top := logs.max(1, keepdims=True)), -60))
        by_noise = np.exp(np.minimum(-energies / (2 * louder) - top, 60))[:, 0] / odds.sum(1)
        shares = np.add.reduceat(odds, np.flatnonzero(np.diff(self.owners, prepend=-1)), 1) / odds.sum(1, keepdims=True)
        order = np.argsort(-shares, axis=1)[:, np.minimum(np.arange(RIVALS + 1), shares.shape[1] - 1)]
        shares = np.take_along_axis(shares, order, 1) * (np.arange(RIVALS + 1) < shares.shape[1])
        best = (odds * (self.owners == order[:, :1])).argmax(1)
        coefficients, delays = (
            np.zeros((len(points), MAX_RANK)),
            _padded([one.delay for one in self.templates], MAX_RANK),
        )
        coefficients[:, : len(shifts)] = np.einsum("nij,ni->nj", self.roots[best], seen[every, :, best])
        lags = self.lags[best] + np.clip((delays[order[:, 0]] * coefficients).sum(1), -1, 1)
        confidence, alone = (np.minimum(shares[:, 0], 1) / (1 + by_noise)) ** HEAVY_TAILS, np.zeros(len(points), bool)
        return Matched(
            points.copy(),
            order[:, 0],
            lags,
            coefficients,
            left[every, best],
            confidence,
            order[:, 1:],
            shares[:, 1:],
            alone,
            by_noise > 1,
        )

    def _second(self, points: Floats, means: Floats) -> tuple[Floats, Floats]:
        """The spike that explains most beside a first one at a usual lag, and its cost."""
        rates = np.log([one.rate for one in self.templates])[self.owners]
        rows = np.flatnonzero(self.log_priors - rates > np.log(_USUAL_LAG))
        firsts = np.einsum("ni,nik->nk", means[self.owners[rows]], self.images[rows]).astype(np.float32)
        energies = (self.seconds**2).sum(1)
        by_first = 2 * (points @ firsts.T + self.log_priors[rows].astype(np.float32)) - (firsts**2).sum(1)
        by_second = 2 * points @ self.seconds.T - energies - self.second_costs.astype(np.float32)
        best, first, second = np.full(len(points), -np.inf), *np.zeros((2, len(points)), np.int64)
        for row, overlaps in enumerate(2 * firsts @ self.seconds.T):
            places = (gains := by_second - overlaps).argmax(1)
            gain = gains[np.arange(len(points)), places] + by_first[:, row]
            first[gain > best], second[gain > best], best = row, places[gain > best], np.maximum(gain, best)
        sizes = np.clip(((points - firsts[first]) * self.seconds[second]).sum(1) / energies[second], *_AMPLITUDES)
        return sizes[:, None] * self.seconds[second], self.second_costs[second]


def _padded(rows: list[Floats], length: int) -> Floats:
    out = np.zeros((len(rows), length))
    for row, values in zip(out, rows, strict=True):
        row[: len(values)] = values
    return out


def _means(templates: list[Template], rank: int, time: float | None) -> Floats:
    """Their coefficients at a time, or on the whole."""
    means = _padded([one.mean for one in templates], rank)
    for mean, track in zip(means, (one.track for one in templates), strict=True):
        if time is not None and len(track):
            mean[: track.shape[1] - 1] += [np.interp(time, track[:, 0], column) for column in track.T[1:]]
    return means
