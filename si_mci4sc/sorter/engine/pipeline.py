"""What the sorters share: learn a model or reuse one, classify every chunk with it, and revise it by what it found."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.changes import changes_of, rejudged
from si_mci4sc.sorter.engine.classification import SHIFTS, TABLE_BYTES, Classifier
from si_mci4sc.sorter.engine.findings import Findings
from si_mci4sc.sorter.engine.folders import read_results
from si_mci4sc.sorter.engine.judgement import judged
from si_mci4sc.sorter.engine.labels import CLEAR, grouped, relabelled, reported_spikes, unexplained_events
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.rematching import rematched
from si_mci4sc.sorter.engine.results import MODEL_FILE, PARTS_FOLDER, TABLE_FILE
from si_mci4sc.sorter.engine.reuse import adapt, saved_model
from si_mci4sc.sorter.engine.revision import Reviser
from si_mci4sc.sorter.engine.second_sample import SECOND_COSTS, second_sample
from si_mci4sc.sorter.engine.sparse_templates import SparseTemplates
from si_mci4sc.sorter.learning.rounds import ROUND_COSTS, Learner, Method
from si_mci4sc.sorter.learning.tiles import tiles_of
from si_mci4sc.sorter.matching.first_run import compiled_ahead
from si_mci4sc.sorter.sampling.holding import discard_samples
from si_mci4sc.sorter.sampling.sample import Reader, learning_chunks
from si_mci4sc.sorter.traces.chunks import Grid
from si_mci4sc.sorter.traces.motion import knots_of
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.units.grouping import BACKGROUND
from si_mci4sc.sorter.units.parts import NO_CELL

FIRST_MODEL = "first-model.npz"  # as learned before the last pass
_ALL_PARTS = -1, -1  # the key of their faults, which other processes may have found
# What a stage takes for each chunk, roughly, against classifying it.
_LEARNING_COSTS = {"filtering": 0.5, "looking for motion": 0.1, "learning": sum(ROUND_COSTS.values())}
_REVISING_COSTS = {"looking for rare cells": 0.03, "classifying again": 0.05}


def sort_with_model(
    kind: type[Model],
    learn_model: Callable[[Path], tuple[Model, Reader]],
    source: Source,
    params: SharedParams,
    workers: Workers,
    folder: Path,
    method: Method | None = None,
) -> Findings:
    """Sort a recording. Models and finished parts are kept in `folder`, and used if they are there.

    `learn_model` is given a folder for its own unfinished work.
    """
    parts, grid = folder / PARTS_FOLDER, Grid(source.rate)
    is_given = bool(params.model) or ((folder / MODEL_FILE).exists() and not (parts / FIRST_MODEL).exists())
    path, read = folder / MODEL_FILE if is_given else parts / FIRST_MODEL, None
    chunks, telling = grid.chunks(source), grid.chunks_to_learn_from(source)
    first, second = (len(choose(source, params.learning_seconds)) for choose in (learning_chunks, second_sample))
    costs = dict[str, float]()
    for some, count in () if is_given or path.exists() else ((_LEARNING_COSTS, first), (SECOND_COSTS, second)):
        costs |= {stage: cost * count for stage, cost in some.items()}
    later = {"classifying": 1.0} | ({} if is_given else _REVISING_COSTS) | {"forming units": 0.05}
    workers.progress.plan(costs | {stage: cost * len(chunks) for stage, cost in later.items()})

    discard_samples(parts)
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        with compiled_ahead(workers):
            if is_given:
                model = adapt(saved_model(kind, str(params.model), source)[0], source, params.correct_motion, workers)
            else:
                model, read = learn_model(parts)
            model.save(path)
    model = kind.load(path)
    read, layout = read or model.reader(source), model.layout(source, params.radius_um)
    learner = Learner(read, layout, params.detect_threshold, Workers(), method or Method())
    reviser = Reviser(model, learner, len(telling) if is_given else second or first, np.array(telling)[:, 2])
    classifier = Classifier.of(model, read, layout, reviser.shares(model))
    table, records = classifier.classify(chunks, parts / ("" if is_given else "first"), workers, "classifying")
    table = table.bounded(TABLE_BYTES // (2 * layout.starts[-1]))
    if not is_given:
        with workers.progress.stage("looking for rare cells"):
            model, table, touched = reviser.revise(table, tiles_of(read, params.radius_um), workers)
        if len(touched.times):
            with workers.progress.stage("classifying again"):
                classifier = Classifier.of(model, read, layout, reviser.shares(model))
                table, records = rematched(
                    table, records, classifier, touched, params.radius_um, parts / "again", workers
                )

    extras, notes = {name: entries for name, (entries, _) in records.items()}, tuple[str, ...]()
    source.faults[_ALL_PARTS] = extras.pop("faults")
    if model.motion:
        times = knots_of(np.arange(len(chunks)))
        model = replace(model, motion=replace(model.motion, times=times, shifts=extras.pop(SHIFTS), landmarks=()))
        if is_given:
            model.save(path)
    with workers.progress.stage("forming units"):
        if is_given:
            earlier, found = (
                read_results(params.model) if params.model else None,
                reported_spikes(model, table.rows(), source),
            )
            changes = changes_of(model, table.to_learn_from(), layout, workers)
            model, spikes, notes = rejudged(model, found, changes, source, workers, earlier)
        else:
            in_units = grouped(model, table.rows(), source, telling, workers, params.correct_motion)
            table = table.then(partial(relabelled, old=model, new=in_units))
            model, spikes = judged(in_units, reported_spikes(in_units, table.rows(), source), source, workers)
            table = table.then(partial(relabelled, old=in_units, new=model))
            model.save(folder / MODEL_FILE)
        extras["unexplained"] = np.concatenate(
            [unexplained_events(model, rows, source) for rows in table.saved(folder / TABLE_FILE, layout)]
        )
        return _findings(model, spikes, extras, source, workers)._replace(notes=notes)


def _findings(model: Model, spikes: np.ndarray, records: dict[str, Any], source: Source, workers: Workers) -> Findings:
    reported = np.flatnonzero(model.units != BACKGROUND)
    clear = (spikes["amplitude"] >= (CLEAR / model.norms).astype(np.float32)[spikes["template_index"]]).sum() + len(
        records["unexplained"]
    )
    own = [model.templates[u] for u in reported]
    waveforms = workers.map(lambda template: model.whitener.undo(template.shape, template.channels), own)
    templates = SparseTemplates(
        [template.channels for template in own], waveforms, model.window.length, source.channels
    )
    times = (np.arange(model.window.length) - model.window.before) * 1000 / model.whitener.grid.rate
    is_good, units = model.is_good[: model.units.max(initial=-1) + 1], model.units[reported]
    partners = np.append(model.units, BACKGROUND)[model.partners[: len(is_good)]]
    records["is_noise"] = (model.roles[: len(is_good)] == NO_CELL) & ~is_good
    records["motion_estimates"] = model.motion_estimates
    records["belongs_with"] = np.where(partners == np.arange(len(partners)), -1, partners)
    return Findings(spikes, templates, units, is_good, times, model.noise_covariance, model.motion, records, int(clear))
