"""Revise a model by what it found in the whole recording: add the cells that it missed, and judge its units."""

from dataclasses import replace
from itertools import compress

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, rows_by_label
from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.trains import on_one_clock
from si_mci4sc.base.workers import Workers
from si_mci4sc.engine.classification import Classified
from si_mci4sc.engine.model import Model
from si_mci4sc.learning.faint import cut_off
from si_mci4sc.learning.grouping import LEAST_EVENTS
from si_mci4sc.learning.quality import judge
from si_mci4sc.learning.rare import Strays, learn_rare
from si_mci4sc.learning.timeline import Timeline
from si_mci4sc.learning.units import BACKGROUND, Setting, Units, group_templates
from si_mci4sc.traces.source import Source

_RELEARNED = 0.4  # share of a template's strays: of a common waveform not all are used


def amend(model: Model, found: Classified, source: Source, params: SharedParams, workers: Workers) -> Model | None:
    """The model with the cells among its strays, and units grouped by their whole trains. None if it is the same."""
    setting, tables = Setting(source, model.whitener, model.window, _whole(model, source), workers), found.tables
    origins, is_scarce = tables["stray_templates"], model.kept_shares > 0
    times, shares = _clock(model, tables["strays"]), np.append(model.kept_shares, 1)[origins]
    strays = Strays(times, tables["strays"]["channel_index"], tables["stray_gists"], shares, found.stray_waveforms)
    rare = learn_rare(setting, strays, list(compress(model.templates, ~is_scarce)), params)

    # A scarce template gives way to those that were learned from most of its spikes.
    used = np.concatenate([np.zeros(0, np.int64), *(origins[one.rows] for one in rare)])
    relearned, set_aside = (np.bincount(rows + 1, minlength=len(is_scarce) + 1)[1:] for rows in (used, origins))
    kept = np.flatnonzero(relearned <= _RELEARNED * set_aside)
    clock = _clock(model, tables["spikes"])
    by_template = rows_by_label(tables["spikes"]["template_index"], len(is_scarce))
    trains = [np.sort(clock[by_template[index]]) for index in kept] + [np.sort(times[one.rows]) for one in rare]
    new = model.select(kept).with_templates([one.template for one in rare], [one.sizes for one in rare])
    units = group_templates(setting, new.templates, trains)
    if not rare and (_together(units.labels) == _together(model.units)).all():
        return None
    return replace(new, kept_shares=0 * new.kept_shares).with_units(units)[0]


def judged(model: Model, spikes: np.ndarray, source: Source) -> tuple[Model, np.ndarray]:
    """The model with its units' quality, and the spikes to match. Good units come first, and those with no spike go."""
    times, count = _clock(model, spikes), model.units.max(initial=-1) + 1
    sizes = spikes["amplitude"] * np.array([template.norm for template in model.templates])[spikes["template_index"]]
    by_unit, sure, missed = rows_by_label(spikes["unit_index"], count), np.ones(count), np.zeros(count)
    for unit, rows in enumerate(by_unit):
        if len(rows):
            sure[unit], missed[unit] = spikes["confidence"][rows].mean(), cut_off(sizes[rows])[1]
    quality = judge(_whole(model, source), [np.sort(times[rows]) for rows in by_unit], 1 - sure, missed)
    is_whole = model.is_good[:count] & np.array([len(rows) >= LEAST_EVENTS for rows in by_unit], bool)
    # The last entry of these is the background's.
    purities = np.append(np.minimum((1 - quality.errors) / sure, 1), 1)
    is_good = np.append(quality.is_good & is_whole, False)
    mains = np.array([unit for unit in np.argsort(~is_good[:count], kind="stable") if len(by_unit[unit])], np.int64)
    numbers = np.full(count + 1, BACKGROUND)
    numbers[mains] = np.arange(len(mains))
    model = replace(model, purities=purities[model.units], kept_shares=0 * model.kept_shares)
    model, order = model.with_units(Units(numbers[model.units], model.stamps, mains, is_good[model.units]))
    spikes = spikes.copy()
    spikes["unit_index"] = numbers[spikes["unit_index"]]
    spikes["template_index"] = np.argsort(order)[spikes["template_index"]]
    return model, spikes


def _whole(model: Model, source: Source) -> Timeline:
    return Timeline.of(source, model.whitener.grid, model.whitener.grid.chunks(source))


def _clock(model: Model, spikes: np.ndarray) -> Floats:
    return np.asarray(on_one_clock(spikes["segment_index"], 0) + spikes["sample_index"] / model.whitener.grid.ratio)


def _together(labels: Ints) -> np.ndarray:
    """Which templates are in one unit. Those in none count as alone."""
    return np.asarray(((labels[:, None] == labels) & (labels != BACKGROUND)) | np.eye(len(labels), dtype=bool))
