"""Sums of cells, and cells on a field, on made-up tables."""

import numpy as np
import pytest

from si_mci4sc.sorter.learning.collisions import without_sums
from si_mci4sc.sorter.sampling.extent import USUAL_MS, needed_ms
from tests.tables import cluster_of, library_of, repeated, spike

FIRST, SECOND = spike(0, 40), spike(1, 30)


def kept(shapes, counts, noise=None):
    clusters = [
        cluster_of(repeated([shape], [count])[0], seed=seed, noise=noise[seed] if noise else 1.0)
        for seed, (shape, count) in enumerate(zip(shapes, counts, strict=True))
    ]
    library = library_of(clusters)
    is_cell, templates = without_sums(library.bank, library.templates, clusters)
    return is_cell.tolist(), [round(one.rate / library.templates[0].rate * counts[0]) for one in templates]


def test_sums_go_though_each_is_as_common_as_what_is_left_of_the_cells():
    sums = [FIRST + spike(1, 30, lag) for lag in (-12, -7, 3, 8, 14)]
    is_cell, counts = kept([FIRST, SECOND, *sums], [100] * 7)
    assert is_cell == [True, True] + [False] * 5 and counts[:2] == [600, 600]


def test_a_cell_that_two_others_fit_only_at_other_sizes_stays():
    assert kept([FIRST, SECOND, 1.5 * FIRST + 0.6 * SECOND], [900, 900, 60])[0] == [True] * 3


@pytest.mark.parametrize(("noise", "stays"), [(20, False), (1, True)])
def test_a_cell_on_a_field_is_that_cell(noise, stays):
    field = np.sin(np.arange(FIRST.shape[1]) / 8) * np.ones((4, 1))
    assert kept([FIRST, FIRST + field], [100, 400], [1, noise])[0] == [True, stays]


def test_a_window_holds_a_late_phase_and_ignores_noise():
    ms, noise = (np.arange(512) - 256) / 20, 0.15 * np.random.default_rng(0).standard_normal((4, 512))
    peak = 20 * np.exp(-((ms / 0.2) ** 2))
    assert needed_ms(noise + peak, 20) == USUAL_MS
    before, after = needed_ms(noise + peak - 8 * np.exp(-(((ms - 4.5) / 0.3) ** 2)), 20)
    assert before < 0.5 and 4.5 < after < 5
    assert needed_ms(noise + peak + 0.6 * np.roll(peak, 90), 20) == USUAL_MS  # a doublet
