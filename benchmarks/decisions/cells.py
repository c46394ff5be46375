"""Cells of several kinds, their spike trains, and the traces that they give."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numba
import numpy as np
from scipy import signal
from scipy.spatial.distance import cdist

from benchmarks.real_cells import RATE as REAL_RATE
from benchmarks.troubles import RATE
from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.simulation import Cell, poisson_train

_PER_MS = 200  # steps of a tabulated wave
MS = np.arange(-4 * _PER_MS, 5 * _PER_MS) / _PER_MS
_STEP_UM, _SEEN_ON = 1.0, 32  # between the tabulated places of a cell that moves, and its channels
Fields = Callable[[Floats], Floats]  # from (sites, 2) positions to the (waves, sites) gains of a cell's waves
Body = Callable[[Cell], tuple[Fields, Floats]]  # also gives those waves over MS


@dataclass(frozen=True)
class Neuron(Cell):
    """A cell whose spikes vary, and shrink and widen in bursts."""

    body: Body | None = None  # or else it is a point source
    amplitude_sd: float = 0.03
    shape_sd: float = 0.0
    fatigue: float = 0.0  # the log of the size that a spike costs the next
    widening: float = 0.5  # the share by which a spike widens, for what it loses of its log size
    early_widening: float = 1.0  # of its rise, against that of its fall
    recovery_s: float = 0.02
    failures: tuple[float, ...] = ()  # the log sizes by which a spike may fall short, each in a tenth of them
    abruptness: float = 1.0  # of that recovery
    unrest: float = 0.0  # the scale of a fatigue that comes now and then, by chance


def with_dendrites(kind: int, seed: int, cell: Cell) -> tuple[Fields, Floats]:
    """Draw a sink at the soma, and sources around it that return the current later, in the way of the cell's kind."""
    rng, around = np.random.default_rng(kind), np.random.default_rng(seed).normal([0, 0, 8], [18, 35, 8], (3, 3))
    sources = cell.position + np.vstack([np.zeros(3), around])
    x = (MS - np.append(0, rng.uniform(-0.03, 0.15, 3))[:, None]) / (
        cell.width_ms * np.append(1, rng.uniform(0.9, 1.7, 3))
    )[:, None]
    lag, rise = rng.uniform(3.5, 8), rng.uniform(0, 0.3) * np.exp(-((x + 2.5) ** 2) / 2)
    waves = np.exp(-((x / np.where(x > 0, rng.uniform(1, 1.6), 1)) ** 2) / 2) - rise
    waves -= cell.rebound * np.exp(-(((x - lag) / (0.5 * lag)) ** 2) / 2)
    waves *= np.append(1, -rng.dirichlet([2, 2, 2]))[:, None]
    return lambda sites: 1 / np.hypot(cdist(sources, np.pad(sites, ((0, 0), (0, 1)))), 8), waves


@cache
def real_cells(folder: Path) -> tuple[Floats, Floats, list[Floats]]:
    """Read the waveforms of some real cells, their sites, and their intervals in seconds."""
    with np.load(folder / "cells.npz") as file:
        intervals = np.split(file["intervals"] / REAL_RATE, np.cumsum(file["counts"])[:-1])
        return file["waveforms"].astype(float), file["sites"].astype(float), intervals


def as_recorded(folder: Path, index: int, cell: Cell) -> tuple[Fields, Floats]:
    """Move a real cell's largest site to a cell's position. The deeper that lies, the more its field is blurred."""
    waveform, own = (one[index] for one in real_cells(folder)[:2])
    waveform = (waveform - waveform[0]) * signal.windows.tukey(len(waveform), 0.2)[:, None]
    own = own - own[np.abs(waveform).max(0).argmax()] + cell.position[:2]
    courses, sizes, gains = np.linalg.svd(signal.resample_poly(waveform, 4, 1), full_matrices=False)
    times = (np.arange(len(courses)) / 4 - np.abs(waveform).max(1).argmax()) * 1000 / REAL_RATE * cell.width_ms / 0.13

    def fields(sites: Floats) -> Floats:
        distances = cdist(own, sites)
        weights = np.exp(-((distances**2 - distances.min(0) ** 2) / (0.6 * cell.position[2] + 4) ** 2))
        return np.asarray(gains[:5] @ (weights / weights.sum(0)) / (1 + (distances.min(0) / 30) ** 3))

    return fields, np.array(
        [-size * np.interp(MS, times, row, 0, 0) for size, row in zip(sizes[:5], courses.T, strict=False)]
    )


def muscle_fibres(seed: int, cell: Cell) -> tuple[Fields, Floats]:
    """Draw a motor unit: bundles of fibres, far apart, each with a slow spike of several phases at its own lag."""
    rng, count = np.random.default_rng(seed), 6
    places = cell.position[:2] + rng.normal(0, [100, 600], (count, 2))
    x = (MS - rng.normal(0, 0.35, (count, 1))) / rng.uniform(0.2, 0.55, (count, 1))
    waves = np.exp(-(x**2) / 2) * np.cos(rng.uniform(1, 2) * x + rng.uniform(-1.5, 1.5, (count, 1)))
    return lambda sites: np.exp(-cdist(places, sites) / 250), waves


def _point_source(cell: Cell) -> tuple[Fields, Floats]:
    return lambda sites: cell.falloff(sites)[None], cell.waveform(MS)[None]


def random_train(rate: float, seconds: float, burstiness: float, state: Floats, rng: np.random.Generator) -> Floats:
    """Draw spike times whose rate follows a population's state and a drive of its own, and that may come in bursts."""
    own = np.interp(
        np.arange(len(state)), np.linspace(0, len(state), knots := rng.integers(3, 100)), rng.normal(size=knots)
    )
    drive = np.exp(rng.uniform(0, 0.8) * state + rng.uniform(0, 1) * own)
    times = np.interp(
        rng.random(rng.poisson(rate * seconds * (1 - burstiness))),
        np.append(0, drive.cumsum() / drive.sum()),
        np.linspace(0, seconds, len(state) + 1),
    )
    bursts, interval = [times], rng.choice([0.002, 0.002, 0.01]) * rng.uniform(0.5, 2)
    for _ in range(8):
        going_on = bursts[-1][rng.random(len(bursts[-1])) < burstiness]
        bursts.append(going_on + 0.0025 + rng.gamma(2, interval / 2, len(going_on)))
    times = np.sort(np.concatenate(bursts))
    return np.asarray(times[np.diff(times, prepend=-1) > rng.uniform(0.0015, 0.004)])


def real_train(folder: Path, seconds: float, rng: np.random.Generator) -> Floats:
    """Go round the train of any real cell, from any of its spikes."""
    trains = real_cells(folder)[2]
    intervals = np.roll(own := trains[rng.integers(len(trains))][1:], rng.integers(len(own)))
    return np.asarray(np.tile(intervals, 1 + int(seconds / intervals.sum())).cumsum() - rng.random() * intervals[0])


def regular_train(rate: float, seconds: float, rng: np.random.Generator) -> Floats:
    """Draw the spike times of a pacemaker."""
    order = rng.uniform(2, 40)
    return np.cumsum(0.002 + rng.gamma(order, 1 / rate / order, len(poisson_train(2 * rate, seconds, rng, 0)) + 5))


def any_body(folder: Path | None, kind: int, rng: np.random.Generator) -> Body:
    """Choose a real cell from a folder, or draw one of a kind if there is none."""
    if folder:
        return partial(as_recorded, folder, int(rng.integers(len(real_cells(folder)[0]))))
    return partial(with_dendrites, kind, int(rng.integers(2**31)))


def add_spikes(
    traces: Floats, sites: Floats, cell: Cell, times: Floats, shifts: Floats, rng: np.random.Generator
) -> None:
    """Add a cell's spikes to (samples, sites) traces. At each it has moved by some µm along y."""
    own = cell if isinstance(cell, Neuron) else Neuron(**vars(cell))
    fields, waves = (own.body or _point_source)(cell)
    usual = np.abs(fields(sites).T @ waves)
    channels, peak = np.sort(np.argsort(-usual.max(1))[:_SEEN_ON]), int(usual.max(0).argmax())
    steps, places = np.unique(np.round(shifts / _STEP_UM), return_inverse=True)
    gains = np.array([fields(sites[channels] - [0, step * _STEP_UM]) for step in steps]) * cell.peak / usual.max()
    tired = np.minimum(rng.gamma(0.25, own.unrest, len(times)), rng.uniform(0.5, 1.2))
    if own.failures:
        tired += rng.choice([*own.failures, *np.zeros(10 - len(own.failures))], len(times)) * rng.normal(
            1, 0.15, len(times)
        )
    for back in (1, 2, 3, 4) if own.fatigue else ():
        tired[back:] += own.fatigue * np.exp(-(((times[back:] - times[:-back]) / own.recovery_s) ** own.abruptness))
    sizes = rng.normal(1, own.amplitude_sd, (len(times), 1)) * rng.normal(1, own.shape_sd, (len(times), len(waves)))
    span = np.flatnonzero(usual.max(0) > 0.003 * usual.max())[[0, -1]]
    widths = 1 + np.minimum(own.widening * tired, 2.5)[:, None] * [own.early_widening, 1]
    spikes = times * RATE, sizes * np.exp(-tired)[:, None], 1000 * _PER_MS / RATE / widths, places
    _add(
        traces,
        channels,
        gains.astype(np.float32),
        np.ascontiguousarray(waves[:, span[0] : span[1]]),
        peak - span[0],
        *spikes,
    )


@numba.njit(fastmath=True)  # type: ignore[untyped-decorator]
def _add(
    traces: Floats,
    channels: Ints,
    gains: Floats,
    waves: Floats,
    peak: int,
    times: Floats,
    sizes: Floats,
    paces: Floats,
    places: Ints,
) -> None:
    """Add each spike at its time in samples. Its paces are the steps of the waves in a sample, before and after."""
    row = np.zeros(len(channels), np.float32)
    for n in range(len(times)):
        first, last = times[n] - peak / paces[n, 0], times[n] + (waves.shape[1] - 2 - peak) / paces[n, 1]
        for sample in range(max(int(first) + 1, 0), min(int(last), len(traces))):
            step, rest = divmod(peak + (sample - times[n]) * paces[n, int(sample > times[n])], 1)
            row[:] = 0
            for k in range(len(waves)):
                value = np.float32(sizes[n, k] * (waves[k, int(step)] * (1 - rest) + waves[k, int(step) + 1] * rest))
                for c in range(len(channels)):
                    row[c] += value * gains[places[n], k, c]
            for c in range(len(channels)):
                traces[sample, channels[c]] += row[c]
