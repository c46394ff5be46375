"""Tell the sources of cells from those of noise (section 2.3.2), and place them (section 2.3.3)."""

import numpy as np

from si_mci4sc.base.arrays import Floats, spread
from si_mci4sc.methods.ica.peaks import owned
from si_mci4sc.sorter.sampling.sample import Sample

_PARTS = 4  # of the sample, in each of which a source must be skewed
_LEAST_PART = 0.25  # of the longest part: a shorter one, such as a brief last segment, may hold no spike
_CHUNKS = 32
_LEAST_FOR_FOCUS = 8  # channels
_RIM = 0.3  # of a column's peak, below which a channel says nothing of its place


def skewness(sample: Sample, unmixing: Floats) -> Floats:
    """(parts, sources): eq. 2.4 in consecutive parts of a sample."""
    chosen, weights = spread(len(sample.traces), _CHUNKS), unmixing.astype(np.float32)

    def moments(index: int) -> Floats:
        sources = weights @ owned(sample, index)
        sources -= sources.mean(1, keepdims=True)
        squares = sources * sources
        return np.array(
            [np.full(len(sources), sources.shape[1]), squares.sum(1), np.einsum("st,st->s", squares, sources)]
        )

    sums = np.array(sample.workers.map(moments, chosen.tolist()), float)
    count, second, third = np.stack([part.sum(0) for part in np.array_split(sums, min(_PARTS, len(sums)))], 1)
    is_long = (count >= _LEAST_PART * count.max(0)).all(1)
    return np.asarray((np.sqrt(count) * third / np.maximum(second, 1e-30) ** 1.5)[is_long])


def least_skewness(parts: Floats) -> Floats:
    """The skewness that all parts agree on, with its sign: 0 if theirs differ."""
    return np.asarray(np.maximum(parts.min(0), 0) + np.minimum(parts.max(0), 0))


def focus(mixing: Floats, distances: Floats) -> Floats:
    """How much of each column's energy lies on the quarter of the channels nearest its peak.

    It is 0 for an even share or less, and 1 for all of it, or if the geometry cannot tell.
    """
    reach = np.quantile(distances, 0.25, axis=1, keepdims=True)
    near, energy = (distances <= reach)[np.abs(mixing).argmax(0)], mixing.T**2
    chance = near.mean(1)
    excess = ((energy * near).sum(1) / energy.sum(1) - chance) / np.maximum(1 - chance, 1e-9)
    return np.where((chance < 1) & (len(distances) >= _LEAST_FOR_FOCUS), np.clip(excess, 0, 1), 1.0)


def centres_of_mass(mixing: Floats, positions: Floats) -> Floats:
    """Eq. 2.5, on the size of the weights above a rim: signed ones can cancel, and small ones pull to the middle."""
    sizes = np.abs(mixing.T)
    weights = np.maximum(sizes - _RIM * sizes.max(1, keepdims=True, initial=0), 0)
    return np.asarray(weights @ positions / weights.sum(1, keepdims=True))
