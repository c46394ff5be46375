"""What can go wrong in a scene, beside the troubles of an awake animal. A new kind is a new function in MISHAPS."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import signal

from benchmarks.decisions.cells import Neuron, muscle_fibres, random_train, regular_train
from benchmarks.decisions.tissue import Tissue
from benchmarks.scenes import random_path
from benchmarks.troubles import RATE, TROUBLES
from si_mci4sc.base.arrays import Floats

_TWINS = 5  # cells that get one


def drift(rig: Tissue) -> None:
    """The tissue moves along any path, and the less the fewer sites there are."""
    paths = [random_path(round(rig.seconds), rig.rng) for _ in range(2)]
    scale = rig.about(0.7 if len(rig.positions) > 4 else 0.3)
    rig.drift = lambda times, _: scale * np.add(paths[0](times), paths[1](times))


def wandering(rig: Tissue) -> None:
    """Single cells move by themselves, in steps or steadily."""
    steps = {id(cell): (rig.rng.normal(0, 20), rig.rng.choice([2, 4, 100])) for cell in rig.cells[:3]}

    def shifts(times: Floats, cell: object) -> Floats:
        reach, count = steps.get(id(cell), (0, 1))
        return np.asarray(reach * (np.floor(times / rig.seconds * count) / count - 0.4))

    rig.drift = shifts


def bursts(rig: Tissue) -> None:
    """The clear cells burst, and their late spikes shrink and widen much. So may others, now and then."""
    rng, fatigue, widening = rig.rng, rig.about(0.25, 2.5), rig.about(1.8, 2.5)
    changes: dict[str, Any] = {
        "recovery_s": rig.about(0.035, 3),
        "abruptness": rng.choice([1, 5]),
        "unrest": rng.choice([0, 0.5, 1]) * (len(rig.positions) > 2),
        "early_widening": rng.uniform(0, 1.5),
    }
    changes, size = changes | {"widening": widening}, rig.about(0.5, 2)
    for index, cell in enumerate(rig.cells):
        changes["fatigue"] = rig.about(fatigue)
        rig.cells[index] = replace(cell, peak=size * cell.peak, **changes)
    share = rng.choice([0, 0, 0.3, 0.55])
    rig.trains = [
        random_train(rig.about(7, 2), rig.seconds, share * rng.uniform(0.5, 1.2), np.zeros(99), rng) for _ in rig.cells
    ]


def failures(rig: Tissue) -> None:
    """Now and then a spike of any cell falls short, in one of a few ways, and is then far smaller and wider."""
    rig.cells += [rig.neuron(rig.place(15, 30), -rig.about(110), rig.rng.uniform(0.08, 0.2)) for _ in range(2)]
    size, widening = rig.about(0.5, 1.6), rig.about(1.3, 1.8)
    for index, cell in enumerate(rig.cells):
        changes: dict[str, Any] = {"widening": widening, "early_widening": rig.rng.uniform(0, 2)}
        changes["failures"] = tuple(rig.rng.uniform(0.15, 1.1, rig.rng.integers(1, 4)))
        rig.cells[index] = replace(cell, peak=size * cell.peak, **changes)
    rig.trains = [rig.train(rig.about(11)) for _ in rig.cells]


def twins(rig: Tissue, along_um: float = 0.0) -> None:
    """Some cells have a neighbour of nearly the same waveform, which may be smaller, wider or slower."""
    for cell, train in list(zip(rig.cells, rig.trains, strict=True))[:_TWINS]:
        at = np.add(cell.position, rig.rng.normal(0, [1, 1, 0.2]) * rig.about(9, 2)) + np.array([0, along_um, 0])
        smaller, widening = rig.rng.uniform(0.45, 1), rig.rng.uniform(0.85, 1.3)
        twin = rig.neuron(tuple(at), cell.peak * smaller, rig.rng.uniform(0.08, 0.2))
        if rig.rng.random() < 0.25:
            twin = replace(cell, position=twin.position, peak=twin.peak, width_ms=cell.width_ms * widening)
        rig.cells.append(twin)
        rig.trains.append(
            rig.train(max(len(train) / rig.seconds, 1) * rig.about(0.8 if along_um else 0.4, 2 if along_um else 4))
        )


def doublets(rig: Tissue) -> None:
    """Two cells fire in pairs or triples, at nearly one interval, and the later spikes are smaller and wider."""
    for index in range(2):
        first, interval, share = rig.train(rig.about(3)), rig.about(0.005, 1.7), rig.rng.choice([0.6, 1])
        first = first[np.diff(first, prepend=-1) > 0.04]
        late = [rig.rng.normal(first + n * interval, rig.about(5e-5, 10)) for n in range(1, rig.rng.integers(2, 4))]
        rig.trains[index] = np.sort(np.concatenate([first, *(own[rig.rng.random(len(own)) < share] for own in late)]))
        changes: dict[str, Any] = {"fatigue": rig.about(0.5), "widening": rig.about(0.9, 2)}
        rig.cells[index] = replace(rig.cells[index], **changes)


def shadows(rig: Tissue) -> None:
    """Right behind some cells lie others, which are smaller and a little wider, and may be slower."""
    kept = int(rig.rng.integers(1, len(rig.cells) + 1))
    rig.cells, rig.trains = rig.cells[:kept], rig.trains[:kept]
    for index in range(min(kept, 3)):
        cell, rate = replace(rig.cells[index], peak=rig.about(1.4) * rig.cells[index].peak), rig.about(2.5, 2.5)
        rig.cells[index] = cell
        rig.trains[index] = rig.train(rate)
        rig.cells.append(
            replace(cell, peak=rig.about(0.5, 1.3) * cell.peak, width_ms=rig.about(1.15, 1.15) * cell.width_ms)
        )
        rig.trains.append(rig.train(rate * rig.about(0.65, 2.2)))


def crowd(rig: Tissue) -> None:
    """Many cells of about one size run into each other."""
    peaks = -rig.about(100) * rig.rng.uniform(0.7, 1.3, round(rig.about(25, 2.5)))
    rig.cells = rig.cells[:1] + [rig.neuron(rig.place(15, 25), peak, rig.rng.uniform(0.09, 0.2)) for peak in peaks]
    rig.trains = rig.trains[:1] + [rig.train(rig.about(3, 2)) for _ in peaks]


def states(rig: Tissue) -> None:
    """Neighbours take turns, as in sleep and waking or in place fields, though nothing moves."""
    firsts = len(rig.cells)
    twins(rig, rig.rng.uniform(10, 35) * (len(rig.positions) > 4))
    for index in range(firsts, len(rig.cells)) if len(rig.positions) > 4 and rig.rng.random() < 0.6 else ():
        like = rig.cells[index - firsts]  # in a layer, one cell is much like the next
        rig.cells[index] = replace(like, position=rig.cells[index].position, peak=rig.about(like.peak, 1.3))
    period, leak, is_shared = (
        rig.seconds / rig.rng.choice([1, 2, 4, 12]),
        rig.rng.choice([0, 0.02, 0.05, 0.1]),
        rig.rng.random() < 0.6,
    )
    for index, train in enumerate(rig.trains):
        if is_shared and _TWINS <= index < firsts and rig.rng.random() < 0.5:
            continue
        phase = 0.5 * (index >= firsts) if is_shared else rig.rng.random()
        is_awake = (train / period + phase) % 1 < (0.5 if is_shared else rig.rng.uniform(0.15, 0.5))
        rig.trains[index] = train[is_awake | (rig.rng.random(len(train)) < leak)]


def rare(rig: Tissue) -> None:
    """Some clear cells fire a few dozen times, throughout or in one spell."""
    for index in range(len(rig.cells) // 2):
        span = rig.seconds * rig.rng.choice([1, 1, 0.2])
        times = np.sort(rig.rng.uniform(0, span, round(rig.about(35, 2.2)))) + rig.rng.uniform(0, rig.seconds - span)
        rig.trains[index] = times[np.diff(times, prepend=-1) > 0.003]


def axons(rig: Tissue) -> None:
    """Spikes run down axons, and show at far sites at exact lags. Some cells have a slow late wave too."""
    rig.positions = rig.positions * rig.rng.uniform(1, 4) if len(rig.positions) > 4 else rig.positions * 10
    rig.cells = [replace(cell, position=rig.place(15, 25)) for cell in rig.cells]
    for cell, train in list(zip(rig.cells, rig.trains, strict=True))[:4]:
        speed, lag = rig.about(5e5, 3), rig.rng.choice([0, 0, rig.rng.uniform(0.002, 0.007)])
        for at in (rig.place(10, 20) for _ in range(rig.rng.integers(1, 4))):
            axon = Neuron(at, cell.peak * rig.rng.uniform(0.2, 0.7) * rig.rng.choice([1, -1]), rig.about(0.1))
            late = train + lag + np.linalg.norm(np.subtract(at, cell.position)) / speed
            rig.parts.append((axon, rig.rng.normal(late, rig.about(1e-5, 3))))


def muscle(rig: Tissue) -> None:
    """Motor units show on contacts far apart, and fire regularly, in strides or throughout."""
    rig.positions = np.column_stack([0 * rig.positions[:, 0], rig.about(250, 2) * np.arange(len(rig.positions))])
    rig.unscored, stride, duty = [], rig.about(0.35), rig.rng.choice([0.45, 1])
    bodies = [partial(muscle_fibres, int(seed)) for seed in rig.rng.integers(2**31, size=min(len(rig.cells), 6))]
    rig.cells = [Neuron(rig.place(15, 30), -rig.about(300, 2.5), body=body) for body in bodies]
    trains = [regular_train(rig.about(20, 2), rig.seconds, rig.rng) for _ in bodies]
    rig.trains = [train[train / stride % 1 < duty] for train in trains]


def pops(rig: Tissue) -> None:
    """A few sites, or all, pick up brief bumps, steps or clicks. Those vary in size, and perhaps in sign and width."""
    rng = rig.rng
    for _ in range(rng.integers(1, 4)):
        near = np.linalg.norm(rig.positions - rig.place(0, 1)[:2], axis=1) / rig.about(120, 8)
        gains, width, kind = np.exp(near.min() - near) * rig.pickup, rig.about(8, 4), rng.integers(4)
        size, size_sd, width_sd, turned = (
            rig.about(250, 3),
            rng.uniform(0.1, 0.6),
            rng.choice([0, 0.3]),
            rng.choice([0, 0.5, 1]),
        )
        for at in rng.uniform(0, rig.seconds, round(rig.about(3, 4) * rig.seconds)):
            x = np.arange(400) / (width * rng.lognormal(0, width_sd))
            waves = x * np.exp(1 - x), np.exp(-(((x - 9) / 3) ** 2)), np.exp(-x / 4), 1.0 * (x == 0)
            rig.add(at, waves[kind] * size * rng.lognormal(0, size_sd) * (-1 if rng.random() < turned else 1), gains)


def slow_waves(rig: Tissue) -> None:
    """A Purkinje cell's complex spikes ride on a slow wave."""
    TROUBLES["purkinje"](rig)
    cell, climbing = rig.cells[-1], rig.trains[-1]
    wave = Neuron(cell.position, cell.peak * rig.rng.uniform(-0.6, 0.4), rig.about(0.9), 0)
    rig.spikelets.append((wave, climbing + rig.about(0.003)))


def preprocessed(rig: Tissue) -> None:
    """A script has high-passed the traces, and on a probe taken the median of the channels away."""
    high_pass = signal.butter(3, rig.about(350, 1.4), "high", fs=RATE, output="sos").astype(np.float32)
    filtered = signal.sosfiltfilt if rig.rng.random() < 0.5 else signal.sosfilt

    def garble(traces: Floats) -> Floats:
        traces = filtered(high_pass, traces, axis=0)
        return np.asarray(traces - np.median(traces, 1, keepdims=True) * (traces.shape[1] > 8))

    rig.garble = garble


def next_day(rig: Tissue) -> None:
    """Half way, all cells move and change in size, by little or much, and some fall silent, begin or are replaced."""
    for index in range(rig.rng.integers(3)):
        cell, old, new = rig.cells[index], rig.trains[index], rig.train(rig.about(10, 5))
        rig.cells.append(replace(cell, peak=rig.about(cell.peak, 1.3), width_ms=rig.about(cell.width_ms, 1.5)))
        rig.trains[index] = old[old < rig.seconds / 2]
        rig.trains.append(new[new > rig.seconds / 2])
    everyone, change, move = (
        [*zip(rig.cells, rig.trains, strict=True), *rig.unscored],
        rig.about(0.08, 4),
        rig.rng.normal(0, 5),
    )
    own, late = {id(cell): move + rig.rng.normal(0, 20 * change) for cell, _ in everyone}, rig.seconds / 2
    rig.drift = lambda times, cell: own.get(id(cell), 0) * (times > late)
    trains = [train[(rig.rng.random(2) > change * 1.5)[(train > late).astype(int)]] for _, train in everyone]
    rig.trains, rig.unscored = (
        trains[: len(rig.cells)],
        [(cell, train) for (cell, _), train in zip(everyone, trains, strict=True)][len(rig.cells) :],
    )
    gains = rig.rng.lognormal(0, change, len(rig.positions)).astype(np.float32)
    rig.garble = lambda traces: np.where(rig.time > late, gains * traces, traces)


def cut_outs(rig: Tissue) -> None:
    """The rig keeps only its threshold crossings, which is done when the scene is sorted."""


_MORE = (
    doublets,
    failures,
    shadows,
    crowd,
    drift,
    wandering,
    bursts,
    twins,
    states,
    rare,
    axons,
    muscle,
    pops,
    slow_waves,
    preprocessed,
    next_day,
    cut_outs,
)
MISHAPS: dict[str, Callable[[Tissue], None]] = TROUBLES | {one.__name__.replace("_", "-"): one for one in _MORE}
