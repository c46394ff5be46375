import numpy as np
import pandas as pd
import pytest

from si_mci4sc.sorter.cutouts.widths import spike_widths
from tests.helpers import command
from tests.sorter.cutouts.made_up import some
from tests.sorter.cutouts.rigs import neuralynx

MS = np.arange(60) / 30
SPIKE = -np.exp(-(((MS - 0.41) / 0.08) ** 2) / 2) + 0.3 * np.exp(-(((MS - 1.12) / 0.15) ** 2) / 2)
HALF_WIDTH = 0.08e-3 * np.sqrt(8 * np.log(2))


@pytest.mark.parametrize("sign", [1, -1])
def test_widths_are_the_spikes_and_unknown_beyond_the_cut_out(sign):
    mean = sign * np.array([0.1 * SPIKE[::-1], SPIKE])
    assert spike_widths(mean, 30_000) == pytest.approx((0.71e-3, HALF_WIDTH), rel=0.02)
    assert spike_widths(mean[:, :30], 30_000) == pytest.approx((np.nan, HALF_WIDTH), rel=0.02, nan_ok=True)
    assert np.isnan([spike_widths(mean[:, :14], 30_000), spike_widths(0 * mean, 30_000)]).all()


def test_the_table_has_the_same_widths_for_inverted_spikes(tmp_path):
    (waves, times, clusters), tables = some(), []
    for sign in (1, -1):
        (home := tmp_path / str(sign)).mkdir()
        path = neuralynx(home, sign * waves.astype(int), times, clusters)
        assert command("sort", path, "-o", home / "out").exit_code == 0
        tables.append(pd.read_csv(home / "out" / "units.csv")[["peak_to_trough_duration", "trough_half_width"]])
    np.testing.assert_allclose(*np.sort(tables, axis=1), rtol=0.02)
    # The two wide cells peak at the very end of their cut-outs, or later.
    assert list((tables[1] > 0).sum()) == [2, 4] and not (tables[1] <= 0).any(axis=None)
