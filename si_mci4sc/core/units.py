"""Decide which templates are one neuron, and which are no single neuron at all."""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from si_mci4sc.core.arrays import Floats, Ints
from si_mci4sc.core.conditioning import WAVEFORM_BLOCK, band_gain
from si_mci4sc.core.drift import can_follow
from si_mci4sc.core.estimation import leeway
from si_mci4sc.core.grouping import REFRACTORY_MS, best_lag
from si_mci4sc.core.learning import CLEAR_OF_NOISE, Learned
from si_mci4sc.core.model import BACKGROUND
from si_mci4sc.core.relays import are_one_train, near_pairs
from si_mci4sc.core.sample import Sample
from si_mci4sc.core.templates import Template

_STRAY = 0.1  # of the coincidences of independent cells, which errors leave in a single one
_SAME_WAVEFORM = 0.2  # relative distance at which two templates are as likely one cell as two
_BURST_MS = 100.0
_STRETCHES = 2 ** np.linspace(0, 2, 13)  # by which a burst may widen a spike
_APART = 4.0  # noise SDs between templates, at which 2 % of their spikes are confused


class Units(NamedTuple):
    """What each template is.

    Attributes
    ----------
    labels : (templates,)
        Its unit, or BACKGROUND.
    stamps : (templates,)
        Where its spikes are timed, in samples after their whitened peak.
    mains : (units,)
        Each unit's own template; its others are variants.
    """

    labels: Ints
    stamps: Floats
    mains: Ints


class _Likeness(NamedTuple):
    """Of a template to another that it may be a variant of."""

    same: float  # log odds that it is the same waveform
    widened: float  # or the same, smaller and wider, as late in a burst
    stamp: float  # where the other's stamp falls in it


def find_units(sample: Sample, learned: Learned) -> Units:
    """Group templates into units by their band-passed waveforms and their spike trains."""
    templates, trains = learned.templates, list(learned.trains)
    waveforms = sample.workers.map(lambda template: sample.whitener.undo(template.shape, template.channels), templates)
    members = {u: [u] for u in range(len(templates))}
    stamps = np.array([_extremum(waveform, sample.window.before) for waveform in waveforms])

    sizes = np.zeros((len(templates), sample.source.channels))
    for row, template, waveform in zip(sizes, templates, waveforms, strict=True):
        row[template.channels] = np.ptp(waveform, axis=1) * sample.whitener.channel_gains[template.channels]
    ratios = sizes / np.linalg.norm(sizes, axis=1, keepdims=True)
    agreement, peaks = ratios @ ratios.T, sizes.max(1)
    are_candidates = (agreement > 0.93) & (peaks < 1.3 * peaks[:, None]) & ~np.eye(len(peaks), dtype=bool)

    def compare(a: int) -> dict[tuple[int, int], _Likeness]:
        others = np.flatnonzero(are_candidates[a]).tolist()
        widened = _widen(sample, templates[a], waveforms[a]) if others else np.zeros(0)
        return {
            (a, b): _compare(sample, templates[a], widened, stamps[a], templates[b], agreement[a, b]) for b in others
        }

    likeness = {
        pair: value for row in sample.workers.map(compare, range(len(templates))) for pair, value in row.items()
    }
    pairs = list(likeness)
    odds: dict[tuple[int, int], float] = {}
    while True:
        odds |= {(a, b): _log_odds(sample, trains[a], trains[b], likeness[a, b]) for a, b in pairs}
        if not odds or max(odds.values()) <= 0:
            break
        a, b = max(odds, key=odds.__getitem__)
        stamps[members[b]] += likeness[a, b].stamp - stamps[b]
        members[a] += members.pop(b)
        trains[a] = np.sort(np.concatenate([trains[a], trains[b]]))
        odds = {pair: value for pair, value in odds.items() if b not in pair}
        pairs = [pair for pair in odds if a in pair]

    # On a tetrode many cells look alike, and place cells take turns too.
    for first, second, lag in near_pairs(templates, sample.source.channels) if can_follow(sample.source) else []:
        a, b = (next(main for main in members if one in members[main]) for one in (first, second))
        if a != b and are_one_train(trains[a], trains[b]):
            shift = stamps[first] + lag - stamps[second]
            if len(learned.trains[b]) > len(learned.trains[a]):
                a, b, shift = b, a, -shift
            stamps[members[b]] += shift
            members[a] += members.pop(b)
            trains[a] = np.sort(np.concatenate([trains[a], trains[b]]))

    mains = [a for a in members if _is_neuron(sample, templates[a], trains[a], learned.sizes[a])]
    background = [templates[a] for a in members if a not in mains]
    mains = [a for a in mains if not any(_is_fringe(templates[a], mass) for mass in background)]
    mains.sort(key=lambda a: (sizes[a].argmax(), -peaks[a]))
    units = np.full(len(templates), BACKGROUND)
    for unit, a in enumerate(mains):
        units[members[a]] = unit
    return Units(units, stamps, np.array(mains, np.int64))


def _extremum(waveform: Floats, before: int) -> float:
    """When a waveform is at its extreme on its first channel. A trough is preferred to a similar peak."""
    fine = fft.irfft(fft.rfft(waveform[0]), 4 * waveform.shape[1])
    return float((fine.argmin() if -fine.min() > 0.6 * fine.max() else fine.argmax()) / 4 - before)


def _widen(sample: Sample, template: Template, waveform: Floats) -> np.ndarray:
    """(stretches, channels, frequencies): the template, had its band-passed waveform been wider."""
    whitener, (before, length) = sample.whitener, sample.window
    samples = np.arange(length)
    points = before + (samples - before) / _STRETCHES[:, None]
    fade = np.minimum(np.minimum(samples, samples[::-1])[None] / 12 + (_STRETCHES[:, None] == 1), 1)
    widened = waveform @ (np.sinc(points[:, None] - samples[:, None]) * fade[:, None])
    frequencies = fft.rfftfreq(WAVEFORM_BLOCK, 1 / sample.grid.rate) + 1e-3
    high_pass = band_gain(frequencies, whitener.band[0], np.inf)
    lost = high_pass / band_gain(frequencies * _STRETCHES[:, None], whitener.band[0], np.inf)
    spectra = (fft.rfft(widened, WAVEFORM_BLOCK) * lost[:, None]).T
    return np.asarray((whitener.matrices(template.channels) @ spectra).T, np.complex64)


def _compare(
    sample: Sample, a: Template, spectra: np.ndarray, stamp: float, b: Template, agreement: float
) -> _Likeness:
    """Correlate b with the widened `spectra` of a. `agreement` is the cosine of their amplitude ratios."""
    target = np.zeros((sample.source.channels, sample.window.length), np.float32)
    target[b.channels] = b.shape
    products = (spectra.conj() * fft.rfft(target[a.channels], WAVEFORM_BLOCK)).sum(1)
    norms = np.linalg.norm(spectra, axis=(1, 2)) * np.sqrt(2 / WAVEFORM_BLOCK)
    cosines = 4 * fft.irfft(products, 4 * WAVEFORM_BLOCK) / (norms[:, None] * b.norm)
    best, at = np.unravel_index(cosines.argmax(), cosines.shape)
    lag = ((at + 2 * WAVEFORM_BLOCK) % (4 * WAVEFORM_BLOCK)) / 4 - WAVEFORM_BLOCK / 2

    distance = np.sqrt(max(a.norm**2 + b.norm**2 - 2 * a.norm * b.norm * cosines[0].max(), 0)) / max(a.norm, b.norm)
    shape = 4 * np.log(0.05 / max(1 - cosines.max(), 0.02))
    # Equal amplitude ratios mean the same position (Camarda, section 3.1), given channels enough.
    position = np.clip(np.log(0.005 / max(1 - agreement, 1e-9)), -3, 1) if len(a.channels) > 2 else -5
    unwidened = 3 * (_STRETCHES[best] < 1.15)
    return _Likeness(
        25 * (_SAME_WAVEFORM - distance / leeway(a.shape)),
        float(shape + position - unwidened),
        float(lag + stamp * _STRETCHES[best]),
    )


def _log_odds(sample: Sample, a: Floats, b: Floats, likeness: _Likeness) -> float:
    """That spike train b belongs to the neuron of train a."""
    (after, chance), (before, _) = coincidences(sample, a, b), coincidences(sample, b, a)
    refractory = 2 * chance * (1 - _STRAY) + (after + before) * np.log(_STRAY)
    excess = np.log(len(a) / len(b))  # a variant is rarer than the cell's own waveform
    same = likeness.same + min(refractory, 4) + np.clip(excess - 1, 0, 3) if len(b) <= len(a) else -np.inf
    follows = _follows(a, b, _BURST_MS * sample.grid.rate / 1000)
    burst = likeness.widened + min(refractory, 2) + np.clip(follows - 2, 0, 8) + np.clip(excess - 1.2, -3, 2)
    return float(max(same, burst))


def coincidences(sample: Sample, a: Floats, b: Floats) -> tuple[int, float]:
    """Spikes of b within the refractory period after one of a: how many, and how many by chance."""
    first, last = (ms * sample.grid.rate / 1000 for ms in REFRACTORY_MS)
    count = (np.searchsorted(b, a + last) - np.searchsorted(b, a + first)).sum()
    return int(count), len(a) * len(b) * (last - first) / sample.duration


def _follows(a: Floats, b: Floats, reach: float) -> float:
    """Log likelihood ratio that b comes soon after spikes of a, rather than as often soon before them.

    Each interval of a has one vote, since b may come in bursts of its own.
    """
    gap = np.searchsorted(a, b)
    padded = np.concatenate([[-np.inf], a, [np.inf]])
    since, until = b - padded[gap], padded[gap + 1] - b
    votes = np.bincount(gap, np.sign(np.minimum(until, reach) - np.minimum(since, reach)))
    after, before = (votes > 0).sum(), (votes < 0).sum()
    return float(after * np.log(2 * 0.85) + before * np.log(2 * 0.15))


def _is_neuron(sample: Sample, template: Template, train: Floats, sizes: Floats) -> bool:
    """False for a unit that is cut off by the noise, or that keeps no refractory period."""
    is_small, least_size = template.norm < CLEAR_OF_NOISE, np.sqrt(-2 * np.log(template.rate))
    is_cut_off = np.median(sizes) - least_size < 1.2 * max(sizes.std(), 1)
    count, chance = coincidences(sample, train, train)
    if is_small:  # as likely a mass of cells as one: weigh 80 % of chance against 15 %
        return bool(not is_cut_off and count * np.log(0.8 / 0.15) - (0.8 - 0.15) * chance < 1)
    # Two cells in equal shares give half the coincidences of chance, and are still worth reporting.
    return not (count > 2 and special.pdtrc(count - 1, 0.5 * chance) < 0.01)


def _is_fringe(template: Template, mass: Template) -> bool:
    """Whether a small template is only the edge of a commoner one of the background."""
    if template.norm >= CLEAR_OF_NOISE or template.rate > mass.rate:
        return False
    return template.norm**2 + mass.norm**2 - 2 * best_lag(template, mass)[1] < _APART**2
