"""Learn a long recording's cells once more, from a second sample that is several times as long as the first.

Faint cells part from their neighbours only given thousands of spikes, and there are too many of those to match again
after the last pass. So this comes before it. Each chunk is read once, and each tile then learns from its own rows.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from si_mci4sc.base.arrays import spread
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.classification import Classifier
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.stored_table import StoredTable
from si_mci4sc.sorter.engine.tiling import of_kept_templates, tile_models
from si_mci4sc.sorter.learning.discovery import by_template
from si_mci4sc.sorter.learning.rounds import ROUNDS, TABLE_BYTES, Learner
from si_mci4sc.sorter.learning.templates import variability_of
from si_mci4sc.sorter.learning.tiles import Tile
from si_mci4sc.sorter.sampling.sample import learning_chunks
from si_mci4sc.sorter.table.passes import even_shares
from si_mci4sc.sorter.table.snippets import Snippets
from si_mci4sc.sorter.table.time_locked import reunited
from si_mci4sc.sorter.traces.chunks import Chunk, Grid
from si_mci4sc.sorter.traces.source import Source

_SHARE, _TIMES = 0.22, (1.5, 4)  # of the recording; and the least and the most times as long as the first sample
SECOND_COSTS = {"classifying a second sample": 1.0, "learning again": 0.2}  # for each chunk, against classifying it


def second_sample(source: Source, seconds: float) -> list[Chunk]:
    """Return the chunks of the first sample and others from all over, or none if the recording is too short."""
    first, telling = learning_chunks(source, seconds), Grid(source.rate).chunks_to_learn_from(source)
    count, others = int(min(_SHARE * len(telling), _TIMES[1] * len(first))), sorted(set(telling) - set(first))
    if count < _TIMES[0] * len(first):
        return []
    return sorted(first + [others[index] for index in spread(len(others), count - len(first))])


def learned_again(model: Model, learner: Learner, tiles: list[Tile], chunks: list[Chunk], folder: Path) -> Model:
    """Classify some chunks into a folder, and learn all templates anew from their table."""
    workers, layout, duration = learner.workers, learner.layout, learner.duration(chunks)
    most = TABLE_BYTES * len(tiles)
    shares = even_shares(duration * np.array([one.rate for one in model.templates]), layout, most)
    classifying, learning = SECOND_COSTS
    table = Classifier.of(model, learner.read, layout, shares).classify(chunks, folder, workers, classifying)[0]
    table = table.bounded(most // (8 * layout.starts[-1]))
    task = partial(_learn_tile, model, replace(learner, workers=Workers()), table, duration)
    return of_kept_templates(model, tile_models(task, tiles, workers, folder, learning), tiles)


def _learn_tile(
    model: Model, learner: Learner, table: StoredTable, duration: int, tile: Tile, workers: Workers
) -> Model:
    learner, layout = replace(learner, workers=workers), learner.layout
    snippets = Snippets.of(reunited(table.to_learn_from(tile.channels), model.templates, layout), layout)
    variability = variability_of(by_template(snippets), workers)
    learned = learner.fit(learner.regroup(snippets, variability, ROUNDS[-1]), duration)
    return model.select(np.zeros(0, np.int64)).with_own_units(learned.fits)
