"""Learn templates: a pass leaves a spike table, the table gives better templates, and so on (Camarda's A1 to A4)."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import GOLDEN_RATIO, Bools, Floats, Ints
from si_mci4sc.base.trains import LEAST_SPIKES
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.learning.assignment import reassigned
from si_mci4sc.sorter.learning.clusters import Cluster
from si_mci4sc.sorter.learning.collisions import without_sums
from si_mci4sc.sorter.learning.discovery import by_template, calmer, unexplained
from si_mci4sc.sorter.learning.dropping import needed
from si_mci4sc.sorter.learning.evoked import without_evoked_spikes
from si_mci4sc.sorter.learning.faint import reaching_lower
from si_mci4sc.sorter.learning.regrouping import merge, split
from si_mci4sc.sorter.learning.templates import VARIABILITY, Allowed, Fitted, fit_template, usual_variability
from si_mci4sc.sorter.matching.bank import DEAD_MS, Library
from si_mci4sc.sorter.matching.peeling import explain
from si_mci4sc.sorter.matching.templates import Template, Window
from si_mci4sc.sorter.sampling.detection import BUMP, whitened_distances
from si_mci4sc.sorter.sampling.sample import Reader
from si_mci4sc.sorter.sampling.timeline import Timeline
from si_mci4sc.sorter.table.events import Quota
from si_mci4sc.sorter.table.features import QUARTET, Layout
from si_mci4sc.sorter.table.passes import Matcher, Pass, even_shares
from si_mci4sc.sorter.table.rows import NO_TEMPLATE
from si_mci4sc.sorter.table.snippets import Snippets
from si_mci4sc.sorter.table.time_locked import reunited
from si_mci4sc.sorter.traces.chunks import Chunk
from si_mci4sc.sorter.units.artefacts import artefact_odds
from si_mci4sc.sorter.units.missed import FAINT
from si_mci4sc.sorter.units.parts import SURELY, find_parts
from si_mci4sc.sorter.units.setting import Setting

_LEAST_CHUNKS, _AMPLE = 64, 6000  # in a round, unless fewer hold so many events for each four channels
_DETECTED, _GLIMPSED = 8000, 8  # events that the first round wants at least, and chunks in which they are counted
_EVENTS_PER_RARE = 200  # in a small table, a cluster is rare only if it has under one in so many
# Where most spikes collide, the first rounds learn only the fast cells. Else each lag between two would be a cluster.
_FAST_ROUNDS, _FAST_SHARE = 2, 0.04
_EM_STEPS = 2
TABLE_BYTES = 2**29  # of the waveforms that a pass keeps of its templates' spikes
_UNEXPLAINED = 32  # events of a chunk that get a waveform, for each channel or for two tetrodes
_HALF_SHAPE = 20  # samples either side of its peak, by which a spike is detected


class Round(NamedTuple):
    """A pass, and what is learned from its table."""

    share: float  # of the sample's chunks
    least: int  # spikes of a cluster
    sweeps: int  # of splitting, reassigning and merging


# The first round has no templates, and only detects. There a rare cluster is most often a collision.
ROUNDS = Round(0.25, 30, 1), Round(0.25, LEAST_SPIKES, 1), Round(0.25, LEAST_SPIKES, 1), Round(0.5, LEAST_SPIKES, 2)
# What each takes for a chunk of the sample, roughly, against classifying it.
ROUND_COSTS = {f"learning, round {index}": 0.2 + round_.share for index, round_ in enumerate(ROUNDS, 1)}


class Method(NamedTuple):
    """The steps in which sorters differ: how a cluster is divided, a template may vary, and a chunk is matched."""

    divide: Callable[..., list[Cluster]] = split  # with the arguments of `split`
    allowed: Allowed | None = None
    matcher: Matcher = explain


class Learned(NamedTuple):
    """Templates, with their clusters and what those showed."""

    library: Library
    fits: list[Fitted]
    clusters: list[Cluster]
    variability: float = VARIABILITY[1]


@dataclass(frozen=True)
class Learner:
    """What stays the same from round to round."""

    read: Reader
    layout: Layout
    threshold: float  # in noise SDs, of the events that are learned from
    workers: Workers
    method: Method = field(default_factory=Method)
    is_crowded: bool = False  # whether most spikes collide

    @property
    def schedule(self) -> tuple[Round, ...]:
        """Slow cells among fast ones show late, and get a further round."""
        return ROUNDS[:-1] + ROUNDS[-2:] if self.is_crowded else ROUNDS

    def rounds(
        self, chunks: list[Chunk], seed: int, templates: Sequence[Template] = (), first: int = 0
    ) -> Iterator[Learned]:
        """What each learns from a sample, from the start or with some templates from a later one.

        The table holds the latest rows of each chunk, whose order the seed decides.
        """
        spots = (np.random.default_rng(seed).random() + GOLDEN_RATIO * np.arange(len(chunks))) % 1
        order = [chunks[index] for index in np.argsort(spots)]  # any run of which is spread evenly
        learned, whole, seen = self.knowing(templates), self.duration(chunks), set[Chunk]()
        glimpse = self.snippets(learned, order[:_GLIMPSED], whole)
        earlier, passes = (
            glimpse[:0],
            _passes(self.schedule, order, glimpse.spikes / _GLIMPSED, self.read.source.channels),
        )
        for index, (round_, some) in list(enumerate(zip(self.schedule, passes, strict=True)))[first:]:
            seen |= set(some)
            with self.workers.progress.stage(f"learning, round {index + 1}"):
                is_replaced = np.isin(earlier.chunks, [chunk.number for chunk in some])
                snippets = Snippets.join([earlier[~is_replaced], self.snippets(learned, some, whole)])
                learned.library.forget()
                least = int(np.clip(len(snippets) / _EVENTS_PER_RARE, LEAST_SPIKES, round_.least))
                if self.is_crowded and index < _FAST_ROUNDS:
                    least = max(least, int(_FAST_SHARE * len(snippets)))
                clusters = self.regroup(snippets, learned.variability, round_._replace(least=least))
                learned = self.fit(clusters, self.duration(sorted(seen)), is_last=index == len(passes) - 1)
                earlier = _labelled(snippets, learned.clusters)
            yield learned

    def duration(self, chunks: list[Chunk]) -> int:
        """In samples."""
        return Timeline.of(self.read.source, self.read.whitener.grid, chunks).duration

    def knowing(self, templates: Sequence[Template] = ()) -> Learned:
        """Some templates, or none, before any pass."""
        return Learned(self.library(list(templates)), [Fitted(one, np.zeros(0), np.nan) for one in templates], [])

    def snippets(self, learned: Learned, chunks: list[Chunk], duration: int) -> Snippets:
        """The waveforms that a pass with some templates adds to a table of so many samples."""
        source, whitener, templates = self.read.source, self.read.whitener, [fit.template for fit in learned.fits]
        shares = even_shares(duration * np.array([one.rate for one in templates]), self.layout, TABLE_BYTES)
        one_pass = Pass(
            self.read,
            self.layout,
            learned.library,
            Quota(shares, _UNEXPLAINED * max(source.channels, 2 * QUARTET)),
            _usual_shape(templates, self.layout.window),
            self.threshold,
            whitened_distances(source, whitener),
            self.method.matcher,
        )
        table = one_pass.over(chunks, self.workers, "matching")
        return Snippets.of(reunited(table, templates, self.layout) if templates else table, self.layout)

    def regroup(self, snippets: Snippets, variability: float, round_: Round) -> list[Cluster]:
        """The cells among the snippets of each template, and among those that none explains."""
        each, divide = self.workers.distribute, partial(self.method.divide, variability=variability, least=round_.least)
        clusters = each(Cluster.of, by_template(snippets) + unexplained(snippets, round_.least, self.workers))
        for _ in range(round_.sweeps):
            found = each(divide, clusters := sorted(clusters, key=len, reverse=True))  # a long task must not come last
            if round_.least > ROUNDS[0].least:  # a fast cell with unresolved collisions falls into many small parts
                found = [
                    [one] if one.is_matched and 2 * sum(map(len, parts)) < len(one) else parts
                    for one, parts in zip(clusters, found, strict=True)
                ]
            clusters = [one for parts in found for one in parts if one.is_matched or one.norm > self.threshold]
            clusters = merge(clusters, variability, self.workers)
            for _ in range(_EM_STEPS):
                clusters = reassigned(clusters, self.workers)
        return [calmer(one) for one in clusters]

    def fit(
        self, clusters: list[Cluster], duration: int, is_last: bool = True, known: Sequence[Template] = ()
    ) -> Learned:
        """A template for each cluster that the score needs, beside some `known` ones. Rates are over `duration`."""
        fits = self.workers.distribute(partial(fit_template, duration=duration, allowed=self.method.allowed), clusters)
        faint = {u: fit.sizes for u, fit in enumerate(fits) if fit.template.norm < FAINT}
        templates = reaching_lower([fit.template for fit in fits], faint)
        if not is_last:
            is_artefact = self.are_artefacts(templates, clusters)
            templates = without_evoked_spikes(templates, is_artefact, self.layout.window.before)
        library = self.library([*templates, *known])
        library.prepare(self.workers)
        is_cell, templates = without_sums(library.bank, [*templates, *known], clusters)
        cells = np.flatnonzero(is_cell)
        templates, clusters, fits = (
            [templates[u] for u in cells],
            [clusters[u] for u in cells],
            [fits[u] for u in cells],
        )
        if not is_cell.all():
            library = self.library([*templates, *known])
        kept = np.setdiff1d(
            needed(library, clusters, usual_variability(fits), self.workers), self._within_others(templates, clusters)
        )
        fits = [fits[u]._replace(template=templates[u]) for u in kept]
        return Learned(library.select(kept), fits, [clusters[u] for u in kept], usual_variability(fits))

    def _question(self, clusters: list[Cluster]) -> tuple[Setting, list[Floats]]:
        """Return the setting of some clusters, and their trains in ms."""
        source, whitener = self.read.source, self.read.whitener
        chunks, numbers = (
            whitener.grid.chunks(source),
            np.unique(np.concatenate([[], *(one.snippets.chunks for one in clusters)])),
        )
        timeline = Timeline.of(source, whitener.grid, [chunks[int(number)] for number in numbers])
        setting = Setting(whitener, self.layout.window, source.positions, timeline)
        return setting, [one.snippets.train / setting.per_ms for one in clusters]

    def are_artefacts(self, templates: list[Template], clusters: list[Cluster]) -> Bools:
        """Tell which templates are more likely artefacts than not, by their clusters."""
        setting, trains = self._question(clusters)
        return artefact_odds(setting, templates, trains, self.workers) > 0

    def _within_others(self, templates: list[Template], clusters: list[Cluster]) -> Ints:
        """Return the parts of larger spikes that those can take up. The others stay, to be subtracted unreported."""
        setting, trains = self._question(clusters)
        parts, homes = (
            find_parts(setting, templates, trains, self.workers),
            np.array([one.channels[0] for one in templates], int),
        )
        places = self.layout.window.before + parts.lags_ms * setting.per_ms
        is_within = (
            (self.layout.slots[homes[parts.leaders[:, 0]], homes] >= 0)
            & (places > 0)
            & (places < self.layout.window.length)
        )
        return np.flatnonzero((parts.odds > SURELY) & is_within)

    def library(self, templates: list[Template]) -> Library:
        """Of some templates."""
        return Library(templates, self.read.whitener.grid.samples(DEAD_MS))


def _passes(rounds: Sequence[Round], order: list[Chunk], events: float, channels: int) -> list[list[Chunk]]:
    """The chunks of each round, with so many events in each. The rounds that match take turns from the start."""
    least = min(_LEAST_CHUNKS, _AMPLE * max(channels / QUARTET, 1) / max(events, 1))
    counts = [min(math.ceil(max(one.share * len(order), least)), len(order)) for one in rounds]
    counts[0] = min(max(counts[0], int(_DETECTED / max(events, 1 / _GLIMPSED))), len(order))
    starts = np.cumsum([0, 0, *counts[1:-1]]) % len(order)
    return [sorted((2 * order)[start : start + count]) for start, count in zip(starts, counts, strict=True)]


def _labelled(snippets: Snippets, clusters: list[Cluster]) -> Snippets:
    """The snippets of some clusters, with each one's index as their template, and the others that no template fits."""
    owned = Snippets.join([snippets[:0], *(one.snippets for one in clusters)])
    owned.records["template"] = np.repeat(np.arange(len(clusters)), [len(one) for one in clusters])
    is_left = (snippets.records["template"] == NO_TEMPLATE) & ~np.isin(snippets.records["time"], owned.records["time"])
    return Snippets.join([owned, snippets[is_left]])


def _usual_shape(templates: list[Template], window: Window) -> Floats:
    """The commonest waveform, centred on its peak: what to look for in the residual."""
    if not templates:
        return BUMP
    half = min(window.before, window.length - window.before - 1, _HALF_SHAPE)
    rows = np.array([one.shape[0, window.before - half : window.before + half + 1] / one.norm for one in templates])
    return np.asarray(np.linalg.eigh(rows.T @ rows)[1][:, -1])
