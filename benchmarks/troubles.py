"""Clear cells in an awake animal, with one thing wrong. The tests use these too."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import signal
from spikeinterface.core import BaseRecording, BaseSorting, NumpyRecording

from si_mci4sc.base.arrays import Floats
from si_mci4sc.simulation import TETRODE, WIRE, Cell, poisson_train, simulate, tetrode_cells, wire_cells

RATE = 30_000.0
LAYOUTS = "wire", "tetrode", "probe32"
_PROBE = np.array([[25.0 * (site % 2), 20.0 * (site // 2)] for site in range(32)])
_REFRACTORY = 0.003  # seconds


class Rig:
    """Cells with their spike times in seconds, and the µV that are added to their recording."""

    def __init__(self, layout: str, seconds: float, seed: int) -> None:
        self.seed, self.seconds, self.rng = seed, seconds, np.random.default_rng([seed, 1])
        self.positions = {"wire": WIRE, "tetrode": TETRODE, "probe32": _PROBE}[layout]
        self.cells = wire_cells(8) if layout == "wire" else tetrode_cells(8)
        if layout == "probe32":
            places = zip(
                self.rng.uniform(-5, 30, 12), np.linspace(10, 290, 12), self.rng.uniform(15, 30, 12), strict=True
            )
            self.cells = [Cell(at, -self.rng.uniform(90, 200), self.rng.uniform(0.09, 0.18), rate=8) for at in places]
        self.trains = [poisson_train(cell.rate, seconds, self.rng) for cell in self.cells]
        self.make_room()

    def make_room(self) -> None:
        """Start with nothing wrong, once the positions are known."""
        self.unscored: list[tuple[Cell, Floats]] = []
        self.spikelets: list[tuple[Cell, Floats]] = []
        self.parts: list[tuple[Cell, Floats]] = []  # of the cells' spikes
        self.time = np.arange(round(self.seconds * RATE))[:, None] / RATE
        self.extra = np.zeros((len(self.time), len(self.positions)), np.float32)
        self.drift: Callable[[Any, Cell], Any] | None = None  # the µm of a cell at a time, or at several
        self.garble: Callable[[Floats], Floats] = lambda traces: traces  # on the way from the electrodes to the file
        self.pickup = self.rng.uniform(0.6, 1, len(self.positions))  # of what comes from afar

    def about(self, value: float, factor: float = 1.5) -> float:
        """Return a usual value. A random scene draws one within a factor of it."""
        return value

    def neuron(self, position: tuple[float, float, float], peak: float, width_ms: float) -> Cell:
        """Make a further cell, of the same kind as the others."""
        return Cell(position, peak, width_ms)

    def during(self, share: float, seconds: float) -> Floats:
        """(samples, 1): 1 in periods of some length that take up about a share of the time, and else 0."""
        count = int(self.seconds / seconds) + 1
        is_on = self.rng.permutation(np.arange(count) < share * count)
        return np.asarray(is_on[(self.time / seconds).astype(int)], float)

    def rumble(self, low: float, high: float, channels: int = 1) -> Floats:
        """(samples, channels) of noise of SD 1, in a band."""
        white = self.rng.standard_normal((len(self.time), channels), np.float32)
        noise = signal.sosfilt(signal.butter(2, (low, high), "band", fs=RATE, output="sos"), white, axis=0)
        return np.asarray(noise / noise.std())

    def add(self, at: float, wave: Floats, gains: Floats | None = None) -> None:
        """One event."""
        room = self.extra[round(at * RATE) :][: len(wave)]
        room += np.outer(wave[: len(room)], self.pickup if gains is None else gains)

    def follow(self, cell: int, times: Floats, jitter: float) -> None:
        """Let a cell fire near some times, and keep a third of its own spikes."""
        train = np.sort(
            np.append(self.trains[cell][:: round(self.about(3, 2.5))], self.rng.normal(times, self.about(jitter, 1.8)))
        )
        self.trains[cell] = train[(np.diff(train, prepend=0) > _REFRACTORY) & (train < self.seconds - 0.005)]

    def record(self) -> tuple[BaseRecording, BaseSorting]:
        """With the true spikes."""
        cells, trains = zip(
            *zip(self.cells, self.trains, strict=True), *self.unscored, *self.spikelets, *self.parts, strict=True
        )
        clean, truth = simulate(
            cells, self.positions, seconds=self.seconds, trains=trains, drift=self.drift, seed=self.seed
        )
        recording = NumpyRecording(self.garble(clean.get_traces() + self.extra).astype(np.float32), RATE)
        recording.set_dummy_probe_from_locations(self.positions)
        recording.set_channel_gains(1.0)
        recording.set_channel_offsets(0.0)
        return recording, truth.select_units(truth.unit_ids[: len(self.cells)])


def calm(rig: Rig) -> None:
    """Nothing."""


def chewing(rig: Rig) -> None:
    """Muscle on the reference for a third of the time, ten times the noise at each stroke of the jaw."""
    rig.extra += 80 * rig.during(0.33, 2) * np.sin(5 * np.pi * rig.time) ** 2 * rig.rumble(150, 3000) * rig.pickup


def twitches(rig: Rig) -> None:
    """The same for 30 ms at a time, and twice as loud."""
    rig.extra += 160 * rig.during(0.1, 0.03) * rig.rumble(100, 2500) * rig.pickup


def hiss(rig: Rig) -> None:
    """Each channel's own noise rises threefold for seconds."""
    rig.extra += 20 * rig.during(0.3, 1.5) * rig.rumble(300, 6000, len(rig.positions))


def ageing(rig: Rig) -> None:
    """It more than doubles from the start to the end."""
    rig.extra += 18 * rig.time / rig.seconds * rig.rng.standard_normal(rig.extra.shape, np.float32)


def contact(rig: Rig) -> None:
    """One wire crackles for a quarter of the time, with pops of up to 2 mV."""
    pops = np.convolve(np.clip(rig.rng.standard_cauchy(len(rig.time)), -100, 100), np.hanning(9), "same")
    rig.extra[:, len(rig.positions) // 2] += 20 * pops * rig.during(0.25, 0.4)[:, 0]


def whistle(rig: Rig) -> None:
    """A tone that glides from 700 to 1500 Hz, swells and fades, and reaches each channel at its own phase."""
    turns = 700 * rig.time + 400 * rig.time**2 / rig.seconds + rig.rng.uniform(0, 0.3, len(rig.positions))
    rig.extra += 50 * np.sin(rig.time / 2) ** 2 * np.sin(2 * np.pi * turns) * rig.pickup


def ripples(rig: Rig) -> None:
    """Oscillations of 150 to 300 Hz and 300 µV, for 60 ms twice a second."""
    for at in rig.rng.uniform(0, rig.seconds, round(2 * rig.seconds)):
        rig.add(at, 300 * np.hanning(1800) * np.sin(2 * np.pi * rig.rng.uniform(150, 300) * np.arange(1800) / RATE))


def buzz(rig: Rig) -> None:
    """A dimmer's sharp pulse at every half wave of the mains, while a lamp is on."""
    rig.extra += (
        120 * rig.during(0.3, 3) * np.exp(-(((rig.time % 0.01 - 0.005) / rig.about(1.5e-4, 2)) ** 2)) * rig.pickup
    )


def licks(rig: Rig) -> None:
    """Ragged humps of 4 to 8 ms and about a millivolt, eight a second for a quarter of the time."""
    is_licking, rough = rig.during(0.25, 2)[:, 0], rig.rumble(100, 1500)[:, 0]
    for at in np.arange(0.05, rig.seconds - 0.05, 0.125):
        start, length = round((at + rig.rng.uniform(0, 0.02)) * RATE), rig.rng.integers(120, 240)
        hump = np.hanning(length) * (2 + rough[start : start + length]) * -rig.rng.uniform(300, 800)
        rig.add(start / RATE, is_licking[start] * hump, rig.pickup * rig.rng.normal(1, 0.08, len(rig.pickup)))


def pulse_times(seconds: float) -> Floats:
    """When the light of `light` comes on: in trains of 20 Hz."""
    return np.ravel(np.arange(0.5, seconds - 1, 3)[:, None] + np.arange(16) / 20)


def light(rig: Rig) -> None:
    """Pulses of 10 ms, with a photoelectric edge at either end. The first cell answers most after 3 ms."""
    after = np.arange(900) / RATE
    edge, pulses = (
        500 * (np.exp(-after / rig.about(0.002, 3)) - np.exp(-after / rig.about(1e-4, 3))),
        pulse_times(rig.seconds),
    )
    for at in pulses:
        rig.add(at, -edge)
        rig.add(at + 0.01, 0.8 * edge)
    rig.follow(0, pulses[rig.rng.random(len(pulses)) < 0.85] + rig.about(0.003), 3e-4)


def synchrony(rig: Rig) -> None:
    """Two neighbours share half their spikes, within 0.1 ms."""
    rig.follow(2, rig.trains[1][::2], 1e-4)


def driven(rig: Rig) -> None:
    """One cell drives a neighbour, which answers most of its spikes after 1.3 ms."""
    answered = rig.trains[0][rig.rng.random(len(rig.trains[0])) < rig.about(0.55)]
    rig.follow(1, answered + rig.about(0.0013, 2.5), 1.2e-4)


def two_parts(rig: Rig) -> None:
    """The axon's start fires about half a ms before the soma, with a smaller and briefer spike."""
    cell, leads = rig.cells[0], rig.about(1) * rig.rng.uniform(3e-4, 7e-4, len(rig.trains[0]))
    at = np.add(cell.position, rig.rng.normal(0, [12, 12, 2]))
    first = replace(cell, position=tuple(at), peak=rig.about(0.45) * cell.peak, width_ms=0.7 * cell.width_ms)
    rig.parts.append((first, rig.trains[0] - leads))


def far_apart(rig: Rig) -> None:
    """The same on electrodes 250 µm apart, each with a cell of its own."""
    sites = np.arange(len(rig.positions))
    rig.positions = 250.0 * np.column_stack([sites % 4, sites // 4])
    rig.cells = [replace(cell, position=(x, y, 20)) for cell, (x, y) in zip(rig.cells, rig.positions, strict=False)]
    rig.trains = rig.trains[: len(rig.cells)]
    rig.follow(len(rig.cells) // 2, rig.trains[0][::2], 1e-4)


def population(rig: Rig) -> None:
    """All fire at 40 Hz for 0.3 s in every 3, and at no other time, with 25 small cells."""

    def in_bursts() -> Floats:
        train = poisson_train(40, rig.seconds, rig.rng)
        return np.asarray(train[np.abs(train % 3 - 1) < 0.15])

    rig.trains = [in_bursts() for _ in rig.cells]
    for site in rig.rng.integers(len(rig.positions), size=25):
        x, y = rig.positions[site] + rig.rng.normal(0, 15, 2)
        rig.unscored.append((Cell((x, y, 50), -rig.rng.uniform(8, 28), rig.rng.uniform(0.1, 0.2)), in_bursts()))


def purkinje(rig: Rig) -> None:
    """Simple spikes at 60 Hz, and as the last cell complex ones: the same peak, then two to four spikelets."""
    x, y = rig.positions[len(rig.positions) // 2]
    cell = rig.neuron((x + 8, y + 8, 18), -rig.about(240), 0.15)
    climbing, interval, size = (
        poisson_train(rig.about(2), rig.seconds - 0.02, rig.rng, 0.05),
        rig.about(0.0017, 1.25),
        rig.about(1, 1.4),
    )
    simple = poisson_train(rig.about(60), rig.seconds, rig.rng)
    is_paused = np.searchsorted(climbing, simple + _REFRACTORY) > np.searchsorted(climbing, simple - 0.02)
    rig.cells, rig.trains = (
        [*rig.cells, cell, replace(cell, peak=rig.about(13 / 12, 1.15) * cell.peak)],
        [*rig.trains, simple[~is_paused], climbing],
    )
    for share, chance in ((0.5, 1), (0.4, 1), (0.3, 0.7), (0.25, 0.5)):
        climbing = climbing[rig.rng.random(len(climbing)) < chance]
        climbing = climbing + rig.rng.normal(interval, rig.about(0.0002), len(climbing))
        rig.spikelets.append((replace(cell, peak=size * share * cell.peak, width_ms=rig.about(0.18, 1.25)), climbing))


def brainstem(rig: Rig) -> None:
    """Three cells fire steadily, at 130, 220 and 350 Hz."""
    for cell, rate in enumerate(rig.about(usual, 1.3) for usual in (130, 220, 350)):
        train = np.cumsum(0.0013 + rig.rng.gamma(5, (1 / rate - 0.0013) / 5, round(1.2 * rate * rig.seconds)))
        rig.trains[cell] = train[train < rig.seconds - 0.005]


def locking(rig: Rig) -> None:
    """For a fifth of the time a field follows a sound of 350 Hz, and two cells fire on a quarter of its cycles."""
    is_on = rig.during(0.2, 0.1)
    rig.extra += 30 * is_on * np.sin(2 * np.pi * 350 * rig.time) * rig.pickup
    cycles = np.arange(0.01, rig.seconds - 0.01, 1 / 350)
    for cell in range(2):
        fires = (is_on[(cycles * RATE).astype(int), 0] > 0) & (rig.rng.random(len(cycles)) < 0.25)
        rig.follow(cell, cycles[fires] + 3e-4 * cell, 1.5e-4)


def shocks(rig: Rig) -> None:
    """Four a second. The amplifier rings for some milliseconds, and the first cell answers most after 4.5."""
    after, pulses = np.arange(900) / RATE, np.arange(0.3, rig.seconds - 0.1, 0.25)
    wave = 4000 * np.sign(after - 2e-4) * (after < 4e-4) + 600 * np.exp(-after / rig.about(0.001)) * np.sin(
        2 * np.pi * rig.about(1000) * after
    )
    for at in pulses:
        rig.add(at, rig.rng.choice([0.5, 1]) * (wave + 300 * np.exp(-after / 0.005)))
    rig.follow(0, pulses[rig.rng.random(len(pulses)) < 0.7] + 0.0045, 3e-4)


def packets(rig: Rig) -> None:
    """A radio link loses one in fifty of its packets of 0.5 ms, and draws lines across them."""
    rig.extra += 200 * rig.rumble(3, 15)
    samples = np.arange(len(rig.time))
    kept = samples[(rig.rng.random(len(samples) // 15 + 1) > 0.02)[samples // 15]]
    rig.garble = lambda traces: np.column_stack([np.interp(samples, kept, trace[kept]) for trace in traces.T])


def slip(rig: Rig) -> None:
    """The electrodes move by 10 µm at once."""
    step, at = rig.about(10, 2), rig.about(0.55, 1.4) * rig.seconds
    rig.drift = lambda time, _: step * ((time > at) - 0.5)


def pulse(rig: Rig) -> None:
    """The tissue moves by 8 µm either way with each heartbeat."""
    size, hz = rig.about(8, 2), rig.about(6, 3)
    rig.drift = lambda time, _: size * np.sin(2 * np.pi * hz * time)


_CHANGES = calm, chewing, twitches, hiss, ageing, contact, whistle, ripples, buzz, licks, light
_FIRING = synchrony, driven, two_parts, far_apart, population, purkinje, brainstem, locking
TROUBLES: dict[str, Callable[[Rig], None]] = {
    change.__name__.replace("_", "-"): change for change in (*_CHANGES, shocks, packets, slip, pulse, *_FIRING)
}


def troubled(
    name: str, layout: str = "tetrode", seconds: float = 60, seed: int = 0
) -> tuple[BaseRecording, BaseSorting]:
    """A recording with one of TROUBLES on one of LAYOUTS, and its truth."""
    TROUBLES[name](rig := Rig(layout, seconds, seed))
    return rig.record()
