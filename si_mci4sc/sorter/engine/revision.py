"""Learn from the table of a whole recording, tile by tile: the cells that the sample missed, and better templates."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, rows_by_label
from si_mci4sc.base.trains import LEAST_SPIKES
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.classification import TABLE_BYTES
from si_mci4sc.sorter.engine.labels import relabelled
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.rematching import Touched
from si_mci4sc.sorter.engine.stored_table import StoredTable
from si_mci4sc.sorter.engine.suspects import Suspects, unseen_suspects
from si_mci4sc.sorter.learning.borders import kept_at_borders
from si_mci4sc.sorter.learning.clusters import Cluster
from si_mci4sc.sorter.learning.discovery import by_template
from si_mci4sc.sorter.learning.rounds import Learner, Method, Round
from si_mci4sc.sorter.learning.templates import Fitted, fit_template, variability_of
from si_mci4sc.sorter.learning.tiles import Tile
from si_mci4sc.sorter.matching.templates import CLEAR_OF_NOISE, MAX_RANK, Template
from si_mci4sc.sorter.table.passes import even_shares
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, ROW, SpikeTable, in_half_precision
from si_mci4sc.sorter.table.snippets import Snippets
from si_mci4sc.sorter.table.time_locked import reunited
from si_mci4sc.sorter.traces.chunks import STEP

_AMPLE, _MORE = 400, 1.5  # spikes that leave little noise in a template; and how many times more are worth a new fit
_LEAST_NEW = 18  # of a new cell: the collisions of a whole recording make smaller clusters by chance
_UNCHANGED = 0.8  # of a template's spikes, and of a cluster's: with so many in common, the template stays as it is


class _Changes(NamedTuple):
    """What one tile has learned."""

    new: list[Fitted]
    suspects: list[Suspects]  # for each of those
    lost: Ints  # the templates that give way to them
    refitted: dict[int, Template]


class Revision(NamedTuple):
    """A model, the table in its templates, and the events at which the two no longer agree."""

    model: Model
    table: StoredTable
    touched: Touched


@dataclass(frozen=True)
class Reviser:
    """Revises a model that was learned from so many chunks, by its table of those that are `telling`."""

    model: Model
    learner: Learner
    learned_from: int
    telling: Ints  # the numbers of the chunks that are neither excluded nor repeats

    @cached_property
    def _spikes_learned_from(self) -> Floats:
        return np.array([max(one.rate * self.learned_from * STEP, LEAST_SPIKES) for one in self.model.templates], float)

    def shares(self, model: Model) -> Floats:
        """Return the share of each template's spikes whose waveforms the table keeps. Slow cells keep more."""
        rates = np.array([one.rate for one in model.templates]) * STEP
        shares = even_shares(rates * len(self.telling), self.learner.layout, TABLE_BYTES)
        can_gain = (_MORE * rates * self.learned_from < _AMPLE) & (len(self.telling) > _MORE * self.learned_from)
        return np.asarray(np.maximum(shares, can_gain * _AMPLE / np.maximum(rates * len(self.telling), _AMPLE)))

    def revise(self, table: StoredTable, tiles: list[Tile], workers: Workers) -> Revision:
        """Learn from each tile's part of a table, and settle the borders."""
        by_index = dict(workers.apart(partial(self._of_tile, table), tiles))
        changes, layout = [by_index[index] for index in range(len(tiles))], self.learner.layout
        new, suspects = [fit for one in changes for fit in one.new], [own for one in changes for own in one.suspects]
        origins = np.repeat(np.arange(len(tiles)), [len(one.new) for one in changes])
        kept = np.flatnonzero(kept_at_borders([fit.template for fit in new], origins, [tile.core for tile in tiles]))

        refitted = {u: template for one in changes for u, template in one.refitted.items()}
        model = replace(self.model, templates=[refitted.get(u, one) for u, one in enumerate(self.model.templates)])
        table = table.then(partial(_in_new_bases, bases=_changes_of_basis(self.model, refitted)))
        lost, suspects = np.concatenate([one.lost for one in changes]), [suspects[index] for index in kept]
        if not (suspects or len(lost)):
            return Revision(model, table, Touched.of(np.zeros(0, ROW), layout))
        rows = [one.rows for one in suspects]
        for some in table.tables(with_features=False):
            is_unseen = unseen_suspects(some, suspects) if suspects else False
            rows.append(some.rows[np.isin(some.rows["template"], lost) | is_unseen])
        revised = model.select(np.setdiff1d(np.arange(len(model.templates)), lost))
        revised = revised.with_own_units([new[index] for index in kept])
        return Revision(
            revised, table.then(partial(relabelled, old=model, new=revised)), Touched.of(np.concatenate(rows), layout)
        )

    def _of_tile(self, stored: StoredTable, tile: Tile, workers: Workers) -> _Changes:
        model, learner, table = self.model, replace(self.learner, workers=workers), stored.to_learn_from(tile.channels)
        as_matched, homes = table.rows.copy(), [one.channels[0] for one in model.templates]
        snippets = Snippets.of(reunited(table, model.templates, learner.layout), learner.layout)
        is_telling, labels = np.isin(snippets.chunks, self.telling), snippets.records["template"]
        own_rows = rows_by_label(np.where(is_telling, labels, NO_TEMPLATE) - NO_TEMPLATE, len(homes) + 1)[1:]
        has_more = np.array(list(map(len, own_rows))) > _MORE * self._spikes_learned_from
        variability = variability_of([snippets[rows] for rows in own_rows], workers)
        is_mixed = workers.distribute(
            partial(_is_mixed, learner.method, variability), [snippets[rows] for rows in own_rows]
        )
        is_large = table.rows["size"][snippets.records["row"]] > CLEAR_OF_NOISE / 2
        open_ = snippets[is_telling & np.where(labels == NO_TEMPLATE, is_large, np.array([*is_mixed, False])[labels])]
        clusters = learner.regroup(open_, variability, Round(1, LEAST_SPIKES, 1))
        suspects = {one: Suspects.of(one, snippets, as_matched, model.templates) for one in _novel(clusters, open_)}
        new = [one for one, own in suspects.items() if own.spikes >= _LEAST_NEW]
        is_lost = 2 * sum(_by_template(one.snippets, len(homes)) for one in new) > _by_template(open_, len(homes))
        known = [model.for_matching(int(u)) for u in np.flatnonzero(np.isin(homes, tile.channels) & ~is_lost)]
        learned = learner.fit(new, len(self.telling) * STEP, known=known) if new else learner.knowing()
        is_own = np.isin(homes, tile.core)

        better = np.flatnonzero(has_more & is_own & ~is_lost & model.can_be_refitted).tolist()
        refits = workers.map(lambda u: _refitted(model.templates[u], snippets[own_rows[u]], learner), better)
        fits = [fit._replace(template=fit.template.untracked()) for fit in learned.fits]
        marks = [suspects[one] for one in learned.clusters]
        return _Changes(fits, marks, np.flatnonzero(is_lost & is_own), dict(zip(better, refits, strict=True)))


def _is_mixed(method: Method, variability: float, snippets: Snippets) -> bool:
    """Tell whether the score divides the spikes of one template."""
    return any(
        len(method.divide(Cluster.of(own), variability=variability, least=LEAST_SPIKES)) > 1
        for own in by_template(snippets)
    )


def _novel(clusters: list[Cluster], snippets: Snippets) -> list[Cluster]:
    """Choose the clear clusters among some snippets that are not just the spikes of one template."""
    counts, novel = _by_template(snippets, 0), []
    for cluster in clusters:
        own = _by_template(cluster.snippets, len(counts))
        is_unchanged = (own > _UNCHANGED * np.maximum(counts, own.sum())).any() and 2 * own.sum() > len(cluster)
        if cluster.norm > CLEAR_OF_NOISE and not is_unchanged:
            novel.append(cluster)
    return novel


def _by_template(snippets: Snippets, templates: int) -> Ints:
    return np.bincount(snippets.records["template"] - NO_TEMPLATE, minlength=templates + 1)[1:]


def _refitted(old: Template, snippets: Snippets, learner: Learner) -> Template:
    """Fit a template anew to more of its spikes, aligned as they were matched."""
    cluster = Cluster(snippets, old.channels, old.shape @ learner.layout.components.T)
    return replace(fit_template(cluster, 1, learner.method.allowed).template, rate=old.rate)


def _changes_of_basis(model: Model, refitted: dict[int, Template]) -> dict[int, Floats]:
    """Return for each refitted template the matrix that turns a spike's old weights into its new ones."""
    bases = {}
    for u, new in refitted.items():
        old, bases[u] = model.templates[u], np.zeros((MAX_RANK, MAX_RANK), np.float32)
        mine, theirs = np.nonzero(old.channels[:, None] == new.channels)
        bases[u][: len(old.mean), : len(new.mean)] = np.einsum("ics,jcs->ij", old.basis[:, mine], new.basis[:, theirs])
    return bases


def _in_new_bases(table: SpikeTable, bases: dict[int, Floats]) -> SpikeTable:
    if bases:
        names, rows = np.array(sorted(bases)), table.rows
        own = np.flatnonzero(np.isin(rows["template"], names))
        matrices = np.array([bases[u] for u in names])[np.searchsorted(names, rows["template"][own])]
        rows["coefficients"][own] = in_half_precision(np.einsum("ni,nij->nj", rows["coefficients"][own], matrices))
    return table
