"""The cases on which sorters still differ: a real cell with known spikes, and cells among many others."""

import os
from pathlib import Path

import numpy as np
from probeinterface import Probe
from scipy import fft, linalg, signal
from scipy.io import loadmat
from spikeinterface.core import BaseRecording, BaseSorting, NumpyRecording, NumpySorting

from si_mci4sc.base.arrays import Floats
from si_mci4sc.simulation import TETRODE, Cell, simulate

HC1_VARIABLE = "SI_MCI4SC_HC1"
_HC1_RATE, _HC1_QUIET, _HC1_FADE = 10_000.0, 10, 5  # samples that come before any spike, and over which a cut-out ends
_CELLS, _NEAREST_UM, _FARTHEST_UM = 300, 25.0, 130.0
_PEAK_AT_NEAREST = 250.0  # µV
_SCORED_UV, _SCORED_SPIKES = 40.0, 20  # about four noise SDs


def hc1(path: str | Path, seed: int) -> tuple[BaseRecording, BaseSorting]:
    """Recording d533101 of Henze et al. (2000), whose truth is a pipette inside one cell.

    The file holds only cut-outs. They are put at their times into Gaussian noise that continues their first samples.
    """
    data = loadmat(path)
    cuts, times = (
        data["ec_spikes"].T.astype(float),
        data["ec_st"].ravel().astype(np.int64),
    )  # (events, samples, channels)
    quiet = cuts[:, :_HC1_QUIET] - cuts[:, :_HC1_QUIET].mean(0)
    sizes = np.abs(quiet).max((1, 2))
    quiet = quiet[sizes < np.quantile(sizes, 0.9)]
    lagged = np.array([(quiet[:, lag:] * quiet[:, : _HC1_QUIET - lag]).mean() for lag in range(3)])
    poles = linalg.solve_toeplitz(lagged[:-1], lagged[1:])  # Yule and Walker's
    white = np.random.default_rng(seed).standard_normal((fft.next_fast_len(times[-1] + cuts.shape[1]), cuts.shape[2]))
    noise = signal.lfilter([1], [1, *-poles], white, axis=0)
    traces = noise / noise.std(0) @ linalg.cholesky(np.cov(quiet.reshape(-1, cuts.shape[2]).T))
    ends = np.minimum(np.arange(cuts.shape[1]), np.arange(cuts.shape[1])[::-1])[:, None]
    angles = np.pi / 2 * np.minimum((ends + 1) / _HC1_FADE, 1)  # the power stays level as one gives way to the other
    for cut, first in zip(cuts, times - np.abs(cuts.mean(0)).max(1).argmax(), strict=True):
        traces[first : first + len(cut)] = np.sin(angles) * cut + np.cos(angles) * traces[first : first + len(cut)]
    recording = NumpyRecording(traces.astype(np.float32), _HC1_RATE)
    recording.set_dummy_probe_from_locations(TETRODE)
    return recording, NumpySorting.from_unit_dict({0: times[data["label"].ravel() == 1]}, _HC1_RATE)


def hc1_path() -> Path | None:
    """The outside file, if its variable names one."""
    return Path(os.environ[HC1_VARIABLE]) if os.environ.get(HC1_VARIABLE) else None


def among_faint_cells(seed: int) -> tuple[BaseRecording, BaseSorting]:
    """Three minutes of a tetrode among point sources at all distances. The truth holds those that are large enough."""
    rng, cells = np.random.default_rng(seed), []
    for distance in rng.uniform(_NEAREST_UM**3, _FARTHEST_UM**3, _CELLS) ** (1 / 3):
        direction = rng.standard_normal(3)
        cells.append(_cell_at(distance * direction / np.linalg.norm(direction), distance, rng))
    return _with_the_large_scored(cells, TETRODE, 180, seed)


def along_a_probe(seed: int) -> tuple[BaseRecording, BaseSorting]:
    """Two minutes of 32 Neuropixels sites, with as many point sources on one side of them."""
    rng, positions = np.random.default_rng(seed), _neuropixels_sites(32)
    low, high = positions.min(0) - _FARTHEST_UM / 2, positions.max(0) + _FARTHEST_UM / 2
    places = rng.uniform([*low, _NEAREST_UM], [*high, _FARTHEST_UM], (_CELLS, 3))
    distances = np.hypot(np.linalg.norm(places[:, None, :2] - positions, axis=2).min(1), places[:, 2])
    cells = [_cell_at(place, distance, rng) for place, distance in zip(places, distances, strict=True)]
    return _with_the_large_scored(cells, positions, 120, seed)


def _cell_at(place: Floats, distance: float, rng: np.random.Generator) -> Cell:
    peak = -_PEAK_AT_NEAREST * rng.lognormal(0.5, 0.3) * (_NEAREST_UM / distance) ** 2
    width, rebound, rate = rng.uniform(0.09, 0.2), rng.uniform(0.15, 0.5), min(rng.lognormal(0.5, 1), 30)
    return Cell((place[0], place[1], place[2]), peak, width, rebound, rate)


def _with_the_large_scored(
    cells: list[Cell], positions: Floats, seconds: float, seed: int
) -> tuple[BaseRecording, BaseSorting]:
    recording, truth = simulate(cells, positions, seconds=seconds, noise=6, seed=seed)
    counts = truth.count_num_spikes_per_unit(outputs="array")
    is_scored = (-np.array([cell.peak for cell in cells]) >= _SCORED_UV) & (counts >= _SCORED_SPIKES)
    return recording, truth.select_units(truth.unit_ids[is_scored])


def _neuropixels_sites(count: int) -> Floats:
    sites = np.arange(count)
    return np.column_stack([32 * (sites % 2) + 16 * (1 - sites // 2 % 2), 20 * (sites // 2)]).astype(float)


def crowded(
    seed: int, channels: int = 128, cells: int = 250, seconds: float = 300.0
) -> tuple[BaseRecording, BaseSorting]:
    """SpikeInterface's benchmark of its own sorters: drifting cells of all sizes along a Neuropixels probe."""
    from spikeinterface.generation import generate_drifting_recording

    probe = Probe(ndim=2)  # the generator's own would be downloaded
    probe.set_contacts(_neuropixels_sites(channels), shapes="square", shape_params={"width": 12})
    probe.set_device_channel_indices(np.arange(channels))
    _, recording, truth = generate_drifting_recording(num_units=cells, duration=seconds, probe=probe, seed=seed)
    return recording, NumpySorting.from_sorting(truth)
