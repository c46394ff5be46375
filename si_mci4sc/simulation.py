"""Small simulated recordings with known spikes, for the demo, the tests and the benchmarks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from probeinterface import Probe
from scipy import fft
from spikeinterface.core import BaseRecording, BaseSorting, NumpyRecording, NumpySorting

from si_mci4sc.core.arrays import Floats

WIRE = np.zeros((1, 2))
TETRODE = np.array([[0.0, -20], [20, 0], [0, 20], [-20, 0]])


@dataclass(frozen=True)
class Cell:
    """A point source, which gives one waveform on every channel as Camarda's model assumes.

    Attributes
    ----------
    position : (x, y, z) in µm, with the probe in the plane z = 0
    peak : µV on its nearest channel, negative for a trough
    width_ms : SD of the trough
    rebound : height of the slow wave after it, relative to the trough
    rate : Hz
    bursts : whether spikes shrink and widen soon after another
    """

    position: tuple[float, float, float]
    peak: float
    width_ms: float = 0.12
    rebound: float = 0.3
    rate: float = 10.0
    bursts: bool = False

    def waveform(self, milliseconds: Floats) -> Floats:
        """About 1 at time 0."""
        x = milliseconds / self.width_ms
        return np.asarray(np.exp(-(x**2) / 2) - self.rebound * np.exp(-(((x - 4.5) / 2.2) ** 2) / 2))

    def falloff(self, positions: Floats, shift: float = 0.0) -> Floats:
        """The size of its field at each contact, when it has moved by `shift` along y."""
        contacts = np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))
        distances = np.linalg.norm(contacts - self.position - [0, shift, 0], axis=1)
        return np.asarray(np.exp(-distances / 25))


def tetrode_cells(rate: float = 10.0) -> list[Cell]:
    """Six cells around TETRODE."""
    return [
        Cell((5, -32, 15), -160, 0.11, 0.25, rate),
        Cell((30, 8, 15), -110, 0.16, 0.35, rate),
        Cell((-6, 30, 12), -90, 0.09, 0.45, rate),
        Cell((-32, -8, 18), -130, 0.14, 0.2, rate),
        Cell((22, 24, 20), -70, 0.12, 0.3, rate),
        Cell((-20, -24, 10), 80, 0.13, 0.35, rate),
    ]


def wire_cells(rate: float = 10.0) -> list[Cell]:
    """Three cells at WIRE, which only their shapes and sizes tell apart."""
    at = (0, 0, 20)
    return [Cell(at, -150, 0.09, 0.5, rate), Cell(at, -110, 0.2, 0.2, rate), Cell(at, -80, 0.12, 0.3, rate)]


def poisson_train(rate: float, seconds: float, rng: np.random.Generator, refractory: float = 0.003) -> Floats:
    """Spike times in seconds, with a refractory period."""
    times = np.cumsum(refractory + rng.exponential(1 / rate - refractory, int(2 * rate * seconds) + 20))
    return times[times < seconds - 0.005]


def simulate(
    cells: Sequence[Cell],
    positions: Floats = TETRODE,
    *,
    seconds: float = 20.0,
    sampling_rate: float = 30_000.0,
    noise: float = 8.0,
    trains: Sequence[Floats] | None = None,
    drift: Callable[[float, Cell], float] | None = None,
    seed: int = 0,
) -> tuple[BaseRecording, BaseSorting]:
    """A recording in µV and its true sorting.

    Noise has a white part of SD `noise`, and a slow part that the channels share. `trains` are
    spike times in seconds, Poisson by default. `drift` gives how far a cell has moved at a time.
    """
    rng, samples = np.random.default_rng(seed), round(seconds * sampling_rate)
    traces = rng.standard_normal((samples, len(positions)), np.float32)
    shared = fft.rfft(rng.standard_normal(samples)) / np.hypot(1, fft.rfftfreq(samples, 1 / sampling_rate) / 500)
    traces += 3 * fft.irfft(shared, samples).astype(np.float32)[:, None]
    traces *= noise
    if trains is None:
        trains = [poisson_train(cell.rate, seconds, rng) for cell in cells]
    reach = round(0.004 * sampling_rate)
    for cell, train in zip(cells, trains, strict=True):
        field = cell.falloff(positions)
        scale = cell.peak / field.max()
        for time, interval in zip(train, np.diff(train, prepend=-1), strict=True):
            centre = round(time * sampling_rate)
            span = np.arange(max(centre - reach, 0), min(centre + reach, samples))
            recovered = 1 - 0.5 * np.exp(-interval / 0.02) * cell.bursts
            shape = cell.waveform((span / sampling_rate - time) * 1000 * recovered) * recovered * rng.normal(1, 0.03)
            field = cell.falloff(positions, drift(time, cell)) if drift else field
            traces[span[0] : span[-1] + 1] += np.outer(shape, scale * field)

    recording = NumpyRecording(traces, sampling_rate)
    probe = Probe(ndim=positions.shape[1])
    planes = np.tile(np.eye(3)[:2], (len(positions), 1, 1)) if positions.shape[1] == 3 else None
    probe.set_contacts(positions, shapes="circle", shape_params={"radius": 5}, plane_axes=planes)
    probe.set_device_channel_indices(np.arange(len(positions)))
    recording = recording.set_probe(probe) or recording  # in place from SpikeInterface 0.106
    recording.set_channel_gains(1.0)
    recording.set_channel_offsets(0.0)
    truth = {unit: np.round(train * sampling_rate).astype(np.int64) for unit, train in enumerate(trains)}
    return recording, NumpySorting.from_unit_dict(truth, sampling_rate)
