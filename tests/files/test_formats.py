"""Each rig's files are told from any of them, read in µV, and come back the same from a dump."""

import json
import re
import shutil
import sys
import warnings

import h5py
import numpy as np
import pytest
import spikeinterface.core as si
from spikeinterface.extractors.extractor_classes import recording_extractor_full_dict

from si_mci4sc.files.formats.detection import detect_format
from si_mci4sc.files.recordings import (
    Reading,
    SeveralStreams,
    format_names,
    ignore_readers_noise,
    open_recording,
    recognise,
)
from si_mci4sc.plugin.inputs.channels import auxiliary_channels
from tests import more_rigs, rigs

SAMPLES = 15_360  # whole records of 60, 512 and 1024
WIDE = np.random.default_rng(0).integers(-500, 500, (SAMPLES, 19), np.int16)
TRACES = np.ascontiguousarray(WIDE[:, :4])
# Each writer's format, and the µV of one step by that format's documentation.
RIGS = {
    rigs.open_ephys: ("openephys", 0.195),
    rigs.legacy_open_ephys: ("openephys", 0.195),
    rigs.spikeglx: ("spikeglx", 5e6 / 32768 / 200),
    rigs.neuropixels: ("spikeglx", 0.6e6 / 512 / 500),
    rigs.intan: ("intan", 0.195),
    rigs.intan_by_signal: ("intan", 0.195),
    rigs.intan_by_channel: ("intan", 0.195),
    rigs.nwb: ("nwb", 0.195),
    more_rigs.neuralynx: ("neuralynx", 0.1),
    more_rigs.blackrock: ("blackrock", 0.25),
    more_rigs.plexon: ("plexon", 5e6 / 32768 / 2 / 500),
    more_rigs.spikegadgets: ("spikegadgets", 0.195),
    more_rigs.tdt: ("tdt", 1),
    more_rigs.axona: ("axona", 1.5e6 / 32768 / 6000),
    more_rigs.spike2: ("spike2", 2e3 / 6553.6),
    more_rigs.alpha_omega: ("alphaomega", 38.147 / 20),
    more_rigs.neuroscope: ("neuroscope", 20e6 / 65536 / 1000),
    more_rigs.mda: ("mda", None),
    more_rigs.abf: ("axon", 10e3 / 32768 / 0.5),
    more_rigs.mcs_raw: ("mcsraw", 0.1),
    more_rigs.mcs_h5: ("mcsh5", 0.059605),
    more_rigs.maxwell: ("maxwell", 6.3),
    more_rigs.biocam: ("biocam", 8250 / 4096),
    more_rigs.cbin: ("compressedbinaryibl", 0.6e6 / 512 / 500),
}


@pytest.fixture
def home(tmp_path):
    (tmp_path / "rig").mkdir()
    return tmp_path / "rig"


def reloaded(recording, home):
    """As run_sorter hands it to a sorter, having checked that nothing is lost on the way."""
    assert recording.check_serializability("json")
    recording.dump(home.parent / "dump.json", relative_to=home.parent)
    assert home.parent.name not in json.dumps(json.loads((home.parent / "dump.json").read_bytes())["kwargs"])
    with warnings.catch_warnings(action="error", category=UserWarning):
        ignore_readers_noise()
        again = si.load(home.parent / "dump.json", base_folder=home.parent)
    assert again.get_num_segments() == recording.get_num_segments() and again.has_probe() == recording.has_probe()
    assert again.sampling_frequency == recording.sampling_frequency
    np.testing.assert_array_equal(again.channel_ids, recording.channel_ids)
    for name in ("gain_to_uV", "offset_to_uV", "group", "inter_sample_shift"):
        np.testing.assert_array_equal(again.get_property(name), recording.get_property(name))
    if recording.has_probe():
        np.testing.assert_array_equal(again.get_channel_locations(), recording.get_channel_locations())
    for segment in range(recording.get_num_segments()):
        np.testing.assert_array_equal(again.get_traces(segment), recording.get_traces(segment))
        np.testing.assert_array_equal(again.get_times(segment), recording.get_times(segment))
    return again


def opened(path, home, **flags):
    return reloaded(open_recording(path, Reading(**flags)), home)


@pytest.mark.parametrize("rig", RIGS)
def test_a_rigs_files_are_detected_and_read_in_microvolts(rig, home, capsys):
    name, step = RIGS[rig]
    path = rig(home, TRACES)
    capsys.readouterr()
    with warnings.catch_warnings(action="error", category=UserWarning):
        found = recognise(path, Reading())
    assert (found.format, found.left_out) == (name, []) and capsys.readouterr() == ("", "")
    recording = reloaded(found.recording, home)
    assert recording.sampling_frequency == pytest.approx(25_000 if rig is more_rigs.mcs_h5 else 30_000, rel=1e-6)
    scaled, expected = {"return_in_uV": bool(step)}, (TRACES + 512 * (rig is more_rigs.maxwell)) * (step or 1.0)
    close = {"rtol": 1e-5, "atol": 0.01 * (step or 1)}
    np.testing.assert_allclose(recording.get_traces(**scaled), expected, **close)
    part = recording.get_traces(0, 2500, 9001, recording.channel_ids[[3, 1]], **scaled)
    np.testing.assert_allclose(part, expected[2500:9001, [3, 1]], **close)
    for other in (home, *home.rglob("*")):
        if other.name not in ("data.ns2", "data.lfp") and "LFP" not in str(other.relative_to(home)):
            np.testing.assert_array_equal(open_recording(other, Reading()).get_traces(), recording.get_traces())


@pytest.mark.parametrize("rig", [*RIGS, more_rigs.wav24])
def test_a_dump_moves_together_with_its_recording(rig, tmp_path):
    (home := tmp_path / "old" / "rig").mkdir(parents=True)
    recording = open_recording(rig(home, TRACES), Reading())
    recording.dump(home.parent / "dump.json", relative_to=home.parent)
    new = shutil.copytree(home.parent, tmp_path / "new")
    moved = si.load(new / "dump.json", base_folder=new)
    assert set(re.findall(r"[/\\](old|new)[/\\]", str(moved.to_dict(recursive=True)))) == {"new"}
    np.testing.assert_array_equal(moved.get_traces(), recording.get_traces())


@pytest.mark.parametrize("rig", [rig for rig in RIGS if rig not in (rigs.open_ephys, rigs.nwb)])
def test_names_in_capitals_are_detected_and_read_or_the_name_to_give_is_said(rig, home):
    rig(home, TRACES)
    expected = open_recording(home, Reading()).get_traces()
    files = [one.rename(one.with_suffix(one.suffix.upper())) for one in list(home.rglob("*")) if one.is_file()]
    assert {detect_format(one, Reading()) for one in (home, *files)} == {RIGS[rig][0]}
    for _ in files:
        try:
            open_recording(home, Reading())
        except ValueError as error:
            wanted = str(error).split("Rename it to ")[1].removesuffix(".")
            (file,) = (one for one in files if one.name.casefold() == wanted.casefold())
            file.rename(file.with_name(wanted))
    np.testing.assert_array_equal(open_recording(home, Reading()).get_traces(), expected)


def test_every_reader_of_files_in_spikeinterfaces_table_is_a_format(home):
    assert set(recording_extractor_full_dict) - set(format_names()) == {"ibl"}
    (home / "data.odd").write_bytes(bytes(8) + TRACES.tobytes())
    recording = opened(home / "data.odd", home, format="WhiteMatter", rate=25_000, channels=4)
    np.testing.assert_array_equal(recording.get_traces(), TRACES)
    renamed = more_rigs.abf(home, TRACES).rename(home / "sweeps.001")
    np.testing.assert_array_equal(opened(renamed, home, format="abf").get_traces(), TRACES)
    for name in set(format_names()) - {"plexon2", "mearec"}:  # one downloads a library, the other is slow to import
        with pytest.raises(ValueError, match=r"^[^\n]+\.$") as caught:
            open_recording(home / "data.odd", Reading(format=name))
        assert "is unknown" not in str(caught.value)
    with pytest.raises(ValueError, match=r"--format ibl is unknown.*neuralynx"):
        open_recording(renamed, Reading(format="ibl"))


def test_flags_for_raw_binary_win_only_where_the_file_could_be_that(home):
    assert recognise(more_rigs.neuroscope(home, TRACES), Reading(rate=20_000, channels=2)).format == "raw"
    path = more_rigs.nsx(home / "data.ns5", TRACES)
    assert recognise(path, Reading(rate=30_000, channels=4)).format == "blackrock"
    assert recognise(path, Reading(rate=30_000, channels=4, header_bytes=587)).format == "raw"
    with pytest.raises(ValueError, match=r"holds blackrock and neuroscope files.*--format"):
        open_recording(home, Reading())
    assert recognise(home, Reading(format="blackrock")).stream == "nsx5"


def test_hdf5_files_are_told_by_their_contents(home):
    with h5py.File(home / "simulated.H5", "w") as file:
        file["recordings"], file["info/version"] = TRACES, 1
    assert detect_format(home / "simulated.H5", Reading()) == "mearec"
    assert recognise(rigs.nwb(home, TRACES).rename(home / "nwb.h5"), Reading()).format == "nwb"
    with h5py.File(home / "other.h5", "w") as file:
        file["traces"] = TRACES
    with pytest.raises(ValueError, match="HDF5 file of NWB, MCS, Maxwell"):
        open_recording(home / "other.h5", Reading())


@pytest.mark.parametrize(
    ("name", "module"),
    [("a.PL2", "zugbruecke"), ("a.smrx", "sonpy"), ("a.ap.cbin", "mtscomp"), ("a.edf", "pyedflib"), ("a.nix", "nixio")],
)
def test_a_missing_package_gets_its_install_command(name, module, home, monkeypatch):
    if module == "zugbruecke" and sys.platform == "win32":
        pytest.skip("Plexon's library runs on Windows without it")
    monkeypatch.setitem(sys.modules, module, None)
    (home / name).touch()
    for path in (home, home / name):
        with pytest.raises(ValueError, match=f"Run: pip install {module}"):
            open_recording(path, Reading())


def test_maxwells_recordings_are_blocks_and_its_compression_needs_its_library(home):
    path = more_rigs.maxwell(home, TRACES, recordings=2)
    with pytest.raises(SeveralStreams, match=r"2 recordings.*--block") as caught:
        open_recording(path, Reading())
    assert (caught.value.format, caught.value.blocks) == ("maxwell", 2)
    assert opened(path, home, block=1).get_num_samples() == SAMPLES - 1
    with h5py.File(more_rigs.maxwell(home.parent, TRACES), "a") as file:
        routed = file["wells/well000/rec0000/groups/routed"]
        del routed["raw"]
        packed = routed.create_dataset("raw", (4, 9), "u2", chunks=(4, 9), compression=401, allow_unknown_filter=True)
        packed.id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(ValueError, match=r"auto_install_maxwell.*HDF5_PLUGIN_PATH"):
        open_recording(home.parent / "data.raw.h5", Reading())


@pytest.mark.parametrize(
    "name", ["a.nev", "TT1.NTT", "a.nse", "a.nst", "a.spikes", "a.set", "a.1", "a.spk.1", "firings.mda", "a.bxr"]
)
def test_cut_outs_alone_are_called_so(name, home):
    (home / name).write_bytes(b"trial_date Thursday, 1 Jan 2026\n")
    for path in (home, home / name):
        with pytest.raises(ValueError, match="only cut-out spikes"):
            open_recording(path, Reading())


def test_files_that_could_hold_traces_and_have_only_cut_outs(home):
    with h5py.File(rigs.nwb(home, TRACES), "a") as file:
        del file["acquisition/wide"], file["acquisition/slow"]
        file.create_group("units").attrs["neurodata_type"] = "Units"
    with h5py.File(home / "data.brw", "w") as file:
        file["Well_A1/EventsBasedSparseRaw"] = [0]
    more_rigs.neuralynx(home, TRACES[:0])
    for path in (more_rigs.plexon(home, TRACES, kinds=()), home / "data.nwb", home / "data.brw", home / "TT1.ntt"):
        with pytest.raises(ValueError, match="only cut-out spikes"):
            open_recording(path, Reading())


@pytest.mark.parametrize(
    "names",
    [
        ["a_260101_120000", "a_260101_120100", "a_260101_130000"],
        ["z_260101_120000", "b_260101_120100", "a_260102_090000"],
        ["9", "10", "11"],
    ],
)
def test_intan_files_are_joined_where_they_run_on(names, home):
    for name, first, part in zip(names, (0, 6000, 0), np.split(TRACES, [6000, 12_000]), strict=True):
        rigs.intan(home, part, f"{name}.rhd", first)
    recording = opened(home, home)
    assert [recording.get_num_samples(segment) for segment in range(recording.get_num_segments())] == [12_000, 3360]
    np.testing.assert_array_equal(np.vstack([recording.get_traces(n) for n in (0, 1)]).astype(int) - 32768, TRACES)
    assert open_recording(home / f"{names[1]}.rhd", Reading()).get_num_samples() == 6000
    rigs.intan(home, WIDE[:60], "other.rhd")
    with pytest.warns(UserWarning, match="Left out other.rhd: it has other channels or another rate"):
        assert open_recording(home, Reading()).get_total_samples() == SAMPLES


def test_intan_files_with_no_times_in_their_names_go_by_their_counters(home):
    rigs.intan(home, TRACES[:6000], "start.rhd")
    rigs.intan(home, TRACES[6000:], "end.rhd", 6000)
    np.testing.assert_array_equal(opened(home, home).get_traces().astype(int) - 32768, TRACES)


def test_open_ephys_continuous_dat_is_its_own_stream(home):
    names = ["CH1", "CH2", "CH3", "ADC1"]
    session = rigs.open_ephys(home, TRACES, (("Rhythm", 1), ("Rhythm-B", 2)), names)
    for stream, rate in (("Rhythm", 30_000), ("Rhythm-B", 15_000)):
        recording = opened(next(session.rglob(f"*.{stream}/continuous.dat")), home)
        assert (recording.sampling_frequency, recording.get_num_channels()) == (rate, 3)


def test_legacy_record_nodes_are_streams_and_bare_channel_numbers_are_refused(home):
    session = rigs.legacy_open_ephys(home, TRACES)
    rigs.legacy_open_ephys(home, TRACES, ["CH1", "CH2", "AUX1", "ADC1"], node=102)
    with pytest.raises(SeveralStreams) as caught:
        open_recording(session, Reading())
    assert caught.value.format == "openephys" and len(caught.value.streams) == 4
    assert opened(session, home, stream="node 102").get_num_channels() == 2
    rigs.legacy_open_ephys(home, TRACES, ["1", "2", "3", "4"], node=103)
    with pytest.raises(ValueError, match=r"100_CH1\.continuous"):
        open_recording(session / "Record Node 103", Reading())


@pytest.mark.parametrize("sibling", ["m1.day2_g0_t0", "another_g0_t1", "with a space_g0_t1"])
def test_one_spikeglx_file_is_opened_alone_with_its_probe_clock_and_shifts(sibling, home):
    """The first is an earlier trigger of its run. With the others, the folder cannot be read as a whole."""
    path = rigs.neuropixels(home, TRACES, "m1.day2_g0_t1", first=60_000)
    whole = open_recording(path.parent, Reading())
    other = rigs.neuropixels(home, TRACES[:99], sibling)
    found = recognise(path, Reading())
    recording = reloaded(found.recording, home)
    assert found.streams == ["imec0.ap", "imec0.ap-SYNC"] and recording.get_times()[0] == 2
    np.testing.assert_allclose(recording.get_traces(return_in_uV=True), TRACES * 0.6e6 / 512 / 500)
    np.testing.assert_allclose(recording.get_property("inter_sample_shift"), np.array([0, 0, 1, 1]) / 13)
    np.testing.assert_array_equal(recording.get_channel_locations(), whole.get_channel_locations())
    assert opened(other, home).get_num_samples() == 99
    assert (opened(path, home, stream="sync").get_traces() == 64).all()
    if sibling.startswith("m1"):
        assert opened(path.parent, home).get_num_segments() == 2
    else:
        with pytest.raises(ValueError, match="cannot be read as one run"):
            open_recording(path.parent, Reading())


WIRES = [f"CH{n + 1}" for n in range(16)]
WITH_THREE_MORE = {
    "AUX1, AUX2, AUX3": lambda home: rigs.open_ephys(home, WIDE, names=[*WIRES, "AUX1", "AUX2", "AUX3"]),
    "MA0C0, XA0, XD0": lambda home: rigs.spikeglx(home, WIDE, "m1.day2_g0_t0", (16, 1, 1, 1)),
    "ainp1, ainp2, eye": lambda home: more_rigs.nsx(home / "a.ns6", WIDE, inputs=["ainp1", "ainp2", "eye"]),
    "An_1, An_2, Di_1": lambda home: more_rigs.mcs_raw(home, WIDE, ["An_1", "An_2", "Di_1"]),
    "ch16grpnone, ch17grpnone, ch18grpnone": lambda home: more_rigs.neuroscope(home, WIDE, [range(16)]),
}


@pytest.mark.parametrize("names", WITH_THREE_MORE)
def test_channels_that_are_no_electrodes_are_left_out_with_one_warning(names, home):
    with pytest.warns(UserWarning) as caught:
        found = recognise(WITH_THREE_MORE[names](home), Reading())
    assert [str(one.message).split(": ")[-1] for one in caught if one.category is UserWarning] == [f"{names}."]
    assert len(found.left_out) == 3
    zero = 32768 * (found.format == "mcsraw")
    np.testing.assert_array_equal(reloaded(found.recording, home).get_traces().astype(int) - zero, WIDE[:, :16])


def test_wires_on_analog_inputs_stay_and_a_current_goes(home):
    run = rigs.spikeglx(home, TRACES, kinds=(0, 0, 3, 1))
    with pytest.warns(UserWarning, match="left out: XD0"):
        assert open_recording(run, Reading()).get_num_channels() == 3
    assert open_recording(run, Reading(stream="nidq")).get_num_channels() == 4
    with pytest.warns(UserWarning, match="left out: IN 1"):
        assert open_recording(more_rigs.abf(home, TRACES, ["mV", "pA", "uV", "V"]), Reading()).get_num_channels() == 3


def test_names_of_wires_are_not_taken_for_inputs():
    wires, others = ["AI1", "MA2", "LACC3", "Dinah1", "auxx", "nidq-aux#MN0C0"], ["A-AUX1", "ADC3", "AP_SYNC", "x#SY0"]
    recording = si.NumpyRecording(WIDE[:, :10], 30_000, channel_ids=wires + others)
    assert recording.channel_ids[auxiliary_channels(recording)].tolist() == others


@pytest.mark.parametrize(
    ("rig", "flags", "shape", "rate"),
    [
        (lambda home, traces: rigs.intan(home, traces, auxiliary=3), {"stream": "aux"}, (SAMPLES // 4, 3), 7500),
        (lambda home, traces: rigs.intan(home, traces, auxiliary=3), {"spikes": False}, (SAMPLES, 4), 30_000),
        (more_rigs.spikegadgets, {"stream": "ECU"}, (SAMPLES, 1), 30_000),
        (more_rigs.plexon, {"stream": "AI"}, (SAMPLES, 4), 30_000),
        (more_rigs.plexon, {"spikes": False}, (SAMPLES // 30, 4), 1000),
        (more_rigs.blackrock, {"spikes": False}, (SAMPLES // 30, 4), 1000),
        (more_rigs.neuroscope, {"spikes": False}, (SAMPLES // 24, 4), 1250),
    ],
)
def test_other_streams_are_had_on_request(rig, flags, shape, rate, home):
    rig(home, TRACES)
    recording = opened(home, home, **flags)
    assert (recording.get_traces().shape, recording.sampling_frequency) == (shape, rate)


def test_neuralynx_wires_are_one_stream_in_their_order_whatever_their_ranges(home):
    for n, trace in enumerate(WIDE.T):
        more_rigs.ncs(home / f"CSC{n + 1}.ncs", trace, n, volts=1e-7 * (1 + n % 2))
    more_rigs.ncs(home / "A.ncs", TRACES[::15, 0], 30, rate=2000)
    found = recognise(home, Reading())
    assert sorted(found.streams) == ["2000Hz A", "30000Hz CSC1..CSC19"]
    traces = reloaded(found.recording, home).get_traces(return_in_uV=True)
    np.testing.assert_allclose(traces, WIDE * 0.1 * (1 + np.arange(19) % 2), rtol=1e-5)
    assert found.recording.get_channel_groups() is None
    assert opened(home / "A.ncs", home).sampling_frequency == 2000


def test_neuralynx_pauses_and_later_recordings_are_segments(home):
    more_rigs.neuralynx(home, TRACES, pause=2.0)
    recording = opened(more_rigs.neuralynx(home, -TRACES, "_0001", start=65.0), home)
    assert [recording.get_times(n)[0] for n in range(3)] == pytest.approx([0, 2.256, 60])
    np.testing.assert_array_equal(np.vstack([recording.get_traces(n) for n in range(3)]), np.vstack([TRACES, -TRACES]))


def test_spike2_wires_of_unequal_gains_are_one_stream(home):
    recording = opened(more_rigs.spike2(home, TRACES, [2, 1, 2, 1]), home)
    assert recording.channel_ids.tolist() == ["Wire 1", "Wire 2", "Wire 3", "Wire 4"]
    np.testing.assert_allclose(recording.get_traces(return_in_uV=True), TRACES * [2, 1, 2, 1] / 6.5536, rtol=1e-5)


def test_a_tanks_blocks_are_chosen_by_number(home):
    more_rigs.tdt(home, TRACES[:256], "Block-10")
    tank = more_rigs.tdt(home, TRACES, "Block-2").parent
    with pytest.raises(SeveralStreams, match="2 blocks"):
        open_recording(tank, Reading())
    assert [opened(tank, home, block=n).get_num_samples() for n in (0, 1)] == [SAMPLES, 256]


def test_tetrodes_are_kept_as_groups(home):
    assert opened(more_rigs.spikegadgets(home, TRACES), home).get_channel_groups().tolist() == [1, 2, 1, 2]
    assert opened(more_rigs.neuroscope(home, TRACES, [(0, 3), (1, 2)]), home).get_channel_groups().tolist() == [
        0,
        1,
        1,
        0,
    ]
    recording = opened(more_rigs.axona(home, WIDE[:, :8], (1, 3), [6000] * 8 + [3000] * 56), home)
    assert recording.get_channel_groups().tolist() == [1] * 4 + [3] * 4
    third = recording.split_by("group")[3].get_traces(return_in_uV=True)
    np.testing.assert_allclose(third, WIDE[:, 4:8] * 1.5e6 / 32768 / 3000, rtol=1e-5)


def test_mda_without_its_positions_or_its_rate(home):
    (more_rigs.mda(home, TRACES) / "geom.csv").write_text("0,0\n" * 4)
    with pytest.warns(UserWarning, match="geom.csv"):
        assert not opened(home, home).has_probe()
    (home / "params.json").unlink()
    with pytest.raises(ValueError, match="Give --rate"):
        open_recording(home, Reading())
    np.testing.assert_array_equal(opened(home, home, rate=30_000).get_traces(), TRACES)


@pytest.mark.parametrize("width", [3, 4])
def test_24_bit_wav_keeps_its_own_amplitudes(width, home):
    traces = TRACES.astype(np.int32) * 16_001
    recording = opened(more_rigs.wav24(home, traces, width), home, gain=0.5)
    np.testing.assert_array_equal(recording.get_traces(return_in_uV=True), traces / 2)
    np.testing.assert_array_equal(recording.get_traces(0, 7, 99, [2, 0]), traces[7:99, [2, 0]])


def test_arrays_in_any_layout_are_read_in_place(home):
    for layout in (np.ascontiguousarray(TRACES.T), np.asfortranarray(TRACES), TRACES.astype(">f4"), TRACES[:, 0]):
        np.save(path := home / f"{len(list(home.iterdir()))}.npy", layout)
        traces = opened(path, home, rate=30_000).get_traces()
        assert traces.dtype.isnative
        np.testing.assert_array_equal(traces, TRACES if layout.ndim == 2 else TRACES[:, :1])
    with rigs.wav(home, TRACES).open("ab") as file:
        file.write(b"LIST" + bytes(23))
    np.testing.assert_array_equal(opened(home / "data.WAV", home).get_traces(), TRACES)


STEADY = 100 + np.arange(SAMPLES) / 30_000
GAPPED = np.round(STEADY + 3.0 * (np.arange(SAMPLES) > 5000), 6)


@pytest.mark.parametrize("times", [None, STEADY, np.round(STEADY, 6), GAPPED], ids=["start", "steady", "µs", "gap"])
def test_nwb_keeps_its_clock(times, home):
    clock = {"starting_time": 100.0, "rate": 30_000.0} if times is None else {"timestamps": times}
    recording = opened(rigs.nwb(home, TRACES, clock=clock), home)
    times = STEADY if times is None else times
    assert recording.sampling_frequency == pytest.approx(30_000, rel=1e-5)
    np.testing.assert_allclose(recording.sample_index_to_time(np.array([9000, 3, 3])), times[[9000, 3, 3]], 0, 1e-6)
    np.testing.assert_allclose(recording.get_times(), times, 0, 1e-6)


def test_nwb_positions_are_local_to_a_group(home):
    def read(number, places):
        (folder := home / str(number)).mkdir()
        recording = opened(rigs.nwb(folder, TRACES, ["a", "b", "a", "b"], places), home)
        assert recording.get_channel_groups().tolist() == ["a", "b", "a", "b"]
        return recording.get_channel_locations() if recording.has_probe() else None

    for number, places in enumerate(
        ([(0, 0), (0, 0), (0, 20), (0, 20)], [(0, 0, 0), (0, 0, 0), (0, 0, 20), (0, 0, 20)])
    ):
        local = read(number, places)
        assert (local[2:] - local[:2]).tolist() == [[0, 20], [0, 20]] and local[1, 0] - local[0, 0] >= 1000
    shanks = [[0, 0], [250, 0], [0, 20], [250, 20]]
    assert read(2, shanks).tolist() == shanks
    assert read(3, [(0, 0)] * 4) is None and read(4, [()] * 4) is None
    with pytest.warns(UserWarning, match="rel_x and rel_y"):
        assert read(5, [(0, 0), (0, 0), (0, 20), (0, 0)]) is None
