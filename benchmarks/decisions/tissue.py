"""A random rig: any electrodes for any time, in tissue of any density, with simulated or real cells."""

from pathlib import Path

import numpy as np
from scipy import signal

from benchmarks.decisions.cells import Neuron, add_spikes, any_body, random_train, real_train, regular_train
from benchmarks.scenes import sites_of
from benchmarks.troubles import RATE, Rig
from si_mci4sc.base.arrays import Floats
from si_mci4sc.simulation import TETRODE, Cell

_MOST_WORK = 2800  # channels times seconds
LAYOUTS = {"wire": 0.08, "stereotrode": 0.04, "tetrode": 0.48, "laminar": 0.12, "probe": 0.24, "array": 0.04}


def _sites(layout: str, rng: np.random.Generator) -> Floats:
    if layout in ("wire", "stereotrode", "tetrode"):
        return np.asarray(TETRODE[: {"wire": 1, "stereotrode": 2, "tetrode": 4}[layout]] * rng.uniform(0.55, 1.2))
    if layout == "laminar":
        return sites_of(int(rng.choice([8, 16])), 1, rng.uniform(20, 100))
    if layout == "array":
        return np.indices((5, 5)).reshape(2, -1).T * rng.uniform(15, 45)
    sites = sites_of(int(rng.choice([16, 24, 32])), 2, rng.choice([15, 20, 25]))
    return np.asarray(sites + np.outer(np.arange(len(sites)) // 2 % 2, [rng.choice([0, 16]), 0]))


class Tissue(Rig):
    """Its `cells` stand well out of the noise. Where it is dense, many more are `unscored`, of any size."""

    def __init__(
        self, layout: str, real: Path | None, is_dense: bool, rng: np.random.Generator, seconds: int = 0
    ) -> None:
        self.rng, self.layout, self.positions, self._real = rng, layout, _sites(layout, rng), real
        longest = min(360 if is_dense else 120, _MOST_WORK * (1 if is_dense else 0.6) / len(self.positions))
        self.seconds = seconds or round(np.exp(rng.uniform(np.log(60 if is_dense else 8), np.log(longest))))
        self._is_simple = not (real or is_dense) and rng.random() < 0.35  # with point sources
        self._variation = rng.uniform([0.02, 0, 0], [0.1, 0.12, 0.35]) * (rng.random(3) < [1, 0.6, 0.5])
        self._kinds = rng.integers(
            2**31, size=rng.choice([2, 5, 1000]) if len(self.positions) > 2 else 1000
        )  # of cells, each with a course of its own
        self._state = np.repeat(rng.normal(size=5 * self.seconds), 4) * rng.choice([0, 0.5, 1])
        self.make_room()
        few, per_site = rng.integers(3, 5 + min(len(self.positions), 6)), rng.uniform(0.2, 0.6)
        peaks = -rng.uniform(60, 220, max(int(few), round(per_site * len(self.positions)))) * self.about(1.1)
        peaks[-1] *= rng.choice([1, 1, 1, 1, -0.8, 5])
        self.cells = [self.neuron(self.place(15, 30), peak, rng.uniform(0.08, 0.2)) for peak in peaks]
        usual_hz = self.about(7, 2.5 if rng.random() < 0.9 else 5)
        self.trains = [self.train(min(usual_hz * self.about(1, 2), 60)) for _ in peaks]
        count = is_dense * round((30 + 3 * len(self.positions)) * self.about(1.3, 2.5))
        for peak in -12 * self.about(1, 1.3) * rng.random(count) ** -rng.uniform(0.55, 0.95):
            cell = self.neuron(self.place(15, 15 + min(700 / -peak, 45)), max(peak, -500), rng.uniform(0.07, 0.24))
            self.unscored.append((cell, self.train(min(rng.lognormal(0.4, 1.3), 50))))

    def about(self, value: float, factor: float = 1.5) -> float:
        """Draw a value within a factor of a usual one."""
        return float(value * factor ** self.rng.uniform(-1, 1))

    def place(self, nearest: float, farthest: float) -> tuple[float, float, float]:
        """Draw a position beside any site, within some distances of the sites' plane."""
        x, y = self.positions[self.rng.integers(len(self.positions))] + self.rng.uniform(-1, 1, 2) * 0.7 * farthest
        return x, y, self.rng.uniform(nearest, farthest)

    def neuron(self, position: tuple[float, float, float], peak: float, width_ms: float) -> Cell:
        """Make a cell of this tissue's kind."""
        amplitude_sd, shape_sd, fatigue = self._variation * self.rng.uniform([0.7, 0.5, 0], 1.3)
        kind = int(self.rng.choice(self._kinds))
        usual_ms, rebound = np.random.default_rng(kind).uniform([0.08, 0.1], [0.22, 0.5])
        if len(self._kinds) < 10 and not self._is_simple:
            width_ms = usual_ms * self.about(1, 1.06)
        return Neuron(
            position,
            peak,
            0.13 * (width_ms / 0.13) ** 0.2 if self._real else width_ms,
            rebound,
            body=None if self._is_simple else any_body(self._real, kind, self.rng),
            amplitude_sd=amplitude_sd,
            shape_sd=shape_sd,
            fatigue=fatigue,
            widening=self.rng.uniform(0.2, 1),
            recovery_s=self.about(0.018, 2.2),
        )

    def train(self, rate: float) -> Floats:
        """Draw spike times. A real train has its own rate, unless it is thinned to that of a slow cell."""
        if self._real and self.rng.random() < 0.7:
            times = real_train(self._real, self.seconds, self.rng)
            times = times[self.rng.random(len(times)) < (0.1 if rate < 0.5 else 1)]
        elif self.rng.random() < 0.07:
            times = regular_train(rate, self.seconds, self.rng)
        else:
            burstiness = self.rng.uniform(0, 0.5) * (self.rng.random() < 0.35 and not self._is_simple)
            times = random_train(rate, self.seconds, burstiness, self._state, self.rng)
        return np.asarray(times[(times > 0.005) & (times < self.seconds - 0.01)])

    def render(self) -> tuple[Floats, Floats]:
        """Return the (samples, channels) µV of the cells alone, and those of the whole recording."""
        cells, rng = np.zeros_like(self.extra), self.rng
        for cell, times in [*zip(self.cells, self.trains, strict=True), *self.unscored, *self.spikelets, *self.parts]:
            if len(times):
                shifts = self.drift(times, cell) if self.drift else 0
                add_spikes(cells, self.positions, cell, np.sort(times), shifts + 0 * times, rng)
        noise = rng.standard_normal(cells.shape, np.float32)
        noise[1:] += np.float32(rng.choice([0, 0.5, 0.9])) * noise[:-1]  # the amplifier's low-pass
        noise *= np.float32(self.about(8, 1.4) / noise[:9999].std())
        shared = signal.lfilter([1], [1, -rng.uniform(0.3, 0.97)], rng.standard_normal(len(cells)))
        noise += (rng.uniform(0, 10) * shared / shared.std()).astype(np.float32)[:, None]
        noise += cells
        noise += np.float32(self.about(1, 2)) * self.extra
        return cells, np.asarray(self.garble(noise), np.float32)


def slower(traces: Floats, rate: float) -> Floats:
    """Resample some traces as a slower rig would have taken them."""
    return np.asarray(signal.resample_poly(traces, round(rate / 5000), round(RATE / 5000)), np.float32)
