"""An NWB file says its waveforms' true unit, and metadata that it cannot hold is refused before the sorting."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si

from si_mci4sc.files import nwb_units
from si_mci4sc.files.metadata import read_metadata
from si_mci4sc.sorter.traces.faults import FAULT

pynwb = pytest.importorskip("pynwb")
SUBJECT = {"subject_id": "r12", "species": "Rattus norvegicus", "sex": "M", "age": "P90D"}


@pytest.mark.parametrize(("gain", "unit", "trough"), [(None, "a.u.", -100), (0.5, "volts", -50e-6)])
def test_waveforms_are_in_volts_only_with_a_gain(tmp_path, gain, unit, trough):
    traces, times = np.zeros((3000, 2), np.float32), np.array([500, 1500, 2500])
    traces[times, 0] = -100
    recording = si.NumpyRecording(traces, 30_000)
    recording.set_dummy_probe_from_locations(np.array([[0, 0], [0, 20]]))
    if gain:
        recording.set_channel_gains(gain)
        recording.set_channel_offsets(0)
    sorting = si.NumpySorting.from_unit_dict({0: times}, 30_000)
    analyzer = si.create_sorting_analyzer(sorting, recording, sparse=False, main_channel_indices=np.array([0]))
    analyzer.compute(["random_spikes", "templates"], progress_bar=False)
    record = {"title": "a", "origin": ["2026-01-01T00:00:00+00:00", "", 0.0], "has_probe": True}
    nwb_units.write_units(analyzer, pd.DataFrame(index=[0]), np.zeros(0, FAULT), record, tmp_path / "a.nwb")
    with h5py.File(tmp_path / "a.nwb") as file:
        means = file["units/waveform_mean"]
        assert means.attrs["unit"] == unit and means[:].min() == pytest.approx(trough)
    assert not pynwb.validate(path=tmp_path / "a.nwb")


def test_a_pynwb_that_knows_only_volts_is_refused(monkeypatch):
    monkeypatch.setattr(nwb_units, "version", lambda _: "4.1.0")
    with pytest.raises(ValueError, match=r"needs pynwb 4\.2 or later.*pip install"):
        nwb_units.check_can_write()


@pytest.mark.parametrize(
    ("part", "name", "value"),
    [
        ("session", "device", "Neuropixels 1.0 w/ cap"),
        ("session", "device", "probe: 7"),
        ("session", "device", ""),
        ("session", "location", ""),
        ("session", "keywords", ["rat", "a\0b"]),
        ("subject", "strain", "a\0b"),
    ],
)
def test_metadata_that_pynwb_would_refuse_is_refused_by_name(tmp_path, part, name, value):
    metadata = {"subject": dict(SUBJECT), "session": {"lab": "Hélène's: 2/3"}}
    (path := tmp_path / "m.json").write_text(json.dumps(metadata))
    assert read_metadata(path) == metadata
    metadata[part][name] = value
    path.write_text(json.dumps(metadata))
    with pytest.raises(ValueError, match=rf"m\.json, {part}\.{name}: NWB cannot store .*Change it"):
        read_metadata(path)
