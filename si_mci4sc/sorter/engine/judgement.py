"""Judge a model's units by their spikes in the whole recording: which are cells, and which of those are good."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, compacted, rows_by_label
from si_mci4sc.base.trains import REFRACTORY_MS
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.complex_spikes import count_once, with_complex_units
from si_mci4sc.sorter.engine.labels import Found
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.traces.faults import join_faults
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.units.artefacts import artefact_odds
from si_mci4sc.sorter.units.grouping import BACKGROUND, Units
from si_mci4sc.sorter.units.models import Evidence
from si_mci4sc.sorter.units.parts import NO_CELL, SURELY, TAIL, Parts, find_parts
from si_mci4sc.sorter.units.quality import JUDGED, Doubts, calibrated, evidence_of_units, judge
from si_mci4sc.sorter.units.setting import Setting

_Model = TypeVar("_Model", bound=Model)


def judged(model: _Model, found: Found, source: Source, workers: Workers) -> tuple[_Model, np.ndarray]:
    """Return the model with its units' quality, and the spikes to match. Good units come first, and empty ones go."""
    model, found, doubts = with_roles(model, found, source, workers)
    spikes, is_good = with_quality(model, found, doubts, source, workers)

    counts = np.bincount(spikes["unit_index"], minlength=len(is_good))
    mains = np.array([unit for unit in np.argsort(~is_good, kind="stable") if counts[unit]], np.int64)
    numbers = np.full(len(is_good) + 1, BACKGROUND)  # the last is the background's
    numbers[mains] = np.arange(len(mains))
    units = Units(numbers[model.units], model.peak_lags, mains, np.append(is_good, False)[model.units])
    model, order = model.with_units(units)
    spikes["unit_index"] = numbers[spikes["unit_index"]]
    spikes["template_index"] = np.argsort(order)[spikes["template_index"]]
    return model, spikes


def masked_setting(model: Model, source: Source) -> Setting:
    """Describe a recording for the decisions, with all the faults that classifying it has found."""
    return model.setting(source).with_masks(join_faults([source.given, *source.faults.values()]))


def doubts_of(model: Model, spikes: np.ndarray, source: Source, workers: Workers) -> tuple[Doubts, Parts]:
    """Ask of each template whether it is an artefact, and whether it is a part of another's spike."""
    setting = masked_setting(model, source)
    trains = model.trains(spikes, source.are_new(spikes))
    parts = find_parts(setting, model.templates, trains, workers)
    is_variant = (model.units == model.units[parts.leaders[:, 0]]) & (parts.lags_ms > REFRACTORY_MS[1])
    parts.odds[is_variant] = -np.inf  # grouping has found it to be the next spike of a burst
    artefacts = artefact_odds(setting, model.templates, trains, workers)
    return Doubts(artefacts, np.maximum(parts.odds, parts.spikelet_odds), model.elsewhere, 0 * model.elsewhere), parts


def with_roles(model: _Model, found: Found, source: Source, workers: Workers) -> tuple[_Model, Found, Doubts]:
    """Name the templates that are artefacts or parts of spikes, and give each cell's complex spikes a unit."""
    doubts, parts = doubts_of(model, found.spikes, source, workers)
    homes = source.positions[[one.channels[0] for one in model.templates]]
    # The cut-outs of each electrode keep their units, and what follows an artefact is one too.
    is_listed = (homes != homes[parts.leaders[:, 0]]).any(1) & (not source.has_traces)
    is_tail = (
        (parts.odds > SURELY) & (parts.spikelet_odds < 0) & (doubts.artefact[parts.leaders[:, 0]] < 0) & ~is_listed
    )
    model = replace(model, roles=np.where(is_tail, TAIL, np.where(doubts.artefact > 0, NO_CELL, model.roles)))
    model, spikes, sources = with_complex_units(model, found.spikes, parts)
    return model, Found(spikes, found.marks), Doubts(*(one[sources] for one in doubts))


def counted_once(model: Model, found: Found) -> Found:
    """Leave out the parts of other spikes. The table that is given is used up, since it may be large."""
    is_kept = count_once(model, found.spikes)
    return Found(compacted(found.spikes, is_kept), found.marks[is_kept])


def with_quality(
    model: Model, found: Found, doubts: Doubts, source: Source, workers: Workers
) -> tuple[np.ndarray, Bools]:
    """Return the spikes, each counted once and with its confidence calibrated, and which units are good by them.

    A unit that the model doubts stays in doubt.
    """
    count = model.units.max(initial=-1) + 1
    spikes, is_good = assessed(model, counted_once(model, found), doubts, source, count, workers)
    return spikes, is_good & model.is_good[:count] & (model.roles[:count] != NO_CELL)


def assessed(
    model: Model, found: Found, doubts: Doubts, source: Source, count: int, workers: Workers
) -> tuple[np.ndarray, Bools]:
    """Calibrate the confidences of the spikes of any `count` units, and tell which of those units are good."""
    quality, spikes = judge(unit_evidence(model, found, doubts, source, count, workers)), found.spikes
    for rows, errors in zip(rows_by_label(spikes["unit_index"], count), quality.errors, strict=True):
        if len(rows):
            spikes["confidence"][rows] = calibrated(spikes["confidence"][rows], errors)
    return spikes, quality.is_good


def unit_evidence(
    model: Model, found: Found, doubts: Doubts, source: Source, count: int, workers: Workers
) -> list[Evidence]:
    """Gather the evidence on the accuracy of each of `count` units. Spikes that repeat earlier ones do not count."""
    by_unit, norms = rows_by_label(found.spikes["unit_index"], count), model.norms

    def spikes_of(unit: int) -> np.ndarray:
        rows = by_unit[unit][source.are_new(found.spikes[by_unit[unit]])]
        own, seen = found.spikes[rows], np.zeros(len(rows), JUDGED)
        seen["time"], seen["template"], seen["confidence"] = model.clock(own), own["template_index"], own["confidence"]
        seen["size"], seen["height"] = own["amplitude"] * norms[own["template_index"]], _heights(own)
        seen["noise"], seen["misfit"] = found.marks["noise"][rows], found.marks["misfit"][rows]
        return seen[np.argsort(seen["time"], kind="stable")]

    return evidence_of_units(model.setting(source), model.templates, doubts, count, spikes_of, workers)


def _heights(spikes: np.ndarray) -> Floats | float:
    """Return the heights of cut-outs over their rig's threshold, or 0 for spikes from a trace."""
    return spikes["height"] if "height" in (spikes.dtype.names or ()) else 0.0
