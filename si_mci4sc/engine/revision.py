"""Revise a model by what it found in the whole recording: add the cells that it missed."""

from dataclasses import replace
from itertools import compress

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.trains import count_between
from si_mci4sc.base.workers import Workers
from si_mci4sc.engine.classification import Classified
from si_mci4sc.engine.leftovers import ONE_EVENT
from si_mci4sc.engine.model import Model
from si_mci4sc.learning.rare import GIST_CHANNELS, Strays, learn_rare
from si_mci4sc.learning.units import BACKGROUND, Setting, group_templates
from si_mci4sc.matching.confidence import Doubts, with_other_owners
from si_mci4sc.traces.source import Source

_RELEARNED = 0.4  # share of a template's strays: of a common waveform not all are used


def amend(
    model: Model, found: Classified, source: Source, params: SharedParams, workers: Workers
) -> tuple[Model, dict[str, np.ndarray] | None]:
    """The model with the cells among its strays, and units grouped by their whole trains.

    Also returns its tables, unless the recording must be classified again for them.
    """
    setting, tables = Setting(source, model.whitener, model.window, model.timeline(source), workers), found.tables
    origins, is_scarce = tables["stray_templates"], model.kept_shares > 0
    times, shares = model.clock(tables["strays"]), np.append(model.kept_shares, 1)[origins]
    strays = Strays(times, tables["strays"]["channel_index"], tables["stray_gists"], shares, found.stray_waveforms)
    rare = learn_rare(setting, strays, list(compress(model.templates, ~is_scarce)), params)

    # A scarce template gives way to those that were learned from most of its spikes.
    used = np.concatenate([np.zeros(0, np.int64), *(origins[one.rows] for one in rare)])
    relearned, set_aside = (np.bincount(rows + 1, minlength=len(is_scarce) + 1)[1:] for rows in (used, origins))
    kept = np.flatnonzero(relearned <= _RELEARNED * set_aside)
    known, found_anew = model.trains(tables["spikes"]), [np.sort(times[one.rows]) for one in rare]
    # A known template may have stood in for a new one, and would then seem to fire just before it.
    for train, one in zip(found_anew, rare, strict=True):
        for index in kept:
            if model.templates[index].channels[0] in one.template.channels[:GIST_CHANNELS]:
                known[index] = _apart_from(known[index], train)
    new = model.select(kept).with_templates([one.template for one in rare], [one.sizes for one in rare])
    units = group_templates(setting, new.templates, [known[index] for index in kept] + found_anew)
    if not rare and (_together(units.labels) == _together(model.units)).all():
        return model, tables
    new, order = replace(new, kept_shares=0 * new.kept_shares).with_units(units)
    return new, None if rare or model.heeds_units else regrouped(tables, model, new, np.argsort(order), source)


def regrouped(
    tables: dict[str, np.ndarray], old: Model, new: Model, places: Ints, source: Source
) -> dict[str, np.ndarray]:
    """The tables of one model, for another that has the same templates at other `places` and in other units."""
    spikes, aside = tables["spikes"].copy(), tables["spikes_aside"]
    templates, units = spikes["template_index"].copy(), new.units[places]
    doubts = Doubts(spikes["confidence"], aside["rival"], aside["share"])
    spikes["confidence"] = with_other_owners(doubts, templates, old.units, units)
    later = (new.stamps[places] - old.stamps)[templates] * old.whitener.grid.ratio
    spikes["sample_index"] += np.round(aside["fraction"] + later).astype(np.int64)
    spikes["template_index"], spikes["unit_index"] = places[templates], units[templates]
    kept = (spikes["sample_index"] >= 0) & (spikes["sample_index"] < np.take(source.lengths, spikes["segment_index"]))
    kept &= spikes["unit_index"] != BACKGROUND
    return tables | {"spikes": spikes[kept], "spikes_rooms": tables["spikes_rooms"][kept]}


def _apart_from(train: Floats, other: Floats) -> Floats:
    return np.asarray(train[count_between(other, train - ONE_EVENT, train + ONE_EVENT) == 0])


def _together(labels: Ints) -> np.ndarray:
    """Which templates are in one unit. Those in none count as alone."""
    return np.asarray(((labels[:, None] == labels) & (labels != BACKGROUND)) | np.eye(len(labels), dtype=bool))
