"""Judge the units of a saved model on another recording, in which their cells may have changed or gone."""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, rows_by_label
from si_mci4sc.base.trains import LEAST_SPIKES
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.judgement import no_cells, with_quality
from si_mci4sc.sorter.engine.labels import reported_spikes
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.sorter.learning.clusters import Cluster
from si_mci4sc.sorter.learning.regrouping import split
from si_mci4sc.sorter.learning.templates import VARIABILITY
from si_mci4sc.sorter.matching.templates import Template, best_lag
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, SpikeTable
from si_mci4sc.sorter.table.snippets import Snippets
from si_mci4sc.sorter.traces.source import Source

_UNCHANGED, _UNCHANGED_SD = 0.12, 2.0  # between a mean and its template: a share of its size, or noise SDs
# A waveform that has changed by up to this share is still its cell's, if it is one cluster at about the old rate.
_CHANGED, _ONE_CLUSTER, RATES = 0.6, 0.9, 1.6
_FREEDOMS = 40  # in which a mean holds its spikes' noise
_STILL_RIGHT = 1 / 3  # of the units that have changed more
MANY = 0.25  # of the good units
_Model = TypeVar("_Model", bound=Model)


def rejudged(
    model: _Model,
    table: SpikeTable,
    layout: Layout,
    source: Source,
    workers: Workers,
    reported: tuple[np.ndarray, Floats] | None = None,
    earlier: Results | None = None,
) -> tuple[_Model, np.ndarray, tuple[str, ...]]:
    """Return the model with its units' quality here, in their old order; their spikes; and notes for the user.

    Its spikes and their local noise are those of the table, unless they are `reported`. A unit that a person has
    called good in the `earlier` results stays so, as long as it has enough spikes to show that it is unchanged.
    """
    spikes, noise = reported or reported_spikes(model, [table.rows], source)
    is_artefact, is_part, _ = no_cells(model, spikes, source)
    spikes, is_good = with_quality(model, spikes, noise, (is_artefact | is_part)[spikes["template_index"]], source)

    if earlier is not None:
        vouched = np.flatnonzero(earlier.manual_quality == "good")
        is_good[vouched] |= np.bincount(spikes["unit_index"], minlength=len(is_good))[vouched] >= LEAST_SPIKES
    count, has_changed = len(is_good), have_changed(model, table, layout, source, spikes, workers)
    spikes["confidence"][has_changed[spikes["unit_index"]]] *= _STILL_RIGHT

    changed, good = int(has_changed.sum()), int(model.is_good[:count].sum())
    note = (
        f"The model no longer fits: {changed} of its {good} good units have changed here, or hold other cells' spikes, "
        "and are now mua. Sort this recording without `model`, and link the two with `si-mci4sc track` or track_units."
    )
    notes = (note,) if changed >= max(MANY * good, 1) else ()
    return replace(model, is_good=np.append(is_good & ~has_changed, False)[model.units]), spikes, notes


def have_changed(
    model: Model, table: SpikeTable, layout: Layout, source: Source, spikes: np.ndarray, workers: Workers
) -> Bools:
    """Tell for each unit whether it is good, and yet has enough spikes to show that they are not its template's."""
    owned, rates = model.units >= 0, np.array([one.rate for one in model.templates])
    expected = model.timeline(source).duration * np.bincount(model.units[owned], rates[owned])
    ratios = np.bincount(spikes["unit_index"][source.are_new(spikes)], minlength=len(expected)) / expected
    snippets = Snippets.of(table, layout)
    by_template = rows_by_label(table.rows["template"][snippets.records["row"]] - NO_TEMPLATE, len(ratios) + 1)[1:]
    tried = [u for u in np.flatnonzero(model.is_good[: len(ratios)]) if len(by_template[u]) >= LEAST_SPIKES]
    has_changed = np.zeros(len(ratios), bool)
    tasks = [partial(is_same_cell, model.templates[u], snippets[by_template[u]], ratios[u]) for u in tried]
    has_changed[tried] = workers.map(lambda task: not task(), tasks)
    return has_changed


def has_moved(apart: Floats, norms: Floats | float) -> Bools:
    """Whether the mean of a template's spikes is too far from it, in noise SDs, for it to be unchanged."""
    return np.asarray(apart >= np.maximum(_UNCHANGED * norms, _UNCHANGED_SD))


def is_same_cell(template: Template, snippets: Snippets, rate_ratio: float) -> bool:
    """Whether the spikes that a template has matched, at so many times its old rate, are still its cell's."""
    fitting = snippets[snippets.records["template"] != NO_TEMPLATE]
    if len(fitting) < LEAST_SPIKES or fitting.spikes < snippets.spikes / 2:
        return False
    cluster = Cluster.of(fitting, template.channels[0])
    energy = cluster.norm**2 + template.norm**2 - 2 * best_lag(cluster, template)[1]
    apart = np.sqrt(max(energy - _FREEDOMS / len(cluster), 0))
    if not has_moved(apart, template.norm):
        return True
    if apart > _CHANGED * template.norm or not 1 / RATES < rate_ratio < RATES:
        return False
    return (
        max(one.snippets.spikes for one in split(cluster, VARIABILITY[1]) or [cluster]) > _ONE_CLUSTER * snippets.spikes
    )
