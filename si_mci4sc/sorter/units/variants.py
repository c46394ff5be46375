"""The odds that one template is a variant of another: the same waveform, or that of late spikes in a burst."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.trains import REFRACTORY_MS, count_between
from si_mci4sc.sorter.matching.templates import CLEAR_OF_NOISE, Template, Window, best_lag, leeway
from si_mci4sc.sorter.sampling.timeline import Timeline
from si_mci4sc.sorter.traces.conditioning import WAVEFORM_BLOCK, Conditioner, band_gain
from si_mci4sc.sorter.units.pieces import do_touch, refractory_ms

_STRETCHES = 2 ** np.linspace(0, 2, 13)  # by which a burst may widen a spike
_END_FADE = 12  # samples, lest a widened waveform end in a step
_VIOLATIONS = 0.1  # of the coincidences of independent cells, which errors leave in a single one
_BURST_MS = 100.0  # a late spike is this near another of its cell,
_FOLLOWING = np.array([0.68, 0.85])  # and this often after it, in a template with many intruders and with few
_ORPHANS = 0.4  # share of the runs of late spikes that follow no other: it was missed, or they are intruders
_ORPHAN_SLACK = 10  # how long a cell takes to recover is not known, so only strong evidence counts
_ONLY_LATE = 0.27  # relative distance, beyond which only a burst changes a waveform
# Evidence is in log odds. Each kind is nil at an `_EVEN` value, and bounded, since no model here is exact.
_EVEN_DISTANCE, _PER_DISTANCE = 0.2, 25  # between two waveforms, relative to the larger
_MOST_AGAINST, _HOPELESS = 3, -7  # for a gap, or a lack of order; and what no other evidence can make up for
_EVEN_MISFIT, _LEAST_MISFIT, _PER_MISFIT = 0.05, 0.02, 4  # one less the cosine with the best widened waveform
_LEAST_STRETCH, _UNWIDENED = 1.15, -3  # a late spike is wider, and one that is not counts against
_EVEN_RATIOS, _RATIO_BOUNDS = 0.005, (-3, 1)  # one less the cosine of the amplitude ratios
_NO_RATIOS = -5  # on one or two wires any small, wide spike looks like a late one
_MOST_REFRACTORY_SAME, _MOST_REFRACTORY_BURST = 4, 2  # cells that seldom fire together pass that test too
_EVEN_ORDER, _ORDER_BOUNDS = 2, (0, 8)
_EVEN_RARITY_SAME, _RARITY_SAME_BOUNDS = 1, (0, 3)  # log ratio of counts: a variant is rarer than the own waveform
_EVEN_RARITY_BURST, _RARITY_BURST_BOUNDS = 1.2, (-3, 2)


class Likeness(NamedTuple):
    """Of a template to another that it may be a variant of."""

    same: float  # log odds that it is the same waveform
    widened: float  # or the same, smaller and wider, as late in a burst
    lag: float  # by how many samples it is later
    stretch: float  # and by what factor it is wider
    has_gap: bool = False  # whether both are clear, and no spikes lie between them


def widen(whitener: Conditioner, window: Window, template: Template, waveform: Floats) -> np.ndarray:
    """(stretches, channels, frequencies): the template, had its band-passed waveform been wider."""
    samples = np.arange(window.length)
    points = window.before + (samples - window.before) / _STRETCHES[:, None]
    fade = np.minimum(np.minimum(samples, samples[::-1])[None] / _END_FADE + (_STRETCHES[:, None] == 1), 1)
    widened = waveform @ (np.sinc(points[:, None] - samples[:, None]) * fade[:, None])
    frequencies = fft.rfftfreq(WAVEFORM_BLOCK, 1 / whitener.grid.rate) + 1e-3
    high_pass = band_gain(frequencies, whitener.band[0], np.inf)
    lost = high_pass / band_gain(frequencies * _STRETCHES[:, None], whitener.band[0], np.inf)
    spectra = (fft.rfft(widened, WAVEFORM_BLOCK) * lost[:, None]).T
    return np.asarray((whitener.matrices(template.channels) @ spectra).T, np.complex64)


def compare(a: Template, spectra: np.ndarray, b: Template, agreement: float) -> Likeness:
    """Correlate b with the widened `spectra` of a. `agreement` is the cosine of their amplitude ratios."""
    target = np.zeros((1 + max(a.channels.max(), b.channels.max()), b.basis.shape[2]), np.float32)
    target[b.channels] = b.shape
    products = (spectra.conj() * fft.rfft(target[a.channels], WAVEFORM_BLOCK)).sum(1)
    norms = np.linalg.norm(spectra, axis=(1, 2)) * np.sqrt(2 / WAVEFORM_BLOCK)
    products *= 4 / (norms[:, None] * b.norm)
    cosines = fft.irfft(products, 4 * WAVEFORM_BLOCK)  # at quarter samples
    best, at = np.unravel_index(cosines.argmax(), cosines.shape)
    lag = ((at + 2 * WAVEFORM_BLOCK) % (4 * WAVEFORM_BLOCK)) / 4 - WAVEFORM_BLOCK / 2

    # Not through `spectra`: undoing the whitening is inexact where the recording was already filtered.
    later, product = best_lag(a, b)
    apart = np.sqrt(max(a.norm**2 + b.norm**2 - 2 * product, 0))
    same = _PER_DISTANCE * (_EVEN_DISTANCE - apart / max(a.norm, b.norm) / leeway(a.shape))
    has_gap = apart > CLEAR_OF_NOISE and same > _HOPELESS and not do_touch(a, b, later, apart)
    widened = shape_evidence(cosines.max(), _STRETCHES[int(best)]) + position_evidence(agreement, len(a.channels))
    return Likeness(same, widened, float(lag), float(_STRETCHES[best]), has_gap)


def odds_of_one_cell(timeline: Timeline, a: Floats, b: Floats, likeness: Likeness, least: float = -np.inf) -> float:
    """Log odds that spike train b belongs to the neuron of train a, or -inf as soon as they cannot reach `least`.

    A gap between their waveforms, or a lack of order in their spikes, can keep them apart, but leaves them in doubt.
    """
    rarity, reach, order = np.log(len(a) / len(b)), _BURST_MS * timeline.grid.rate / 1000, 0.0
    same = likeness.same + (np.clip(rarity - _EVEN_RARITY_SAME, *_RARITY_SAME_BOUNDS) if rarity >= 0 else -np.inf)
    burst = likeness.widened + np.clip(rarity - _EVEN_RARITY_BURST, *_RARITY_BURST_BOUNDS)
    if burst + _MOST_REFRACTORY_BURST + _ORDER_BOUNDS[1] >= least:
        order = order_evidence(a, b, reach)
        burst += np.clip(order - _EVEN_ORDER, *_ORDER_BOUNDS)
    if burst + _MOST_REFRACTORY_BURST >= least and likeness.same < _PER_DISTANCE * (_EVEN_DISTANCE - _ONLY_LATE):
        burst += min(orphan_evidence(a, b, reach, timeline.duration) + _ORPHAN_SLACK, 0)
    if max(same + _MOST_REFRACTORY_SAME, burst + _MOST_REFRACTORY_BURST) < least:
        return -np.inf
    refractory = refractory_evidence(timeline, a, b)
    same, burst = same + min(refractory, _MOST_REFRACTORY_SAME), burst + min(refractory, _MOST_REFRACTORY_BURST)
    against = _MOST_AGAINST * likeness.has_gap, np.clip(-order, 0, _MOST_AGAINST)
    return float(max(same - against[0], burst - against[1], min(max(same, burst), 0)))


def shape_evidence(cosine: float, stretch: float) -> float:
    """A late spike is a widened copy of the first."""
    fit = _PER_MISFIT * np.log(_EVEN_MISFIT / max(1 - cosine, _LEAST_MISFIT))
    return float(fit + _UNWIDENED * (stretch < _LEAST_STRETCH))


def position_evidence(agreement: float, channels: int) -> float:
    """Equal amplitude ratios mean the same position (Camarda, section 3.1), given channels enough."""
    return (
        float(np.clip(np.log(_EVEN_RATIOS / max(1 - agreement, 1e-9)), *_RATIO_BOUNDS)) if channels > 2 else _NO_RATIOS
    )


def refractory_evidence(timeline: Timeline, a: Floats, b: Floats) -> float:
    """One cell's two trains keep out of each other's refractory period, and two cells' meet there by chance."""
    (after, chance), (before, _) = coincidences(timeline, a, b), coincidences(timeline, b, a)
    return float(2 * chance * (1 - _VIOLATIONS) + (after + before) * np.log(_VIOLATIONS))


def order_evidence(a: Floats, b: Floats, reach: float) -> float:
    """Late spikes come soon after those of a, and another cell's as often soon before them.

    Each interval of a has one vote, since b may come in bursts of its own.
    """
    gap = np.searchsorted(a, b)
    padded = np.concatenate([[-np.inf], a, [np.inf]])
    since, until = b - padded[gap], padded[gap + 1] - b
    votes = np.bincount(gap, np.sign(np.minimum(until, reach) - np.minimum(since, reach)))
    return float(np.max((votes > 0).sum() * np.log(2 * _FOLLOWING) + (votes < 0).sum() * np.log(2 * (1 - _FOLLOWING))))


def orphan_evidence(a: Floats, b: Floats, reach: float, duration: int) -> float:
    """A run of late spikes starts soon after one of a. Another cell's starts wherever it likes."""
    starts = b[np.diff(b, prepend=-np.inf) > reach]
    orphans = (count_between(a, starts - reach, starts) == 0).sum()
    by_chance = np.clip(1 - np.minimum(np.diff(a), reach).sum() / duration, _ORPHANS, 1 - 1e-6)
    return float(
        orphans * np.log(_ORPHANS / by_chance) + (len(starts) - orphans) * np.log((1 - _ORPHANS) / (1 - by_chance))
    )


def coincidences(timeline: Timeline, a: Floats, b: Floats) -> tuple[int, float]:
    """Spikes of b within the refractory period after one of a: how many, and how many by chance."""
    per_ms = timeline.grid.rate / 1000
    lags = REFRACTORY_MS[0], refractory_ms(max(a, b, key=len), per_ms)
    first, last = (max(lag, timeline.dead_ms) * per_ms for lag in lags)
    return int(count_between(b, a + first, a + last).sum()), len(a) * len(b) * (last - first) / timeline.duration
