"""`sweeps`, as a user runs it."""

import numpy as np
import pandas as pd
import pytest

from si_mci4sc.simulation import evoked_experiment
from tests.helpers import Page, command

RECORDING, TIMES, SHAPES, _ = evoked_experiment(40, depths=2, noise=0.08)


@pytest.fixture
def sweeps(tmp_path, monkeypatch):
    """Run the command on a stimulus file's text."""
    monkeypatch.chdir(tmp_path)
    np.save("lfp.npy", np.column_stack([RECORDING.get_traces(), np.zeros(RECORDING.get_num_samples())]))

    def run(text, *flags):
        (tmp_path / "stimuli.csv").write_text(text, encoding="utf-16")
        return command("sweeps", "lfp.npy", "--rate", 5000, "--stimuli", "stimuli.csv", *flags)

    return run


def test_a_spreadsheets_stimuli_give_the_table_and_the_report(sweeps, tmp_path):
    rows = "".join(f"{n};{1000 * time:.1f}\n".replace(".", ",") for n, time in enumerate(TIMES))
    (tmp_path / "probe.csv").write_text("x,y\n0,90\n0,180\n0,270")
    run = sweeps(f"Whisker C2\n\nTrial;Time (ms)\n{rows};\n", "--probe", "probe.csv", "--set", "num_clusters=3")
    assert run.exit_code == 0, run.output
    table, page = pd.read_csv("lfp-sweeps/sweeps.csv"), Page(tmp_path / "lfp-sweeps" / "report.html")
    assert table.recognized[::3].tolist() == (SHAPES >= 0).tolist() and table.cluster.max() == 2
    assert [page.plots.count(title) for title in ("Template", "Cluster means", "Dendrogram")] == [2, 2, 2]
    assert "Counts by depth" in page.text and "No response on 1 of 3 channels" in page.text
    assert "--overwrite" in sweeps(rows).output


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n".join(f"{5000 * time:.0f}" for time in TIMES), "like samples"),
        ("0.3\n0.9", "Too few sweeps"),
        ("1 0.3\n2 0.9", "which number is the time"),
        ("time\n0.3\nsoon", "line 3"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(sweeps, text, message, tmp_path):
    run = sweeps(text)
    assert run.exit_code == 1 and message in run.output.splitlines()[-1] and not (tmp_path / "lfp-sweeps").exists()
