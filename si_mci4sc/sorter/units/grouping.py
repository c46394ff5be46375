"""Decide which templates are one neuron, and which are only noise."""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.matching.templates import Template, Window
from si_mci4sc.sorter.sampling.timeline import Timeline
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.motion import followed_shanks
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.units.artefacts import find_artefacts
from si_mci4sc.sorter.units.lobes import find_lobes
from si_mci4sc.sorter.units.parts import find_tails
from si_mci4sc.sorter.units.pieces import Pair, are_one_train, near_pairs, odds_of_one_pause, odds_of_pieces
from si_mci4sc.sorter.units.slips import odds_of_slips
from si_mci4sc.sorter.units.variants import Likeness, compare, odds_of_one_cell, widen

BACKGROUND = -1
_LEAST_AGREEMENT, _MOST_LARGER = 0.9, 1.3  # a variant has much the same amplitude ratios, and is hardly the larger
_LEAST_SIZE = 0.12  # of the larger: what is smaller still is no late spike of a burst, but a part of the first
_TROUGH_SHARE = 0.6  # of the peak, from which a spike is timed at its trough, as most users expect
_DOUBT, _PART = -1.5, 0.33  # log odds from which a unit may be part of another, if it has this share of its spikes
_SURE = 3.0  # log odds from which pieces are joined. Below them, and above 0, the smaller is only marked
_DRIFT_STEP = 0.6  # between successive waveforms of a drifting cell, relative to the larger
_SOME_TURNS = 0.6  # of the changes between two trains that chance would give: with fewer, they may be one cell's
_TOO_FEW = 20  # spikes, for the odds to say that it is not
_BEYOND_NOISE = 3  # times the spikes that noise would give
_BELOW_MEAN = 0.5  # noise SDs, by which peaks of noise may lie below their mean
_OWN_NOISE = 12.0  # over their number: what their own noise adds to that mean
PEAK_WIDTH = 4  # working samples within which noise gives one peak


class Units(NamedTuple):
    """What each template is."""

    labels: Ints  # its unit, or BACKGROUND
    peak_lags: Floats  # where its spikes are timed, in samples after their whitened peak
    mains: Ints  # each unit's own template; its others are variants
    is_whole: Bools  # (templates,): False if its unit may well be a part of a larger one


class Setting(NamedTuple):
    """Where templates were learned, and over what time their spikes are counted."""

    source: Source
    whitener: Conditioner
    window: Window
    timeline: Timeline
    workers: Workers
    is_still: bool = False  # whether the probe could have shown motion, and has shown none


class _Groups:
    """Templates as they are joined. A group goes by its main template."""

    def __init__(self, trains: list[Floats], peak_lags: Floats) -> None:
        self.own_trains, self.trains, self.peak_lags = trains, list(trains), peak_lags
        self.members = {u: [u] for u in range(len(trains))}
        self.partners: dict[int, int] = {}  # of a group that is in doubt: a template that it may belong with

    def join(self, a: int, b: int, shift: float) -> None:
        """Put group b in group a, with its spikes timed so many samples later."""
        self.peak_lags[self.members[b]] += shift
        self.members[a] += self.members.pop(b)
        self.trains[a] = np.sort(np.concatenate([self.trains[a], self.trains[b]]))

    def main_of(self, template: int) -> int:
        if template in self.members:
            return template
        return next(main for main, members in self.members.items() if template in members)


def group_templates(setting: Setting, templates: list[Template], trains: list[Floats]) -> tuple[Units, Ints]:
    """Group templates into units by their waveforms and their trains.

    Also gives, for each template, one of a unit that its own may be a piece of, or -1.
    """
    source, whitener, window, timeline, workers, _ = setting
    waveforms = workers.map(lambda template: whitener.undo(template.shape, template.channels), templates)
    groups = _Groups(trains, np.array([_extremum(waveform, window.before) for waveform in waveforms]))
    sizes = np.zeros((len(templates), source.channels))
    for row, template, waveform in zip(sizes, templates, waveforms, strict=True):
        row[template.channels] = np.ptp(waveform, axis=1) * whitener.channel_gains[template.channels]

    is_artefact = find_artefacts(whitener, templates, trains)
    may_join = np.array([len(train) > 1 for train in trains], bool)
    tails = find_tails(templates, trains, source.distances, whitener.grid.rate / 1000)
    for part, tail in tails.items():
        may_join[part] &= tail.may_be_a_doublet
    _join_variants(groups, _likenesses(setting, templates, waveforms, sizes, may_join, is_artefact), setting)
    _join_pieces(groups, templates, may_join & ~is_artefact, setting)
    _join_lobes(groups, find_lobes(templates, tails), setting)

    counts = {a: len(groups.trains[a]) for a in groups.members}
    mains = [a for a, count in counts.items() if count and not _is_noise(timeline, templates[a], count)]
    mains.sort(key=lambda a: (sizes[a].argmax(), -sizes[a].max()))
    units, partners = np.full(len(templates), BACKGROUND), np.full(len(templates), -1)
    for unit, a in enumerate(mains):
        units[groups.members[a]] = unit
        partners[a] = groups.partners.get(a, -1)
    partners[np.append(units, BACKGROUND)[partners] == units] = -1
    return Units(units, groups.peak_lags, np.array(mains, np.int64), partners < 0), partners


def _likenesses(
    setting: Setting,
    templates: list[Template],
    waveforms: list[Floats],
    sizes: Floats,
    may_join: Bools,
    is_artefact: Bools,
) -> dict[tuple[int, int], Likeness]:
    """Of each template that could be another's variant, by its (templates, channels) band-passed sizes."""
    ratios, peaks = sizes / np.linalg.norm(sizes, axis=1, keepdims=True), sizes.max(1)
    agreement, shares = ratios @ ratios.T, peaks / peaks[:, None]
    could_be = (agreement > _LEAST_AGREEMENT) & (shares < _MOST_LARGER) & (shares > _LEAST_SIZE)
    could_be &= may_join & may_join[:, None] & ~np.eye(len(peaks), dtype=bool)
    could_be &= is_artefact | ~is_artefact[:, None]  # no cell is an artefact's variant, though its own may be slow

    def row(a: int) -> dict[tuple[int, int], Likeness]:
        others = np.flatnonzero(could_be[a]).tolist()
        widened = widen(setting.whitener, setting.window, templates[a], waveforms[a]) if others else np.zeros(0)
        return {(a, b): compare(templates[a], widened, templates[b], agreement[a, b]) for b in others}

    return {pair: one for own in setting.workers.map(row, range(len(templates))) for pair, one in own.items()}


def _join_variants(groups: _Groups, likeness: dict[tuple[int, int], Likeness], setting: Setting) -> None:
    """The likeliest first. A burst changes by steps, so b joins a through the template that it is most like."""
    trains, peak_lags = groups.trains, groups.peak_lags

    def odds_for(a: int, b: int) -> tuple[float, int]:
        through = [(likeness[via, b], via) for via in groups.members[a] if (via, b) in likeness]
        options = [(odds_of_one_cell(setting.timeline, trains[a], trains[b], one, _DOUBT), via) for one, via in through]
        return max(options, default=(-np.inf, a))

    odds = dict(zip(likeness, setting.workers.map(lambda pair: odds_for(*pair), list(likeness)), strict=True))
    while odds and max(odds.values())[0] > 0:
        a, b = max(odds, key=odds.__getitem__)
        via = odds[a, b][1]
        groups.join(a, b, likeness[via, b].lag + peak_lags[via] * likeness[via, b].stretch - peak_lags[b])
        odds = {pair: value for pair, value in odds.items() if b not in pair}
        odds |= {(a, other): odds_for(a, other) for other in groups.members if other != a}
        odds |= {(other, a): odds_for(other, a) for other in groups.members if (other, a) in odds}
    for (value, _), (a, b) in sorted(zip(odds.values(), odds, strict=True)):
        is_small = len(trains[b]) < _PART * len(trains[a])
        if (is_small and (value > _DOUBT or len(trains[b]) < _TOO_FEW)) or (
            len(trains[b]) < len(trains[a]) and value >= 0
        ):
            groups.partners[b] = a


def _join_pieces(groups: _Groups, templates: list[Template], may_join: Bools, setting: Setting) -> None:
    """The most alike first, but for the two ends of a path, whose trains say most."""
    trains, own, per_ms = groups.trains, groups.own_trains, setting.whitener.grid.rate / 1000
    pairs = [pair for pair in near_pairs(templates) if may_join[pair.first] and may_join[pair.second]]
    can_drift, doubtful = bool(followed_shanks(setting.source.positions)), []
    slips = {} if can_drift else odds_of_slips(setting.timeline, templates, own, pairs)

    def odds_of(pair: Pair, mains: tuple[int, int] | None = None) -> float:
        """Compare a pair's templates alone, or the groups that have them."""
        alone = own[pair.first], own[pair.second]
        units = (trains[mains[0]], trains[mains[1]]) if mains else alone
        return odds_of_pieces(pair, units, alone, per_ms, setting.timeline.dead_ms)

    alone = setting.workers.map(odds_of, pairs)  # most templates stay alone, so this is most of the work
    for pair, odds in sorted(zip(pairs, alone, strict=True), key=lambda one: not one[0].is_bridged):
        if (a := groups.main_of(pair.first)) == (b := groups.main_of(pair.second)):
            continue
        if len(groups.members[a]) + len(groups.members[b]) > 2:
            odds = odds_of(pair, (a, b))
        if can_drift and pair.distance < _DRIFT_STEP and are_one_train(trains[a], trains[b], _SOME_TURNS):
            odds = max(odds, np.inf if are_one_train(trains[a], trains[b]) and not setting.is_still else _SURE)
        elif pair in slips and are_one_train(trains[a], trains[b]):
            odds = max(odds, slips[pair])
        if odds > _SURE:
            shift = groups.peak_lags[pair.first] + pair.lag - groups.peak_lags[pair.second]
            groups.join(*((b, a, -shift) if len(own[b]) > len(own[a]) else (a, b, shift)))
        elif pair.is_masked or odds > 0 or odds + _odds_by_rarity(len(trains[a]), len(trains[b])) > _DOUBT:
            doubtful.append((odds, pair))
    for _, pair in sorted(doubtful):
        mains = groups.main_of(pair.first), groups.main_of(pair.second)
        b, a = sorted(mains, key=lambda main: (-templates[main].noise * pair.is_masked, len(trains[main])))
        groups.partners |= {b: a} if a != b else {}


def _join_lobes(groups: _Groups, lobes: list[tuple[int, int, float]], setting: Setting) -> None:
    """Unless their trains show two cells."""
    per_ms, dead_ms = setting.whitener.grid.rate / 1000, setting.timeline.dead_ms
    for first, second, lag in lobes:
        a, b = groups.main_of(first), groups.main_of(second)
        if a != b and odds_of_one_pause(groups.trains[a], groups.trains[b], per_ms, dead_ms) > _DOUBT:
            groups.join(a, b, groups.peak_lags[first] + lag - groups.peak_lags[second])


def _odds_by_rarity(*counts: int) -> float:
    """A waveform that is far rarer than a like one is as much likelier to be a piece of it. For others, none."""
    return float(np.log(max(counts) / min(counts))) if min(counts) < _PART * max(counts) else -np.inf


def _extremum(waveform: Floats, before: int) -> float:
    """When a waveform is at its extreme on its first channel. A trough is preferred to a similar peak."""
    fine = fft.irfft(fft.rfft(waveform[0]), 4 * waveform.shape[1])
    return float((fine.argmin() if -fine.min() > _TROUGH_SHARE * fine.max() else fine.argmax()) / 4 - before)


def _is_noise(timeline: Timeline, template: Template, count: int) -> bool:
    """Whether noise alone would give a template about as many spikes, each a little smaller than their mean."""
    least = template.norm - _BELOW_MEAN - _OWN_NOISE / count
    return bool(count < _BEYOND_NOISE * timeline.duration * special.ndtr(-least) / PEAK_WIDTH)
