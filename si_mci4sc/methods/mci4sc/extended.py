"""The default method, step by step as in docs/method.md. `pouzat_em` and `ubd_lite` borrow its steps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, spread
from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.classification import Classifier
from si_mci4sc.sorter.engine.drift import by_learning, proven_motion
from si_mci4sc.sorter.engine.findings import Findings
from si_mci4sc.sorter.engine.labels import grouped, relabelled_rows
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.pipeline import sort_with_model
from si_mci4sc.sorter.engine.second_sample import learned_again, second_sample
from si_mci4sc.sorter.engine.tiling import joined_tiles, tile_models
from si_mci4sc.sorter.learning.clusters import Cluster
from si_mci4sc.sorter.learning.rounds import ROUND_COSTS, Learned, Learner, Method
from si_mci4sc.sorter.learning.templates import VARIABILITY
from si_mci4sc.sorter.learning.tiles import LARGEST_CORE, Tile, TileReader, tiles_of
from si_mci4sc.sorter.matching.peeling import explain
from si_mci4sc.sorter.matching.templates import CLEAR_OF_NOISE, Template, Window, make_template
from si_mci4sc.sorter.sampling.extent import CROWDED_MS, USUAL_MS, extent_ms, reached_channels
from si_mci4sc.sorter.sampling.holding import InFiles, InScratch
from si_mci4sc.sorter.sampling.residual import without_spikes
from si_mci4sc.sorter.sampling.sample import Reader, learning_chunks
from si_mci4sc.sorter.sampling.timeline import Events
from si_mci4sc.sorter.table.features import QUARTET, Layout
from si_mci4sc.sorter.traces.chunks import CHUNK, Chunk, Grid
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.motion import ESTIMATE
from si_mci4sc.sorter.traces.noise import measure_noise
from si_mci4sc.sorter.traces.source import Source

_MEASURED, _SAME_LENGTH = 24, 16  # clusters that decide the window, and samples that are not worth starting again for
_GLANCED = 2  # chunks
_NOISE_FREE = 0.15  # a local noise below this is the nominal one that the whitener gives a simulation
_TOO_QUIET, _QUIETER = 0.75, 1.1  # the median local noise that raises doubt, and the fall of the SD that confirms it


class Conditioned(NamedTuple):
    """The chunks of a sample, a reader that has them whitened and held still, and the covariance of the noise."""

    read: Reader
    chunks: list[Chunk]
    noise_covariance: Floats
    folder: Path | None  # in which the chunks are held, if other processes are to read them
    motion_estimates: np.ndarray


def sort_extended(source: Source, params: SharedParams, workers: Workers, folder: Path) -> Findings:
    """Condition and learn, and then classify, revise and judge by `sort_with_model`."""

    def learn_model(parts: Path) -> tuple[Model, Reader]:
        model, conditioned = learn(source, params, workers, parts)
        return model, conditioned.read

    return sort_with_model(Model, learn_model, source, params, workers, folder)


def condition(
    source: Source, chunks: list[Chunk], noise: tuple[Conditioner, Floats], workers: Workers, folder: Path | None = None
) -> Conditioned:
    """Whiten a sample as `measure_noise` has found, and hold it."""
    held = InFiles(chunks, source.channels, folder) if folder else InScratch(chunks, source.channels)
    workers.map(lambda chunk: held.put(chunk, noise[0].apply(source, chunk)), chunks, "filtering")
    return Conditioned(Reader(source, noise[0], None, held), chunks, noise[1], folder, np.zeros(0, ESTIMATE))


def held_still(conditioned: Conditioned, params: SharedParams, workers: Workers) -> Conditioned:
    """Undo in a sample what motion is proven. Its reader then places any further chunk too."""
    read, chunks = conditioned[:2]
    motion, estimates = proven_motion(read, chunks, workers, partial(by_learning, params, workers))
    if motion and (held := read.held):
        workers.map(
            lambda chunk: held.put(chunk, motion.undo(read(chunk), read.source.positions, chunk.number)), chunks
        )
    return conditioned._replace(read=replace(read, motion=motion), motion_estimates=estimates)


def learn(
    source: Source, params: SharedParams, workers: Workers, folder: Path, method: Method | None = None
) -> tuple[Model, Conditioned]:
    """Learn a model in which each template is yet a unit of its own. Return it with the sample that it describes."""
    if source.channels > LARGEST_CORE and workers.processes is not None:
        workers.processes.start()
    chunks, noise = learning_chunks(source, params.learning_seconds), measure_noise(source, params.band, workers)
    conditioned = condition(source, chunks, noise, workers, folder)
    conditioned = held_still(conditioned, params, workers) if params.correct_motion else conditioned
    estimates = conditioned.motion_estimates
    longer = second_sample(source, params.learning_seconds)
    learn_alone = partial(learn_sample, params=params, method=method, is_last=not longer)
    if len(tiles := tiles_of(conditioned.read, params.radius_um)) == 1:
        with workers.progress.stage("learning"):
            workers.progress.plan(ROUND_COSTS)
            model, conditioned = learn_alone(conditioned, workers=workers)
    else:
        models = tile_models(partial(_learn_tile, conditioned, learn_alone), tiles, workers, folder, "learning")
        model, read = joined_tiles(models, tiles, conditioned.read, conditioned.noise_covariance)
        conditioned = conditioned._replace(read=read, noise_covariance=model.noise_covariance)
    if longer:
        layout = model.layout(source, params.radius_um)
        learner = Learner(conditioned.read, layout, params.detect_threshold, workers, method or Method())
        model = learned_again(model, learner, tiles, longer, folder / "second-sample")
    return replace(model, motion_estimates=estimates), conditioned


def _learn_tile(
    whole: Conditioned, learn_alone: Callable[..., tuple[Model, Conditioned]], tile: Tile, workers: Workers
) -> Model:
    read = TileReader.of_tile(whole.read, tile.channels)
    own = whole._replace(read=read, noise_covariance=whole.noise_covariance[np.ix_(tile.channels, tile.channels)])
    return learn_alone(own, workers=workers)[0]


def learn_sample(
    conditioned: Conditioned, params: SharedParams, workers: Workers, method: Method | None = None, is_last: bool = True
) -> tuple[Model, Conditioned]:
    """Learn all channels of a sample together, as `learn` does for each tile.

    Its first round may show that the spikes outlast the window or outreach the radius. Or they are too many for the
    noise to be measured between them: that is then measured in the residual, again after each round that lowers it.
    Unless the sample `is_last`, a second one takes the place of its last round.
    """
    source, chunks, grid = conditioned.read.source, conditioned.chunks, conditioned.read.whitener.grid

    def learner_for(window: Window, spans: Sequence[Ints] = ()) -> Learner:
        layout = Layout.of(source, conditioned.read.whitener, window, params.radius_um, spans)
        return Learner(conditioned.read, layout, params.detect_threshold, workers, method or Method())

    learner = learner_for(_window(grid, params, USUAL_MS))
    learned = next(rounds := learner.rounds(chunks, params.seed))
    needed_ms, spans = _extent(chunks, learner, learned)
    is_long = _window(grid, params, needed_ms).length > learner.layout.window.length + _SAME_LENGTH
    noise = _quieter_noise(learner, learned) if not is_long and _may_be_crowded(chunks, learner, learned) else None
    if is_long or noise or spans:
        conditioned = condition(source, chunks, noise, workers, conditioned.folder) if noise else conditioned
        window = _window(grid, params, needed_ms if is_long else CROWDED_MS if noise else USUAL_MS)
        learner = replace(learner_for(window, spans), is_crowded=bool(noise))
        learned = next(rounds := learner.rounds(chunks, params.seed))
    for index in range(1, len(learner.schedule) - (not is_last)):
        if noise and (quieter := _quieter_noise(learner, learned)):
            templates = [_whitened_anew(fit.template, learner.read.whitener, quieter[0]) for fit in learned.fits]
            conditioned = condition(source, chunks, quieter, workers, conditioned.folder)
            learner = replace(learner, read=conditioned.read)
            rounds = learner.rounds(chunks, params.seed, templates, index)
        learned = next(rounds)
    model = Model.empty(conditioned.read, learner.layout.window, conditioned.noise_covariance)
    return model.with_own_units(learned.fits), conditioned


def _whitened_anew(template: Template, old: Conditioner, new: Conditioner) -> Template:
    shape = old.exchange(template.shape, template.channels, new)
    return make_template(template.channels, shape, VARIABILITY[0] * shape[None], template.rate)


def _window(grid: Grid, params: SharedParams, extent: tuple[float, float]) -> Window:
    return Window.of(grid, params.ms_before or extent[0], params.ms_after or extent[1])


def _extent(sample: list[Chunk], learner: Learner, learned: Learned) -> tuple[tuple[float, float], list[Ints]]:
    """Return the time that the clear clusters need around their peaks, and spans of channels that the layout lacks.

    Artefacts are left out, unless all clusters seem such.
    """
    is_artefact = learner.are_artefacts([fit.template for fit in learned.fits], learned.clusters)
    is_clear = np.array([one.norm > CLEAR_OF_NOISE for one in learned.clusters], bool)
    clear = [learned.clusters[u] for u in np.flatnonzero(is_clear & ~(is_artefact & (is_clear & ~is_artefact).any()))]
    numbers, read, layout = [chunk.number for chunk in sample], learner.read, learner.layout

    def events_of(cluster: Cluster) -> Events:
        chunks, times = cluster.snippets.chunks, cluster.snippets.times
        return Events.at(np.searchsorted(numbers, chunks), (times - chunks + 0.5) * CHUNK)

    some = [(events_of(clear[index]), clear[index].channels[:QUARTET]) for index in spread(len(clear), _MEASURED)]
    largest = [one for one in sorted(clear, key=lambda one: -one.norm) if layout.slots[one.channels[0]].min() < 0]
    outside = [(events_of(one), np.flatnonzero(layout.slots[one.channels[0]] < 0)) for one in largest[:_MEASURED]]
    spans = [
        np.array([home, *one.channels, *beyond])
        for one, beyond in zip(largest, reached_channels(read, sample, outside, learner.workers), strict=False)
        for home in [*one.channels[:QUARTET], *beyond] * bool(len(beyond))
    ]
    return extent_ms(read, sample, some, learner.workers), spans


def _may_be_crowded(sample: list[Chunk], learner: Learner, learned: Learned) -> bool:
    """Tell whether the local noise, once the spikes are matched, shows that some of them were taken for noise."""
    chunks = [sample[index] for index in spread(len(sample), _GLANCED)]
    noise = np.median(np.append(learner.snippets(learned, chunks, 0).records["noise"] if learned.fits else [], 1))
    return bool(_NOISE_FREE < noise < _TOO_QUIET)


def _quieter_noise(learner: Learner, learned: Learned) -> tuple[Conditioner, Floats] | None:
    """That of the residual, if it is clearly less."""
    if (read := learner.read).motion or not learned.fits:  # a whitener is of the traces before they are moved
        return None
    residuals = partial(without_spikes, read, learned.library.bank, learner.workers)
    whitener, covariance = measure_noise(read.source, read.whitener.band, learner.workers, residuals)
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
    layout = model.layout(read.source, params.radius_um)
    rows = Classifier.of(model, read, layout).rows(chunks, workers)
    units = grouped(model, [rows], read.source, chunks, workers, params.correct_motion)
    return units, relabelled_rows(rows, model, units)
