"""A Neuropixels recording of any size, in which real cells fire their real trains in noise of a real covariance.

`SI_MCI4SC_CELLS` names a folder with two files. `cells.npz` has `waveforms` (cells, samples, sites) in µV at 30 kHz,
their `sites` (cells, sites, 2) in µm, and the `intervals` in samples of all trains end to end, with their `counts`.
`noise.npz` has the noise's `spatial` covariance along a shank, and its `temporal` autocovariance from lag 0.

Where a cell lies, how its spikes vary, and the faint background are made up. Nothing drifts.
"""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import fft, signal
from scipy.spatial.distance import cdist
from spikeinterface.core import NumpySorting

from benchmarks.cases import Pair
from benchmarks.lazy import by_seconds
from si_mci4sc.base.arrays import Floats, Ints, robust_sd

VARIABLE = "SI_MCI4SC_CELLS"
RATE, _SHANK, _SHANKS_APART_UM = 30_000, 384, 250.0
_UV_PER_STEP, _NOISE_UV = 2.34375, 9.0
_NEAR_CELLS, _FAR_CELLS, _FAR_SIZES = 1.25, 3.0, (0.1, 0.6)  # for each site; and what is left of a far one
_NEAR_BLUR_UM, _FAR_BLUR_UM, _FADES_UM, _REACH_UM = 4.0, 30.0, 22.0, 140.0
_THINNED, _THINNED_TO = 0.2, 0.1  # so many cells keep so many of their spikes, since sorted cells are seldom slow
_PHASES, _SIZE_SD, _PADDING = 8, 0.06, 10  # offsets between samples; of a spike's size; samples either side
_LEAST_SNR, _SCORED_SNR, _SCORED_SPIKES = 1.5, 4.0, 20
_BAND = signal.butter(3, [300, 6000], "band", fs=RATE, output="sos")


class _Cell(NamedTuple):
    channels: slice
    shapes: Floats  # (phase, samples, channels)
    starts: Ints  # of its spikes, in order
    phases: Ints
    sizes: Floats


def library_folder() -> Path | None:
    """Return the folder of real cells, if it has been named."""
    return Path(folder) if (folder := os.environ.get(VARIABLE)) else None


def _sites(count: int) -> Floats:
    shank, site = np.divmod(np.arange(count), _SHANK)
    return np.column_stack([np.take([43, 11, 59, 27], site % 4) + _SHANKS_APART_UM * shank, 20.0 * (site // 2)])


def _placed(waveform: Floats, own: Floats, home: Floats, sites: Floats, blur_um: float) -> tuple[slice, Floats]:
    """Move a waveform along the probe until its largest site is in the row of `home`, and sample it at the sites."""
    largest = own[np.abs(waveform).max(0).argmax()]
    own = own + np.array([home[0] // _SHANKS_APART_UM * _SHANKS_APART_UM, home[1] - largest[1]])
    reached = np.flatnonzero(np.linalg.norm(sites - home, axis=1) <= _REACH_UM)
    channels = slice(reached[0], reached[-1] + 1)
    mirrored = own * [-1, 1] + [own[:, 0].min() + own[:, 0].max(), 0]  # rows are staggered, so one of the two fits
    distances = min((cdist(one, sites[channels]) for one in (own, mirrored)), key=lambda apart: apart.min(1).sum())
    nearest = distances.min(0)
    weights = np.exp(-(((distances - nearest) / blur_um) ** 2))
    waveform = np.pad(waveform - waveform[0], ((_PADDING, _PADDING), (0, 0)), "linear_ramp")
    return channels, waveform @ (weights / weights.sum(0) * np.exp(-nearest / _FADES_UM))


def _train(intervals: Ints, samples: int, rng: np.random.Generator) -> Ints:
    """Go round a real train, from any of its spikes."""
    intervals = np.roll(intervals[1:], rng.integers(len(intervals)))
    train = np.cumsum(np.tile(intervals, 1 + samples // intervals.sum())) - rng.integers(intervals[0])
    is_kept = rng.random(len(train)) < (_THINNED_TO if rng.random() < _THINNED else 1)
    return np.asarray(train[is_kept & (train < samples - RATE // 100)])


def _cells(folder: Path, sites: Floats, samples: int, rng: np.random.Generator) -> list[_Cell]:
    with np.load(folder / "cells.npz") as file:
        waveforms, places = file["waveforms"].astype(float), file["sites"].astype(float)
        trains = np.split(file["intervals"].astype(np.int64), np.cumsum(file["counts"])[:-1])
    cells = []
    for density, blur_um, sizes in ((_NEAR_CELLS, _NEAR_BLUR_UM, (1, 1)), (_FAR_CELLS, _FAR_BLUR_UM, _FAR_SIZES)):
        order = rng.permutation(len(trains))  # along the probe, so that a cell's copies lie far apart
        for place, home in enumerate(np.sort(rng.choice(len(sites), round(density * len(sites))))):
            real = order[place % len(order)]
            channels, shape = _placed(waveforms[real], places[real], sites[home], sites, blur_um)
            fine = signal.resample_poly(shape * np.exp(rng.uniform(*np.log(sizes))), _PHASES, 1)
            shapes, starts = fine.reshape(len(shape), _PHASES, -1).swapaxes(0, 1), _train(trains[real], samples, rng)
            varied = rng.integers(_PHASES, size=len(starts)), rng.normal(1, _SIZE_SD, len(starts)).astype(np.float32)
            cells.append(_Cell(channels, np.ascontiguousarray(shapes, np.float32), starts, *varied))
    return cells


class _Traces:
    """Makes the traces a second at a time, each second's noise from a seed of its own."""

    def __init__(self, folder: Path, cells: list[_Cell], channels: int, seed: int) -> None:
        self._cells, self._channels, self._seed = cells, channels, seed
        with np.load(folder / "noise.npz") as file:
            spatial, lags = file["spatial"][:channels, :channels].astype(float), file["temporal"].astype(float)
        lags = lags / lags[0] * np.linspace(1, 0, len(lags))  # a taper keeps the spectrum positive
        self._gains = np.sqrt(np.abs(2 * fft.rfft(lags, RATE).real - 1)).astype(np.float32)[:, None]
        self._mixing = (_NOISE_UV * np.linalg.cholesky(spatial / np.diag(spatial).mean()).T).astype(np.float32)

    def __call__(self, second: int) -> Ints:
        white = np.random.default_rng([self._seed, second]).standard_normal((RATE, self._channels), np.float32)
        noise = fft.irfft(fft.rfft(white, axis=0) * self._gains, axis=0)
        shanks = np.split(noise, np.arange(len(self._mixing), self._channels, len(self._mixing)), axis=1)
        length = self._cells[0].shapes.shape[1]
        traces = np.hstack([shank @ self._mixing[: shank.shape[1], : shank.shape[1]] for shank in shanks])
        traces, origin = np.pad(traces, ((length, length), (0, 0))), second * RATE - length
        for channels, shapes, starts, phases, sizes in self._cells:
            for n in range(*np.searchsorted(starts, [origin, origin + RATE + length])):
                traces[starts[n] - origin :][:length, channels] += sizes[n] * shapes[phases[n]]
        return np.asarray(np.rint(traces[length:-length] / _UV_PER_STEP), np.int16)


def replayed(folder: Path, channels: int, seconds: int, seed: int) -> Pair:
    """Make a lazy recording, and the trains of all cells that a sorter might find.

    The truth has each cell's `snr` and largest `channel`, and says which are `scored`.
    """
    sites = _sites(channels)
    cells = _cells(folder, sites, seconds * RATE, np.random.default_rng(seed))
    recording = by_seconds(_Traces(folder, cells, channels, seed), seconds, RATE, sites, _UV_PER_STEP)

    noise = _UV_PER_STEP * robust_sd(signal.sosfiltfilt(_BAND, recording.get_traces(0, 0, RATE), axis=0).ravel())
    passed = [np.abs(signal.sosfiltfilt(_BAND, cell.shapes[0], axis=0, padtype="constant")) for cell in cells]
    snrs, counts = np.array([one.max() for one in passed]) / noise, np.array([len(cell.starts) for cell in cells])
    listed = np.flatnonzero((snrs >= _LEAST_SNR) & (counts > 0))
    truth = NumpySorting.from_unit_dict({int(u): cells[u].starts + passed[u].max(1).argmax() for u in listed}, RATE)
    truth.set_property("snr", snrs[listed])
    truth.set_property("channel", [cells[u].channels.start + passed[u].max(0).argmax() for u in listed])
    truth.set_property("scored", ((snrs >= _SCORED_SNR) & (counts >= _SCORED_SPIKES))[listed])
    return recording, truth
