"""Made-up spike tables: known waveforms in white noise, with no recording behind them."""

import numpy as np

from si_mci4sc.base.workers import Workers
from si_mci4sc.simulation import TETRODE, tetrode_cells
from si_mci4sc.sorter.learning.clusters import Cluster
from si_mci4sc.sorter.learning.templates import fit_template
from si_mci4sc.sorter.matching.bank import Library
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, ROW, WAVEFORM, SpikeTable
from si_mci4sc.sorter.table.snippets import Snippets
from si_mci4sc.sorter.traces.chunks import MARGIN, STEP
from tests.helpers import BEFORE, LENGTH, shape_of

CHUNKS, VARIABILITY, WORKERS = 100, 0.04, Workers()
LAYOUT = Layout.among(Window(BEFORE, LENGTH), np.tile(np.arange(4), (4, 1)), np.ones((4, 4), bool))


def spike(cell, norm, delay=0.0):
    """(4, LENGTH): that of one of six cells."""
    shape = shape_of(tetrode_cells()[cell], TETRODE, delay)
    return shape * norm / np.linalg.norm(shape)


def moved(shape, towards, distance):
    """A shape at a distance from another, and of the same norm."""
    aside = towards - shape * np.vdot(towards, shape) / np.vdot(shape, shape)
    other = shape + distance * aside / np.linalg.norm(aside)
    return other * np.linalg.norm(shape) / np.linalg.norm(other)


def table_of(waveforms, seed=0, times=None, templates=NO_TEMPLATE, noise=1.0):
    """Of (n, 4, LENGTH) waveforms in noise of a variance, at times in working samples, by default random ones."""
    rng, count = np.random.default_rng(seed), len(waveforms)
    times = rng.uniform(0, CHUNKS * STEP, count) if times is None else times
    rows, cut = np.zeros(count, ROW), np.zeros(count, WAVEFORM)
    rows["chunk"], rows["time"], rows["template"], rows["noise"] = (
        times // STEP,
        times % STEP + MARGIN,
        templates,
        noise,
    )
    rows["size"] = np.linalg.norm(waveforms, axis=(1, 2))
    features = ((waveforms + np.sqrt(noise) * rng.standard_normal(waveforms.shape)) @ LAYOUT.components.T).reshape(
        count, -1
    )
    cut["row"], cut["time"], cut["scale"], cut["stands_for"] = np.arange(count), rows["time"], 0.01, 1
    return SpikeTable(rows, cut, np.round(features / 0.01).astype(np.int16))


def repeated(shapes, counts):
    """The waveforms of so many spikes of each shape, and whose each is."""
    return np.repeat(shapes, counts, axis=0), np.repeat(np.arange(len(shapes)), counts)


def cluster_of(waveforms, **options):
    return Cluster.of(Snippets.of(table_of(waveforms, **options), LAYOUT))


def library_of(clusters):
    return Library([fit_template(one, CHUNKS * STEP).template for one in clusters], 10)


def agreement(clusters, labels):
    """The share of all rows that lie in a cluster with most of their own kind."""
    return sum(np.bincount(labels[one.snippets.records["row"]]).max() for one in clusters) / len(labels)
