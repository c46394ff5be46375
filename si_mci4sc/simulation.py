"""Small simulated recordings with known spikes, for the demo, the tests and the benchmarks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from probeinterface import Probe
from scipy import fft
from spikeinterface.core import BaseRecording, BaseSorting, NumpyRecording, NumpySorting

from si_mci4sc.base.arrays import Floats, Ints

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


# Of three evoked potentials: the height, the time in ms and the width of each wave.
EVOKED = (
    ((-1.0, 18, 4), (0.45, 55, 16)),
    ((-1.0, 20, 8), (0.15, 90, 25)),
    ((-1.0, 16, 3.5), (-0.6, 34, 6), (0.35, 75, 18)),
)


def pink_noise(samples: int, channels: int, rng: np.random.Generator) -> Floats:
    """(samples, channels) of SD 1, whose power falls as 1/f."""
    spectra = fft.rfft(rng.standard_normal((channels, samples), np.float32))
    noise = fft.irfft(spectra / np.sqrt(np.maximum(np.arange(spectra.shape[1], dtype=np.float32), 1)), samples)
    return np.asarray((noise / noise.std(1, keepdims=True)).T)


def evoked_experiment(
    sweeps: int = 100, depths: int = 1, sampling_rate: float = 5000.0, noise: float = 0.15, seed: int = 0
) -> tuple[BaseRecording, Floats, Ints, Floats]:
    """A recording in µV, a stimulus every 0.6 s, and each response's shape and delay in ms.

    A tenth of the stimuli fail, and have shape -1. Amplitudes vary by 15 % and delays by 2 ms. `noise`
    is an SD, relative to a valley of 400 µV, which the depths see at 70 to 100 %.
    """
    rng, times = np.random.default_rng(seed), 0.3 + 0.6 * np.arange(sweeps)
    shapes, delays = np.where(rng.random(sweeps) < 0.1, -1, rng.integers(3, size=sweeps)), rng.normal(0, 2, sweeps)
    traces = noise * pink_noise(round((times[-1] + 0.5) * sampling_rate), depths, rng)
    profile, after = 1 - 0.3 * np.linspace(0, 1, depths) ** 2, np.arange(round(0.25 * sampling_rate))
    for time, shape, delay in zip(times[shapes >= 0], shapes[shapes >= 0], delays[shapes >= 0], strict=True):
        since = after * 1000 / sampling_rate - delay
        response = sum(height * np.exp(-(((since - at) / width) ** 2) / 2) for height, at, width in EVOKED[shape])
        traces[round(time * sampling_rate) + after] += rng.normal(1, 0.15) * np.outer(response, profile)
    recording = NumpyRecording(np.ascontiguousarray(400 * traces), sampling_rate)
    recording.set_channel_gains(1.0)
    recording.set_channel_offsets(0.0)
    return recording, times, shapes, delays
