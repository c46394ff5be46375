"""Dask, job engines and the autoload hook. Clusters are on loopback."""

import multiprocessing
import os
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pytest
import spikeinterface.core as si
import spikeinterface.sorters as ss
from distributed import Client, LocalCluster

from si_mci4sc import read_results
from si_mci4sc.plugin.loading.autoload import set_autoload

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **LOOPBACK)
    with cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("sorter", ["pouzat_em", "ubd_lite"])
def test_dask_serves_the_other_sorters_and_brings_back_the_masks(client, sort, tetrode, sorter):
    traces = tetrode[0].get_traces()[:200_000].copy()
    traces[100_000:101_000] = np.nan
    with pytest.warns(UserWarning, match="Masked"):
        local, far = (
            sort(si.NumpyRecording(traces, 30_000), sorter, dask_scheduler=at)[1]
            for at in (None, client.scheduler.address)
        )
    assert len(local.spikes) > 300 and far.masked.tolist() == [(0, 100_000, 101_000, "NaN", 4)]
    np.testing.assert_array_equal(far.spikes, local.spikes)


@pytest.mark.parametrize("engine", ["joblib", "processpoolexecutor", "dask"])
def test_run_sorter_jobs(engine, sorted_tetrode, tmp_path, request):
    settings = {"n_jobs": 2} if engine == "joblib" else {"mp_context": multiprocessing.get_context("spawn")}
    if engine == "dask":
        settings = {"client": request.getfixturevalue("client")}
    recording = si.load(sorted_tetrode[0] / "recording")
    jobs = [{"sorter_name": "mci4sc", "recording": recording, "folder": tmp_path / name} for name in "ab"]
    ss.run_sorter_jobs(jobs, engine=engine, engine_kwargs=settings)
    for name in "ab":
        np.testing.assert_array_equal(read_results(tmp_path / name).spikes, read_results(sorted_tetrode[0]).spikes)


def test_dask_learns_and_gives_the_local_result_though_a_worker_is_killed(
    client, sort, tetrode, sorted_tetrode, tmp_path
):
    """It tampers with the workers, so it is the last to use them."""
    marker = tmp_path / "killed"

    def sabotage():
        from si_mci4sc.sorter.engine.model import Model
        from si_mci4sc.sorter.learning import templates

        classify = Model.classify

        def classify_or_die(self, bank, source, traces, chunk, *rest):
            if chunk.number == 9 and not marker.exists():
                marker.write_text(str(os.getpid()))
                os._exit(9)
            return classify(self, bank, source, traces, chunk, *rest)

        def note_and_fit(*arguments, **keywords):
            (tmp_path / "learned").touch()
            return make_template(*arguments, **keywords)

        Model.classify, make_template, templates.make_template = classify_or_die, templates.make_template, note_and_fit

    client.run(sabotage)
    _, results = sort(tetrode[0], dask_scheduler=client.scheduler.address)
    assert int(marker.read_text()) != os.getpid() and (tmp_path / "learned").exists()
    np.testing.assert_array_equal(results.spikes, read_results(sorted_tetrode[0]).spikes)


@pytest.mark.parametrize("installed", [True, False])
def test_a_job_names_no_code_to_run_and_needs_no_plugin(installed):
    sent = pickle.dumps(ss.launcher.run_sorter)
    words = [word for _, word, _ in pickletools.genops(sent) if isinstance(word, str)]
    assert not {"eval", "exec"} & set(words) and all(word.replace(".", "_").isidentifier() for word in words)
    code = (
        "import pickle, sys\n"
        "class Missing:\n"
        "    def find_spec(self, name, *_):\n"
        f"        if name == 'si_mci4sc' and not {installed}: raise ModuleNotFoundError(name=name)\n"
        "sys.meta_path.insert(0, Missing())\n"
        f"run = pickle.loads({sent!r}); import spikeinterface.sorters as ss\n"
        "print(run is ss.launcher.run_sorter, 'mci4sc' in ss.available_sorters())"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["True", str(installed)]


@pytest.mark.parametrize("first", ["spikeinterface.sorters", "si_mci4sc"])
def test_autoload_registers_the_sorter_lazily(tmp_path, first):
    code = (
        f"import site, sys; site.addsitedir({str(tmp_path)!r}); assert 'spikeinterface' not in sys.modules\n"
        f"import {first}, spikeinterface.sorters as ss; print('mci4sc' in ss.available_sorters())"
    )
    for on in (True, False):
        set_autoload(on, tmp_path)
        printed = subprocess.run([sys.executable, "-B", "-c", code], capture_output=True, text=True, check=True).stdout
        assert printed.strip() == str(on or first == "si_mci4sc")
    assert not list(tmp_path.iterdir())
