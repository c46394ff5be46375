"""Tissue that moves along a probe: random scenes of a minute, and an hour with jolts.

A cell is a sink at its soma, and two sources on its dendrites that return the current later. Each falls off as 1 / r.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import signal
from scipy.spatial.distance import cdist
from spikeinterface.core import NumpySorting

from benchmarks.cases import Pair
from benchmarks.lazy import by_seconds
from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.simulation import poisson_train

Path = Callable[[Floats], Floats]  # from seconds to µm
RATE, _UV_PER_STEP, _NOISE_UV = 20_000, 0.5, 10.0
_BEFORE, _LENGTH, _PHASES = 24, 80, 8  # samples of a waveform, and its offsets between samples
_SCORED_UV, _SCORED_SPIKES = 40.0, 20


class _Cell(NamedTuple):
    sources: Floats  # (3, 3) in µm
    currents: Floats  # (phase, samples, 3)
    starts: Ints
    phases: Ints
    sizes: Floats
    shifts: Floats  # of each spike, in µm


def _fields(sources: Floats, sites: Floats, shifts: Floats) -> Floats:
    """Return (shifts, 3, sites) potentials for a unit current at each source."""
    moved = sources + shifts[:, None, None] * [0, 1, 0]
    distances = cdist(moved.reshape(-1, 3), np.pad(sites, ((0, 0), (0, 1))))
    return np.asarray(1 / np.hypot(distances, 7), np.float32).reshape(len(shifts), 3, len(sites))


def _cell(soma: Floats, rate: float, seconds: int, path: Path, rng: np.random.Generator) -> _Cell:
    """Draw a cell whose trough is -1 at a distance of 1 µm from its soma."""
    dendrite = rng.normal([0, 45, 5], [15, 15, 5]) * [1, rng.choice([1, -1], p=[0.8, 0.2]), 1]
    sources = soma + np.array([[0, 0, 0], dendrite, rng.normal([0, 0, 15], 12) - dendrite / 2])
    width, rebound = rng.uniform(0.09, 0.2), rng.uniform(0.15, 0.5)
    steps = (np.arange(_LENGTH) - _BEFORE - np.arange(_PHASES)[:, None] / _PHASES) * 1000 / RATE / width
    lagged = steps[..., None] - np.append(0, rng.uniform(0, 0.7, 2))
    waves = np.exp(-(lagged**2) / 2) - rebound * np.exp(-(((lagged - 4.5) / 2.2) ** 2) / 2)
    times = 0.005 + poisson_train(rate, seconds - 0.01, rng)
    starts, phases = np.divmod(np.round(times * RATE * _PHASES).astype(np.int64), _PHASES)
    currents = (waves * [-1, *rng.dirichlet([4, 4])]).astype(np.float32)
    return _Cell(sources, currents, starts - _BEFORE, phases, rng.normal(1, 0.04, len(times)), path(times))


def _peak(cell: _Cell, sites: Floats) -> float:
    return float(np.abs(cell.currents[0] @ _fields(cell.sources, sites, np.zeros(1))[0]).max())


def _second(cells: list[_Cell], sites: Floats, seed: int, second: int) -> Ints:
    traces = _NOISE_UV * np.random.default_rng([seed, second]).standard_normal((RATE, len(sites)), np.float32)
    traces, origin = np.pad(traces, ((_LENGTH, _LENGTH), (0, 0))), second * RATE - _LENGTH
    for cell in cells:
        own = slice(*np.searchsorted(cell.starts, [origin, origin + RATE + _LENGTH]))
        if own.stop > own.start:
            fields = _fields(cell.sources, sites, cell.shifts[own]) * cell.sizes[own, None, None].astype(np.float32)
            for start, spike in zip(cell.starts[own] - origin, cell.currents[cell.phases[own]] @ fields, strict=True):
                traces[start : start + _LENGTH] += spike
    return np.asarray(np.rint(traces[_LENGTH:-_LENGTH] / _UV_PER_STEP), np.int16)


def _recorded(cells: list[_Cell], sites: Floats, seconds: int, seed: int) -> Pair:
    """Make the lazy recording, and the trains of all cells. Those that are large and common enough are `scored`."""
    truth = NumpySorting.from_unit_dict({u: cell.starts + _BEFORE for u, cell in enumerate(cells)}, RATE)
    peaks, counts = np.array([[_peak(cell, sites) * cell.sizes.mean(), len(cell.starts)] for cell in cells]).T
    truth.set_property("scored", (peaks >= _SCORED_UV) & (counts >= _SCORED_SPIKES))
    return by_seconds(partial(_second, cells, sites, seed), seconds, RATE, sites, _UV_PER_STEP), truth


def sites_of(count: int, columns: int, pitch_um: float) -> Floats:
    """Lay out contacts in rows that lie a pitch apart."""
    rows, places = np.divmod(np.arange(count), columns)
    return np.column_stack([places * min(2 * pitch_um, 32), rows * pitch_um]).astype(float)


def clear_cells(sites: Floats, depths: Floats, path: Path, seconds: int, seed: int) -> Pair:
    """Put a cell of 80 to 200 µV at each of some depths, and move them all along a path."""
    rng, cells = np.random.default_rng(seed), []
    for depth in depths:
        soma = np.array([rng.uniform(-15, sites[:, 0].max() + 15), depth, rng.uniform(15, 35)])
        cell = _cell(soma, rng.uniform(3, 10), seconds, path, rng)
        nearest = cell._replace(sources=cell.sources - [0, depth - sites[np.abs(sites[:, 1] - depth).argmin(), 1], 0])
        cells.append(cell._replace(sizes=cell.sizes * rng.uniform(80, 200) / _peak(nearest, sites)))
    return _recorded(cells, sites, seconds, seed)


def _along(seconds: float, shifts: Floats) -> Path:
    known, around = np.linspace(0, seconds, len(shifts)), shifts - np.median(shifts)
    return lambda times: np.interp(times, known, around)


def random_path(seconds: int, rng: np.random.Generator) -> Path:
    """Draw a sum of some of a creep, a sway, a random walk, jumps and a pulse. It may be of none."""
    times = np.linspace(0, 1, 100 * seconds)
    parts = [
        rng.uniform(-80, 80) * times,
        rng.uniform(5, 30) * np.sin(2 * np.pi * (rng.uniform(0.5, 3) * times + rng.random())),
        rng.uniform(5, 30) * np.cumsum(rng.standard_normal(len(times))) / np.sqrt(len(times)),
        sum(rng.uniform(-60, 60) * (times > at) for at in rng.uniform(0.1, 0.9, rng.integers(1, 4))),
        sum(rng.uniform(2, 10) * np.sin(2 * np.pi * hz * seconds * times) for hz in rng.uniform([0.2, 1], [1, 3])),
    ]
    return _along(seconds, (rng.random(len(parts)) < 0.35) @ np.array(parts))


def random_scene(seed: int, seconds: int = 60) -> tuple[Pair, Path]:
    """Draw a probe with a pitch of 6 to 100 µm, cells at any depths, and their path."""
    rng = np.random.default_rng(seed)
    pitch = float(np.exp(rng.uniform(np.log(6), np.log(100))))
    columns = 1 if pitch > 35 else int(rng.integers(1, 3))
    sites = sites_of(columns * int(np.clip(rng.uniform(200, 400) / pitch, 16, 32)), columns, pitch)
    depths, path = rng.uniform(0.1, 0.9, rng.integers(5, 15)) * sites[:, 1].max(), random_path(seconds, rng)
    return clear_cells(sites, depths, path, seconds, seed), path


def jolted_tissue(seed: int, seconds: int = 3600, is_still: bool = False) -> tuple[Pair, Path]:
    """Draw 200 cells of all sizes and rates beside 32 Neuropixels sites, with 40 µm of drift and ten jolts."""
    rng, times = np.random.default_rng(seed), np.linspace(0, 1, 100 * seconds)
    sites = sites_of(32, 2, 20) + np.outer(np.arange(32) // 2 % 2, [16, 0])
    jolts = rng.choice([-1, 1], 10) * rng.uniform(8, 20, 10) @ (times > rng.uniform(0, 1, (10, 1)))
    path, cells = _along(seconds, (40 * times + signal.detrend(jolts)) * (not is_still)), []
    for soma in rng.uniform([-60, -60, 14], [108, 360, 90], (200, 3)):
        cell = _cell(soma, min(rng.lognormal(0.5, 1), 30), seconds, path, rng)
        cells.append(cell._replace(sizes=cell.sizes * rng.lognormal(np.log(5000), 0.3)))
    return _recorded(cells, sites, seconds, seed), path
