"""What the sorters share: learn a model or reuse one, then classify every chunk with it."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.workers import Workers
from si_mci4sc.engine.classification import classify
from si_mci4sc.engine.findings import Findings
from si_mci4sc.engine.model import Model
from si_mci4sc.engine.results import MODEL_FILE, PARTS_FOLDER, output_folder
from si_mci4sc.engine.reuse import adapt, check_same_probe
from si_mci4sc.learning.units import BACKGROUND
from si_mci4sc.traces.source import Source


def sort_with_model(
    kind: type[Model],
    learn_model: Callable[[], Model],
    source: Source,
    params: SharedParams,
    workers: Workers,
    folder: Path,
) -> Findings:
    """Sort a recording. The model and the finished parts are kept in `folder`, and used if they are there."""
    if not (folder / MODEL_FILE).exists():
        if params.model is None:
            model = learn_model()
        else:
            model = adapt(saved_model(kind, params.model, source), source, params.correct_motion, workers)
        model.save(folder / MODEL_FILE)
    model = kind.load(folder / MODEL_FILE)
    reported = np.flatnonzero(model.units != BACKGROUND)
    tables = classify(model, source, folder / PARTS_FOLDER, workers, params.dask_scheduler) if len(reported) else []
    templates = np.zeros((len(reported), source.channels, model.window.length), np.float32)

    def undo(index: int) -> None:
        template = model.templates[index]
        templates[index, template.channels] = model.whitener.undo(template.shape, template.channels)

    workers.map(undo, range(len(reported)))
    times = (np.arange(model.window.length) - model.window.before) * 1000 / model.whitener.grid.rate
    return Findings(tables, templates, model.units[reported], times, model.noise_covariance, model.motion)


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
