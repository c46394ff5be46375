import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

from benchmarks.cutouts import accuracies
from si_mci4sc import sort_cutouts
from si_mci4sc.files.cutouts.clusters import write_clusters
from si_mci4sc.files.cutouts.opening import are_wanted, open_cutouts
from si_mci4sc.files.recordings import Reading
from si_mci4sc.sorter.cutouts.electrodes import Electrode
from tests import more_rigs
from tests.helpers import Page, command
from tests.sorter.cutouts.made_up import some
from tests.sorter.cutouts.rigs import WRITERS, axona, neuralynx, open_ephys, wave_clus

REAL = Path(os.environ.get("SI_MCI4SC_CUTOUTS", "absent"))
needs_real = pytest.mark.skipif(not REAL.is_dir(), reason="needs files that rigs wrote")


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_or_its_folder_gives_back_what_was_written(name, tmp_path):
    waves, times, clusters = some(200)
    for path in (WRITERS[name](tmp_path, waves, times, clusters), tmp_path):
        assert are_wanted(path, Reading())
        (one,) = open_cutouts(path, Reading()).electrodes
        np.testing.assert_allclose(
            one.voltages(np.arange(200)), waves.swapaxes(1, 2) * (1 if name == "wave_clus" else 2.0), rtol=1e-5
        )
        np.testing.assert_allclose(one.times, times, atol=1e-5)
        assert one.rate == 30_000 and np.array_equal(one.clusters, clusters)


def damaged_copies(path, count):
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for trial in range(count):
        data = np.frombuffer(whole, np.uint8).copy()
        data[rng.integers(min(len(data), [300, 3000, 10**9][trial % 3]), size=20)] = rng.integers(256, size=20)
        path.write_bytes(whole[: rng.integers(len(whole))] if trial % 4 == 0 else data.tobytes())
        yield


def assert_read_or_named(path, count):
    refused = 0
    for _ in damaged_copies(path, count):
        try:
            with warnings.catch_warnings(action="ignore"):
                open_cutouts(path, Reading())
        except ValueError as error:
            refused += 1
            assert path.stem in str(error)
    assert refused >= count // 5


@pytest.mark.parametrize("name", WRITERS)
def test_seeded_damage_is_read_or_named(name, tmp_path):
    assert_read_or_named(WRITERS[name](tmp_path, *some(60)), 24)


@needs_real
@pytest.mark.parametrize("name", ["blackrock/l101210-001-02.nev", "spike2/File_spike2_2.smr"])
def test_seeded_damage_of_real_files(name, tmp_path):
    assert_read_or_named(Path(shutil.copyfile(REAL / name, tmp_path / Path(name).name)), 12)


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_refused_and_nothing_is_written(name, tmp_path):
    (tmp_path / "in").mkdir()
    path = WRITERS[name](tmp_path / "in", *some(60))
    path.write_bytes(path.read_bytes()[:-350])
    run = command("sort", path, "-o", tmp_path / "out")
    assert run.exit_code == 1 and "truncated" in run.output and not (tmp_path / "out").exists()


def test_a_trace_of_spikes_is_preferred_and_one_of_fields_is_not(tmp_path):
    path, traces = neuralynx(tmp_path, *some(60)), np.zeros(2048, np.int16)
    more_rigs.ncs(tmp_path / "CSC1.ncs", traces, 0, rate=2000)
    assert are_wanted(tmp_path, Reading()) and are_wanted(path, Reading())
    more_rigs.ncs(tmp_path / "CSC2.ncs", traces, 1)
    assert not are_wanted(tmp_path, Reading()) and not are_wanted(path, Reading())
    assert "60" in command("info", tmp_path, "--cut-outs").output


def test_clusters_of_other_cut_outs_are_left_out(tmp_path):
    waves, times, clusters = some(60)
    with pytest.warns(match="trial_2.cut: it lists 59"):
        assert open_cutouts(axona(tmp_path, waves, times, clusters[1:]), Reading()).electrodes[0].clusters is None


def test_the_command_writes_all_and_curation_writes_it_anew(tmp_path):
    from pynwb import read_nwb

    (home := tmp_path / "in").mkdir()
    (waves, times, clusters), out = some(), tmp_path / "out"
    neuralynx(home, waves[:20], times[:20] + 5000, clusters[:20]).rename(home / "TT10.ntt")
    neuralynx(home, some(seed=1)[0][..., :2], some(seed=1)[1] + 5000, some(seed=1)[2]).rename(home / "ST2.nst")
    neuralynx(home, waves, times + 5000, clusters)
    (tmp_path / "events.csv").write_text("time\n5001\n5002\n5003\n")
    run = command("sort", home, "-o", out, "--nwb", "--events", tmp_path / "events.csv")
    assert run.exit_code == 0 and "TT10 (20 cut-outs)" in run.output, run.output
    assert sorted(path.name for path in home.iterdir()) == ["ST2.nst", "TT1.ntt", "TT10.ntt"]

    spikes, units = (pd.read_csv(out / name).query("electrode == 'TT1'") for name in ("spikes.csv", "units.csv"))
    clu = np.loadtxt(out / "clusters" / "TT1.clu.1", int)[1:]
    assert accuracies(clusters - 1, clu - 2).min() > 0.95 and (units.quality == "good").sum() == 4
    assert np.array_equal(clu[spikes.cutout], units.set_index("unit").cluster[spikes.unit] + 1)
    np.testing.assert_allclose(spikes.clock_s, times[spikes.cutout] + 5000, atol=2e-6)
    np.testing.assert_allclose(units.rate_hz, units.spikes / 30, rtol=0.03)
    assert units.expected_accuracy[:4].min() > 0.9 and units.snr[:4].min() > 4
    stored = read_nwb(out / "units.nwb")
    row = stored.units[int(units.index[0])].iloc[0]
    np.testing.assert_allclose(row.spike_times, spikes.clock_s[spikes.unit == units.unit.iloc[0]], atol=1e-4)
    assert row.waveform_mean.min() < -5e-5
    stored.read_io.close()
    page = Page(out / "report.html")
    assert all(words in page.text for words in ("with no trace", "came with the files", "Expected accuracy", "PSTH"))

    removed, ids = int(units.unit.iloc[0]), pd.read_csv(out / "units.csv").unit.tolist()
    (tmp_path / "edits.json").write_text(json.dumps({"format_version": "2", "unit_ids": ids, "removed": [removed]}))
    assert command("curate", out, "--json", tmp_path / "edits.json").exit_code == 0
    assert (np.loadtxt(out / "clusters" / "TT1.clu.1", int)[1:][spikes.cutout[spikes.unit == removed]] == 1).all()
    assert command("report", out, "--overwrite").exit_code == 0
    assert "adds spikes to a trace" in command("check", out).output
    run = command("sort", home, "-o", tmp_path / "again", "--set", f"model={out}")
    assert run.exit_code == 0 and pd.read_csv(tmp_path / "again" / "units.csv").unit.tolist() == [
        u for u in ids if u != removed
    ]
    assert command("track", out, tmp_path / "again", "-o", tmp_path / "tracks").exit_code == 0
    assert "take no --phy" in command("sort", home, "-o", tmp_path / "phy", "--phy").output


@pytest.mark.parametrize(("write", "name"), [(axona, "trial_2.cut"), (wave_clus, "times_wire.mat")])
def test_the_labs_own_files_are_written_and_read_back(write, name, tmp_path):
    (home := tmp_path / "in").mkdir()
    waves, times, clusters = some()
    path, theirs = write(home, waves, times, clusters), (home / name).read_bytes()
    assert command("sort", path, "-o", tmp_path / "out").exit_code == 0 and (home / name).read_bytes() == theirs
    shutil.copyfile(tmp_path / "out" / "clusters" / name, home / name)
    assert accuracies(clusters - 1, open_cutouts(path, Reading()).electrodes[0].clusters - 1).min() > 0.95
    if write is wave_clus:
        stored = loadmat(home / name, simplify_cells=True)
        np.testing.assert_allclose(stored["cluster_class"][:, 1], 1000 * times)
        assert_tell_cells_apart(stored["inspk"], clusters)
        par, count = stored["par"], stored["cluster_class"][:, 0].max()
        assert stored["spikes"].shape == (len(times), par["channels"] * (par["w_pre"] + par["w_post"]))
        assert par["min_clus"] == 1 and par["max_clus"] >= count == len(stored["Temp"])


def assert_tell_cells_apart(features, clusters):
    means = np.array([features[clusters == one].mean(0) for one in range(1, 5)])
    assert (np.linalg.norm(features[:, None] - means, axis=2).argmin(1) + 1 == clusters).mean() > 0.85


def test_klusters_finds_all_that_it_reads(tmp_path):
    waves, times, clusters = some()
    damaged = waves.astype(float)
    damaged[-1, 3] = 1e300
    electrodes = [Electrode(damaged, times, 30_000, start_s=100, saved_as="day.1.clu.3")]
    electrodes.append(Electrode(waves[:1, :, :2], times[:1], 30_000, saved_as="day.1.clu.4"))
    write_clusters(tmp_path, electrodes, np.append(clusters, 0))
    common, own = (
        [line.split() for line in (tmp_path / f"day.1.{end}").read_text().splitlines()] for end in ("par", "par.3")
    )
    assert len(own) == 9 and common[0] == ["6", "16"] and common[2] == ["2"]
    wires, (samples, peak), components = int(own[0][1]), map(int, own[4]), int(own[7][0])
    spk = np.fromfile(tmp_path / "day.1.spk.3", "<i2").reshape(len(times), samples, wires)
    assert np.corrcoef(spk[:-1].ravel(), waves[:-1].ravel())[0, 1] > 0.9999 and not spk[-1].any()
    assert abs(peak - 1 - waves.mean((0, 2)).argmin()) <= 1 and own[1] == ["0", "1", "2", "3"]
    count, *values = map(int, (tmp_path / "day.1.fet.3").read_text().split())
    features = np.reshape(values, (len(times), count))
    assert count == wires * components + 1
    assert_tell_cells_apart(features[:, :-1], clusters)
    np.testing.assert_allclose(features[:, -1] * float(common[1][0]) / 1e6, times + 100, atol=1 / 30_000)
    assert np.array_equal(np.loadtxt(tmp_path / "day.1.clu.3")[1:], clusters + 1)


@pytest.mark.parametrize(
    ("write", "name", "start"), [(neuralynx, "TT1_0001.ntt", 500), (open_ephys, "TT0_2.spikes", 0)]
)
def test_a_later_recording_is_of_the_same_electrode(write, name, start, tmp_path):
    (home := tmp_path / "in").mkdir()
    first, later, out = some(), some(seed=1), tmp_path / "out"
    write(home, later[0], later[1] + start, later[2]).rename(home / name)
    path = write(home, *first)
    run = command("sort", home, "-o", out)
    assert run.exit_code == 0 and ("began again" in run.output) == (start == 0), run.output
    units, spikes = pd.read_csv(out / "units.csv"), pd.read_csv(out / "spikes.csv")
    assert set(units.electrode) == {path.stem} and (units.quality == "good").sum() == 4
    np.testing.assert_allclose(units.rate_hz, units.spikes / 60, rtol=0.03)
    assert spikes.recording.is_monotonic_increasing
    for recording, times in enumerate([first[1], later[1] + start]):
        own = spikes[spikes.recording == recording]
        np.testing.assert_allclose(own.clock_s, times[own.cutout], atol=2e-5)
    clu = [np.loadtxt(out / "clusters" / f"{Path(one).stem}.clu.1", int)[1:] for one in (path, name)]
    assert accuracies(np.append(first[2], later[2]) - 1, np.concatenate(clu) - 2).min() > 0.95
    res = np.loadtxt(out / "clusters" / f"{Path(name).stem}.res.1")
    np.testing.assert_allclose(res / 30_000, later[1] + start, atol=4e-5)


@pytest.mark.parametrize(
    ("stated", "names"),
    [
        ({"TT_1": "", "TT_2": ""}, ["TT_1", "TT_2"]),
        ({"TT": "TT", "TT_2": "TT 2"}, ["TT", "TT_2"]),
        ({"TT1_2": "TT 1", "TT1_3": "TT 1", "TT2_3": "TT 2"}, ["TT1", "TT2"]),
    ],
)
def test_headers_tell_numbered_electrodes_from_later_recordings(stated, names, tmp_path):
    for stem, name in stated.items():
        path = open_ephys(tmp_path, *some(60)).rename(tmp_path / f"{stem}.spikes")
        path.write_bytes(path.read_bytes().replace(b" " * 40, f"header.electrode = '{name}';".encode().ljust(40), 1))
    with warnings.catch_warnings(action="ignore"):
        assert [one.name for one in open_cutouts(tmp_path, Reading()).electrodes] == names


def test_a_later_recording_may_be_empty_or_have_other_gains_but_not_other_wires(tmp_path):
    waves, times, clusters = some(60)
    neuralynx(tmp_path, waves[:0], times[:0], clusters[:0]).rename(tmp_path / "TT1_0001.ntt")
    path = neuralynx(tmp_path, waves, times + 10, clusters).rename(tmp_path / "TT1_0002.ntt")
    path.write_bytes(path.read_bytes().replace(b"2e-006", b"6e-006"))
    neuralynx(tmp_path, waves, times, clusters)
    (one,) = open_cutouts(tmp_path, Reading()).electrodes
    np.testing.assert_allclose(one.voltages(np.array([0, 60]))[:, 0], np.outer([2, 6], waves[0, :, 0]), rtol=1e-6)
    open_ephys(tmp_path, waves[..., :2], times + 10, clusters).rename(tmp_path / "TT0_2.spikes")
    open_ephys(tmp_path, waves, times, clusters)
    with pytest.raises(ValueError, match="differ in their wires"):
        open_cutouts(tmp_path, Reading(format="openephys"))


def test_a_file_with_no_unit_still_gets_its_report(tmp_path):
    run = command("sort", axona(tmp_path, *some(5)), "-o", tmp_path / "out", "--nwb")
    assert run.exit_code == 0 and "too few cut-outs" in Page(tmp_path / "out" / "report.html").text, run.output


@needs_real
@pytest.mark.filterwarnings("ignore:.*states no sampling rate")
@pytest.mark.parametrize(
    ("name", "electrodes", "count", "shape"),
    [
        ("axona/M851_140908t2rh.set", 1, 52877, (50, 4)),
        ("blackrock", 96, 14210, (48, 1)),
        ("neuralynx", 3, 10811, (32, 4)),
        ("open-ephys", 1, 2645, (40, 2)),
        ("plexon", 4, 24717, (40, 1)),
        ("spike2", 1, 646, (100, 1)),
        ("tdt/DEMOTANK2_Block-13.Tbk", 3, 1844, (30, 4)),
        ("wave_clus", 1, 2577, (74, 1)),
    ],
)
def test_files_that_rigs_wrote(name, electrodes, count, shape):
    assert are_wanted(REAL / name, Reading())
    found = [one for one in open_cutouts(REAL / name, Reading()).electrodes if len(one.times)]
    assert (len(found), sum(len(one.times) for one in found), found[0].waveforms.shape[1:]) == (
        electrodes,
        count,
        shape,
    )


@needs_real
def test_the_axona_tetrode():
    (one,) = open_cutouts(REAL / "axona", Reading()).electrodes
    with pytest.warns(match="grounded"):
        found = sort_cutouts(one.waveforms, one.times, one.rate)
    assert accuracies(one.clusters - 1, found.labels).mean() > 0.23 and "good" in found.quality
    for unit in np.flatnonzero(found.quality == "good"):
        assert (np.diff(one.times[found.labels == unit]) < 0.002).mean() < 0.005
