"""What the sorters share: learn a model or reuse one, classify every chunk with it, and revise it by what it found."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.workers import Workers
from si_mci4sc.engine.classification import Classified, classify
from si_mci4sc.engine.complex_spikes import count_once
from si_mci4sc.engine.findings import Findings
from si_mci4sc.engine.judgement import judged
from si_mci4sc.engine.leftovers import CLEAR
from si_mci4sc.engine.model import Model
from si_mci4sc.engine.results import MODEL_FILE, PARTS_FOLDER, output_folder
from si_mci4sc.engine.reuse import adapt, check_same_probe
from si_mci4sc.engine.revision import amend
from si_mci4sc.learning.sample import sample_chunks
from si_mci4sc.learning.units import BACKGROUND
from si_mci4sc.matching.first_run import compiled_ahead
from si_mci4sc.traces.chunks import Grid
from si_mci4sc.traces.source import Source

_FIRST = "first-model.npz"  # as learned on the sample
# What a stage takes for each chunk, roughly, against classifying it. The second pass is not always needed.
_LEARNING_COSTS = {"whitening": 0.8, "looking for motion": 0.3} | {f"learning, round {n}": 1.3 for n in range(1, 5)}
_CLASSIFYING_COSTS = {"classifying": 1.0, "looking for rare cells": 0.1, "classifying again": 0.8}


def sort_with_model(
    kind: type[Model],
    learn_model: Callable[[], Model],
    source: Source,
    params: SharedParams,
    workers: Workers,
    folder: Path,
) -> Findings:
    """Sort a recording. Models and finished parts are kept in `folder`, and used if they are there."""
    parts = folder / PARTS_FOLDER

    def kept(path: Path, make: Callable[[], Model]) -> Model:
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            with compiled_ahead(workers):
                make().save(path)
        return kind.load(path)

    def classify_into(name: str, model: Model, label: str = "classifying", sets_aside: bool = False) -> Classified:
        return classify(model, source, parts / name, workers, params.dask_scheduler, label, sets_aside)

    def reused() -> Model:
        return adapt(saved_model(kind, str(params.model), source), source, params.correct_motion, workers)

    if params.model or ((folder / MODEL_FILE).exists() and not (parts / _FIRST).exists()):
        workers.progress.plan(_costs(source, params, learns=False))
        model = kept(folder / MODEL_FILE, reused)
        tables = classify_into("", model).tables
        spikes, is_kept = count_once(model, tables["spikes"])
        tables["spikes"] = spikes[is_kept]
    else:
        workers.progress.plan(_costs(source, params, learns=not (parts / _FIRST).exists()))
        model = kept(parts / _FIRST, learn_model)
        found = classify_into("first", model, sets_aside=True)
        with workers.progress.stage("looking for rare cells"):
            model, still_right = amend(model, found, source, params, workers)
        tables = still_right or classify_into("amended", model, "classifying again").tables
        model, tables["spikes"] = judged(
            model, tables["spikes"], tables["spikes_rooms"], tables["noise_levels"], source
        )
        model.save(folder / MODEL_FILE)
    return _findings(model, tables, source, workers)


def _costs(source: Source, params: SharedParams, learns: bool) -> dict[str, float]:
    """Of each stage, for the time left."""
    grid = Grid(source.rate)
    sampled, whole = len(sample_chunks(source, grid, params.learning_seconds)), len(grid.chunks(source))
    costs = {stage: cost * sampled for stage, cost in _LEARNING_COSTS.items() if learns}
    return costs | {stage: cost * whole for stage, cost in _CLASSIFYING_COSTS.items() if not params.model or cost == 1}


def _findings(model: Model, tables: dict[str, np.ndarray], source: Source, workers: Workers) -> Findings:
    reported, spikes = np.flatnonzero(model.units != BACKGROUND), tables["spikes"]
    spikes["confidence"] *= model.purities[spikes["template_index"]]
    norms = np.array([template.norm for template in model.templates])
    clear = (spikes["amplitude"] * norms[spikes["template_index"]] >= CLEAR).sum() + len(tables["unexplained"])
    templates = np.zeros((len(reported), source.channels, model.window.length), np.float32)

    def undo(index: int) -> None:
        template = model.templates[index]
        templates[index, template.channels] = model.whitener.undo(template.shape, template.channels)

    workers.map(undo, range(len(reported)))
    times = (np.arange(model.window.length) - model.window.before) * 1000 / model.whitener.grid.rate
    extras: dict[str, Any] = {name: table for name, table in tables.items() if not name.startswith(("spikes", "stray"))}
    is_good = model.is_good[: model.units.max(initial=-1) + 1]
    units = model.units[reported]
    return Findings(spikes, templates, units, is_good, times, model.noise_covariance, model.motion, extras, int(clear))


def saved_model(kind: type[Model], folder: str, source: Source) -> Model:
    """The model of an earlier run, if it suits the sorter and the recording."""
    path = output_folder(folder) / MODEL_FILE
    if not path.is_file():
        raise ValueError(
            f"model={folder!r} holds no model. Give the folder of an earlier run of {kind.sorter_name}; "
            "the published variant saves none."
        )
    model = kind.load(path)
    check_same_probe(model, source)
    return model
