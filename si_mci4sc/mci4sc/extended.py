"""The default variant: learn a model on a sample, then classify every chunk with it."""

from pathlib import Path

import numpy as np

from si_mci4sc.core.arrays import Floats, robust_sd
from si_mci4sc.core.classification import classify
from si_mci4sc.core.drift import find_motion
from si_mci4sc.core.model import BACKGROUND, Model
from si_mci4sc.core.noise import measure_noise
from si_mci4sc.core.results import output_folder
from si_mci4sc.core.reuse import adapt, check_same_probe
from si_mci4sc.core.sample import Sample, Window
from si_mci4sc.core.source import Source
from si_mci4sc.core.templates import Template
from si_mci4sc.core.workers import Workers
from si_mci4sc.mci4sc.findings import Findings
from si_mci4sc.mci4sc.learning import learn
from si_mci4sc.mci4sc.params import Params
from si_mci4sc.mci4sc.units import find_units

MODEL_FILE, PARTS_FOLDER = "model.npz", "parts"
_FLOOR_SD = 6.0  # below a template's usual amplitude


def sort_extended(source: Source, params: Params, workers: Workers, folder: Path) -> Findings:
    """Sort a recording. The model and the finished parts are kept in `folder`, and used if they are there."""
    if not (folder / MODEL_FILE).exists():
        if params.model is None:
            model = learn_model(source, params, workers)
        else:
            model = adapt(saved_model(params.model, source), source, params.correct_motion, workers)
        model.save(folder / MODEL_FILE)
    model = Model.load(folder / MODEL_FILE)
    reported = np.flatnonzero(model.units != BACKGROUND)
    tables = classify(model, source, folder / PARTS_FOLDER, workers, params.dask_scheduler) if len(reported) else []
    templates = np.zeros((len(reported), source.channels, model.window.length), np.float32)

    def undo(index: int) -> None:
        template = model.templates[index]
        templates[index, template.channels] = model.whitener.undo(template.shape, template.channels)

    workers.map(undo, range(len(reported)))
    times = (np.arange(model.window.length) - model.window.before) * 1000 / model.whitener.grid.rate
    return Findings(tables, templates, model.units[reported], times, model.noise_covariance, model.motion)


def saved_model(folder: str, source: Source) -> Model:
    """The model of an earlier run, if it suits the recording."""
    path = output_folder(folder) / MODEL_FILE
    if not path.is_file():
        raise ValueError(f"model={folder!r} holds no model. Give the folder of an earlier run of the default variant.")
    model = Model.load(path)
    check_same_probe(model, source)
    return model


def learn_model(source: Source, params: Params, workers: Workers) -> Model:
    """The noise, the templates and the units of a recording."""
    whitener, covariance = measure_noise(source, params.band, workers)
    length = 8 * round(whitener.grid.samples(params.ms_before + params.ms_after) / 8)  # whole SIMD vectors
    window = Window(whitener.grid.samples(params.ms_before), length)
    sample = Sample(source, whitener, window, params.learning_seconds, workers)
    motion = find_motion(source, whitener, workers, sample) if params.correct_motion else None
    if motion:
        sample.hold_still(motion)
    learned = learn(sample, params)
    waveforms = workers.map(lambda template: whitener.undo(template.shape, template.channels), learned.templates)
    units = find_units(sample, learned, waveforms)

    floors = np.array([_floor(*pair) for pair in zip(learned.sizes, learned.templates, strict=True)])
    is_variant = ~np.isin(np.arange(len(floors)), units.mains)
    order = np.lexsort((units.labels, is_variant, units.labels == BACKGROUND))
    templates = [learned.templates[index] for index in order]
    gains = source.gains if source.has_gains else np.full(source.channels, np.nan)
    labels, stamps = units.labels[order], units.stamps[order]
    return Model(
        whitener, window, templates, labels, stamps, floors[order], covariance, source.positions, gains, motion
    )


def _floor(sizes: Floats, template: Template) -> float:
    """The least amplitude of a template's spikes (Camarda's T_B), well below those that it was learned from."""
    sd = max(float(robust_sd(sizes)), 1, 0.05 * template.norm)
    return float(np.median(sizes) - _FLOOR_SD * sd) / template.norm
