import os
import sys

import numpy as np
import pandas as pd
import psutil
import pytest
import spikeinterface.core as si
from spikeinterface.sorters import sorter_dict

from benchmarks import replicas, sorters
from benchmarks.cases import Cases
from benchmarks.elsewhere import Container, run_in
from benchmarks.folder import Folder
from benchmarks.spikeforest import by_their_rules, in_ten
from benchmarks.study import DONE, Lab
from si_mci4sc.analysis.hybrid.scores import trains_of
from tests.helpers import accuracies

on_posix = pytest.mark.skipif(sys.platform == "win32", reason="The mock is a shell script")


@pytest.fixture
def mock_program(tmp_path, monkeypatch):
    """Puts a script of a name first on the path. It notes its arguments."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def write(name, body):
        (tmp_path / name).write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/calls\n{body}\n')
        (tmp_path / name).chmod(0o755)

    return write


@pytest.mark.parametrize("name", ["kilosort2", "ironclust"])
@pytest.mark.parametrize(
    ("is_local", "programs", "images", "route"),
    [
        (True, ["docker"], {}, None),
        (True, ["docker"], {"kilosort2": "own", "ironclust": "own"}, ("docker", "own")),
        (False, ["docker", "apptainer"], {}, ("docker", "spikeinterface/NAME-compiled-base")),
        (False, ["apptainer"], {}, ("apptainer", "spikeinterface/NAME-compiled-base")),
        (False, [], {}, None),
    ],
)
def test_the_route_of_a_matlab_sorter(name, is_local, programs, images, route, tetrode, monkeypatch):
    monkeypatch.setattr(sorter_dict[name], "is_installed", lambda: is_local)
    monkeypatch.setattr(sorters.shutil, "which", lambda program: program in [*programs, "nvidia-smi"] or None)
    arguments, obstacle, container = sorters.plan(name, tetrode[0], images=images)
    assert arguments.pop("sorter_name") == name and set(arguments) <= set(sorter_dict[name].default_params())
    assert (f"{name.upper()}_PATH" in obstacle) == (not programs)
    assert (container and (container.program, container.image.replace(name, "NAME"))) == route


@on_posix
def test_an_exported_case_is_sorted_by_its_script_and_comes_back(mock_program, tmp_path):
    script = "import runpy, sys, si_mci4sc; runpy.run_path(sys.argv.pop(1), run_name='__main__')"
    mock_program("docker", f'"{sys.executable}" -c "{script}" "${{6%:/case}}/sort.py" mci4sc')
    lab = Lab(Folder(tmp_path / "results"), Cases(tmp_path / "cache"), images={"mci4sc": "own"}, version_inside="0.1")
    lab._compiled.add("mci4sc")
    lab.folder.begin([])
    assert lab.run("mci4sc", "tiny", 0).status == DONE and lab.finished() == [("mci4sc", "tiny", 0)]
    assert accuracies(lab.cases.load("tiny", 0)[1], lab.sorting("mci4sc", "tiny", 0)).min() > 0.95
    assert "own sh -c" in (calls := (tmp_path / "calls").read_text()) and "spikeinterface[full]==0.1" in calls


@on_posix
@pytest.mark.parametrize("program", ["docker", "apptainer"])
def test_the_time_limit_stops_a_container(mock_program, tmp_path, program):
    mock_program(program, f'[ "$1" = rm ] && exit; sleep 60 & echo $! > {tmp_path}/child; wait')
    assert "stopped after 1 s" in run_in(Container(program, "own", False), "ironclust", tmp_path, 1)
    calls, child = (tmp_path / "calls").read_text().splitlines(), int((tmp_path / "child").read_text())
    assert calls[1:] == [f"rm --force {calls[0].split()[3]}"] * (program == "docker")
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE


@on_posix
def test_a_failure_in_a_container_is_quoted(mock_program, tmp_path):
    mock_program("docker", "echo 'ERROR: No matching distribution'; exit 1")
    assert run_in(Container("docker", "own", True), "ironclust", tmp_path, 9) == "ERROR: No matching distribution"


def test_spikeforest_lets_two_cells_share_a_unit_and_we_count_the_false(tetrode):
    a, b, c, *_ = trains_of(truth := tetrode[1])
    trains = [a + 25, np.sort(np.append(b, c)), np.arange(99, 400_000, 3001), np.arange(7, 400_000, 2003)]
    found = si.NumpySorting.from_unit_dict(dict(enumerate(trains)), truth.sampling_frequency)
    found.set_property("quality", ["good", "good", "good", "mua"])
    scored = by_their_rules(truth, found)
    assert scored["accuracy"] == pytest.approx([1, 0.5, 0.5, 0, 0, 0], abs=0.05) and scored["false"] == 1
    counts = in_ten(pd.DataFrame([scored | {"snr": [9, 8, 3, 3, 3, 3]}] * 2))
    assert counts[["over 0.8", "false units", "unmatched mua", "SNR 8 or more"]].tolist() == [10, 10, 10, 20]
    assert 5 < counts.SE < 8


def test_a_thinned_library_has_the_published_snrs():
    snrs = np.random.default_rng(0).lognormal(1.8, 0.8, 400)
    chances = replicas.chances(snrs, snrs)
    assert [chances[snrs >= least].sum() for least in (2.5, 4.2, 8)] == pytest.approx([1, 0.5, 0.15])
