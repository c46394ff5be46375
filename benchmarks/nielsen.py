"""ubd_lite on the protocols of Nielsen's section 7.1, and with its firing prior on and off."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, signal
from spikeinterface.core import BaseSorting
from spikeinterface.sorters import run_sorter

from benchmarks.cases import RATE, Pair, digitised
from benchmarks.libraries import TETRODE, largest_channels
from benchmarks.study import Lab
from benchmarks.tables import Scope, Table
from si_mci4sc.analysis.hybrid.scores import compare, to_nearest, trains_of
from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.storage import scratch_folder
from si_mci4sc.simulation import poisson_train

NOISE_LEVELS = 0.05, 0.10, 0.15, 0.20  # SD, over the spikes' peak
# The correlation of the two most alike of a set's three waveforms: two easy sets, and two difficult ones.
_SETS = (0.0, 0.85), (0.85, 0.9), (0.9, 0.94), (0.94, 0.97)
_NEARLY_EQUAL = 0.975, 0.985
_FINE, _STEP, _SECONDS = 96_000, 4, 60  # spikes are placed at 96 kHz, and every fourth sample is kept
_PEAK = 96  # 1 ms into a waveform of 4 ms
_WITHIN_MS = 1.0


def waveforms(library: Path) -> Floats:
    """The library's troughs, 4 ms long at 96 kHz, with a peak of 1."""
    shapes = largest_channels(library)
    shapes = signal.resample_poly(shapes[-shapes.min(1) > 1.5 * shapes.max(1)], round(_FINE / RATE), 1, axis=1)
    cut = np.array([np.roll(shape, _PEAK - shape.argmin())[: 4 * _PEAK] for shape in shapes])
    return np.asarray(cut / cut[:, _PEAK, None] * signal.windows.tukey(4 * _PEAK, 0.3))


def _three(shapes: Floats, likeness: tuple[float, float], rng: np.random.Generator) -> Floats:
    triples = rng.integers(len(shapes), size=(100_000, 3))
    closest = np.asarray(np.corrcoef(shapes))[triples, np.roll(triples, 1, axis=1)].max(1)
    return np.asarray(shapes[triples[(closest > likeness[0]) & (closest < likeness[1])][0]])


def _convolved(shape: Floats, seconds: Floats, sizes: Floats | None = None) -> Floats:
    impulses = np.bincount(np.rint(seconds * _FINE).astype(np.int64), sizes, _FINE * _SECONDS + 1).astype(np.float32)
    return np.asarray(signal.oaconvolve(impulses, shape.astype(np.float32))[_PEAK : _PEAK + _FINE * _SECONDS : _STEP])


def recording(
    shapes: Floats,
    collection: int,
    likeness: tuple[float, float],
    noise: float,
    seed: Sequence[int],
    spread: float = 0.3,
) -> Pair:
    """Collection 1 has white noise and Gaussian intervals; collection 2 has noise of spikes and Poisson firing."""
    rng = np.random.default_rng(seed)
    chosen, background = _three(shapes, likeness, rng), rng.standard_normal(_FINE * _SECONDS // _STEP)
    if collection == 1:
        trains = [np.cumsum(np.maximum(rng.normal(1, spread, 20 * _SECONDS) / 15, 0.01)) for _ in chosen]
        trains = [train[train < _SECONDS - 0.01] for train in trains]
    else:
        count = len(background) // 2 // 12
        far = [
            _convolved(shape, rng.uniform(0, _SECONDS, count), rng.uniform(-1, 1, count))
            for shape in rng.choice(shapes, 12)
        ]
        # Noise of spikes alone leaves the highest frequencies empty, which whitening would turn to our advantage.
        background = np.sum(far, axis=0) / np.sum(far, axis=0).std() + 0.4 * background
        trains = [poisson_train(20, _SECONDS, rng, refractory=0.002) for _ in chosen]
    trace = noise * background / background.std() + sum(map(_convolved, chosen, trains))
    return digitised(100 * trace[:, None], _FINE / _STEP, np.zeros((1, 2)), [train * _FINE / _STEP for train in trains])


def success(truth: BaseSorting, found: BaseSorting) -> tuple[float, float]:
    """Eq. 8.1, and the false positives, as shares of the true spikes. Each true class has at most one unit."""
    cells, units, reach = trains_of(truth), trains_of(found), _WITHIN_MS * truth.sampling_frequency / 1000
    hits = np.reshape(
        [(np.abs(to_nearest(cell, unit)) <= reach).sum() for cell in cells for unit in units], (len(cells), -1)
    )
    everything = np.sort(np.concatenate(cells))
    false = sum((np.abs(to_nearest(unit, everything)) > reach).sum() for unit in units)
    return float(hits[optimize.linear_sum_assignment(hits, maximize=True)].sum() / len(everything)), float(
        false / len(everything)
    )


def _sorted(case: Pair, **params: Any) -> BaseSorting:
    with scratch_folder() as scratch:
        found = run_sorter("ubd_lite", case[0], folder=scratch / "run", **params)
        return found.to_numpy_sorting()


def _collection(shapes: Floats, collection: int, index: int, noise: float, seed: int) -> tuple[float, float]:
    case = recording(shapes, collection, _SETS[index], noise, [seed, index])
    return success(case[1], _sorted(case))


def _prior(shapes: Floats, seed: int) -> list[float]:
    case = recording(shapes, 1, _NEARLY_EQUAL, 0.15, [seed, len(_SETS)], spread=0.15)
    return [
        float(compare(case[1], _sorted(case, firing_prior=on)).get_performance().accuracy.mean())
        for on in (True, False)
    ]


def nielsen(lab: Lab, scope: Scope) -> list[Table]:
    """The section's tables."""
    seeds, quick = scope.few, scope.quick
    shapes, rows = waveforms(lab.cases.library(TETRODE)), []
    sets = range(1 if quick else len(_SETS))
    for collection in (1, 2):
        scores = [
            [
                lab.folder.kept(
                    f"nielsen/{collection}-{i}-{noise}-{seeds[0]}",
                    partial(_collection, shapes, collection, i, noise, seeds[0]),
                )
                for i in sets
            ]
            for noise in NOISE_LEVELS
        ]
        percent = 100 * np.mean(scores, axis=1)
        row = {"collection": collection} | {
            f"noise {noise:.2f}": one for noise, one in zip(NOISE_LEVELS, percent[:, 0], strict=True)
        }
        rows.append(row | {"mean": percent[:, 0].mean(), "false positives": percent[:, 1].mean()})
    tried = range(seeds[0], seeds[0] + (1 if quick else 5))
    both = pd.DataFrame(
        [lab.folder.kept(f"nielsen/prior-{seed}", partial(_prior, shapes, seed)) for seed in tried],
        columns=["prior on", "prior off"],
    )
    return [
        Table(
            "nielsen",
            "Nielsen's collections",
            f"Success of ubd_lite by his eq. 8.1, and its false positives, in % of the true spikes; {len(sets)} sets "
            f"of three waveforms at each noise level, seed {seeds[0]}. The waveforms are MEArec's, not his, so the "
            "figures only roughly compare with his means of 80.9 and 38.6 for UBD, and 83.1 and 84.4 for Wave_Clus.",
            pd.DataFrame(rows),
        ),
        Table(
            "firing-prior",
            "The firing prior",
            "Accuracy of ubd_lite on one wire at a noise of 0.15: three cells at 15 Hz whose intervals vary by 15 %, "
            "two of them with waveforms that correlate at 0.98.",
            both.set_axis(tried).rename_axis("seed").reset_index(),
        ),
    ]
