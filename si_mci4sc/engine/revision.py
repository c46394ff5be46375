"""Revise a model by what it found in the whole recording: add the cells that it missed, and judge its units."""

from dataclasses import replace
from itertools import compress

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, rows_by_label
from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.trains import count_between, on_one_clock
from si_mci4sc.base.workers import Workers
from si_mci4sc.engine.classification import Classified
from si_mci4sc.engine.complex_spikes import count_once, with_complex_units
from si_mci4sc.engine.leftovers import ONE_EVENT
from si_mci4sc.engine.model import Model
from si_mci4sc.learning.artefacts import find_artefacts, follow_exactly
from si_mci4sc.learning.faint import cut_off
from si_mci4sc.learning.grouping import LEAST_EVENTS
from si_mci4sc.learning.parts import find_crumbs, find_tails
from si_mci4sc.learning.quality import judge
from si_mci4sc.learning.rare import GIST_CHANNELS, Strays, learn_rare
from si_mci4sc.learning.timeline import RAISED, Timeline
from si_mci4sc.learning.units import BACKGROUND, Setting, Units, group_templates
from si_mci4sc.traces.faults import STIMULUS
from si_mci4sc.traces.source import Source

_RELEARNED = 0.4  # share of a template's strays: of a common waveform not all are used
_STANDS_OUT = 7.0  # SDs of a raised noise, whose own peaks are often nearly as large
_ABOVE_A_CROWD = 20.0  # SDs of the usual noise, which a few small cells that fire at once can add up to
_LEAST_IN_NOISE = 60  # spikes: where much happens at once, fewer can be alike by chance
_MOSTLY = 0.5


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
    trains = [np.sort(clock[by_template[index]]) for index in kept]
    new_trains = [np.sort(times[one.rows]) for one in rare]
    # A known template may have stood in for a new one, and would then seem to fire just before it.
    for train, one in zip(new_trains, rare, strict=True):
        for place, index in enumerate(kept):
            if model.templates[index].channels[0] in one.template.channels[:GIST_CHANNELS]:
                trains[place] = trains[place][count_between(train, *(trains[place] + [[-ONE_EVENT], [ONE_EVENT]])) == 0]
    trains += new_trains
    new = model.select(kept).with_templates([one.template for one in rare], [one.sizes for one in rare])
    units = group_templates(setting, new.templates, trains)
    if not rare and (_together(units.labels) == _together(model.units)).all():
        return None
    return replace(new, kept_shares=0 * new.kept_shares).with_units(units)[0]


def judged(model: Model, spikes: np.ndarray, rooms: Floats, source: Source) -> tuple[Model, np.ndarray]:
    """The model with its units' quality, and the spikes to match. Good units come first, and those with no spike go."""
    times = _clock(model, spikes)
    trains, per_ms = _trains(model, spikes, times), model.whitener.grid.rate / 1000
    is_artefact = find_artefacts(model.whitener, model.templates, trains)
    is_artefact |= follow_exactly(trains, np.sort(_clock(model, _stimuli(source))), per_ms)
    is_part = find_tails(model.templates, trains, source.distances, per_ms) | find_crumbs(
        model.templates, trains, per_ms
    )
    is_false = (is_artefact | is_part)[spikes["template_index"]]
    model, spikes = with_complex_units(model, spikes, times, ~is_artefact)
    spikes, is_kept = count_once(model, spikes, times)
    spikes, times, rooms, is_false = spikes[is_kept], times[is_kept], rooms[is_kept], is_false[is_kept]

    count = model.units.max(initial=-1) + 1
    sizes = spikes["amplitude"] * np.array([template.norm for template in model.templates])[spikes["template_index"]]
    by_unit, sure, missed = rows_by_label(spikes["unit_index"], count), np.ones(count), np.zeros(count)
    for unit, rows in enumerate(by_unit):
        if len(rows):
            sure[unit], missed[unit] = spikes["confidence"][rows].mean(), cut_off(sizes[rows])[1]
    # A burst of noise gives its few false spikes in heaps, which would pass for many if they were spread evenly.
    is_calm = rooms > 1 / RAISED
    calm = [rows[is_calm[rows]] if 2 * is_calm[rows].sum() > len(rows) else rows for rows in by_unit]
    quality = judge(_whole(model, source), [np.sort(times[rows]) for rows in calm], 1 - sure, missed)
    is_false |= ~is_calm & ((sizes**2 * rooms < _STANDS_OUT**2) | (sizes < _ABOVE_A_CROWD))
    is_cell = [
        max(is_calm[rows].sum() / LEAST_EVENTS, len(rows) / _LEAST_IN_NOISE) >= 1 and is_false[rows].mean() < _MOSTLY
        for rows in by_unit
    ]
    is_whole = model.is_good[:count] & np.array(is_cell, bool)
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


def counted_once(model: Model, spikes: np.ndarray) -> np.ndarray:
    """The spikes of a model that was judged before, with each complex spike in its unit and without its parts."""
    spikes, is_kept = count_once(model, spikes, _clock(model, spikes))
    return np.asarray(spikes[is_kept])


def _trains(model: Model, spikes: np.ndarray, times: Floats) -> list[Floats]:
    return [np.sort(times[rows]) for rows in rows_by_label(spikes["template_index"], len(model.templates))]


def _stimuli(source: Source) -> dict[str, Ints]:
    stimuli = source.given[source.given["cause"] == STIMULUS]
    return {"segment_index": stimuli["segment_index"], "sample_index": stimuli["start"]}


def _whole(model: Model, source: Source) -> Timeline:
    return Timeline.of(source, model.whitener.grid, model.whitener.grid.chunks(source))


def _clock(model: Model, spikes: np.ndarray | dict[str, Ints]) -> Floats:
    return np.asarray(on_one_clock(spikes["segment_index"], 0) + spikes["sample_index"] / model.whitener.grid.ratio)


def _together(labels: Ints) -> np.ndarray:
    """Which templates are in one unit. Those in none count as alone."""
    return np.asarray(((labels[:, None] == labels) & (labels != BACKGROUND)) | np.eye(len(labels), dtype=bool))
