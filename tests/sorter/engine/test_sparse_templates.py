"""Sparse templates answer as the dense array does, and a folder grows with what they hold."""

from dataclasses import replace

import numpy as np
import pytest

from si_mci4sc import read_results
from si_mci4sc.sorter.engine.results import load_results, write_results
from si_mci4sc.sorter.engine.sparse_templates import SparseTemplates


@pytest.mark.parametrize("seed", range(5))
def test_they_give_what_the_dense_array_gives(seed):
    rng = np.random.default_rng(seed)
    dense = (rng.normal(size=(9, 20, 30)) * rng.lognormal(size=(9, 1, 30)) * (rng.random((9, 1, 30)) < 0.2)).astype(
        "f4"
    )
    dense[:, 0, 0] += ~dense.any((1, 2))
    sparse = SparseTemplates.take_from(SparseTemplates.of(dense).arrays(), 30)
    np.testing.assert_array_equal(sparse.dense(), dense)
    np.testing.assert_array_equal(sparse.main_channels(), np.abs(dense).max(1).argmax(1))
    np.testing.assert_array_equal(sparse.extremes(), [one.flat[np.abs(one).argmax()] for one in dense])
    seen = np.ptp(dense, axis=1) >= 0.2 * np.ptp(dense, axis=1).max(1, keepdims=True)
    np.testing.assert_array_equal(sparse.neighbours(), (seen[:, None] & seen).any(2))


def test_channels_that_no_template_reaches_take_next_to_no_room(sorted_tetrode, tmp_path):
    small = read_results(sorted_tetrode[0])
    large = replace(
        small,
        sparse_templates=small.sparse_templates.among(np.arange(4), 1000),
        mixing_matrix=np.pad(small.mixing_matrix, ((0, 996), (0, 0))),
        noise_covariance=np.pad(small.noise_covariance, (0, 996)),
    )
    write_results(tmp_path, large)
    assert (tmp_path / "results.npz").stat().st_size < 200_000
    np.testing.assert_array_equal(load_results(tmp_path).templates, np.pad(small.templates, ((0, 0), (0, 0), (0, 996))))
