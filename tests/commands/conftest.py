import shutil

import numpy as np
import pytest

from si_mci4sc.simulation import simulate, tetrode_cells
from tests import rigs
from tests.helpers import command


@pytest.fixture(scope="session")
def six_cells(tmp_path_factory):
    """A folder with a raw file and its sorting `out`, which has six good units, Phy and NWB."""
    home = tmp_path_factory.mktemp("six")
    traces = np.rint(simulate(tetrode_cells(25), seconds=5)[0].get_traces() / 0.195).astype(np.int16)
    flags = "--rate", 30_000, "--channels", 4, "--gain", 0.195, "--jobs", 1, "--phy", "--nwb", "-o", home / "out"
    assert "Found 6 units" in command("sort", rigs.raw(home, traces), *flags).output
    return home


@pytest.fixture
def folder(six_cells, tmp_path):
    """A copy of that sorting, beside a copy of its recording."""
    return shutil.copytree(six_cells, tmp_path / "day") / "out"
