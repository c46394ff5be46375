"""Each format is told by itself, and read back sample for sample."""

import numpy as np
import pytest
import spikeinterface.core as si

from si_mci4sc.files.recordings import Reading, open_recording
from tests import rigs

TRACES = np.random.default_rng(0).integers(-500, 500, (6000, 4), np.int16)
FLAGS = {rigs.raw: Reading(rate=30_000, channels=4), rigs.npy: Reading(rate=30_000)}


def saved(folder, traces):
    si.NumpyRecording(traces, 30_000).save(folder=folder / "saved", verbose=False)
    return folder / "saved"


@pytest.mark.parametrize(
    "rig", [rigs.raw, rigs.npy, rigs.wav, rigs.open_ephys, rigs.nwb, rigs.intan, rigs.spikeglx, saved]
)
def test_a_format_is_detected_and_its_spike_band_read(rig, tmp_path):
    recording = open_recording(rig(tmp_path, TRACES), FLAGS.get(rig, Reading()))
    assert recording.sampling_frequency == 30_000 and recording.check_serializability("json")
    np.testing.assert_array_equal(recording.get_traces().astype(int) - 32768 * (rig is rigs.intan), TRACES)


def test_files_inside_a_rigs_folder_and_other_layouts(tmp_path):
    session, run = rigs.open_ephys(tmp_path, TRACES), rigs.spikeglx(tmp_path, TRACES)
    for path in (*session.rglob("*.oebin"), *session.rglob("*AP/continuous.dat"), *run.iterdir()):
        np.testing.assert_array_equal(open_recording(path, Reading()).get_traces(), TRACES)
    for layout in (np.ascontiguousarray(TRACES.T), np.asfortranarray(TRACES), TRACES.astype(">f4")):
        np.testing.assert_array_equal(
            open_recording(rigs.npy(tmp_path, layout), Reading(rate=3e4)).get_traces(), TRACES
        )
    (tmp_path / "odd.xyz").write_bytes(b"head" + TRACES.astype("float32").tobytes())
    recording = open_recording(
        tmp_path / "odd.xyz", Reading(rate=3e4, channels=4, dtype="FLOAT32", header_bytes=4, gain=2)
    )
    np.testing.assert_array_equal(recording.get_traces(return_in_uV=True), 2 * TRACES)


def test_streams_are_listed_or_chosen(tmp_path):
    session = rigs.open_ephys(tmp_path, TRACES, (("ProbeA-AP", 1), ("ProbeB-AP", 2), ("ProbeA-LFP", 12)))
    with pytest.raises(ValueError, match=r"several streams.*ProbeA-AP.*ProbeB-AP.*--stream"):
        open_recording(session, Reading())
    rates = [
        open_recording(session, one).sampling_frequency for one in (Reading(stream="probeb"), Reading(spikes=False))
    ]
    assert rates == [15_000, 2500]


@pytest.mark.parametrize("name", ["data.nwb", "data.wav", "data.npy", "data.rhd"])
def test_a_damaged_file_is_named(name, tmp_path):
    (tmp_path / name).write_bytes(b"not what it says")
    with pytest.raises(ValueError, match=f"{name} cannot be read as"):
        open_recording(tmp_path / name, Reading(rate=30_000))
