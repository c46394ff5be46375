import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import spikeinterface.sorters as ss

from si_mci4sc import LiveSorter, curate, read_results
from si_mci4sc.files.feeds import backlog
from tests.commands.curating import contents
from tests.helpers import command

RAW = "--rate", "30000", "--channels", "4", "--gain", "0.25", "--outlet", "none"


@pytest.fixture
def raw(tetrode, tmp_path):
    np.rint(4 * tetrode[0].get_traces()).astype(np.int16).tofile(tmp_path / "tetrode.dat")
    return tmp_path / "tetrode.dat"


def is_what_the_sorter_gives(folder, model, raw, samples):
    live, spikes = LiveSorter(model), pd.read_csv(folder / "spikes.csv")
    whole = np.append(live.push(np.fromfile(raw, np.int16).reshape(-1, 4)[:samples] / 4), live.finish())
    return len(spikes) > 50 and np.array_equal(
        spikes[["sample", "unit"]].T, [whole["sample_index"], whole["unit_index"]]
    )


def test_a_file_is_replayed_and_an_earlier_result_is_kept(sorted_tetrode, raw, tmp_path):
    arguments = "live", raw, *RAW, "--model", sorted_tetrode[0], "--seconds", 1.5, "-o", tmp_path / "out"
    run = command(*arguments)
    assert run.exit_code == 0 and all(word in run.output for word in ("latency", "backlog", "rate", "spikes of 1.5 s"))
    assert "earlier result" in command(*arguments).output
    assert is_what_the_sorter_gives(tmp_path / "out", sorted_tetrode[0], raw, 45_000)


def test_a_stream_without_a_gain_is_in_the_models_own_units(sorted_tetrode, tetrode, tmp_path):
    np.save(path := tmp_path / "tetrode.npy", tetrode[0].get_traces(0, 0, 30_000))
    run = command("live", path, *RAW[:2], *RAW[-2:], "--model", sorted_tetrode[0], "-o", tmp_path / "out")
    assert run.exit_code == 0 and len(pd.read_csv(tmp_path / "out" / "spikes.csv")) > 50


def test_an_earlier_run_is_replaced_only_by_one_that_works_and_never_with_a_curated_model(raw, tmp_path):
    out, flags = tmp_path / "out", (*RAW, "--seconds", 1, "--overwrite", "--jobs", 1, "-o", tmp_path / "out")
    assert command("live", raw, "--learn", 1.5, *flags).exit_code == 0
    before = contents(out)
    (short := tmp_path / "short.dat").write_bytes(raw.read_bytes()[:80_000])
    assert "--learn needs 1.5" in command("live", short, "--learn", 1.5, *flags).output and contents(out) == before
    assert command("live", raw, "--learn", 1, *flags).exit_code == 0 and not (out / "kept").exists()
    assert ss.read_sorter_folder(out / "model").get_num_samples() == 30_000
    curate(
        out / "model",
        {"format_version": "2", "unit_ids": read_results(out / "model").unit_ids.tolist(), "removed": [0]},
    )
    before = contents(out)
    assert "holds your curation" in command("live", raw, "--learn", 1, *flags).output and contents(out) == before


def test_it_says_when_it_falls_behind(sorted_tetrode, raw, tmp_path, monkeypatch):
    push = LiveSorter.push
    monkeypatch.setattr(LiveSorter, "push", lambda *arguments: time.sleep(0.01) or push(*arguments))
    monkeypatch.setattr(backlog, "_MOST_S", 1.5)
    run = command("live", raw, *RAW, "--model", sorted_tetrode[0], "--seconds", 3, "-o", tmp_path / "out")
    assert run.exit_code == 0 and "fell too far behind" in run.output
    masked = pd.read_csv(tmp_path / "out" / "masked.csv")
    assert set(masked.cause) == {"gap"} and (masked.stop - masked.start).min() > 45_000


@pytest.mark.skipif(sys.platform == "win32", reason="A test cannot send Ctrl-C there")
def test_ctrl_c_keeps_all_that_was_found(sorted_tetrode, raw, tmp_path):
    program = [sys.executable, "-c", "from si_mci4sc.cli import app; app()", "live", raw, *RAW]
    with subprocess.Popen(
        [*program, "--model", sorted_tetrode[0], "-o", tmp_path / "out"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stderr if "latency" in line)
        process.send_signal(signal.SIGINT)
        told = process.communicate()[0]
    spikes = pd.read_csv(tmp_path / "out" / "spikes.csv")
    assert process.returncode == 0 and told.startswith(f"{len(spikes)} spikes of") and 20 < len(spikes) < 1000


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        ((), "either --model"),
        (("--model", "x", "--learn", 5), "either --model"),
        (("--model", "x", "--group-size", 4), "are for --learn"),
        (("--model", "x", "--max-latency", "nan"), "out of range"),
        (("--model", "nowhere"), "no finished"),
        (("--learn", 5, "--set", "colour=red"), "Invalid parameters"),
    ],
)
def test_mistakes_are_named(raw, tmp_path, flags, told):
    run = command("live", raw, *RAW, *flags, "-o", tmp_path / "out")
    assert run.exit_code == 1 and told in run.output and not (tmp_path / "out").exists()
