"""Where a copy of a unit is put, so that it is a new cell and about as hard to tell from its neighbours."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from si_mci4sc.base.arrays import Floats, Ints

_STRETCHES, _ON_WIRES = (1.0, 0.88, 1.14), (0.6, 0.67, 0.75, 0.85, 1.18, 1.33, 1.5, 1.7)  # of its width
_TRIED, _BUNDLE = 24, 4  # places; and channels, up to which any order of them is one
_NEAR_UM, _ON_A_SITE_UM = 150.0, 3.0
_KEPT = 0.9  # share of its energy that must stay on the probe
_CLEARLY_APART, _OF_ITS_SIZE = 12.0, 0.5  # noise SDs, or a share of its size: any greater distance is as easy


class Move(NamedTuple):
    """Of a waveform."""

    channels: Ints  # where each channel goes, or -1
    stretch: float

    def of(self, waveforms: Floats, times_ms: Floats, new_times_ms: Floats, noise: Floats) -> Floats:
        """(..., samples, channels) at other times. Each channel keeps its size against the noise."""
        lags = (new_times_ms / self.stretch - times_ms[:, None]) / (times_ms[1] - times_ms[0])
        kept = np.flatnonzero((self.channels >= 0) & (noise > 0) & waveforms.reshape(-1, len(noise)).any(0))
        moved = np.zeros((*waveforms.shape[:-2], len(new_times_ms), len(noise)), np.float32)
        moved[..., self.channels[kept]] = (
            np.sinc(lags).T @ waveforms[..., kept] * (noise[self.channels[kept]] / noise[kept])
        )
        return moved


def _places(positions: Floats, main: int, rng: np.random.Generator) -> list[Ints]:
    """Other orders of a bundle's wires; or shifts and mirror images on a probe, which take contacts to contacts."""
    distances, everywhere = np.linalg.norm(positions - positions[main], axis=1), np.arange(len(positions))
    near, places = np.flatnonzero(distances <= _NEAR_UM), list[Ints]()
    if len(near) <= _BUNDLE or not distances[near].any():
        orders = (
            itertools.permutations(near) if len(near) <= _BUNDLE else (rng.permutation(near) for _ in range(_TRIED))
        )
        for order in orders:
            places.append(place := everywhere.copy())
            place[near] = order
        return places
    tree, mirrors = KDTree(positions), np.ones((4, positions.shape[1]))
    mirrors[:, :2] = [(1, 1), (-1, 1), (1, -1), (-1, -1)]
    for target, mirror in itertools.product(near, mirrors):
        gaps, nearest = tree.query((positions - positions[main]) * mirror + positions[target])
        places.append(np.where(gaps < _ON_A_SITE_UM, nearest, -1))
    return [places[index] for index in rng.permutation(len(places))]


def choose_move(
    unit: int, others: Floats, times_ms: Floats, covariance: Floats, positions: Floats, rng: np.random.Generator
) -> Move:
    """For one of (cells, samples, channels) waveforms: the move that leaves it as far from the nearest as it is now."""
    waveform, noise = others[unit], np.sqrt(np.diag(covariance))
    energies = (waveform**2).sum(0) / np.maximum(noise, 1e-30) ** 2 * (noise > 0)
    places = _places(positions, int(energies.argmax()), rng)
    places = [one for one in places if energies[(one >= 0) & (noise[one] > 0)].sum() >= _KEPT * energies.sum()][:_TRIED]
    moves = [Move(one, stretch) for one in places for stretch in (_STRETCHES if len(places) > 2 else _ON_WIRES)]
    copies = np.array([move.of(waveform, times_ms, times_ms, noise) for move in moves])

    seen = np.flatnonzero((np.abs(copies).max((0, 1)) > 0) & (noise > 0) | (energies > 0))
    values, vectors = np.linalg.eigh(covariance[np.ix_(seen, seen)])
    white = (vectors / np.sqrt(np.maximum(values, 0.01 * values.mean()))).astype(np.float32)
    cells, copies = ((one[..., seen] @ white).reshape(len(one), -1) for one in (others, copies))
    enough = max(_CLEARLY_APART, _OF_ITS_SIZE * float(np.linalg.norm(cells[unit])))
    wanted = np.delete(np.linalg.norm(cells - cells[unit], axis=1), unit).min(initial=enough)
    squares = (copies**2).sum(1)[:, None] + (cells**2).sum(1) - 2 * copies @ cells.T
    apart = np.sqrt(np.maximum(squares, 1e-9)).min(1, initial=enough)
    changes = np.abs(np.log([move.stretch for move in moves]))  # of two that are as good, the less changed
    return moves[int(np.argmin(np.abs(np.log(apart / max(wanted, 1e-3))) + changes / 2))]
