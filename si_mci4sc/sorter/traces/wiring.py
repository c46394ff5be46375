"""Which channels see the same spikes: to check a channel map, and to place wires that have none."""

import numpy as np
from scipy import sparse

from si_mci4sc.base.arrays import Floats, Ints, robust_sd, rows_by_label, spread
from si_mci4sc.sorter.traces.geometry import APART_UM, MOST_TOGETHER
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.traces.transients import rise

_CLEAR_SD, _SEEN_SD = 5.5, 2.5  # from which a change is a spike, and from which another channel sees it too
_LEAST_EVENTS, _MOST_EVENTS = 3, 60  # of a channel
_CHECKED = 96  # channels whose spikes a map is checked by
_NEAR_UM, _NEAR_PITCHES = 60.0, 2.5  # within the further of which the second largest channel of a spike lies
_MISPLACED, _LEAST_MISPLACED = 0.3, 3  # the share and the number of channels from which a map is wrong
_PIECES, _LINKED, _PITCH_UM = 400, 0.15, 15.0  # of the traces; a likeness; and the distance at which that is 1


def _changes(source: Source, count: int) -> list[Floats]:
    """Return some pieces' changes over the rise of a spike, in noise SDs, and less what all channels share."""
    lag, pieces = rise(source.rate), source.pieces(count)
    scales = np.where(source.survey.noise > 0, source.survey.noise, np.inf).astype(np.float32)
    changes = [np.nan_to_num(piece[lag:] - piece[:-lag], posinf=0, neginf=0) / scales for piece in pieces]
    live = np.flatnonzero(source.survey.noise)
    some = live[spread(len(live), MOST_TOGETHER - 1)]
    return [own - np.median(own[:, some], 1, keepdims=True) * np.isfinite(scales) for own in changes]


def _footprints(changes: list[Floats], channels: Ints) -> Floats:
    """Return for some channels how large their usual spike is on all, in noise SDs. It is 0 where none is seen."""
    sds = np.maximum(robust_sd(np.vstack([own[::40] for own in changes]), 0, centre=0), 1e-9)
    events, found = [list[Floats]() for _ in channels], np.zeros((len(channels), len(sds)))
    for own in changes:
        sizes = np.abs(own[:, channels]) / sds[channels]
        for index in np.flatnonzero(sizes.max(0, initial=0) > _CLEAR_SD):
            row = own[sizes[:, index].argmax()] / sds
            events[index].append(row * np.sign(row[channels[index]]))
    for row, spikes in zip(found, events, strict=True):
        if len(spikes) >= _LEAST_EVENTS:
            row[:] = np.abs(np.median(spikes[:_MOST_EVENTS], 0))
    return np.asarray(found * (found > _SEEN_SD))


def is_miswired(source: Source) -> bool:
    """Tell whether many channels share their spikes most with a channel that the map puts far away."""
    if source.channels < 2 * _LEAST_MISPLACED or not source.survey.noise.any():
        return False
    channels = spread(source.channels, _CHECKED)
    sizes, distances = _footprints(_changes(source, 40), channels), source.distances[channels].copy()
    sizes[np.arange(len(channels)), channels], distances[np.arange(len(channels)), channels] = 0, np.inf
    apart, near = distances[np.arange(len(channels)), sizes.argmax(1)], _NEAR_PITCHES * distances.min(1)
    is_far = (apart > np.maximum(_NEAR_UM, near))[sizes.any(1)]
    return bool(is_far.sum() >= max(_LEAST_MISPLACED, _MISPLACED * len(is_far)))


def placed_by_their_spikes(source: Source) -> Floats:
    """Make up (channels, 2) positions, at which the wires that share spikes or noise are neighbours.

    Wires that are linked share a position, as a tetrode's do. Too many for that are laid out in a plane.
    """
    likeness = np.eye(source.channels)
    if source.survey.noise.any():
        sizes = _footprints(changes := _changes(source, _PIECES), np.arange(source.channels))
        sizes /= np.maximum(sizes.max(1, keepdims=True), 1)
        sizes = np.maximum(sizes * np.diag(sizes)[:, None], likeness)
        signs = np.sign(np.vstack([own[::10] for own in changes]))
        likeness = np.maximum(np.maximum(sizes, sizes.T), np.sin(np.pi / 2 * signs.T @ signs / len(signs)))
    steps = sparse.csr_array(np.where(likeness > _LINKED, _PITCH_UM / np.maximum(likeness, _LINKED) ** 0.75, 0))
    positions, ways = np.zeros((source.channels, 2)), sparse.csgraph.shortest_path(steps, directed=False)
    for index, wires in enumerate(rows_by_label(sparse.csgraph.connected_components(steps, directed=False)[1], 0)):
        if len(wires) > MOST_TOGETHER:  # classical multidimensional scaling, with the longest axis as y
            centring = np.eye(len(wires)) - 1 / len(wires)
            values, axes = np.linalg.eigh(-centring @ ways[np.ix_(wires, wires)] ** 2 @ centring / 2)
            positions[wires] = (axes[:, -2:] * np.sqrt(np.maximum(values[-2:], 0))).round(1)
        positions[wires, 0] += index * APART_UM
    return positions
