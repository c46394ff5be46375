"""Join the templates of one cell into a unit, the likeliest pair first."""

from typing import NamedTuple

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.matching.templates import Template
from si_mci4sc.sorter.units.artefacts import artefact_odds
from si_mci4sc.sorter.units.likeness import Waveforms
from si_mci4sc.sorter.units.models import Evidence, ask
from si_mci4sc.sorter.units.one_cell import Pairs
from si_mci4sc.sorter.units.setting import Setting
from si_mci4sc.sorter.units.waveforms import extremum

BACKGROUND = -1
# The log odds from which two trains of equal length are joined: if that is wrong, both cells are lost. They fall
# with the share of the shorter train, since the longer then stays right. And those from which one names the other.
_JOINED, _NAMED = 1.8, -1.5
_BEYOND_NOISE, _BELOW_MEAN = 3, 0.5  # times the spikes that noise would give; and SDs that those lie below their mean
_OWN_NOISE = 12.0  # over their number: what their own noise adds to that mean
PEAK_WIDTH = 4  # working samples within which noise gives one peak
Pair = tuple[int, int]


class Units(NamedTuple):
    """What each template is."""

    labels: Ints  # its unit, or BACKGROUND
    peak_lags: Floats  # where its spikes are timed, in samples after their whitened peak
    mains: Ints  # each unit's own template; its others are variants
    is_good: Bools  # (templates,): False if its unit is known to be in doubt


class Kin(NamedTuple):
    """For each template: what other units may hold of its cell."""

    partners: Ints  # the main template of a larger unit that its own may belong with, or -1
    elsewhere: Floats  # the expected share of its cell's spikes that other units have


class Groups:
    """Templates as they are joined. A group goes by its main template, and is compared through its likest one.

    No artefact is compared with a cell.
    """

    def __init__(
        self, setting: Setting, templates: list[Template], trains: list[Floats], is_artefact: Bools, workers: Workers
    ) -> None:
        self.waveforms = Waveforms(setting, templates, workers)
        self.mains, self.trains, self._workers = np.arange(len(templates)), list(trains), workers
        self.peak_lags = np.array([extremum(one, setting.window.before) for one in self.waveforms.band_passed])
        near = [
            (u, v)
            for u, v in self.waveforms.near_pairs()
            if len(trains[u]) and len(trains[v]) and is_artefact[u] == is_artefact[v]
        ]
        likenesses = zip(near, workers.map(lambda pair: self.waveforms.compare(*pair), near), strict=True)
        self._likenesses = dict(sorted(likenesses, key=lambda one: one[1][0]["least_angle"]))
        self._pairs = Pairs(self.waveforms, trains)

    def links(self, group: int | None = None) -> list[Pair]:
        """Return the likest two templates of each two groups that are near, or of one group and each near it."""
        pairs = np.reshape(list(self._likenesses), (-1, 2)).astype(np.int64)
        ends = np.sort(self.mains[pairs])
        rows = np.flatnonzero((ends[:, 0] != ends[:, 1]) & ((ends == group).any(1) | (group is None)))
        firsts = np.unique(ends[rows] @ [len(self.mains), 1], return_index=True)[1]
        return [(u, v) for u, v in pairs[rows[np.sort(firsts)]].tolist()]

    def evidence(self, links: list[Pair]) -> list[Evidence]:
        """Gather the evidence on the two groups of each of some links."""

        def of(link: Pair) -> Evidence:
            return self._likenesses[link][0] | self._pairs.evidence(link, *(self.trains[self.mains[u]] for u in link))

        return self._workers.map(of, links)

    def join(self, link: Pair) -> int:
        """Join the two groups of a link, with their spikes timed alike. Return the new group."""
        (u, v), (likeness, lag), (a, b) = link, self._likenesses[link], self.mains[list(link)].tolist()
        shift = lag + self.peak_lags[u] * likeness["stretch"] - self.peak_lags[v]
        if self.waveforms.templates[b].rate > self.waveforms.templates[a].rate:
            a, b, shift = b, a, -shift
        self.peak_lags[self.mains == b] += shift
        self.mains[self.mains == b], self.trains[a] = a, np.sort(np.append(self.trains[a], self.trains[b]))
        return int(a)


def group_templates(
    setting: Setting, templates: list[Template], trains: list[Floats], workers: Workers
) -> tuple[Units, Kin]:
    """Group templates into units by their waveforms and their ordered trains in ms."""
    groups = Groups(setting, templates, trains, artefact_odds(setting, templates, trains, workers) > 0, workers)

    def judged(links: list[Pair]) -> dict[Pair, tuple[float, float]]:
        """Return for each link by how much its log odds exceed those that a join needs, and those log odds."""
        counts, odds = (
            [[len(groups.trains[groups.mains[u]]) for u in link] for link in links],
            ask("one_cell", groups.evidence(links)),
        )
        return {
            link: (own - _JOINED * 2 * min(both) / sum(both), own)
            for link, both, own in zip(links, counts, odds, strict=True)
        }

    open_ = judged(groups.links())
    while open_ and open_[best := max(open_, key=open_.__getitem__)][0] > 0:
        members = set(np.flatnonzero(groups.mains == (group := groups.join(best))).tolist())
        open_ = {link: own for link, own in open_.items() if members.isdisjoint(link)} | judged(groups.links(group))

    odds = {link: own for link, (_, own) in open_.items()}
    counts, held = np.array(list(map(len, groups.trains))), np.ones(len(templates))
    mains = [
        a for a in np.unique(groups.mains).tolist() if counts[a] and not _is_noise(setting, templates[a], counts[a])
    ]
    units, partners = np.full(len(templates), BACKGROUND), np.full(len(templates), -1)
    units[sorted(mains, key=lambda a: (templates[a].channels[0], -templates[a].norm))] = np.arange(len(mains))
    for link in sorted(odds, key=odds.__getitem__):
        small, large = ends = sorted(groups.mains[list(link)], key=counts.__getitem__)
        held[ends] *= 1 - special.expit(odds[link]) * counts[ends[::-1]] / counts[ends].sum()
        partners[small] = large if odds[link] > _NAMED else partners[small]
    kin = Kin(partners, 1 - held[groups.mains])
    ordered = np.array(sorted(mains, key=units.__getitem__), np.int64)
    return Units(units[groups.mains], groups.peak_lags, ordered, np.ones(len(templates), bool)), kin


def _is_noise(setting: Setting, template: Template, count: int) -> bool:
    """Tell whether Gaussian noise would give a template about as many spikes, each a little below their mean."""
    least = template.norm - _BELOW_MEAN - _OWN_NOISE / count
    return bool(count < _BEYOND_NOISE * setting.timeline.duration * special.ndtr(-least) / PEAK_WIDTH)
