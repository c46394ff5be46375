"""Probes and parameters read the same however they were saved, or are refused with the cause."""

import numpy as np
import probeinterface as pi
import pytest
import spikeinterface.core as si

from si_mci4sc.base import text
from si_mci4sc.files.parameters import parse_settings, read_parameters
from si_mci4sc.files.probes import with_probe

PLACES = [[0, -20.5], [20, 0], [0, 1200]]
PRB = "channel_groups = {0: {'channels': list(range(3)), 'geometry': {0: (0, -20.5), 1: [2 * 10, 0], 2: (0, 1200)}}}"


def places(path, content, encoding="utf-8", **options):
    if content is not None:
        path.write_bytes(content.encode(encoding))
    recording = si.NumpyRecording(np.zeros((10, 3)), 30_000, channel_ids=["A", "B", "C"])
    return with_probe(recording, path, **options).get_channel_locations().tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    assert places(tmp_path / "p.csv", "x (µm),y (µm)\r\n0,-20.5\r\n20,0\r\n0,1200\r\n", encoding) == PLACES
    assert places(tmp_path / "p.prb", f"# µm\r\n{PRB}\r\n", encoding) == PLACES
    (tmp_path / "p.toml").write_bytes("# µm\r\nradius_um = 80\r\n".encode(encoding))
    assert read_parameters(tmp_path / "p.toml") == {"radius_um": 80}


WIDE = [f"utf-{bits}-{order}" for bits in (16, 32) for order in ("le", "be")]


@pytest.mark.parametrize(
    ("encoding", "mark"), [("cp1252", ""), *((one, mark) for one in ("utf-8", *WIDE) for mark in ("", "\ufeff"))]
)
def test_short_texts_and_late_letters_are_read_letter_for_letter(tmp_path, encoding, mark):
    short = "0.5\n1.5\n", "µs\n1\n", "time,kind\n58.338,45°\n", "time,kind\n44.499,é\n31.705,é\n", "x,y\n0,0\n\x1a"
    for content in (*short, "1\t\x1b[32mgood\n", "1.5,a\n" * 40_000 + "2,café\n"):
        (tmp_path / "a.csv").write_bytes((mark + content).encode(encoding))
        assert text.read_text(tmp_path / "a.csv") == content.removesuffix("\x1a")


def test_a_title_in_another_code_page_spoils_no_numbers(tmp_path):
    assert places(tmp_path / "p.csv", "電極の位置、ミクロン\nx,y\n0,-20.5\n20,0\n0,1200", "shift_jis") == PLACES


@pytest.mark.parametrize(
    "content",
    [
        "X;Y\n0;-20,5\n20;0\n0;1200",
        "sep=;\nProbe of rat 3; left\n\n x_um ; Y [um] ;\n;;\n0;−20,50;\n\n20;0;\n0;1.200,0;\n;;",
        'x,y\r0,"-20,5"\r20,0\r0,1 200\r',
        "Channel\ty\tx\tnote\nc\t1.2e3\t0\tdeep\nA\t-20.5\t0\nb\t0\t20",
        "channel,x,y,z\n3,0,1200,0\n1,0,-20.5,0\n2,20,0,0",
        "# x y\n0 -20.5\n20 0\n0 1200",
        "0,-20.5\n20,0\n0,1200",
        "ch,x,y\n1.0,20,0\n# a comment\n0.0,0,-20.5\n2.0,0,1200",
        "x_mm,y_mm\n0,-0.0205\n0.02,0\n0,1.2",
        "ch,x,y,note\n,µm,[mm],free text\nA,0,-0.0205\nB,20,0\nC,0,1.2",
        'note,"x\n(µm)",y\n"wide,\r\n\r\n7,7 ""or"" so",0,-20.5\n2" deep,20,0\n3" deep,0,1200',
        "x,y\n-,-\n0,-20.5\n20,0\n0,1200",
        "channel (from 1),x,y\n3,0,1200\n1,0,-20.5\n2,20,0",
    ],
)
def test_ways_to_write_a_table(tmp_path, content):
    np.testing.assert_allclose(places(tmp_path / "p.csv", content), PLACES)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("p.csv", "x,y\n0,-20,5\n20,0\n0,9", "line 2: it has too many cells"),
        ("p.csv", "x;y\n0;1.200\n20;0\n0;9", "line 2: 1.200 could be a decimal or"),
        ("p.csv", "x;y\n0;1,5\n20;2.5\n0;9", "different decimal marks"),
        ("p.csv", "x,y\n0,1\n20,n/a\n0,9", "line 3: 'n/a' is not a number"),
        ("p.csv", "x,y\n0,1\n#DIV/0!,0\n20,0\n0,9", "line 3: '#DIV/0!' is not a number"),
        ("p.csv", "0,0,1\n1,20,0\n2,0,9", "Name its columns"),
        ("p.csv", "depth,width\n0,1\n20,0\n0,9", "no header that names x and y"),
        ("p.csv", "x,X,y\n0,0,1", "two columns mean the same"),
        ("p.csv", "x (in),y\n0,1\n20,0\n0,9", "is in 'in'"),
        ("p.csv", "x,y\nin,mm\n0,1\n20,0\n0,9", "is in 'in'"),
        ("p.csv", "x (mm),y\num,um\n0,1\n20,0\n0,9", "line 2: the column x is in mm and in um"),
        ("p.csv", 'x,y,note\n0,1,"a\nb"\n20,n/a\n0,9', "line 4: 'n/a' is not a number"),
        ("p.csv", "x,y\n0,1\n20,0", "2 contacts.*3 channels.*--only-probe-channels"),
        ("p.csv", "ch,x,y\nA,0,1\nB,20,0\nD,0,9", "line 4: there is no channel 'd'"),
        ("p.csv", "ch,x,y\nA,0,1\nB,20,0\nB,0,9", "channel 1 twice"),
        ("p.csv", "x,y\n0,1\n0,1\n0,9", "two contacts of a group in one place"),
        ("p.csv", "x,y\n0,0\n0,0.02\n0,0.04", "Give positions in µm"),
        ("p.csv", "PK\3\4\0\0 a workbook, not text", "is not text"),
        ("p.prb", "x = 1\nopen('ran', 'w')", "line 2.*code rather than data"),
        ("p.prb", "channel_groups = {0: {'channels': [0, 1, 2]}}", "geometry"),
        ("p.json", '{"probes": 3}', "no probeinterface file"),
    ],
)
def test_what_is_unclear_or_wrong_is_named(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message):
        places(tmp_path / name, content)


def test_probeinterfaces_own_files_keep_their_wiring(tmp_path):
    probe, group = pi.Probe(), pi.ProbeGroup()
    probe.set_contacts(np.array(PLACES)[[2, 0, 1]])
    probe.set_device_channel_indices([2, 0, 1])
    group.add_probe(probe)
    pi.write_probeinterface(tmp_path / "p.json", group)
    pi.write_prb(tmp_path / "p.prb", group)
    assert places(tmp_path / "p.json", None) == places(tmp_path / "p.prb", None) == PLACES


def test_groups_with_their_own_axes_and_channels_off_the_probe(tmp_path):
    assert places(tmp_path / "p.csv", "x,y,shank\n0,0,a\n0,20,a\n0,0,b") == [[0, 0], [0, 20], [1000, 0]]
    assert places(tmp_path / "p.csv", "ch,x,y\nC,0,9\nA,0,0", drop_others=True) == [[0, 0], [0, 9]]


def test_parameters(tmp_path):
    expected = {"detect_threshold": 5.5, "correct_motion": False, "variant": "published", "seed": 3}
    (tmp_path / "p.json").write_text(
        '{"Detect-Threshold": "5,5", "correct_motion": false, "VARIANT": "Published", "seed": 3}'
    )
    assert read_parameters(tmp_path / "p.json") == expected
    assert parse_settings(["detect_threshold=5.5", "correct_motion=False", "variant=published", "seed=3"]) == expected
    for content, message in (
        ("seed = 1\nSeed = 2", "seed twice"),
        ("seed = 1,5", "not valid TOML.*line 1"),
        ("[a]\nb = 1", "sections"),
    ):
        (tmp_path / "p.toml").write_text(content)
        with pytest.raises(ValueError, match=message):
            read_parameters(tmp_path / "p.toml")


def test_a_text_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(text.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="over 32 MiB"):
        text.read_text(tmp_path / "big.csv")
