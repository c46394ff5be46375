"""The default variant: learn a model on a sample, then classify every chunk with it."""

from pathlib import Path

import numpy as np

from si_mci4sc.core.arrays import Floats, robust_sd
from si_mci4sc.core.model import BACKGROUND, Model
from si_mci4sc.core.noise import measure_noise
from si_mci4sc.core.sample import Sample, Window
from si_mci4sc.core.source import Source
from si_mci4sc.core.templates import DEAD_MS, Template, build_bank
from si_mci4sc.core.workers import Workers
from si_mci4sc.mci4sc.findings import Findings
from si_mci4sc.mci4sc.learning import learn
from si_mci4sc.mci4sc.params import Params
from si_mci4sc.mci4sc.units import find_units

_FLOOR_SD = 6.0  # below a template's usual amplitude


def sort_extended(source: Source, params: Params, workers: Workers, folder: Path) -> Findings:
    """Sort a recording, and keep the model in `folder`."""
    model = learn_model(source, params, workers)
    model.save(folder / "model.npz")
    grid, tables = model.whitener.grid, []
    reported = np.flatnonzero(model.units != BACKGROUND)
    if len(reported):
        bank = build_bank(model.templates, grid.samples(DEAD_MS), workers)
        tables = workers.map(
            lambda chunk: model.classify(bank, source, chunk), grid.chunks(source), "mci4sc: classifying"
        )
    templates = np.zeros((len(reported), source.channels, model.window.length), np.float32)
    for row, template in zip(templates, model.templates, strict=False):
        row[template.channels] = model.whitener.undo(template.shape, template.channels)
    times = (np.arange(model.window.length) - model.window.before) * 1000 / grid.rate
    return Findings(tables, templates, model.units[reported], times, model.noise_covariance)


def learn_model(source: Source, params: Params, workers: Workers) -> Model:
    """The noise, the templates and the units of a recording."""
    whitener, covariance = measure_noise(source, params.band, workers)
    length = 8 * round(whitener.grid.samples(params.ms_before + params.ms_after) / 8)  # whole SIMD vectors
    window = Window(whitener.grid.samples(params.ms_before), length)
    sample = Sample(source, whitener, window, params.learning_seconds, workers)
    learned = learn(sample, params)
    waveforms = workers.map(lambda template: whitener.undo(template.shape, template.channels), learned.templates)
    units = find_units(sample, learned, waveforms)

    floors = np.array([_floor(*pair) for pair in zip(learned.sizes, learned.templates, strict=True)])
    is_variant = ~np.isin(np.arange(len(floors)), units.mains)
    order = np.lexsort((units.labels, is_variant, units.labels == BACKGROUND))
    templates = [learned.templates[index] for index in order]
    return Model(whitener, window, templates, units.labels[order], units.stamps[order], floors[order], covariance)


def _floor(sizes: Floats, template: Template) -> float:
    """The least amplitude of a template's spikes (Camarda's T_B), well below those that it was learned from."""
    sd = max(float(robust_sd(sizes)), 1, 0.05 * template.norm)
    return float(np.median(sizes) - _FLOOR_SD * sd) / template.norm
