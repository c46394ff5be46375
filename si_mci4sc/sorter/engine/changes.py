"""Judge the units of a saved model on another recording, in which their cells may have changed or gone."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, rows_by_label
from si_mci4sc.base.trains import LEAST_SPIKES
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.judgement import doubts_of, with_quality
from si_mci4sc.sorter.engine.labels import Found
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.sorter.learning.clusters import Cluster
from si_mci4sc.sorter.matching.templates import best_lag
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, SpikeTable
from si_mci4sc.sorter.table.snippets import Snippets
from si_mci4sc.sorter.traces.source import Source

_UNCHANGED, _UNCHANGED_SD = 0.12, 2.0  # between a mean and its template: a share of its size, or noise SDs
_FREEDOMS = 40  # in which a mean holds its spikes' noise
_STILL_RIGHT = 1 / 3  # of the units that have changed too much to stay good
MANY = 0.25  # of the good units, from which the user is told that they have changed
_Model = TypeVar("_Model", bound=Model)


def rejudged(
    model: _Model, found: Found, changes: Floats, source: Source, workers: Workers, earlier: Results | None = None
) -> tuple[_Model, np.ndarray, tuple[str, ...]]:
    """Return the model with its units' quality here, in their old order; their spikes; and notes for the user.

    A unit that a person has called good in the `earlier` results stays so, as long as it has enough spikes to show
    that it is unchanged.
    """
    doubts = doubts_of(model, found.spikes, source, workers)[0]._replace(change=changes)
    spikes, is_good = with_quality(model, found, doubts, source, workers)
    were_good, has_changed = (
        model.is_good[: len(is_good)],
        has_moved(changes * model.norms, model.norms)[: len(is_good)],
    )
    if earlier is not None:
        vouched = np.flatnonzero(earlier.manual_quality == "good")
        is_good[vouched] |= (
            ~has_changed & (np.bincount(spikes["unit_index"], minlength=len(is_good)) >= LEAST_SPIKES)
        )[vouched]

    is_lost = were_good & has_changed & ~is_good
    spikes["confidence"][is_lost[spikes["unit_index"]]] *= _STILL_RIGHT
    changed, good = int(is_lost.sum()), int(were_good.sum())
    note = (
        f"The model no longer fits: {changed} of its {good} good units have changed here, or hold other cells' spikes, "
        "and are now mua. Sort this recording without `model`, and link the two with `si-mci4sc track` or track_units."
    )
    notes = (note,) if changed >= max(MANY * good, 1) else ()
    return replace(model, is_good=np.append(is_good, False)[model.units]), spikes, notes


def changes_of(model: Model, table: SpikeTable, layout: Layout, workers: Workers) -> Floats:
    """Return how far the mean of each template's spikes lies from it, as a share of its size. Too few show nothing."""
    snippets = Snippets.of(table, layout)
    labels = table.rows["template"][snippets.records["row"]] - NO_TEMPLATE
    by_template = rows_by_label(labels, len(model.templates) + 1)[1:]

    def change(u: int) -> float:
        if len(by_template[u]) < LEAST_SPIKES:
            return 0.0
        template = model.templates[u]
        cluster = Cluster.of(snippets[by_template[u]], template.channels[0])
        energy = cluster.norm**2 + template.norm**2 - 2 * best_lag(cluster, template)[1]
        return float(np.sqrt(max(energy - _FREEDOMS / len(cluster), 0)) / template.norm)

    return np.array(workers.map(change, range(len(model.templates))))


def has_moved(apart: Floats, norms: Floats | float) -> Bools:
    """Tell whether the mean of a template's spikes is too far from it, in noise SDs, for it to be unchanged."""
    return np.asarray(apart >= np.maximum(_UNCHANGED * norms, _UNCHANGED_SD))
