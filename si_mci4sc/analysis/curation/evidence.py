"""What the spike table says of any sets of a sorting's spikes: whether they are one cell's, and where they part."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, rows_by_label
from si_mci4sc.base.correlogram import REFRACTORY, Correlogram
from si_mci4sc.base.trains import LEAST_SPIKES
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.labels import spikes_of_rows
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.results import MODEL_FILE, TABLE_FILE, Results
from si_mci4sc.sorter.learning.clusters import CORE, Cluster
from si_mci4sc.sorter.learning.regrouping import gain_apart, in_question
from si_mci4sc.sorter.learning.score import best_division
from si_mci4sc.sorter.learning.templates import VARIABILITY
from si_mci4sc.sorter.matching.templates import best_lag
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, SpikeTable
from si_mci4sc.sorter.table.snippets import Snippets
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.units.likeness import Waveforms
from si_mci4sc.sorter.units.models import ask
from si_mci4sc.sorter.units.one_cell import Pairs
from si_mci4sc.sorter.units.setting import Setting

_VARIABILITY = float(np.mean(VARIABILITY))
_COMPARED = 600  # waveforms of a set


class Likeness(NamedTuple):
    """Of two sets of spikes."""

    odds: float  # log, that they are one cell's
    apart: float  # their means, in noise SDs
    met: int  # pairs of one and the other within a refractory period,
    chance: float  # and how many two cells would have


@dataclass(frozen=True)
class Evidence:
    """An automatic result with its model and its table. A set of spikes is given by their indices in the result."""

    results: Results
    model: Model
    table: SpikeTable
    snippets: Snippets
    source: Source

    @classmethod
    def of(cls, kind: type[Model], folder: Path, results: Results, source: Source) -> "Evidence | None":
        """Of a `sorter_output`, if it holds a table."""
        if not (folder / TABLE_FILE).exists():
            return None
        table, layout = SpikeTable.load(folder / TABLE_FILE)
        return cls(results, kind.load(folder / MODEL_FILE), table, Snippets.of(table, layout), source)

    @cached_property
    def rows(self) -> Ints:
        """Each spike's in the table. A complex spike may have changed its unit since, and goes by its time alone."""
        if "cutout_index" in (self.results.spikes.dtype.names or ()):
            return self.results.spikes["cutout_index"]
        listed, is_reported = spikes_of_rows(self.model, self.table.rows, self.source)
        rows, units = np.flatnonzero(is_reported), len(self.model.units) + 1
        theirs, ours = (
            (np.take(self.source.origins, one["segment_index"]) + one["sample_index"]) * units + one["unit_index"] + 1
            for one in (listed[rows], self.results.spikes)
        )
        order = np.argsort(theirs)
        theirs, rows = theirs[order], rows[order]
        after = np.minimum(np.searchsorted(theirs, ours), len(rows) - 1)
        return np.asarray(rows[np.where(theirs[after] // units == ours // units, after, np.maximum(after - 1, 0))])

    @cached_property
    def templates(self) -> Ints:
        """Each spike's in the model."""
        return self.table.rows["template"][self.rows].astype(np.int64)

    @cached_property
    def times(self) -> Floats:
        """The time of each spike in ms, on one axis."""
        return self.model.clock(self.results.spikes)

    @cached_property
    def setting(self) -> Setting:
        """What the decisions need to know of the recording."""
        return self.model.setting(self.source)

    @cached_property
    def pairs(self) -> Pairs:
        """What gathers the evidence that two sets of spikes are one cell's."""
        trains = [self.times[own] for own in rows_by_label(self.templates, len(self.model.templates))]
        return Pairs(Waveforms(self.setting, self.model.templates, Workers()), trains)

    @cached_property
    def waveforms(self) -> Ints:
        """Each spike's among the snippets, or -1 if it has none that its template fits."""
        places, fitting = np.full(len(self.table.rows), -1), self.snippets.records["template"] != NO_TEMPLATE
        places[self.snippets.records["row"][fitting]] = np.flatnonzero(fitting)
        return places[self.rows]

    def main_template(self, spikes: Ints) -> int:
        """The commonest."""
        return int(np.bincount(self.templates[spikes]).argmax())

    def seen(self, spikes: Ints) -> Ints:
        """Those of a set that are of its main template, and have a waveform."""
        is_main = self.templates[spikes] == self.main_template(spikes)
        return np.asarray(spikes[is_main & (self.waveforms[spikes] >= 0)])

    def cluster(self, spikes: Ints, most: int = _COMPARED) -> Cluster | None:
        """Of those that are `seen`, if they are enough."""
        if len(seen := self.seen(spikes)) < LEAST_SPIKES:
            return None
        home = self.model.templates[self.main_template(spikes)].channels[0]
        return Cluster.of(self.snippets[self.waveforms[seen]].at_most(most), home)

    def likeness(self, a: Ints, b: Ints) -> Likeness:
        """Compare two sets of one template by their waveforms, as learning does, and others as grouping does."""
        a, b = sorted((a, b), key=len, reverse=True)
        first, second, (u, v) = self.cluster(a), self.cluster(b), map(self.main_template, (a, b))
        one, two = (first, second) if first and second else (self.model.templates[u], self.model.templates[v])
        lag, product = best_lag(one, two)
        apart = float(np.sqrt(max(one.norm**2 + two.norm**2 - 2 * product, 0)))
        if u == v:
            odds = -gain_apart(first, second, lag, _VARIABILITY) if first and second else np.inf
        else:
            pair, trains = self.pairs.waveforms.in_order(u, v), {u: self.times[a], v: self.times[b]}
            evidence = self.pairs.waveforms.compare(*pair)[0] | self.pairs.evidence(pair, *(trains[w] for w in pair))
            odds = float(ask("one_cell", [evidence])[0])
        met, chance = Correlogram.of(self.times[a], self.times[b], self.source.dead_ms).within(REFRACTORY)
        return Likeness(odds, apart, int(met), chance)

    def division(self, spikes: Ints) -> Bools | None:
        """The likeliest of a set into two cells, however unlikely: by its templates, or else by its waveforms."""
        counts = np.bincount(self.templates[spikes])
        if np.sort(np.append(counts, 0))[-2] >= LEAST_SPIKES:
            return np.asarray(self.templates[spikes] == np.argsort(counts)[-2])
        if not (cluster := self.cluster(spikes)) or len(cluster) < 4 * LEAST_SPIKES:
            return None
        question, order = in_question(cluster.snippets, cluster.channels[:CORE], cluster, _VARIABILITY)
        known, second = cluster.snippets.records["row"][order], best_division(question, at_any_gain=True).second
        if min(second.sum(), (~second).sum()) < LEAST_SPIKES:
            return None
        # Only some spikes have a waveform. The others go by their weights, on the line that parts those best.
        weights, every = (self.table.rows["coefficients"][rows].astype(float) for rows in (known, self.rows[spikes]))
        means = weights[~second].mean(0), weights[second].mean(0)
        within = np.cov((weights - np.where(second[:, None], means[1], means[0])).T) + 1e-3 * np.eye(weights.shape[1])
        line = np.linalg.solve(within, means[1] - means[0])
        parted = (every - np.mean(means, axis=0)) @ line > np.log((~second).sum() / second.sum())
        parted[np.isin(self.rows[spikes], known[second])] = True
        parted[np.isin(self.rows[spikes], known[~second])] = False
        return np.asarray(parted if 2 * parted.sum() < len(parted) else ~parted)
