"""Learn the tiles of a large probe side by side, and make one model of theirs."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.labels import renumbered_rows
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.learning.borders import kept_at_borders
from si_mci4sc.sorter.learning.templates import Fitted
from si_mci4sc.sorter.learning.tiles import Tile
from si_mci4sc.sorter.matching.templates import Template, Window
from si_mci4sc.sorter.sampling.sample import Reader
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.rows import SpikeTable
from si_mci4sc.sorter.traces.conditioning import Conditioner


def tile_models(
    learn: Callable[[Tile, Workers], Model], tiles: Sequence[Tile], workers: Workers, folder: Path, label: str
) -> list[Model]:
    """Learn a model of each tile's channels, unless an earlier attempt has left it in the folder."""
    paths = [folder / f"tile-{zlib.crc32(np.concatenate(tile).astype('<i8').tobytes()):08x}.npz" for tile in tiles]
    missing = [index for index, path in enumerate(paths) if not path.exists()]
    missing.sort(key=lambda index: -len(tiles[index].channels))  # a long task must not come last
    learned = workers.apart(learn, [tiles[index] for index in missing])
    for place, model in workers.counted(learned, len(missing), label):
        model.save(paths[missing[place]])
    return [Model.load(path) for path in paths]


def _whole_whitener(first: Conditioner, tiles: Sequence[Tile], models: Sequence[Model]) -> Conditioner:
    """Whiten each channel as its own tile does. A crowded tile has measured its noise again."""
    response = first.response.copy()
    for (core, channels), model in zip(tiles, models, strict=True):
        response[core] = model.whitener.response_to(np.searchsorted(channels, core), channels, first.neighbours[core])
    return first if np.array_equal(response, first.response) else replace(first, response=response)


def _in_the_whole(model: Model, tile: Tile, whole: Reader, window: Window) -> list[Template]:
    """Give a tile's templates the channels, the whitener and the window of the whole probe."""
    templates, whitener = model.templates, whole.whitener.among(tile.channels, whole.source.of_channels(tile.channels))
    if not np.array_equal(whitener.response, model.whitener.response):
        templates = [
            one.through(np.array([model.whitener.exchange(row, one.channels, whitener) for row in one.basis]))
            for one in templates
        ]
    return [replace(one.padded(model.window, window), channels=tile.channels[one.channels]) for one in templates]


def joined_tiles(
    models: Sequence[Model], tiles: Sequence[Tile], read: Reader, noise_covariance: Floats
) -> tuple[Model, Reader]:
    """Make the model of the whole probe, in which each template is yet a unit of its own, and its reader."""
    if (whitener := _whole_whitener(read.whitener, tiles, models)) is not read.whitener:
        read = Reader(read.source, whitener, read.motion)
    window, covariance = Window.holding([model.window for model in models]), noise_covariance.copy()
    whole, moved = Model.empty(read, window, covariance), []
    for model, tile in zip(models, tiles, strict=True):
        moved.append(replace(model, templates=_in_the_whole(model, tile, read, window)))
        own = np.searchsorted(tile.channels, tile.core)
        covariance[np.ix_(tile.core, tile.core)] = model.noise_covariance[np.ix_(own, own)]
    return of_kept_templates(whole, moved, tiles), read


def of_kept_templates(whole: Model, models: Sequence[Model], tiles: Sequence[Tile]) -> Model:
    """Give a model the templates of its tiles in place of its own, with each cell at a border just once."""
    templates = [template for model in models for template in model.templates]
    origins = np.repeat(np.arange(len(tiles)), [len(model.templates) for model in models])
    kept = np.flatnonzero(kept_at_borders(templates, origins, [tile.core for tile in tiles]))
    fits = [Fitted(templates[u], np.array([templates[u].norm]), np.nan) for u in kept]
    floors = np.concatenate([model.floors for model in models])[kept]
    return replace(whole.select(kept[:0]).with_own_units(fits), floors=floors)


def table_in_the_whole(table: SpikeTable, channels: Ints, places: Ints, old: Layout, new: Layout) -> SpikeTable:
    """Give the table of some `channels` the layout of the whole, in which its templates have some `places`."""
    rows, waveforms, features = renumbered_rows(table.rows, places), table.waveforms.copy(), table.features
    if features.shape[1]:
        features = new.taken_from(old, channels, waveforms["channel"], features)
    rows["start"] -= new.window.before - old.window.before
    rows["channel"], waveforms["channel"] = channels[rows["channel"]], channels[waveforms["channel"]]
    return SpikeTable(rows, waveforms, features)
