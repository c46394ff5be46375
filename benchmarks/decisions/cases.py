"""The cases that a sorted scene gives to fit on: the evidence for each question, beside the true answer."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.recfunctions import append_fields

from benchmarks.decisions.sortings import Sorted
from si_mci4sc.base.arrays import Floats, rows_by_label
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.judgement import counted_once, doubts_of, masked_setting, unit_evidence, with_roles
from si_mci4sc.sorter.engine.labels import Found, grouped, relabelled_rows, reported_spikes, spikes_of_rows, trains_in
from si_mci4sc.sorter.units.artefacts import evidence_of_artefacts
from si_mci4sc.sorter.units.grouping import Groups
from si_mci4sc.sorter.units.models import Evidence
from si_mci4sc.sorter.units.parts import evidence_of_parts

_FROM_CELLS = 0.35  # of a template's mean: with less, it is an artefact
_MIXED, _PURE = 0.35, 0.6  # of a template's spikes: between these, joining it to their cell does neither good nor harm
ACCURATE = 0.8


class Case(NamedTuple):
    """One question, asked once."""

    question: str
    evidence: Evidence
    answer: float


def _trains(scene: Sorted) -> list[Floats]:
    return trains_in(scene.model, [scene.rows], scene.source, scene.model.whitener.grid.chunks(scene.source))


def of_templates(scene: Sorted) -> list[Case]:
    """Ask of each template what it is, and of each near pair whether it is one cell."""
    model, trains, truth, workers = scene.model, _trains(scene), scene.truth, Workers()
    if "next-day" in scene.kinds or not trains:
        return []
    setting = replace(masked_setting(model, scene.source), sought_motion=True)
    is_artefact, is_spikelet = scene.from_cells < _FROM_CELLS, truth.are_spikelets(trains)
    is_part = truth.are_parts(trains, model.norms) & ~is_spikelet & ~is_artefact
    artefacts, parts = (
        evidence_of_artefacts(setting, model.templates, trains, workers),
        evidence_of_parts(setting, model.templates, trains, workers)[0],
    )
    cases = []
    for u in np.flatnonzero(list(map(len, trains))):
        cases += [Case("artefact", artefacts[u], is_artefact[u])] * (not (is_part[u] or is_spikelet[u]))
        cases += [Case("part", parts[u], is_part[u])] * bool(parts[u] and not (is_artefact[u] or is_spikelet[u]))
        cases += [Case("spikelet", parts[u], is_spikelet[u])] * bool(parts[u])

    # The true joins are made, the most alike first, so that groups are asked about as the sorter meets them.
    groups, is_no_cell = (
        Groups(setting, model.templates, trains, np.zeros(len(trains), bool), workers),
        is_artefact | is_part | is_spikelet,
    )
    matches = [truth.match(train) for train in trains]
    cells = np.array([-1 if is_no_cell[u] or one.precision < _MIXED else one.cell for u, one in enumerate(matches)])
    is_mixed, links = np.array([one.precision < _PURE for one in matches]), groups.links()
    while True:
        links = [
            (u, v)
            for u, v in links
            if not (is_no_cell[[u, v]].all() or (cells[u] == cells[v] >= 0 and is_mixed[[u, v]].any()))
        ]
        answers = [cells[u] == cells[v] >= 0 for u, v in links]
        cases += [Case("one_cell", *case) for case in zip(groups.evidence(links), answers, strict=True)]
        if not (
            right := [(u, v) for u, v in groups.links() if cells[u] == cells[v] >= 0 and not is_mixed[[u, v]].any()]
        ):
            return cases
        links = groups.links(groups.join(right[0]))


def of_units(scene: Sorted) -> list[Case]:
    """Form a scene's units by the present models, and ask of each how accurate it is."""
    model, rows, source, workers = scene.model, scene.rows, scene.source, Workers()
    if not model.templates:
        return []
    if "next-day" not in scene.kinds:
        plain = replace(model, roles=0 * model.roles, families=0 * model.families)
        model = grouped(plain, [rows], source, model.whitener.grid.chunks(source), workers, sought_motion=True)
        rows = relabelled_rows(rows, plain, model)
    spikes, marks = reported_spikes(model, [rows], source)
    found = Found(
        append_fields(spikes, "height", scene.heights[spikes_of_rows(model, rows, source)[1]], usemask=False), marks
    )
    if "next-day" in scene.kinds:
        doubts = doubts_of(model, found.spikes, source, workers)[0]._replace(change=scene.changes)
    else:
        model, found, doubts = with_roles(model, found, source, workers)
    found, count, cases = counted_once(model, found), model.units.max(initial=-1) + 1, []
    by_unit = rows_by_label(found.spikes["unit_index"], count)
    for evidence, own in zip(unit_evidence(model, found, doubts, source, count, workers), by_unit, strict=True):
        if evidence:
            match = scene.truth.match(np.sort(model.clock(found.spikes[own])))
            cases += [Case("good", evidence, match.accuracy >= ACCURATE), Case("errors", evidence, 1 - match.precision)]
    return cases
