"""Decide which templates are one neuron, and which are no single neuron at all."""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.learning.drift import can_follow
from si_mci4sc.learning.relays import are_one_train, near_pairs
from si_mci4sc.learning.rounds import CLEAR_OF_NOISE, Learned
from si_mci4sc.learning.timeline import Timeline
from si_mci4sc.learning.variants import Likeness, coincidences, compare, odds_of_one_cell, widen
from si_mci4sc.matching.templates import Template, best_lag

BACKGROUND = -1
_LEAST_AGREEMENT, _MOST_LARGER = 0.93, 1.3  # a variant has much the same amplitude ratios, and is hardly the larger
_TROUGH_SHARE = 0.6  # of the peak, from which a spike is timed at its trough, as most users expect
_APART = 4.0  # noise SDs between templates, at which 2 % of their spikes are confused


class Units(NamedTuple):
    """What each template is."""

    labels: Ints  # its unit, or BACKGROUND
    stamps: Floats  # where its spikes are timed, in samples after their whitened peak
    mains: Ints  # each unit's own template; its others are variants


def find_units(learned: Learned) -> Units:
    """Group templates into units by their band-passed waveforms and their spike trains."""
    sample, window = learned.cutter.residual.sample, learned.cutter.window
    whitener, timeline = sample.conditioner, sample.timeline
    templates, trains = learned.templates, list(learned.trains)
    waveforms = sample.workers.map(lambda template: whitener.undo(template.shape, template.channels), templates)
    members = {u: [u] for u in range(len(templates))}
    stamps = np.array([_extremum(waveform, window.before) for waveform in waveforms])

    sizes = np.zeros((len(templates), sample.source.channels))
    for row, template, waveform in zip(sizes, templates, waveforms, strict=True):
        row[template.channels] = np.ptp(waveform, axis=1) * whitener.channel_gains[template.channels]
    ratios = sizes / np.linalg.norm(sizes, axis=1, keepdims=True)
    agreement, peaks = ratios @ ratios.T, sizes.max(1)
    are_candidates = (
        (agreement > _LEAST_AGREEMENT) & (peaks < _MOST_LARGER * peaks[:, None]) & ~np.eye(len(peaks), dtype=bool)
    )

    def likenesses(a: int) -> dict[tuple[int, int], Likeness]:
        others = np.flatnonzero(are_candidates[a]).tolist()
        widened = widen(whitener, window, templates[a], waveforms[a]) if others else np.zeros(0)
        return {(a, b): compare(templates[a], widened, stamps[a], templates[b], agreement[a, b]) for b in others}

    def join(a: int, b: int, shift: float) -> None:
        stamps[members[b]] += shift
        members[a] += members.pop(b)
        trains[a] = np.sort(np.concatenate([trains[a], trains[b]]))

    rows = sample.workers.map(likenesses, range(len(templates)))
    likeness = {pair: value for row in rows for pair, value in row.items()}
    pairs = list(likeness)
    odds: dict[tuple[int, int], float] = {}
    while True:
        odds |= {(a, b): odds_of_one_cell(timeline, trains[a], trains[b], likeness[a, b]) for a, b in pairs}
        if not odds or max(odds.values()) <= 0:
            break
        a, b = max(odds, key=odds.__getitem__)
        join(a, b, likeness[a, b].stamp - stamps[b])
        odds = {pair: value for pair, value in odds.items() if b not in pair}
        pairs = [pair for pair in odds if a in pair]

    # On a tetrode many cells look alike, and place cells take turns too.
    for first, second, lag in near_pairs(templates) if can_follow(sample.source) else []:
        a, b = (next(main for main in members if one in members[main]) for one in (first, second))
        if a != b and are_one_train(trains[a], trains[b]):
            shift = stamps[first] + lag - stamps[second]
            if len(learned.trains[b]) > len(learned.trains[a]):
                a, b, shift = b, a, -shift
            join(a, b, shift)

    mains = [a for a in members if _is_neuron(timeline, templates[a], trains[a], learned.sizes[a])]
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
    return float((fine.argmin() if -fine.min() > _TROUGH_SHARE * fine.max() else fine.argmax()) / 4 - before)


def _is_neuron(timeline: Timeline, template: Template, train: Floats, sizes: Floats) -> bool:
    """False for a unit that is cut off by the noise, or that keeps no refractory period."""
    is_small, least_size = template.norm < CLEAR_OF_NOISE, np.sqrt(-2 * np.log(template.rate))
    is_cut_off = np.median(sizes) - least_size < 1.2 * max(sizes.std(), 1)
    count, chance = coincidences(timeline, train, train)
    if is_small:  # as likely a mass of cells as one: weigh 80 % of chance against 15 %
        return bool(not is_cut_off and count * np.log(0.8 / 0.15) - (0.8 - 0.15) * chance < 1)
    # Two cells in equal shares give half the coincidences of chance, and are still worth reporting.
    return not (count > 2 and special.pdtrc(count - 1, 0.5 * chance) < 0.01)


def _is_fringe(template: Template, mass: Template) -> bool:
    """Whether a small template is only the edge of a commoner one of the background."""
    if template.norm >= CLEAR_OF_NOISE or template.rate > mass.rate:
        return False
    return template.norm**2 + mass.norm**2 - 2 * best_lag(template, mass)[1] < _APART**2
