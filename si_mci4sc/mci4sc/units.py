"""Decide which templates are one neuron, and which are no single neuron at all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from si_mci4sc.core.arrays import Floats, Ints
from si_mci4sc.core.grouping import LEAST_EVENTS
from si_mci4sc.core.sample import Sample
from si_mci4sc.core.templates import Bank, Template

BACKGROUND = -1
_REFRACTORY_MS = 0.6, 2.0  # lags at which a neuron does not fire again, and matching would allow it
_STRAY = 0.1  # of the coincidences of independent cells, which errors leave in a single one
_STRETCHES = 2 ** np.linspace(0, 1.5, 10)  # by which a burst may widen a spike
_CLEAR_OF_NOISE = 9.0  # noise SDs: background activity is smaller


class Units(NamedTuple):
    """For each template: its unit or BACKGROUND, and where its spikes are stamped, in samples after their peak."""

    labels: Ints
    stamps: Floats


class _Likeness(NamedTuple):
    distance: float  # between the two means, relative to the larger
    stretched: float  # their cosine, once the first is widened as in a burst
    lag: float  # of the first one's stamp in the second, from the second's peak


def find_units(sample: Sample, templates: Sequence[Template], bank: Bank, times: Floats, labels: Ints, amplitudes: Floats, stamps: Floats) -> Units:
    """Group templates into units, given the times, templates and amplitudes of their spikes."""
    trains = [np.sort(times[labels == u]) for u in range(len(templates))]
    members = {u: [u] for u in range(len(templates)) if len(trains[u])}
    stamps = stamps.copy()
    profiles = np.zeros((len(templates), sample.source.channels))
    for row, template in zip(profiles, templates, strict=True):
        row[template.channels] = np.linalg.norm(template.shape, axis=1) / template.norm
    pairs = [(a, b) for a, b in np.argwhere(profiles @ profiles.T > 0.8).tolist() if a != b and a in members and b in members and templates[b].norm < 1.15 * templates[a].norm]
    likeness = dict(zip(pairs, sample.workers.map(lambda p: _compare(templates[p[0]], templates[p[1]], sample.window.before, stamps[p[0]]), pairs), strict=True))
    odds = {pair: _log_odds(sample, trains[pair[0]], trains[pair[1]], likeness[pair]) for pair in pairs}
    while odds and max(odds.values()) > 0:
        a, b = max(odds, key=odds.__getitem__)
        HOOK(a, b, odds[a, b], likeness[a, b])
        stamps[members[b]] += likeness[a, b].lag - stamps[b]
        members[a] += members.pop(b)
        trains[a] = np.sort(np.concatenate([trains[a], trains[b]]))
        odds = {
            pair: _log_odds(sample, trains[pair[0]], trains[pair[1]], likeness[pair]) if a in pair else value
            for pair, value in odds.items()
            if b not in pair
        }
    units = np.full(len(templates), BACKGROUND)
    neurons = [a for a in members if _is_neuron(sample, bank, a, trains[a], amplitudes[labels == a])]
    for unit, a in enumerate(sorted(neurons, key=lambda a: (templates[a].channels[0], -templates[a].norm))):
        units[members[a]] = unit
    return Units(units, stamps)


HOOK = lambda *a: None


def _compare(a: Template, b: Template, before: int, stamp: float) -> _Likeness:
    _, rows_a, rows_b = np.intersect1d(a.channels, b.channels, assume_unique=True, return_indices=True)
    shape, length = a.shape[rows_a], a.basis.shape[2]
    points = before + (np.arange(length) - before) / _STRETCHES[:, None]
    stretched = shape @ np.sinc(points[:, None] - np.arange(length)[:, None]).astype(np.float32)
    sizes = np.linalg.norm(stretched, axis=(1, 2)) * a.norm / np.linalg.norm(shape)
    spectra = (fft.rfft(stretched, 2 * length).conj() * fft.rfft(b.shape[rows_b], 2 * length)).sum(1)
    cosines = 4 * fft.irfft(spectra, 8 * length) / (sizes[:, None] * b.norm)
    stretch, at = np.unravel_index(cosines.argmax(), cosines.shape)
    distance = np.sqrt(max(a.norm**2 + b.norm**2 - 2 * a.norm * b.norm * cosines[0].max(), 0))
    lag = ((at + 4 * length) % (8 * length) - 4 * length) / 4 + stamp * _STRETCHES[stretch]
    return _Likeness(float(distance / max(a.norm, b.norm)), float(cosines.max()), float(lag))


def _coincidences(sample: Sample, a: Floats, b: Floats) -> tuple[int, float]:
    """Spikes of b within the refractory period after one of a: how many, and how many by chance."""
    first, last = (ms * sample.grid.rate / 1000 for ms in _REFRACTORY_MS)
    count = (np.searchsorted(b, a + last) - np.searchsorted(b, a + first)).sum()
    return int(count), len(a) * len(b) * (last - first) / sample.duration


def _follows(a: Floats, b: Floats, reach: float) -> float:
    """In SDs, how much more often b comes soon after a spike of a than soon before one."""
    gap = np.searchsorted(a, b)
    padded = np.concatenate([[-np.inf], a, [np.inf]])
    since, until = b - padded[gap], padded[gap + 1] - b
    votes = np.bincount(gap, np.sign(np.minimum(until, reach) - np.minimum(since, reach)))
    return float(np.sign(votes).sum() / np.sqrt(max(np.count_nonzero(votes), 1)))


def _log_odds(sample: Sample, a: Floats, b: Floats, likeness: _Likeness) -> float:
    """That two spike trains are one neuron's, with the spikes of b no larger than those of a."""
    (after, chance), (before, _) = _coincidences(sample, a, b), _coincidences(sample, b, a)
    refractory = 2 * chance * (1 - _STRAY) + (after + before) * np.log(_STRAY)
    same_waveform = 25 * (0.2 - likeness.distance) + min(refractory, 4) - (len(b) > len(a)) * 1e-3
    burst = max(_follows(a, b, 0.1 * sample.grid.rate), 0) ** 2 / 2 - 1 - 20 * (1 - likeness.stretched)
    return float(max(same_waveform, min(burst, 10) + 10 * (likeness.stretched - 1) * (burst > 10) + np.clip(refractory, -8, 2)))


def _is_neuron(sample: Sample, bank: Bank, template: int, train: Floats, amplitudes: Floats) -> bool:
    """False for a unit that is cut off by the noise, or that keeps no refractory period."""
    if len(train) < LEAST_EVENTS:
        return False
    norm, _, cost = bank.filter_law[template]
    sizes = amplitudes * norm
    limit = max(np.sqrt(cost), norm / 2 if norm < _CLEAR_OF_NOISE else 0)
    is_small = norm < _CLEAR_OF_NOISE
    count, chance = _coincidences(sample, train, train)
    allowed = 0.15 if is_small else 0.5
    is_mixed = count > 0.4 * chance and special.pdtrc(count - 1, allowed * chance) < 0.02
    HOOK(template, 'clear', (np.median(sizes) - limit), sizes.std(), count, chance)
    return not is_mixed and not (is_small and np.median(sizes) - limit < 1.2 * max(sizes.std(), 1))
