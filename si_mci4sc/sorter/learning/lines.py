"""Fit one cell, and two, to the projections of spikes on a line.

A cell's projections follow a t distribution whose variance has a floor and a cap, around a mean that may drift. A few
are outliers of any size. Two cells that take turns are no drift: each is steady, and they lie far apart.
"""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Scalar
from si_mci4sc.base.kernels import inner_kernel, kernel

# Many spikes show flaws in any model, so this share of a label's log probability counts twice: the first where the cap
# is all noise, and the second where it is all the cell's own variation, which is known less well.
_PRICES = 0.015, 0.09
_FREEDOM = 19  # of the t distribution; its density is then a tenth power
_HEIGHT = 0.4163  # of that density, at a variance of 1
_OUTLIERS, _OUTLIER_SPAN = 0.002, 20.0  # their share, and the least that they spread over, in one cell's widest SDs
_BINS, _BIN_SD = 256, 0.4  # of the histogram that is fitted, at most, and their least width in SDs of the floor
_STEPS, _SETTLED = 25, 3e-4  # of EM, at most, and the gain for each spike at which it stops
_TAIL = 0.08  # share of the spikes, at either end, in which a small second cell is first sought
_FAR, _LEAST = 4.0, 3  # of the widest SDs, and spikes: so many so far off may be a rare cell's
SHARE, FIRST_MEAN, SECOND_MEAN, FIRST_VARIANCE, SECOND_VARIANCE, BOUNDARY = range(6)  # entries of a fit


class Work(NamedTuple):
    """Memory for the kernels."""

    bins: Floats  # (centre or count, bin)
    fits: Floats  # (best or trial, entry)
    steady: Floats  # (n,): the projections less their drift

    @classmethod
    def of(cls, count: int) -> "Work":
        """For so many spikes."""
        return cls(np.zeros((2, _BINS + 1)), np.zeros((2, 6)), np.zeros(count))


def fit_lines(lines: Floats, trends: Floats, floor: float, caps: Floats, cuts: Floats) -> tuple[Floats, Floats, Floats]:
    """On each of (lines, n) projections: the log likelihood of one cell and of two, and each one's side of the cut.

    `trends` are (k, n) orthonormal functions of time. `cuts` are guesses at the boundary. Each parameter is charged
    half the log of the number of spikes.
    """
    lines, trends = np.ascontiguousarray(lines, float), np.ascontiguousarray(trends, float)
    scores, margins = np.empty((2, len(lines))), np.empty(lines.shape)
    _fit_lines(
        lines, trends, float(floor), caps.astype(float), cuts.astype(float), Work.of(lines.shape[1]), scores, margins
    )
    return scores[0], scores[1], margins


@inner_kernel
def _density(offset: Scalar, variance: Scalar) -> float:
    """But for _HEIGHT over the SD."""
    base = 1 / (1 + offset * offset / ((_FREEDOM - 2) * variance))
    fifth = base * base * base * base * base
    return float(fifth * fifth)


@kernel
def _em(bins: Floats, used: int, fit: Floats, floor: float, cap: float, outlier: float) -> float:
    """Improve a fit to a histogram, and return its log likelihood. With a SHARE of 0 there is no second cell."""
    share, m0, m1, v0, v1 = fit[SHARE], fit[FIRST_MEAN], fit[SECOND_MEAN], fit[FIRST_VARIANCE], fit[SECOND_VARIANCE]
    likelihood, count = -np.inf, 0.0
    for _ in range(_STEPS):
        n0 = n1 = w0 = w1 = a0 = a1 = s0 = s1 = better = count = 0.0
        h0, h1 = _HEIGHT * (1 - share) / np.sqrt(v0), _HEIGHT * share / np.sqrt(v1)
        for b in range(used):
            d0, d1, spikes = bins[0, b] - m0, bins[0, b] - m1, bins[1, b]
            p0, p1 = h0 * _density(d0, v0), h1 * _density(d1, v1)
            better, count = better + spikes * np.log(p0 + p1 + outlier), count + spikes
            r0, r1 = spikes * p0 / (p0 + p1 + outlier), spikes * p1 / (p0 + p1 + outlier)
            u0, u1 = (
                r0 * (_FREEDOM + 1) / (_FREEDOM - 2 + d0 * d0 / v0),
                r1 * (_FREEDOM + 1) / (_FREEDOM - 2 + d1 * d1 / v1),
            )
            n0, w0, a0, s0 = n0 + r0, w0 + u0, a0 + u0 * d0, s0 + u0 * d0 * d0
            n1, w1, a1, s1 = n1 + r1, w1 + u1, a1 + u1 * d1, s1 + u1 * d1 * d1
        has_settled, likelihood = better < likelihood + _SETTLED * count, better
        if has_settled:
            break
        share, m0, m1 = n1 / (n0 + n1 + 1e-9), m0 + a0 / (w0 + 1e-9), m1 + a1 / (w1 + 1e-9)
        v0, v1 = min(max(s0 / (n0 + 1e-9), floor), cap), min(max(s1 / (n1 + 1e-9), floor), cap)
    fit[SHARE], fit[FIRST_MEAN], fit[SECOND_MEAN], fit[FIRST_VARIANCE], fit[SECOND_VARIANCE] = share, m0, m1, v0, v1
    price = _PRICES[1] + (_PRICES[0] - _PRICES[1]) / cap
    odds = np.log((1 - share + 1e-9) / (share + 1e-9))
    middle, shift = (
        (m0 * np.sqrt(v1) + m1 * np.sqrt(v0)) / (np.sqrt(v0) + np.sqrt(v1)),
        np.sqrt(v0 * v1) * odds / max(m1 - m0, 1e-9),
    )
    fit[BOUNDARY] = min(max(middle + shift, m0), m1)
    return float(likelihood + price * count * (share * np.log(share + 1e-12) + (1 - share) * np.log(1 - share + 1e-12)))


@kernel
def _fit(line: Floats, floor: float, cap: float, outlier: float, cut: float, work: Work) -> tuple[float, float]:
    """The log likelihood of one cell and of two. The fit of the two is left in `work.fits[0]`."""
    bins, low, high, count = work.bins, np.inf, -np.inf, len(line)
    for x in line:
        low, high = min(low, x), max(high, x)
    width = max(_BIN_SD * np.sqrt(floor), (high - low) / _BINS)
    floor, cap, used = max(floor, width * width), max(cap, width * width), 0
    for b in range(_BINS + 1):
        bins[0, b] = bins[1, b] = 0
    for x in line:
        b = min(max(int((x - low) / width), 0), _BINS)
        bins[0, b], bins[1, b] = bins[0, b] + x, bins[1, b] + 1
    seen, tails, median = 0.0, (low, high), 0.0
    for b in range(_BINS + 1):
        if bins[1, b]:
            bins[0, used], bins[1, used] = bins[0, b] / bins[1, b], bins[1, b]
            x = bins[0, used]
            tails = (
                (x + width / 2 if seen < _TAIL * count else tails[0]),
                (x - width / 2 if seen < (1 - _TAIL) * count else tails[1]),
            )
            median = x if seen < count / 2 else median
            seen, used = seen + bins[1, used], used + 1

    trial, best = work.fits[1], -np.inf
    trial[SHARE], trial[FIRST_MEAN], trial[SECOND_MEAN], trial[FIRST_VARIANCE], trial[SECOND_VARIANCE] = (
        0,
        median,
        median,
        cap,
        cap,
    )
    one = _em(bins, used, trial, floor, cap, outlier)
    for entry in range(len(trial)):
        work.fits[0, entry] = trial[entry]
    for start in (cut, tails[0], tails[1], median - _FAR * np.sqrt(cap), median + _FAR * np.sqrt(cap)):
        n0 = n1 = a0 = a1 = 0.0
        for b in range(used):
            if bins[0, b] > start:
                n1, a1 = n1 + bins[1, b], a1 + bins[1, b] * bins[0, b]
            else:
                n0, a0 = n0 + bins[1, b], a0 + bins[1, b] * bins[0, b]
        if min(n0, n1) >= _LEAST:
            trial[SHARE], trial[FIRST_MEAN], trial[SECOND_MEAN] = n1 / count, a0 / n0, a1 / n1
            trial[FIRST_VARIANCE] = trial[SECOND_VARIANCE] = np.sqrt(floor * cap)
            two = _em(bins, used, trial, floor, cap, outlier)
            if two > best:
                best = two
                for entry in range(len(trial)):
                    work.fits[0, entry] = trial[entry]
    return one, best


@inner_kernel
def _without_drift(line: Floats, trends: Floats, fit: Floats, is_two: bool, steady: Floats) -> float:
    """Take out of a line what changes slowly, within each of two cells or in all. Returns the energy of that."""
    energy = 0.0
    for n in range(len(line)):
        steady[n] = line[n]
    for k in range(len(trends)):
        weight = 0.0
        for n in range(len(line)):
            own = (fit[SECOND_MEAN] if line[n] > fit[BOUNDARY] else fit[FIRST_MEAN]) if is_two else 0.0
            weight += (line[n] - own) * trends[k, n]
        for n in range(len(line)):
            steady[n] -= weight * trends[k, n]
        energy += weight * weight
    return energy


@inner_kernel
def _taking_turns(line: Floats, periods: Scalar, fit: Floats, outlier: Scalar) -> float:
    """The log likelihood of two steady cells, if their shares of the spikes may change from period to period."""
    likelihood, v0, v1 = 0.0, fit[FIRST_VARIANCE], fit[SECOND_VARIANCE]
    for period in range(periods):
        own, share = line[period * len(line) // periods : (period + 1) * len(line) // periods], 0.0
        for x in own:
            share += (x > fit[BOUNDARY]) / len(own)
        h0, h1 = _HEIGHT * (1 - share) / np.sqrt(v0), _HEIGHT * share / np.sqrt(v1)
        for x in own:
            likelihood += np.log(
                h0 * _density(x - fit[FIRST_MEAN], v0) + h1 * _density(x - fit[SECOND_MEAN], v1) + outlier
            )
    return likelihood


@kernel
def _fit_lines(
    lines: Floats, trends: Floats, floor: float, caps: Floats, cuts: Floats, work: Work, scores: Floats, margins: Floats
) -> None:
    each, fit = 0.5 * np.log(max(lines.shape[1], 2)), work.fits[0]
    for index in range(len(lines)):
        line, cap, low, high = lines[index], caps[index], np.inf, -np.inf
        for x in line:
            low, high = min(low, x), max(high, x)
        outlier = _OUTLIERS / max(_OUTLIER_SPAN * np.sqrt(cap), high - low)
        best_one, best_two = -np.inf, -np.inf
        for attempt in range(3):  # as it is, then less the drift within two cells, then less that of all
            cost = each * len(trends) * (attempt > 0)
            if attempt and _without_drift(line, trends, fit, attempt == 1, work.steady) <= 2 * cost * floor:
                continue
            seen = work.steady if attempt else line
            one, two = _fit(seen, floor, cap, outlier, cuts[index], work)
            best_one = max(best_one, one - cost)
            if not attempt and len(trends) and fit[SECOND_MEAN] - fit[FIRST_MEAN] > _FAR * np.sqrt(cap):
                two = max(two, _taking_turns(line, 2 * len(trends), fit, outlier) - 2 * each * len(trends))
            if two - cost - 3 * each > best_two or not attempt:
                best_two = two - cost - 3 * each
                for n in range(len(line)):
                    margins[index, n] = seen[n] - fit[BOUNDARY]
        scores[0, index], scores[1, index] = best_one, best_two
