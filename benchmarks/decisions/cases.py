"""The cases that a sorted scene gives to fit on: the evidence for each question, beside the true answer."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.recfunctions import append_fields

from benchmarks.decisions.sortings import Sorted
from si_mci4sc.base.arrays import Floats, Ints, rows_by_label
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.judgement import counted_once, doubts_of, masked_setting, unit_evidence, with_roles
from si_mci4sc.sorter.engine.labels import Found, grouped, relabelled_rows, reported_spikes, spikes_of_rows, trains_in
from si_mci4sc.sorter.matching.templates import Template
from si_mci4sc.sorter.units.artefacts import evidence_of_artefacts
from si_mci4sc.sorter.units.grouping import Groups
from si_mci4sc.sorter.units.models import Evidence
from si_mci4sc.sorter.units.parts import evidence_of_parts
from si_mci4sc.sorter.units.setting import Setting

_FROM_CELLS = 0.35  # of a template's mean: with less, it is an artefact
_MIXED, _PURE = 0.35, 0.6  # of a template's spikes: between these, joining it to their cell does neither good nor harm
_ACCURATE = 0.8
_PLANTED, _ENOUGH = 0.4, 40  # the share of the scenes that get a planted fault, and the spikes that it needs


class Case(NamedTuple):
    """One question, asked once."""

    question: str
    evidence: Evidence
    answer: float


def _trains(scene: Sorted) -> list[Floats]:
    return trains_in(scene.model, [scene.rows], scene.source, scene.model.whitener.grid.chunks(scene.source))


def _planted_part(setting: Setting, templates: list[Template], trains: list[Floats]) -> list[Case]:
    """Now and then, give a template the spikes of a larger one. Learning leaves few parts that come so close."""
    rng = np.random.default_rng(sum(map(len, trains)))
    part, whole = sorted(rng.integers(len(trains), size=2), key=lambda u: templates[u].norm)
    if rng.random() > _PLANTED or part == whole or len(trains[whole]) < _ENOUGH:
        return []
    own = np.sort(rng.normal(trains[whole] + rng.uniform(-0.9, 0.9), rng.uniform(0.02, 0.2)))
    both = [trains[whole], own[rng.random(len(own)) < rng.uniform(0.7, 1.2)]]
    return [
        Case("part", one, True)
        for one in evidence_of_parts(setting, [templates[whole], templates[part]], both, Workers())[0]
        if one
    ]


def _with_planted_merge(found: Found, by_unit: list[Ints]) -> Found | None:
    """Now and then, put some of the busiest unit's spikes at the next one's times, as if they had one waveform."""
    rng, (*_, guest, host) = (
        np.random.default_rng(len(found.spikes)),
        sorted([*by_unit, *2 * [found.spikes[:0]]], key=len),
    )
    if rng.random() > _PLANTED or len(guest) < 10 * _ENOUGH:
        return None
    spikes, count = found.spikes[host], min(round(rng.uniform(0.15, 0.5) * len(host)), len(guest))
    mine, theirs = rng.permutation(len(host))[:count], rng.permutation(guest)[:count]
    spikes["sample_index"][mine], spikes["unit_index"] = found.spikes["sample_index"][theirs], 0
    return Found(spikes, found.marks[host])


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

    cases += _planted_part(setting, model.templates, trains)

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
    planted = _with_planted_merge(found, rows_by_label(found.spikes["unit_index"], count))
    for own, units in [(found, count), (planted, 1)] if planted else [(found, count)]:
        for unit, evidence in enumerate(unit_evidence(model, own, doubts, source, units, workers)):
            if evidence and (own is found or evidence["refractory"] < 0):  # else no evidence could tell
                match = scene.truth.match(np.sort(model.clock(own.spikes[own.spikes["unit_index"] == unit])))
                cases += [
                    Case("good", evidence, match.accuracy >= _ACCURATE),
                    Case("errors", evidence, 1 - match.precision),
                ]
    return cases
