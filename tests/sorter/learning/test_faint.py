"""What a threshold hides of a cell, against a Gaussian that is cut off."""

import numpy as np
import pytest

from si_mci4sc.sorter.units.missed import cut_off


@pytest.mark.parametrize("size", [4.0, 4.5, 5.5, 6.5])
def test_the_true_size_and_the_missed_share_are_recovered(size):
    sizes = np.random.default_rng(0).normal(size, 1, 20_000)
    found, missed = cut_off(sizes[sizes > 4.4])
    assert found == pytest.approx(size, abs=0.2) and missed == pytest.approx((sizes <= 4.4).mean(), abs=0.06)
