"""The first guess at motion, on made-up places of spikes."""

from itertools import product

import numpy as np
import pytest
from scipy import special

from si_mci4sc.sorter.sampling import paths
from si_mci4sc.sorter.sampling.places import PLACE
from si_mci4sc.sorter.sampling.registration import first_guess, placed


def spikes(path, chunks, span=300, seed=0, rate=90):
    """Those of some chunks, from a cell for every 20 µm."""
    rng, cells = np.random.default_rng(0), span // 20
    x, size, y = rng.uniform([0, 2, 40], [40, 4, span - 40], (cells, 3)).T
    rng, count = np.random.default_rng(seed), rate * len(chunks) * span // 300
    places, own = np.zeros(count, PLACE), rng.integers(cells, size=count)
    places["time"] = np.sort(rng.choice(chunks, count) + rng.uniform(-0.5, 0.5, count))
    places["x"], places["size"] = rng.normal(x[own], 2), rng.normal(size[own], 0.06)
    places["y"] = rng.normal(y[own], 2) + path(places["time"], y[own])
    return places


def test_the_chain_sums_over_all_courses():
    times, logs = np.array([0, 0.5, 3, 3.25]), np.random.default_rng(0).normal(0, 2, (4, 5)).astype(np.float32)
    stays = np.exp(-paths._JUMPS * (gaps := np.diff(times)))
    courses = np.array(list(product(range(5), repeat=4)))
    steps = stays * special.ive(np.abs(np.diff(courses)), gaps) + (1 - stays) / 5
    chances = steps.prod(1) * np.exp(logs[np.arange(4), courses].sum(1)) / 5
    assert paths.Chain(times, logs).evidence(1.0) == pytest.approx(np.log(chances.sum()), abs=2e-3)
    np.testing.assert_allclose(paths.Chain(times, logs).course(1.0), chances @ courses / chances.sum(), atol=0.01)


PATHS = {
    "creep": lambda time, y: time - 30,
    "jumps": lambda time, y: 45.0 * (time > 20.3) - 70 * (time > 41),
    "breath": lambda time, y: 10 * np.sin(1.9 * time) + 5 * np.sin(8 * time),
    "stretch": lambda time, y: 20 * np.sin(time / 6) * (y / 400 - 1),
}


@pytest.mark.parametrize("name", PATHS)
@pytest.mark.parametrize("seed", range(2))
def test_a_path_is_found(name, seed):
    span = 800 if name == "stretch" else 300
    motion = first_guess(spikes(PATHS[name], np.arange(60), span, seed), np.array([-100, span + 100]), np.arange(60))
    inner = (motion.depths > 100) & (motion.depths < span - 100)
    errors = motion.shifts - PATHS[name](motion.times[:, None], motion.depths)
    assert errors.std(0)[inner].max() < 2.5


def test_still_tissue_and_a_few_spikes_give_no_guess():
    for places in (spikes(lambda *_: 0, np.arange(60), 800), spikes(PATHS["jumps"], np.arange(60))[::100]):
        assert first_guess(places, np.array([0, 800]), np.arange(60)) is None


def test_a_jolt_between_the_chunks_of_a_sample_is_placed_within_its_own_chunk():
    def path(time, y):
        return time / 20 + 35.0 * (time > 305.2) - 25 * (np.abs(time - 410) < 2)

    sample, heights = np.arange(0, 600, 12), np.array([-40, 340])
    motion = first_guess(spikes(path, sample), heights, sample)
    offset = np.median(motion.shifts[:, 0] - path(motion.times, 0))
    for number in (303, 305, 307, 410, 599):
        own = placed(motion, motion.landmarks[0], spikes(path, [number], seed=number), heights, number)
        assert (np.abs(own.shifts[:, 0] - offset - path(own.times, 0)) > 2.5).sum() <= 1
