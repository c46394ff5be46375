import numpy as np

from tests import rigs
from tests.helpers import command

TRACES = np.random.default_rng(0).integers(-500, 500, (6000, 20), np.int16)


def facts(*arguments):
    run = command("info", *arguments)
    assert run.exit_code == 0, run.output
    return " ".join(run.output.split())


def test_it_says_what_would_be_sorted_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    session = rigs.open_ephys(tmp_path, TRACES)
    before, said = set(tmp_path.rglob("*")), facts(session, "--group-size", 4)
    for fact in ("Format: openephys", "AP (this one)", "LFP", "20: CH1", "5 of 4 channels", "0.195 µV", "0.2 s"):
        assert fact in said
    assert "Not sortable" not in said and set(tmp_path.rglob("*")) == before


def test_each_of_several_streams_is_described(tmp_path):
    said = facts(rigs.open_ephys(tmp_path, TRACES[:, :4], (("ProbeA-AP", 1), ("ProbeB-AP", 2))))
    assert "Choose one with --stream" in said and "30000 Hz" in said and "15000 Hz" in said
