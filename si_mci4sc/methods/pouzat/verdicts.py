"""From the tests and the census to a verdict and an expected accuracy for each unit."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Ints
from si_mci4sc.base.trains import Spikes
from si_mci4sc.base.workers import Workers
from si_mci4sc.methods.mci4sc.extended import condition, held_still, in_units, learn_sample
from si_mci4sc.methods.pouzat.census import Tally, detection_errors, take_census
from si_mci4sc.methods.pouzat.examination import Examined, Examiner, Tests
from si_mci4sc.methods.pouzat.noise import NoiseModel
from si_mci4sc.methods.pouzat.params import TestParams
from si_mci4sc.methods.pouzat.silence import FRONT_END
from si_mci4sc.methods.pouzat.statistics import Projection, misclassification
from si_mci4sc.sorter.engine.judgement import doubts_of
from si_mci4sc.sorter.engine.labels import reported_spikes
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.matching.bank import Bank, build_bank
from si_mci4sc.sorter.matching.templates import CLEAR_OF_NOISE
from si_mci4sc.sorter.sampling.residual import filtered_residual
from si_mci4sc.sorter.sampling.sample import sample_chunks
from si_mci4sc.sorter.sampling.timeline import Timeline
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, matches_of
from si_mci4sc.sorter.traces.chunks import Chunk, Grid
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.units.parts import NO_CELL

_SECONDS = 600.0
_SIGNIFICANT = 1e-3
_ONE_MODE = 2.0  # noise SDs: two equal Gaussians this close have a single peak
_LEAST_SIZE = 4.0  # noise SDs, which noise alone reaches about once a second
_OTHER_SHAPE = 0.35  # of a spike's size: one cell's waveform varies less, even in bursts
_STRICT_EXCESS = 1.1


class Assessment(NamedTuple):
    """A row of the table and the cell for each unit, the tests of those that were tested, and each nearby pair."""

    rows: list[dict[str, Any]]
    cells: list[int]
    examined: dict[int, Examined]
    pairs: dict[tuple[int, int], Projection]


class Fit(NamedTuple):
    """A model of a recording, and the rows of its spike table."""

    model: Model
    rows: np.ndarray
    cells: Ints | None = None  # of the rows that curation has put in other cells than their templates'; else -1


def assess(
    source: Source, spikes: Spikes, model: NoiseModel, params: TestParams, workers: Workers, own: Fit | None = None
) -> Assessment:
    """Judge every unit of a sorting. The sorter's `own` fit, if that is known, spares learning its cells again."""
    grid = Grid(source.rate)
    chunks = sample_chunks(source, grid, *((params.max_seconds, np.inf) if params.max_seconds else (_SECONDS,)))
    timeline, (cells, table, moved) = (
        Timeline.of(source, grid, chunks),
        own or _fit(source, chunks, model, params, workers),
    )
    is_seen = (table["template"] != NO_TEMPLATE) & np.isin(table["chunk"], [chunk.number for chunk in chunks])
    table, moved = table[is_seen], None if moved is None else moved[is_seen]
    tallies, events = take_census(cells, table, timeline, timeline.trains(spikes), moved)

    bank, band_pass = (
        build_bank(cells.templates, 0, workers),
        Conditioner.band_pass(grid, tuple(model.band), source.gains),
    )
    reached = _reached(bank, source.channels)
    residual = filtered_residual(cells.reader(source), band_pass, timeline, bank, matches_of(table), events, workers)
    trains = {unit: tally.events for unit, tally in enumerate(tallies) if len(tally.events) >= params.min_spikes}
    examined = Examiner(residual, model, reached, params.strict).examine(trains)

    # Each unit sees a pair on its own channels, and the wider view counts.
    pairs: dict[tuple[int, int], Projection] = {}
    for a, unit in examined.items():
        for b, projection in unit.projections.items():
            if (b, a) not in pairs or projection.distance > pairs[b, a].distance:
                pairs.pop((b, a), None)
                pairs[a, b] = projection

    rows = []
    for index, tally in enumerate(tallies):
        row: dict[str, Any] = {"verdict": "noise" if index in trains else "too_few_spikes"}
        row["num_spikes"] = len(tally.events)
        if index in examined:
            near = {b if a == index else a: test for (a, b), test in pairs.items() if index in (a, b)}
            row |= _measures(examined[index].tests, near)
            row |= _judge(index, tallies, examined[index].tests, near, timeline.duration, params)
        rows.append(row)
    return Assessment(rows, [tally.cell for tally in tallies], examined, pairs)


def _fit(source: Source, chunks: list[Chunk], noise: NoiseModel, params: TestParams, workers: Workers) -> Fit:
    """As mci4sc makes it of some chunks, through the noise model's whitener."""
    whitener = Conditioner(Grid(source.rate), FRONT_END.band, noise.filter_neighbours, noise.filter_response)
    conditioned = condition(source, chunks, (whitener, np.zeros(0)), workers)
    conditioned = held_still(conditioned, FRONT_END, workers) if params.correct_motion else conditioned
    model, (read, *_) = learn_sample(conditioned, FRONT_END, workers)
    model, rows = in_units(model, read, chunks, FRONT_END, workers)
    is_artefact = doubts_of(model, reported_spikes(model, [rows], source).spikes, source, workers)[0].artefact > 0
    return Fit(replace(model, roles=np.where(is_artefact, NO_CELL, model.roles)), rows)


def _reached(bank: Bank, channels: int) -> Bools:
    """(templates, channels): where each of the subtracted templates stands above the noise."""
    reached = np.zeros((len(bank.rank), channels), bool)
    template, place = np.nonzero((bank.basis[:, 0] ** 2).sum(2) * bank.size[:, None] ** 2 > 1)
    reached[template, bank.channels[template, place]] = True
    return reached


def _measures(tests: Tests, near: dict[int, Projection]) -> dict[str, Any]:
    row = {
        "size": tests.size,
        "amplitude_sd": tests.amplitude_sd,
        "shape_sd": tests.shape_sd,
        "outlier_rate": tests.outliers,
        "sd_ratio": tests.sd.ratio,
        "sd_p": tests.sd.p,
        "sd_dip": tests.dip.depth,
        "sd_dip_p": tests.dip.p,
        "chi2_ratio": tests.chi2_ratio,
        "chi2_p": tests.chi2_p,
    }
    if near:
        nearest = min(near, key=lambda unit: near[unit].distance)
        distance, sd, p, *_ = near[nearest]
        row |= {"nearest_unit": nearest, "nearest_distance": distance, "projection_sd": sd, "projection_p": p}
        row["misclassification"] = misclassification(distance)
    return row


def _judge(
    unit: int, tallies: list[Tally], tests: Tests, near: dict[int, Projection], duration: int, params: TestParams
) -> dict[str, Any]:
    tally = tallies[unit]
    count, false_positive, false_negative = len(tally.events), tally.false_positive, tally.false_negative
    if tally.cell < 0:
        gained, false_negative = detection_errors(tests.size, 1, min(count / duration, 0.1))
        false_positive = 1 - (1 - false_negative) / (1 - false_negative + gained)
    if tests.dip.p < _SIGNIFICANT:
        false_negative = max(false_negative, tests.dip.missed)

    # Spikes are missing because another unit has them, if it is the same cell's or the same cloud.
    twins = {other for other, test in near.items() if test.distance < _ONE_MODE}
    twins |= {other for other, them in enumerate(tallies) if them.cell == tally.cell >= 0 and other != unit}
    if false_negative < params.tolerance:  # a smaller unit of the same cell only repeats this one
        twins = {other for other in twins if tallies[other].cell != tally.cell or len(tallies[other].events) >= count}
    elsewhere = sum(len(tallies[other].events) * (1 - np.nan_to_num(tallies[other].false_positive)) for other in twins)
    elsewhere /= elsewhere + count

    has_excess = tests.chi2_p < _SIGNIFICANT and tests.chi2_ratio > _STRICT_EXCESS
    has_bump = tests.sd.p < _SIGNIFICANT and tests.sd.ratio > _STRICT_EXCESS
    varies = (has_excess or has_bump) if params.strict else (has_excess and tests.shape_sd > _OTHER_SHAPE)
    is_small = tests.size < CLEAR_OF_NOISE
    if tally.is_artefact:
        verdict, false_positive, false_negative = "noise", 1.0, 1.0
    elif (tally.cell < 0 and tests.size < _LEAST_SIZE) or (tally.is_background and is_small):
        verdict = "noise"
    elif false_positive >= max(params.tolerance, elsewhere):
        verdict = "mixed"
    elif elsewhere >= params.tolerance:
        verdict = "split"
    elif false_negative >= params.tolerance:
        verdict = "truncated"
    else:
        verdict = "mixed" if varies else "single"
    precision, recall = 1 - false_positive, 1 - false_negative
    return {
        "verdict": verdict,
        "false_positive_rate": false_positive,
        "false_negative_rate": false_negative,
        "expected_accuracy": precision * recall / max(precision + recall - precision * recall, 1e-9),
    }
