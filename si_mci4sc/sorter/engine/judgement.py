"""Judge a model's units by their spikes in the whole recording: which are cells, and which of those are good."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, compacted, rows_by_label
from si_mci4sc.base.trains import LEAST_SPIKES, on_one_clock
from si_mci4sc.sorter.engine.complex_spikes import count_once, with_complex_units
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.learning.faint import below_threshold, cut_off
from si_mci4sc.sorter.table.rows import RAISED
from si_mci4sc.sorter.traces.faults import ARTEFACT, GAP, NAN, SATURATION, STIMULUS, join_faults
from si_mci4sc.sorter.traces.motion import shanks_of
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.units.artefacts import BESIDE_MS, RECOVERY_MS, find_artefacts, follow_exactly, lie_beside
from si_mci4sc.sorter.units.grouping import BACKGROUND, Units
from si_mci4sc.sorter.units.parts import NO_CELL, TAIL, find_residuals, find_tails
from si_mci4sc.sorter.units.quality import calibrated, judge
from si_mci4sc.sorter.units.unseen import unseen_share

_STANDS_OUT = 7.0  # SDs of a raised noise, whose own peaks are often nearly as large
_LOUDER = 1.5  # times the usual variance, from which small spikes may be its peaks
_ABOVE_A_CROWD = 20.0  # SDs of the usual noise, which a few small cells that fire at once can add up to
_LEAST_IN_NOISE = 60  # spikes: where much happens at once, fewer can be alike by chance
_ONLY_IN_NOISE = 0.85  # share of a unit's spikes
_Model = TypeVar("_Model", bound=Model)


def judged(model: _Model, spikes: np.ndarray, noise: Floats, source: Source) -> tuple[_Model, np.ndarray]:
    """The model with its units' quality, and the spikes to match. Good units come first, and those with no spike go.

    `noise` is the local noise of each spike.
    """
    is_artefact, is_part, is_tail = no_cells(model, spikes, source)
    is_false = (is_artefact | is_part)[spikes["template_index"]]
    model = replace(model, roles=np.where(is_tail, TAIL, np.where(is_artefact, NO_CELL, model.roles)))
    model, spikes = with_complex_units(model, spikes, ~is_artefact)
    spikes, is_good = with_quality(model, spikes, noise, is_false, source)

    counts = np.bincount(spikes["unit_index"], minlength=len(is_good))
    mains = np.array([unit for unit in np.argsort(~is_good, kind="stable") if counts[unit]], np.int64)
    numbers = np.full(len(is_good) + 1, BACKGROUND)  # the last is the background's
    numbers[mains] = np.arange(len(mains))
    units = Units(numbers[model.units], model.peak_lags, mains, np.append(is_good, False)[model.units])
    model, order = model.with_units(units)
    spikes["unit_index"] = numbers[spikes["unit_index"]]
    spikes["template_index"] = np.argsort(order)[spikes["template_index"]]
    return model, spikes


def with_quality(
    model: Model, spikes: np.ndarray, noise: Floats, is_false: Bools, source: Source
) -> tuple[np.ndarray, Bools]:
    """The spikes, each counted once and with its confidence calibrated; and which units are good by them.

    Each spike has a local noise, and may be known to be no cell's. A unit that the model doubts stays in doubt.
    The table that is given is used up, since it may be large.
    """
    is_kept, count = count_once(model, spikes), model.units.max(initial=-1) + 1
    spikes, is_good = assessed(model, compacted(spikes, is_kept), noise[is_kept], is_false[is_kept], source, count)
    return spikes, is_good & model.is_good[:count]


def assessed(
    model: Model, spikes: np.ndarray, noise: Floats, is_false: Bools, source: Source, count: int
) -> tuple[np.ndarray, Bools]:
    """The same for spikes of a model's templates in any `count` units."""
    by_unit, sure, missed = rows_by_label(spikes["unit_index"], count), np.ones(count), np.zeros(count)
    is_cell, trains, noises, all_norms = np.zeros(count, bool), [], [], model.norms
    shanks = shanks_of(model.positions)
    for unit, rows in enumerate(by_unit):
        rows = rows[source.are_new(spikes[rows])]
        own = spikes[rows := rows[np.argsort(model.clock(spikes[rows]), kind="stable")]]
        trains.append(model.clock(own))
        noises.append(noise[rows])
        if len(rows):
            norms = all_norms[own["template_index"]]
            sure[unit], missed[unit] = own["confidence"].mean(), missed_share(own, own["amplitude"] * norms)
            shank = shanks[model.templates[own["template_index"][0]].channels[0]]
            unseen = unseen_share(model.motion_estimates[model.motion_estimates["shank"] == shank], own)
            missed[unit] += unseen * (1 - missed[unit])
            is_cell[unit] = stands_out(norms, noise[rows]) and 2 * is_false[rows].sum() < len(rows)
    quality = judge(model.timeline(source), trains, 1 - sure, missed, noises)
    for rows, errors in zip(by_unit, quality.errors, strict=True):
        if len(rows):
            spikes["confidence"][rows] = calibrated(spikes["confidence"][rows], errors)
    return spikes, quality.is_good & is_cell


def missed_share(spikes: np.ndarray, sizes: Floats) -> float:
    """Of a cell's spikes, which were too small to find. Cut-outs know their `height` over the rig's threshold."""
    return below_threshold(spikes["height"]) if "height" in (spikes.dtype.names or ()) else cut_off(sizes)[1]


def no_cells(model: Model, spikes: np.ndarray, source: Source) -> tuple[Bools, Bools, Bools]:
    """Which templates are artefacts; which are parts of larger events; and which of those surely of a spike."""
    trains, per_ms = model.trains(spikes, source.are_new(spikes)), model.whitener.grid.rate / 1000
    masks = join_faults([source.given, *source.faults.values()])
    starts, stops = (
        on_one_clock(masks["segment_index"], 0) + masks[end] / model.whitener.grid.ratio for end in ("start", "stop")
    )
    is_artefact = find_artefacts(model.whitener, model.templates, trains)
    is_artefact |= follow_exactly(trains, starts[np.isin(masks["cause"], [STIMULUS, ARTEFACT])], per_ms)
    is_cut = np.isin(masks["cause"], [ARTEFACT, SATURATION, GAP, NAN])
    recoveries = np.where(np.isin(masks["cause"], [ARTEFACT, SATURATION]), RECOVERY_MS, BESIDE_MS)
    is_artefact |= lie_beside(trains, starts[is_cut] - BESIDE_MS * per_ms, (stops + recoveries * per_ms)[is_cut])
    is_part, is_tail = find_residuals(model.templates, trains, per_ms), np.zeros(len(trains), bool)
    for part, tail in find_tails(model.templates, trains, source.distances, per_ms).items():
        if not (tail.may_be_a_doublet and model.units[part] == model.units[tail.leader]):
            apart = source.distances[tuple(model.templates[u].channels[0] for u in (part, tail.leader))]
            is_listed = apart and not source.has_traces  # each electrode's cut-outs keep their units
            is_part[part], is_tail[part] = True, not (is_artefact[tail.leader] or is_listed)
    return is_artefact, is_part, is_tail


def stands_out(norms: Floats, noise: Floats) -> bool:
    """Whether a unit's spikes are enough and large enough for their local noise, by the norms of their templates.

    Their own sizes would flatter them, since a template of few spikes holds some of the noise of each.
    """
    is_louder, is_small = noise > _LOUDER, norms**2 < _STANDS_OUT**2 * noise
    is_rare = len(norms) < _LEAST_IN_NOISE and (~is_louder).sum() < LEAST_SPIKES
    is_of_a_crowd = (noise > RAISED).mean() > _ONLY_IN_NOISE and np.median(norms) < _ABOVE_A_CROWD
    return bool(not (is_rare or is_of_a_crowd) and (is_small & is_louder).mean() < 0.5)
