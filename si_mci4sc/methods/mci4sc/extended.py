"""The default method, step by step as in docs/method.md. `pouzat_em` and `ubd_lite` borrow its steps."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, spread
from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.classification import Classifier
from si_mci4sc.sorter.engine.findings import Findings
from si_mci4sc.sorter.engine.labels import grouped, relabelled_rows
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.pipeline import sort_with_model
from si_mci4sc.sorter.learning.rounds import Learned, Learner, Method
from si_mci4sc.sorter.learning.templates import VARIABILITY
from si_mci4sc.sorter.matching.peeling import explain
from si_mci4sc.sorter.matching.templates import CLEAR_OF_NOISE, Template, Window, make_template
from si_mci4sc.sorter.sampling.drift import still_sample
from si_mci4sc.sorter.sampling.extent import CROWDED_MS, USUAL_MS, extent_ms
from si_mci4sc.sorter.sampling.residual import without_spikes
from si_mci4sc.sorter.sampling.sample import Reader, Sample, sample_chunks
from si_mci4sc.sorter.sampling.timeline import Events
from si_mci4sc.sorter.table.features import QUARTET, Layout
from si_mci4sc.sorter.traces.chunks import CHUNK, Chunk
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.noise import measure_noise
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.units.artefacts import find_artefacts

_MEASURED, _SAME_LENGTH = 24, 16  # clusters that decide the window, and samples that are not worth starting again for
_GLANCED = 2  # chunks
_BUSY_HZ = 120.0  # on one channel
_NOISE_FREE = 0.15  # a local noise below this is the nominal one that the whitener gives a simulation
_TOO_QUIET, _QUIETER = 0.75, 1.1  # the median local noise that raises doubt, and the fall of the SD that confirms it


class Conditioned(NamedTuple):
    """A sample that is whitened and held still, a reader that draws on it, and the band-passed noise's covariance."""

    sample: Sample
    read: Reader
    noise_covariance: Floats


def sort_extended(source: Source, params: SharedParams, workers: Workers, folder: Path) -> Findings:
    """Condition and learn, and then classify, revise and judge by `sort_with_model`."""

    def learn_model() -> tuple[Model, Reader]:
        model, conditioned = learn(condition(source, params, workers), params)
        return model, conditioned.read

    return sort_with_model(Model, learn_model, source, params, workers, folder)


def condition(
    source: Source, params: SharedParams, workers: Workers, noise: tuple[Conditioner, Floats] | None = None
) -> Conditioned:
    """Measure the noise unless it is given, whiten a sample from all over the recording, and undo its motion."""
    whitener, noise_covariance = noise or measure_noise(source, params.band, workers)
    chunks = sample_chunks(source, whitener.grid, params.learning_seconds)
    sample, motion = still_sample(source, whitener, chunks, workers, params.correct_motion)
    return Conditioned(sample, Reader.of(sample, motion), noise_covariance)


def learn(conditioned: Conditioned, params: SharedParams, method: Method | None = None) -> tuple[Model, Conditioned]:
    """The model of a sample, in which each template is yet a unit of its own, and the sample that it describes.

    Its first round may show that the spikes outlast the window. Or they are too many for the noise to be measured
    between them: that is then measured in the residual, again after each round that lowers it.
    """
    sample, method = conditioned.sample, method or Method()
    learner = _learner(conditioned, _window(sample, params, USUAL_MS), params, method)
    learned = next(rounds := learner.rounds(sample.timeline.chunks, params.seed))
    window = _needed_window(sample, learned, params)
    is_long = window.length > learner.layout.window.length + _SAME_LENGTH
    noise = (
        _quieter_noise(sample, learner, learned) if not is_long and _may_be_crowded(sample, learner, learned) else None
    )
    if is_long or noise:
        conditioned = condition(sample.source, params, sample.workers, noise) if noise else conditioned
        learner = _learner(conditioned, window if is_long else _window(sample, params, CROWDED_MS), params, method)
        learner = replace(learner, is_crowded=not is_long)
        learned = next(rounds := learner.rounds(sample.timeline.chunks, params.seed))
    for index in range(1, len(learner.schedule)):
        if noise and (quieter := _quieter_noise(sample, learner, learned)):
            conditioned, old = condition(sample.source, params, sample.workers, quieter), learner.read.whitener
            learner = replace(learner, read=conditioned.read)
            templates = [_whitened_anew(fit.template, old, quieter[0]) for fit in learned.fits]
            rounds = learner.rounds(sample.timeline.chunks, params.seed, templates, index)
        learned = next(rounds)
    model = Model.empty(conditioned.read, learner.layout.window, conditioned.noise_covariance)
    return model.with_own_units(learned.fits), conditioned


def _learner(conditioned: Conditioned, window: Window, params: SharedParams, method: Method) -> Learner:
    layout = Layout.of(conditioned.read.source, conditioned.read.whitener, window, params.radius_um)
    return Learner(conditioned.read, layout, params.detect_threshold, conditioned.sample.workers, method)


def _whitened_anew(template: Template, old: Conditioner, new: Conditioner) -> Template:
    shape = old.exchange(template.shape, template.channels, new)
    return make_template(template.channels, shape, VARIABILITY[0] * shape[None], template.rate)


def _window(sample: Sample, params: SharedParams, extent: tuple[float, float]) -> Window:
    return Window.of(sample.timeline.grid, params.ms_before or extent[0], params.ms_after or extent[1])


def _needed_window(sample: Sample, learned: Learned, params: SharedParams) -> Window:
    """For the clear clusters, less artefacts unless all seem such."""
    trains = [one.snippets.train for one in learned.clusters]
    is_artefact = find_artefacts(sample.conditioner, [fit.template for fit in learned.fits], trains)
    is_clear = np.array([one.norm > CLEAR_OF_NOISE for one in learned.clusters], bool)
    clear = [learned.clusters[u] for u in np.flatnonzero(is_clear & ~(is_artefact & (is_clear & ~is_artefact).any()))]
    numbers, clusters = [chunk.number for chunk in sample.timeline.chunks], []
    for one in (clear[index] for index in spread(len(clear), _MEASURED)):
        chunks, times = one.snippets.chunks, one.snippets.times
        events = Events.at(np.searchsorted(numbers, chunks), (times - chunks + 0.5) * CHUNK)
        clusters.append((events, one.channels[:QUARTET]))
    return _window(sample, params, extent_ms(sample, clusters))


def _may_be_crowded(sample: Sample, learner: Learner, learned: Learned) -> bool:
    """Whether clear spikes are very many at one place, or the local noise shows that some were taken for noise."""
    clear = [fit.template for fit in learned.fits if fit.template.norm > CLEAR_OF_NOISE]
    rates = np.bincount([one.channels[0] for one in clear], [one.rate for one in clear], 1)
    chunks = [sample.timeline.chunks[index] for index in spread(len(sample.traces), _GLANCED)]
    noise = np.median(np.append(learner.snippets(learned, chunks, 0).records["noise"] if learned.fits else [], 1))
    return bool(noise > _NOISE_FREE and (noise < _TOO_QUIET or rates.max() * sample.timeline.grid.rate > _BUSY_HZ))


def _quieter_noise(sample: Sample, learner: Learner, learned: Learned) -> tuple[Conditioner, Floats] | None:
    """That of the residual, if it is clearly less."""
    if (read := learner.read).motion or not learned.fits:  # a whitener is of the traces before they are moved
        return None
    residuals = partial(without_spikes, read, learned.library.bank, sample.workers)
    whitener, covariance = measure_noise(read.source, read.whitener.band, sample.workers, residuals)
    is_quieter = whitener.channel_gains.sum() > _QUIETER * read.whitener.channel_gains.sum()
    return (whitener, covariance) if is_quieter else None


def residuals_of(model: Model, read: Reader, chunks: list[Chunk], workers: Workers) -> list[Floats]:
    """What the default matcher leaves of a few chunks, for a sorter that needs to know its noise."""
    (library := model.library()).prepare(workers)

    def residual(chunk: Chunk) -> Floats:
        traces = read(chunk)
        if model.templates:
            explain(library.bank.at(chunk.number), traces)
        return traces

    return workers.map(residual, chunks)


def in_units(
    model: Model, read: Reader, chunks: list[Chunk], params: SharedParams, workers: Workers
) -> tuple[Model, np.ndarray]:
    """A model with its templates grouped into units by their spikes in a sample, and the rows of those."""
    layout = Layout.of(read.source, read.whitener, model.window, params.radius_um)
    rows = Classifier.of(model, read, layout, keeps_waveforms=False).rows(chunks, workers)
    units = grouped(model, rows, read.source, chunks, workers)
    return units, relabelled_rows(rows, model, units)
