"""A probe means the same in any unit and plane, from a file, a name or Python."""

import io
import json
from pathlib import Path
from urllib.error import HTTPError, URLError

import numpy as np
import probeinterface as pi
import pytest
import spikeinterface.core as si
from probeinterface import library
from probeinterface.wiring import pathways

from si_mci4sc.files.probes import in_groups, with_any_probe, with_probe
from si_mci4sc.plugin.inputs.recordings import as_source, check_recording
from si_mci4sc.sorter.traces.motion import followed_shanks
from tests.helpers import column_probe

PLACES = column_probe(32)


def blank(channels=32):
    return si.NumpyRecording(np.zeros((10, channels), np.float32), 30_000)


def probe_at(positions, unit="um", plane=None, **labels):
    probe = pi.Probe(si_units=unit)
    probe.set_contacts(positions, shape_params={"radius": 0.001}, **labels)
    probe.set_device_channel_indices(np.arange(len(positions)))
    return probe.to_3d(plane) if plane else probe


def carrying(probe):
    recording = blank(probe.get_contact_count())
    return recording.set_probe(probe) or recording


def from_file(probe, folder):
    pi.write_probeinterface(folder / "probe.json", probe)
    return with_probe(blank(probe.get_contact_count()), folder / "probe.json")


@pytest.mark.parametrize(("unit", "scale"), [("um", 1), ("mm", 1e-3), ("m", 1e-6)])
@pytest.mark.parametrize("plane", [None, "xy", "xz", "yz"])
def test_every_unit_and_plane_gives_the_same_positions(unit, scale, plane, tmp_path):
    recording = carrying(probe_at(PLACES * scale, unit, plane))
    for one in (recording, from_file(probe_at(PLACES * scale, unit, plane), tmp_path)):
        assert followed_shanks(as_source(one).positions)
        np.testing.assert_allclose(as_source(one).positions, PLACES)
    np.testing.assert_allclose(with_any_probe(recording).get_channel_locations(), PLACES)


def test_millimetres_that_pass_for_micrometres_are_told():
    with pytest.warns(UserWarning, match="taken to be in mm"):
        np.testing.assert_allclose(as_source(carrying(probe_at(PLACES / 1000))).positions, PLACES)


def test_both_sides_of_a_probe_see_the_same_cells(tmp_path):
    def probe():
        return probe_at(np.tile(PLACES, (2, 1)), contact_sides=np.repeat(["front", "back"], 32))

    for recording in (carrying(probe()), from_file(probe(), tmp_path)):
        source = as_source(recording)
        np.testing.assert_allclose(np.diag(source.distances, 32), 20)
        assert followed_shanks(source.positions) and recording.get_probe().contact_sides[32] == "back"


def test_shanks_are_kept_and_become_groups(tmp_path):
    shanks = np.repeat(["2", "10"], 16)
    recording = from_file(probe_at(PLACES + np.outer(shanks == "10", [250, 0]), shank_ids=shanks), tmp_path)
    assert recording.get_probe().shank_ids.tolist() == shanks.tolist()
    assert recording.get_channel_groups().tolist() == [0] * 16 + [1] * 16
    (tmp_path / "p.csv").write_text("x,y,shank\n0,0,B\n0,20,B\n200,0,A")
    assert with_probe(blank(3), tmp_path / "p.csv").get_probe().shank_ids.tolist() == ["B", "B", "A"]


@pytest.mark.parametrize("recording", [blank(), carrying(probe_at(PLACES))])
def test_a_group_size_makes_tetrodes(recording):
    check_recording(tetrodes := in_groups(recording, 4))
    np.testing.assert_array_equal(as_source(tetrodes).distances < 100, np.kron(np.eye(8), np.ones((4, 4))))
    with pytest.raises(ValueError, match="no whole groups of 5"):
        in_groups(recording, 5)


def test_a_table_that_may_count_from_0_or_1_must_say_which(tmp_path):
    def kept(heading, channels):
        (tmp_path / "p.csv").write_text(f"{heading},x,y\n" + "".join(f"{c},0,{20 * c}\n" for c in channels))
        return with_probe(blank(5), tmp_path / "p.csv", drop_others=True).channel_ids.tolist()

    with pytest.raises(ValueError, match="could count from 0 or from 1"):
        kept("channel", [1, 2, 3])
    with pytest.warns(UserWarning, match="taken to count from 0"):
        assert kept("channel", [1, 3]) == [1, 3]
    assert kept("channel (from 1)", [1, 2, 3]) == kept("channel", [0, 1, 2]) == [0, 1, 2]
    assert kept("Channel [from 0]", [1, 2, 3]) == [1, 2, 3] and kept("channel", [4, 5]) == [3, 4]


def test_a_name_is_downloaded_once_and_wired(tmp_path, monkeypatch):
    unwired, group = pi.Probe(), pi.ProbeGroup()
    unwired.set_contacts(PLACES)
    group.add_probe(unwired)
    pi.write_probeinterface(tmp_path / "served.json", group)

    def serve(url):
        if not url.endswith("/neuronexus/A1x32-1.5mm/A1x32-1.5mm.json"):
            raise HTTPError(url, 404, "Not Found", None, None)
        return io.BytesIO(json.dumps(json.loads((tmp_path / "served.json").read_text())).encode())

    def offline(_):
        raise URLError("no route")

    monkeypatch.setattr(library, "get_cache_folder", lambda: tmp_path / "cache")
    monkeypatch.setattr(library, "urlopen", offline)
    with pytest.raises(ValueError, match=r"could be downloaded.*no route.*give that file"):
        with_probe(blank(), Path("neuronexus/A1x32-1.5mm"))
    monkeypatch.setattr(library, "urlopen", serve)
    with pytest.raises(ValueError, match="no such probe"):
        with_probe(blank(), Path("neuronexus/A2"))
    with pytest.warns(UserWarning, match="no wiring"):
        np.testing.assert_array_equal(with_probe(blank(), Path("A1x32-1.5mm")).get_channel_locations(), PLACES)
    monkeypatch.setattr(library, "urlopen", offline)
    wired = with_probe(blank(), Path("neuronexus/A1x32-1.5mm"), wiring="H32>RHD2132")
    np.testing.assert_array_equal(wired.get_channel_locations()[pathways["H32>RHD2132"]], PLACES)
    with pytest.raises(ValueError, match=r"Choose from .*H32>RHD2132"):
        with_probe(blank(), Path("A1x32-1.5mm"), wiring="H32")
