"""What the sorters share: learn a model or reuse one, classify every chunk with it, and revise it by what it found."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.changes import rejudged
from si_mci4sc.sorter.engine.classification import Classified, Classifier, classify
from si_mci4sc.sorter.engine.findings import Findings
from si_mci4sc.sorter.engine.folders import read_results
from si_mci4sc.sorter.engine.judgement import judged
from si_mci4sc.sorter.engine.labels import CLEAR, grouped, relabelled, reported_spikes, unexplained_events
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.results import MODEL_FILE, PARTS_FOLDER, TABLE_FILE
from si_mci4sc.sorter.engine.reuse import adapt, saved_model
from si_mci4sc.sorter.engine.revision import revise
from si_mci4sc.sorter.learning.rounds import ROUND_COSTS, Learner, Method
from si_mci4sc.sorter.matching.first_run import compiled_ahead
from si_mci4sc.sorter.sampling.holding import discard_samples
from si_mci4sc.sorter.sampling.sample import Reader, learning_chunks
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.traces.chunks import Grid
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.units.grouping import BACKGROUND

_FIRST = "first-model.npz"  # as learned on the sample
_ALL_PARTS = -1, -1  # the key of their faults, which other processes may have found
_WORTH_REVISING = 1.5  # times as long as the sample, from which a recording can teach more
# What a stage takes for each chunk, roughly, against classifying it.
_LEARNING_COSTS = {"filtering": 0.5, "looking for motion": 0.1, "learning": sum(ROUND_COSTS.values())}
_CLASSIFYING_COSTS = {"classifying": 1.0, "looking for rare cells": 0.05, "classifying again": 0.1}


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
    is_given = bool(params.model) or ((folder / MODEL_FILE).exists() and not (parts / _FIRST).exists())
    path, read = folder / MODEL_FILE if is_given else parts / _FIRST, None
    chunks, sampled = grid.chunks(source), len(learning_chunks(source, params.learning_seconds))
    costs = {stage: cost * sampled for stage, cost in _LEARNING_COSTS.items() if not (is_given or path.exists())}
    workers.progress.plan(
        costs | {stage: cost * len(chunks) for stage, cost in _CLASSIFYING_COSTS.items() if cost == 1 or not is_given}
    )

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
    read, layout = read or model.reader(source), Layout.of(source, model.whitener, model.window, params.radius_um)
    found = classify(
        Classifier.of(model, read, layout), chunks, parts / ("" if is_given else "first"), workers, "classifying"
    )

    telling = grid.chunks_to_learn_from(source)
    if not is_given and len(telling) > _WORTH_REVISING * sampled:
        with workers.progress.stage("looking for rare cells"):
            learner = Learner(read, layout, params.detect_threshold, workers, method or Method())
            revised, reopened = revise(model, found.table, learner, telling, sampled)
        if len(reopened):
            again = classify(
                Classifier.of(revised, read, layout),
                [chunks[i] for i in reopened],
                parts / "reopened",
                workers,
                "classifying again",
            )
            others = found.without(reopened)
            found = Classified.join([others._replace(table=relabelled(others.table, model, revised)), again])
            model = revised

    table, records = found.table, {name: entries for name, (entries, _) in found.records.items()}
    source.faults[_ALL_PARTS] = records.pop("faults")
    notes: tuple[str, ...] = ()
    if is_given:
        earlier = read_results(params.model) if params.model else None
        model, spikes, notes = rejudged(model, table, layout, source, workers, earlier=earlier)
    else:
        in_units = grouped(model, table.rows, source, telling, workers)
        table = relabelled(table, model, in_units)
        model, spikes = judged(in_units, *reported_spikes(in_units, table.rows, source), source)
        table = relabelled(table, in_units, model)
        model.save(folder / MODEL_FILE)
    table.save(folder / TABLE_FILE, layout)
    records["unexplained"] = unexplained_events(model, table.rows, source)
    return _findings(model, spikes, records, source, workers)._replace(notes=notes)


def _findings(model: Model, spikes: np.ndarray, records: dict[str, Any], source: Source, workers: Workers) -> Findings:
    reported = np.flatnonzero(model.units != BACKGROUND)
    clear = (spikes["amplitude"] * model.norms[spikes["template_index"]] >= CLEAR).sum() + len(records["unexplained"])
    templates = np.zeros((len(reported), source.channels, model.window.length), np.float32)

    def undo(index: int) -> None:
        template = model.templates[index]
        templates[index, template.channels] = model.whitener.undo(template.shape, template.channels)

    workers.map(undo, range(len(reported)))
    times = (np.arange(model.window.length) - model.window.before) * 1000 / model.whitener.grid.rate
    is_good, units = model.is_good[: model.units.max(initial=-1) + 1], model.units[reported]
    partners = np.append(model.units, BACKGROUND)[model.partners[: len(is_good)]]
    records["belongs_with"] = np.where(partners == np.arange(len(partners)), -1, partners)
    return Findings(spikes, templates, units, is_good, times, model.noise_covariance, model.motion, records, int(clear))
