"""The results and the model of a curated sorting. Units that have changed are judged again, from the spike table.

A piece is the spikes that one automatic unit gives to one curated unit. The pieces that a person has joined are one
cell, and those that a person has parted are two, unless the table clearly says otherwise.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from si_mci4sc.analysis.curation.evidence import Evidence
from si_mci4sc.analysis.curation.split_templates import Fits, split_templates
from si_mci4sc.analysis.curation.state import REMOVED, State
from si_mci4sc.base.arrays import Bools, Floats, Ints, rows_by_label
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.judgement import assessed, doubts_of
from si_mci4sc.sorter.engine.labels import Found, marks_of
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.ratios import amplitude_ratios
from si_mci4sc.sorter.engine.results import BETWEEN, Results
from si_mci4sc.sorter.engine.sparse_templates import SparseTemplates
from si_mci4sc.sorter.matching.confidence import with_other_owners
from si_mci4sc.sorter.matching.templates import best_lag
from si_mci4sc.sorter.table.rows import posterior_of
from si_mci4sc.sorter.units.grouping import BACKGROUND, Units
from si_mci4sc.sorter.units.parts import TAIL

_OVERRULED = 5.0  # log odds against a person's decision, from which we do not follow it
_WHOLE = 0.8  # the agreement of a good unit with its cell
_NEVER = 1e-12  # the rate of a template that only stands for a unit with no spikes
_UNJUDGED = (
    "This sorting holds no spike table, so the units that were merged or split could not be judged, and are mua. "
    "Their Pouzat verdicts are new. Sort again to have them judged."
)


class Curated(NamedTuple):
    """This holds a state as a sorter's result."""

    results: Results
    model: Model | None
    cells: Ints | None  # of each row of the automatic table, numbered after the model's units; or -1 for its template's


class _Judged(NamedTuple):
    """This holds the judgement of each curated unit, and the confidence of each automatic spike."""

    is_good: Bools
    partners: Ints
    confidences: Floats
    cells: Ints | None = None


def curated(
    automatic: Results,
    state: State,
    kinds: Sequence[str],
    model: Model | None,
    evidence: Evidence | None,
    workers: Workers,
) -> Curated:
    """Apply a state to the results that it is of. Their model, and the evidence of their table, may be lacking.

    `kinds` has the kinds of label in their order.
    """
    ids, first = np.array(list(state.units), np.int64), State.of(automatic)
    units = np.where(state.owners == REMOVED, REMOVED, np.searchsorted(ids, state.owners))
    places, same = {unit: place for place, unit in enumerate(automatic.unit_ids.tolist())}, state.same_units(first)
    was = np.array([places[same[unit]] if unit in same else -1 for unit in state.units], np.int64)
    heirs = _majorities(automatic.spikes["unit_index"], units, len(places))
    heirs[was[was >= 0]] = np.flatnonzero(was >= 0)

    judged = _as_before(automatic, was, heirs)
    if evidence and (was < 0).any():
        judged = _judged_again(evidence, units, was < 0, judged, workers)
    fits = split_templates(automatic, model, evidence, units, workers) if model and (was < 0).any() else {}
    results = _results(automatic, units, was, judged, _waveforms(evidence, fits) if evidence else {})
    labels = {kind: [BETWEEN.join(own.get(kind, [])) for own in state.units.values()] for kind in kinds}
    labels = {kind: words for kind, words in labels.items() if any(words)}
    notes = (_UNJUDGED,) if (was < 0).any() and not evidence else ()
    results = replace(results, ids=ids, manual_labels=labels, warnings=(*automatic.warnings, *notes))
    if model:
        owners = np.append(heirs, REMOVED)[np.where(model.units < len(heirs), model.units, -1)]
        parents = np.maximum(_majorities(units, automatic.spikes["unit_index"], len(ids)), was)
        if evidence:
            is_used = np.bincount(evidence.templates, minlength=len(owners)) > 0
            owners[is_used] = _majorities(evidence.templates, units, len(owners))[is_used]
        model = _model(model, owners, parents, fits, judged)
    return Curated(results, model, judged.cells)


def _majorities(labels: Ints, values: Ints, count: int) -> Ints:
    """Return the commonest of each label's values, which are -1 or more, and -1 for a label that has none."""
    rows = rows_by_label(labels + 1, count + 1)[1:]
    return np.array([np.bincount(values[own] + 1, minlength=1).argmax() - 1 for own in rows], np.int64)


def _as_before(automatic: Results, was: Ints, heirs: Ints) -> _Judged:
    count = len(heirs)
    is_good = np.ones(count, bool) if automatic.quality is None else automatic.quality == "good"
    partners = np.full(count, -1) if automatic.belongs_with is None else automatic.belongs_with
    partners = np.append(heirs, -1)[np.append(np.where(partners < count, partners, -1), -1)[was]]
    has_confidence = "confidence" in (automatic.spikes.dtype.names or ())
    confidences = automatic.spikes["confidence"].copy() if has_confidence else np.zeros(len(automatic.spikes))
    return _Judged(np.append(is_good, False)[was], partners, confidences)


def _cells(evidence: Evidence, units: Ints, workers: Workers) -> tuple[Ints, Floats]:
    """Return the cell of each spike, and the chance that it lies on the right side of a split."""
    keys, pieces = np.unique(
        np.column_stack([evidence.results.spikes["unit_index"], units]), axis=0, return_inverse=True
    )
    spikes, pairs = rows_by_label(pieces := pieces.ravel(), len(keys)), []
    for column in (0, 1):  # each piece with the largest of its automatic unit, and of its curated one
        for name in np.setdiff1d(keys[:, column], [REMOVED]):
            largest, *others = sorted(np.flatnonzero(keys[:, column] == name), key=lambda one: -len(spikes[one]))
            pairs += [(largest, other, column) for other in others]
    found = workers.map(lambda pair: evidence.likeness(spikes[pair[0]], spikes[pair[1]]), pairs)
    links, sure = np.eye(len(keys), dtype=bool), np.ones(len(keys))
    for (a, b, were_joined), likeness in zip(pairs, found, strict=True):
        links[a, b] = likeness.odds > (-_OVERRULED if were_joined else _OVERRULED)
        if not (were_joined or links[a, b]):
            confused = special.ndtr(-likeness.apart / 2) * len(spikes[b])
            sure[[a, b]] *= 1 - confused / np.array([len(spikes[a]), len(spikes[b])])
    return sparse.csgraph.connected_components(links, directed=False)[1][pieces], sure[pieces]


def _judged_again(evidence: Evidence, units: Ints, has_changed: Bools, before: _Judged, workers: Workers) -> _Judged:
    model, count, rows = evidence.model, len(has_changed), evidence.table.rows[evidence.rows]
    cells, sure = _cells(evidence, units, workers)
    own_cells, is_kept = _majorities(units, cells, count), units != REMOVED
    is_own = is_kept & (cells == np.append(own_cells, -1)[units])
    hits, sizes = np.bincount(units[is_own], minlength=count), np.bincount(units[is_kept], minlength=count)
    is_whole = hits >= _WHOLE * (sizes + np.append(np.bincount(cells), 0)[own_cells] - hits)

    spikes, owners = evidence.results.spikes.copy(), _majorities(evidence.templates, units, len(model.templates))
    spikes["template_index"], spikes["amplitude"] = evidence.templates, rows["size"] / model.norms[evidence.templates]
    doubts = doubts_of(model, spikes, evidence.source, workers)[0]
    doubts = doubts._replace(elsewhere=0 * doubts.elsewhere)  # the person has decided that
    spikes["confidence"] = sure * with_other_owners(posterior_of(rows), evidence.templates, model.units, owners)
    spikes["unit_index"] = units
    found = Found(spikes[is_kept], marks_of(rows)[is_kept])
    spikes, is_good = assessed(model, found, doubts, evidence.source, count, workers)

    confidences, is_new = before.confidences.copy(), has_changed[units[is_kept]]
    confidences[np.flatnonzero(is_kept)[is_new]] = (spikes["confidence"] * is_own[is_kept])[is_new]
    holders = np.append(_majorities(cells[is_kept], units[is_kept], cells.max() + 1), -1)[own_cells]
    partners = np.where(has_changed, np.where(holders == np.arange(count), -1, holders), before.partners)
    by_row, is_touched = np.full(len(evidence.table.rows), -1), np.isin(cells, cells[is_kept][is_new])
    by_row[evidence.rows[is_touched]] = cells[is_touched]
    return _Judged(np.where(has_changed, is_good & is_whole, before.is_good), partners, confidences, by_row)


def _waveforms(evidence: Evidence, fits: Fits) -> dict[tuple[int, int], SparseTemplates]:
    """Return new templates as results hold them, by the index that the old one has there."""
    found, listed = {}, evidence.results.spikes["template_index"]
    for (parent, unit), (template, *_) in fits.items():
        waveforms = [evidence.model.whitener.undo(template.shape, template.channels)]
        new = replace(evidence.results.sparse_templates, channels=[template.channels], waveforms=waveforms)
        found[int(listed[np.argmax(evidence.templates == parent)]), unit] = new.scaled(evidence.source.gains)
    return found


def _results(
    automatic: Results, units: Ints, was: Ints, judged: _Judged, new: dict[tuple[int, int], SparseTemplates]
) -> Results:
    spikes, is_kept = automatic.spikes.copy(), units != REMOVED
    if "confidence" in (spikes.dtype.names or ()):
        spikes["confidence"] = judged.confidences
    spikes["unit_index"] = units
    spikes = spikes[is_kept]
    mains = np.where(was >= 0, was, _majorities(spikes["unit_index"], spikes["template_index"], len(was)))
    keys = spikes["template_index"].astype(np.int64) * len(was) + spikes["unit_index"]
    firsts = mains * len(was) + np.arange(len(was))
    listed = np.append(firsts, np.setdiff1d(keys, firsts))
    spikes["template_index"] = np.argsort(listed)[np.searchsorted(np.sort(listed), keys)]
    pairs = [divmod(key, len(was)) for key in listed.tolist()]
    old = automatic.sparse_templates
    each = [new.get(pair) or old.select(range(pair[0], pair[0] + 1)) for pair in pairs]
    templates, mixing = SparseTemplates.join([old.select(range(0)), *each]), automatic.mixing_matrix[:, was]
    for unit in np.flatnonzero(was < 0):
        mixing[:, unit] = amplitude_ratios(each[unit].dense().swapaxes(1, 2))[0]
    laws = None
    if automatic.firing_laws is not None:
        unknown = np.array([("", np.nan, np.nan, np.nan)], automatic.firing_laws.dtype)
        laws = np.append(automatic.firing_laws, unknown)[was]
    return replace(
        automatic,
        spikes=spikes,
        sparse_templates=templates,
        template_units=np.array([unit for _, unit in pairs], np.int64),
        mixing_matrix=mixing,
        quality=np.where(judged.is_good, "good", "mua"),
        belongs_with=np.where(judged.partners == np.arange(len(was)), -1, judged.partners),
        is_noise=None if automatic.is_noise is None else np.append(automatic.is_noise, False)[was],
        firing_laws=laws,
        format_version=Results.format_version,
    )


def _model(model: Model, owners: Ints, parents: Ints, fits: Fits, judged: _Judged) -> Model:
    """Curate a model, given each template's curated unit, and the automatic unit that each of those has most from.

    What is removed is still matched, so that its spikes go to no other unit.
    """
    roles = np.where((owners == REMOVED) & (model.units != BACKGROUND), TAIL, model.roles)
    is_kept, count = [(one, owner) not in fits for one, owner in enumerate(owners.tolist())], len(owners)
    lacking = np.setdiff1d(np.arange(len(parents)), [*owners, *(unit for _, unit in fits)])
    sources = np.array([*(parent for parent, _ in fits), *parents[lacking]], np.int64)
    added = [fit.template for fit in fits.values()] + [
        replace(model.templates[u], rate=_NEVER) for u in parents[lacking]
    ]
    sizes = [fit.sizes for fit in fits.values()] + [np.array([model.templates[u].norm]) for u in parents[lacking]]
    lags = [best_lag(model.templates[source], one)[0] for source, one in zip(sources, added, strict=True)]
    model = replace(model, roles=roles).with_templates(added, sizes)
    labels = np.array([*owners, *(unit for _, unit in fits), *lacking], np.int64)
    peak_lags = np.append(model.peak_lags[:count], model.peak_lags[sources] + lags)
    roles = np.append(roles, np.where(labels[count:] == REMOVED, TAIL, 0)).astype(np.int64)
    kept = np.flatnonzero(is_kept + [True] * len(added))
    model, labels = replace(model, roles=roles, partners=np.full(len(labels), -1)).select(kept), labels[kept]
    rates = np.array([one.rate for one in model.templates])
    mains = np.array([np.argmax((labels == unit) * rates) for unit in range(len(parents))], np.int64)
    return model.with_units(Units(labels, peak_lags[kept], mains, np.append(judged.is_good, False)[labels]))[0]
