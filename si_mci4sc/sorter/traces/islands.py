"""Find the sets of channels that have nothing to do with each other: shanks, and tetrodes that share no noise."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from si_mci4sc.base.arrays import Floats, Ints, robust_sd, rows_by_label, spread
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.traces.chunks import Chunk, Grid
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.noise import NEIGHBOURS
from si_mci4sc.sorter.traces.source import Source

_CHUNKS = 8  # in which the noise of electrodes is compared
_SHARED = 0.05  # the correlation from which whitening them together gains anything. Chance gives about 0.007


def _connected(pairs: Ints, count: int) -> Ints:
    graph = sparse.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    return np.asarray(sparse.csgraph.connected_components(graph, directed=False)[1], np.int64)


def islands_of(source: Source, band: tuple[float, float], radius_um: float, workers: Workers) -> list[Ints]:
    """Return the channels of each island. No template and no whitening filter would reach from one to another.

    An electrode is all channels that are linked by steps within the radius. Whitening draws on the nearest channels of
    other electrodes too, and links those that share noise.
    """
    tree = KDTree(source.positions)
    electrodes = _connected(tree.query_pairs(radius_um, output_type="ndarray"), source.channels)
    nearest = tree.query(source.positions, range(1, min(NEIGHBOURS, source.channels) + 1))[1]
    pairs = np.unique(np.column_stack([np.repeat(electrodes, nearest.shape[1]), electrodes[nearest].ravel()]), axis=0)
    if len(pairs := pairs[pairs[:, 0] != pairs[:, 1]]):
        is_shared = np.abs(_noise_correlations(source, band, electrodes, pairs, workers)) > _SHARED
        electrodes = _connected(pairs[is_shared], electrodes.max() + 1)[electrodes]
    return rows_by_label(electrodes, 1)


def _noise_correlations(
    source: Source, band: tuple[float, float], electrodes: Ints, pairs: Ints, workers: Workers
) -> Floats:
    """Correlate the summed channels of some pairs of electrodes by their signs, which spikes hardly move."""
    band_pass, members = (
        Conditioner.band_pass(Grid(source.rate), band, np.ones(source.channels)),
        rows_by_label(electrodes, 1),
    )

    def agreements(chunk: Chunk) -> Floats:
        """Return for each pair the sum of the products of their signs, and of the magnitudes of those."""
        traces = band_pass.apply(source, chunk)
        traces /= np.where((sds := robust_sd(traces[:, ::8], centre=0)) > 0, sds, np.inf)[:, None]
        signs = np.array([np.sign(traces[own].sum(0)) for own in members])
        return np.array([(signs[a] @ signs[b], np.abs(signs[a]) @ np.abs(signs[b])) for a, b in pairs])

    chunks = band_pass.grid.chunks_to_learn_from(source)
    agreed, counted = np.sum(workers.map(agreements, [chunks[i] for i in spread(len(chunks), _CHUNKS)]), axis=0).T
    return np.asarray(np.sin(np.pi / 2 * agreed / np.maximum(counted, 1)))
