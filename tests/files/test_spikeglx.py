"""A SpikeGLX recording is the same whether it is a .bin or a .cbin, on any probe."""

# ruff: noqa: F811

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from si_mci4sc.files.recordings import Reading, open_recording, recognise
from tests import more_rigs, rigs
from tests.files.test_formats import TRACES, home, opened  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def both(plain, channels, home):
    """Open a .bin and then the same as a .cbin, each through a dump, and check that nothing differs."""
    copy = shutil.copytree(plain.parent, home / "packed") / plain.name
    first, second = opened(plain, home), opened(more_rigs.compressed(copy, channels), home)
    assert first.channel_ids.tolist() == second.channel_ids.tolist()
    for name in ("gain_to_uV", "offset_to_uV", "group", "inter_sample_shift"):
        np.testing.assert_array_equal(first.get_property(name), second.get_property(name))
    for method in ("get_traces", "get_times", "get_channel_locations"):
        np.testing.assert_array_equal(getattr(first, method)(), getattr(second, method)())
    return second


def table(header, rows):
    return "".join(f"({one})" for one in (header, *rows))


NP1 = [f"{n} 0 0 1000 250 1" for n in range(384)]
NP2 = {"imAiRangeMax": 0.62, "imMaxInt": 2048, "imChan0apGain": 100}
QUAD_NAMES = [f"AP{n};{n}:{n}" for n in range(4)] + [f"SY{n};{1536 + n}:{1536 + n}" for n in range(4)]
# What each probe changes in the .meta, its sync channels, the µV of a step, and the steps between samplings of an ADC.
PROBES = {
    "NP1000": ({"~imroTbl": table("0,384", NP1)}, 1, 0.6e6 / 512 / 1000, 13),
    "NP1100": ({"imDatPrb_type": 1100, "~imroTbl": table("1100,384", NP1)}, 1, 0.6e6 / 512 / 1000, 13),
    "NP1110": (
        {"imDatPrb_type": 1110, "acqApLfSy": "384,384,1"}
        | {"~imroTbl": table("1110,2,0,1500,250,1", [f"{n} 0 0" for n in range(24)])},
        1,
        0.6e6 / 512 / 1500,
        13,
    ),
    "NP2020": (
        NP2
        | {"imDatPrb_type": 2020, "snsSaveChanSubset": "0:3,1536:1539", "~snsChanMap": table("1536,0,4", QUAD_NAMES)}
        | {"~imroTbl": table("2020,1536", [f"{n} {n // 384} 0 0 {n % 384}" for n in range(1536)])},
        4,
        0.62e6 / 2048 / 100,
        16,
    ),
}


@pytest.mark.parametrize("part", PROBES)
def test_each_probe_opens_plain_and_compressed_on_its_clock(part, home):
    changes, syncs, step, cycles = PROBES[part]
    plain = rigs.neuropixels(home, TRACES, first=174_660_000, changes=changes | {"imDatPrb_pn": part}, syncs=syncs)
    recording = both(plain, 4 + syncs, home)
    assert recording.get_times()[0] == 5822
    np.testing.assert_allclose(recording.get_traces(return_in_uV=True), TRACES * step, rtol=1e-6)
    np.testing.assert_allclose(recording.get_property("inter_sample_shift"), np.array([0, 0, 1, 1]) / cycles)


@pytest.mark.parametrize(
    ("name", "channels", "shanks", "step", "start"),
    [
        ("NP-Ultra", 384, 1, 0.6e6 / 512 / 500, 434_819 / 30_000),
        ("NP1110_bank0_g0_t0.imec0.ap", 384, 1, 0.6e6 / 512 / 500, 1_462_140 / 30_000),
        ("NP2020_sample_g0_t0.imec0.ap", 1536, 4, 0.62e6 / 2048 / 100, 249_578 / 30_000),
        ("NP2_4_shanks.imec0.ap", 384, 4, 0.5e6 / 8192 / 80, 94_827 / 30_000),
        ("doppio-checkerboard_t0.imec0.ap", 384, 1, 0.6e6 / 512 / 500, 1_794_959 / 30_000.030168),
    ],
)
def test_metas_that_spikeglx_wrote(name, channels, shanks, step, start, home):
    from probeinterface import read_spikeglx

    if not (folder := os.environ.get("SI_MCI4SC_METAS")):
        pytest.skip("SI_MCI4SC_METAS names no folder")
    (home / "plain").mkdir()
    meta = shutil.copyfile(Path(folder, f"{name}.meta"), home / "plain" / f"{name}.meta")
    traces = np.random.default_rng(0).integers(-500, 500, (100, channels * 385 // 384), np.int16)
    traces.tofile(meta.with_suffix(".bin"))
    recording = both(meta.with_suffix(".bin"), traces.shape[1], home)
    assert recording.get_times()[0] == pytest.approx(start, abs=1e-9)
    assert len(set(recording.get_channel_groups())) == shanks and recording.get_property("inter_sample_shift").any()
    np.testing.assert_allclose(recording.get_traces(return_in_uV=True), traces[:, :channels] * step, rtol=1e-6)
    np.testing.assert_array_equal(recording.get_channel_locations(), read_spikeglx(meta).contact_positions)


def test_one_shank_that_the_ibl_split_off_keeps_its_sites(home):
    """Its .meta has the whole probe's tables, without their ~, and counts the saved channels from 0."""
    changes = NP2 | {"imDatPrb_pn": "NP2013", "imDatPrb_type": 2013}
    changes |= {"snsSaveChanSubset": "0:4", "snsSaveChanSubset_orig": "48:49,96:97,384"}
    changes["~imroTbl"] = table("2013,384", [f"{n} 0 0 0 {n}" for n in range(384)])
    changes["~snsChanMap"] = table("384,0,1", [*(f"AP{n};{n}:{n}" for n in range(384)), "SY0;384:384"])
    meta = (plain := rigs.neuropixels(home, TRACES, changes=changes)).with_suffix(".meta")
    meta.write_text(meta.read_text().replace("~", ""))
    recording = both(plain, 5, home)
    assert recording.channel_ids.tolist() == [f"imec0.ap#AP{n}" for n in (48, 49, 96, 97)]
    assert recording.get_channel_locations()[:, 1].tolist() == [360, 360, 720, 720]  # two sites every 15 µm


def test_a_folder_joins_compressed_triggers_and_tells_its_streams_apart(home):
    for trigger in range(2):
        plain = rigs.neuropixels(home, TRACES, f"run_g0_t{trigger}", first=30_000 * (1 + trigger))
        more_rigs.compressed(plain, 5)
    slow = {"snsApLfSy": "0,4,1", "imSampRate": 2500}  # the IBL's LFP, whose fileName is still that of the spike band
    plain = rigs.neuropixels(home, TRACES, changes=slow)
    plain.with_suffix(".meta").rename(plain.with_name("slow.lf.meta"))
    more_rigs.compressed(plain.rename(plain.with_name("slow.lf.bin")), 5)
    rigs.neuropixels(home, TRACES, first=30_000)  # one trigger is there in both forms
    rigs.spikeglx(home, TRACES)
    found = recognise(home, Reading())
    assert found.stream == "imec0.ap" and {"imec0.lf", "nidq"} < set(found.streams)
    assert [found.recording.get_times(n)[0] for n in range(found.recording.get_num_segments())] == [1, 2]
    field = open_recording(home, Reading(spikes=False))
    assert field.sampling_frequency == 2500 and field.has_probe()
    np.testing.assert_allclose(field.get_channel_gains(), 0.6e6 / 512 / 250)


def test_a_piece_that_was_streamed_from_the_ibl_starts_where_it_was_cut(home):
    header = more_rigs.compressed(rigs.neuropixels(home, TRACES, first=30_000), 5).with_suffix(".ch")
    header.write_text(json.dumps(json.loads(header.read_text()) | {"chopped_first_sample": 90_000}))
    assert opened(header, home).get_times()[0] == 4


def test_a_cbin_that_its_companions_do_not_describe_is_refused(home):
    packed = more_rigs.compressed(rigs.neuropixels(home, TRACES), 10)
    with pytest.raises(ValueError, match="channels do not agree"):
        open_recording(packed, Reading())
    for suffix in (".ch", ".meta"):
        packed.with_suffix(suffix).unlink()
        with pytest.raises(ValueError, match=f"needs a {suffix} of the same name"):
            open_recording(packed, Reading())
