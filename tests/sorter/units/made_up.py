"""Templates of known waveforms on a tetrode, in white noise for 200 s."""

import numpy as np

from si_mci4sc.simulation import TETRODE, poisson_train
from si_mci4sc.sorter.matching.templates import make_template
from si_mci4sc.sorter.sampling.timeline import Timeline
from si_mci4sc.sorter.traces.chunks import MARGIN, STEP, Chunk, Grid
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.units.setting import Setting
from tests.tables import LAYOUT

GRID, CHUNKS = Grid(20_000), 191
SECONDS = CHUNKS * STEP / GRID.rate
TIMELINE = Timeline(GRID, [Chunk(0, STEP * n - MARGIN, n) for n in range(CHUNKS)], np.full(CHUNKS, STEP + MARGIN))
_PLAIN = Conditioner.band_pass(GRID, (300, 6000), np.ones(4))
WHITENER = Conditioner(
    GRID, _PLAIN.band, (np.arange(4)[:, None] + np.arange(4)) % 4, np.pad(_PLAIN.response, ((0, 0), (0, 3), (0, 0)))
)
SETTING = Setting(WHITENER, LAYOUT.window, TETRODE, TIMELINE)


def train(rate, rng):
    """In ms."""
    return 1000 * poisson_train(rate, SECONDS, rng)


def template_of(shape, times, towards=None):
    """Whose spikes vary a little in size, and perhaps fill the way towards another shape."""
    order = np.argsort(-np.linalg.norm(shape, axis=1))
    changes = np.array([0.04 * shape] + ([] if towards is None else [0.29 * (towards - shape)]))
    return make_template(order, shape[order], changes[:, order], len(times) / TIMELINE.duration)
