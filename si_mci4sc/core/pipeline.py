"""What the sorters share: learn a model on a sample, then classify every chunk with it."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from si_mci4sc.core.arrays import Floats, robust_sd
from si_mci4sc.core.chunks import Grid
from si_mci4sc.core.classification import classify
from si_mci4sc.core.drift import find_motion
from si_mci4sc.core.findings import Findings
from si_mci4sc.core.learning import Learned
from si_mci4sc.core.model import BACKGROUND, Model
from si_mci4sc.core.motion import Motion
from si_mci4sc.core.noise import measure_noise
from si_mci4sc.core.params import SharedParams
from si_mci4sc.core.results import MODEL_FILE, PARTS_FOLDER, output_folder
from si_mci4sc.core.reuse import adapt, check_same_probe
from si_mci4sc.core.sample import Sample, Window, sample_chunks
from si_mci4sc.core.source import Source
from si_mci4sc.core.templates import Template
from si_mci4sc.core.units import find_units
from si_mci4sc.core.workers import Workers

_FLOOR_SD = 6.0  # below a template's usual amplitude


class Prepared(NamedTuple):
    """A sample that is whitened and held still, with the covariance of the band-passed noise."""

    sample: Sample
    noise_covariance: Floats
    motion: Motion | None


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


def window_of(grid: Grid, ms_before: float, ms_after: float) -> Window:
    """A window of whole SIMD vectors."""
    return Window(grid.samples(ms_before), 8 * round(grid.samples(ms_before + ms_after) / 8))


def prepare(source: Source, params: SharedParams, workers: Workers) -> Prepared:
    """Measure the noise and the motion, and take the sample to learn from."""
    whitener, covariance = measure_noise(source, params.band, workers)
    window = window_of(whitener.grid, params.ms_before, params.ms_after)
    sample = Sample(source, whitener, window, sample_chunks(source, whitener.grid, params.learning_seconds), workers)
    motion = find_motion(source, whitener, workers, sample) if params.correct_motion else None
    if motion:
        sample.hold_still(motion)
    return Prepared(sample, covariance, motion)


def assemble(prepared: Prepared, learned: Learned) -> Model:
    """Group learned templates into units, and freeze them."""
    sample, source = prepared.sample, prepared.sample.source
    units = find_units(sample, learned)
    floors = np.array([_floor(*pair) for pair in zip(learned.sizes, learned.templates, strict=True)])
    is_variant = ~np.isin(np.arange(len(floors)), units.mains)
    order = np.lexsort((units.labels, is_variant, units.labels == BACKGROUND))
    return Model(
        whitener=sample.whitener,
        window=sample.window,
        templates=[learned.templates[index] for index in order],
        units=units.labels[order],
        stamps=units.stamps[order],
        floors=floors[order],
        noise_covariance=prepared.noise_covariance,
        positions=source.positions,
        gains=source.gains if source.has_gains else np.full(source.channels, np.nan),
        motion=prepared.motion,
    )


def _floor(sizes: Floats, template: Template) -> float:
    """The least amplitude of a template's spikes (Camarda's T_B), well below those that it was learned from."""
    sd = max(float(robust_sd(sizes)), 1, 0.05 * template.norm)
    return float(np.median(sizes) - _FLOOR_SD * sd) / template.norm
