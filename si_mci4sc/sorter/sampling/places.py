"""Locate the clear spikes of a chunk, without templates."""

import numpy as np

from si_mci4sc.base.arrays import Floats, sweeps_at
from si_mci4sc.sorter.sampling.detection import BUMP, find_peaks
from si_mci4sc.sorter.traces.chunks import MARGIN
from si_mci4sc.sorter.traces.motion import time_of
from si_mci4sc.sorter.traces.source import Source

PLACE = np.dtype(
    [
        ("time", "f8"),  # in chunks
        ("sample", "i4"),  # of its chunk
        ("channel", "i4"),  # where it is largest
        ("x", "f4"),
        ("size", "f4"),  # the log of its norm, in noise SDs
        ("y", "f4"),
    ]
)
_THRESHOLD = 6.0  # noise SDs: smaller spikes are too hard to place
_LOCATED_ON = 12  # channels
_BEFORE, _LENGTH = 8, 21  # samples that hold a spike's main phase
# Weights vanish at this share of the largest channel, so that a centre does not jump when that channel changes. But so
# many channels always count, and by the roots of their sizes, lest on a sparse probe every centre lie on a contact.
_RIM, _WEIGHED = 0.3, 3


def locate(source: Source, traces: Floats, number: int) -> np.ndarray:
    """Return a PLACE for each clear spike of a whitened chunk, in time order. Its x and y are its centre of mass."""
    found = find_peaks(source, traces, BUMP, _THRESHOLD)
    found = found[(found[:, 0] >= MARGIN) & (found[:, 0] < traces.shape[1] - MARGIN)]
    places, found = np.zeros(len(found), PLACE), found[np.argsort(found[:, 0], kind="stable")]
    places["time"], places["sample"], places["channel"] = time_of(number, found[:, 0]), found[:, 0].round(), found[:, 1]
    channels = source.nearest(_LOCATED_ON)[places["channel"]]
    cuts = sweeps_at(traces, channels, places["sample"] - _BEFORE, _LENGTH)
    sizes = np.abs(np.einsum("ncs,ns->nc", cuts, cuts[:, 0] / np.linalg.norm(cuts[:, 0], axis=1, keepdims=True)))
    rims = np.minimum(_RIM * sizes.max(1), np.sort(sizes)[:, -_WEIGHED - 1])
    weights = np.maximum(np.sqrt(sizes) - np.sqrt(rims)[:, None], 0)
    places["x"], places["y"] = np.einsum("nc,ncd->dn", weights, source.positions[channels, :2]) / weights.sum(1)
    places["size"] = np.log(np.linalg.norm(sizes, axis=1))
    return places
