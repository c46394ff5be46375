"""Scratch data, and files that are cut short."""

import os
import pickle
import re

import numpy as np
import pytest
import spikeinterface.core as si

from si_mci4sc.base import storage
from si_mci4sc.files.recordings import Reading, open_recording
from si_mci4sc.plugin.inputs.recordings import as_source
from tests import more_rigs, rigs

TRACES = np.random.default_rng(0).integers(-500, 500, (9000, 4), np.int16)


@pytest.mark.parametrize("most", [2**27, 200])
def test_arrays_are_stacked_in_memory_or_on_disk(monkeypatch, most):
    monkeypatch.setattr(storage, "_MOST_IN_MEMORY", most)
    arrays = [np.arange(6 * count, dtype=np.int16).reshape(-1, 6) for count in (3, 0, 9, 4, 0)]
    whole = storage.stacked(iter(arrays))
    np.testing.assert_array_equal(whole, np.concatenate(arrays))
    assert whole.flags.owndata == (most > 200)


def is_cut_short(what):
    return pytest.raises(ValueError, match=f"^{re.escape(str(what))} is shorter than it was.*Copy it again")


def test_a_file_that_is_cut_while_it_is_read_is_named(tmp_path):
    recording = si.read_binary(path := rigs.raw(tmp_path, TRACES), 3e4, "int16", 4)
    source = as_source(recording.frame_slice(10, 8000).select_channels([0, 2]))
    sources = source, source.part(range(1)), pickle.loads(pickle.dumps(source))
    os.truncate(path, 100)
    for one in sources:
        with is_cut_short(path):
            one.read(0, 0, 7000)
    with is_cut_short("A file of the recording"), storage.whole_files():
        recording.get_traces(0, 0, 9000)


def test_of_several_files_no_sound_one_is_blamed(tmp_path):
    paths = [rigs.neuropixels(tmp_path, TRACES, f"run_g0_t{n}", first=20_000 * n) for n in range(2)]
    source = as_source(open_recording(tmp_path, Reading()))
    os.truncate(paths[1], 100)
    with is_cut_short(f"A file in {paths[1].parent}"):
        source.read(1, 0, 9000)


def test_a_file_that_is_shorter_than_its_header_says_is_named(tmp_path):
    more_rigs.mda(tmp_path, TRACES)
    (path,) = tmp_path.rglob("*.mda")
    path.with_name("geom.csv").unlink(missing_ok=True)
    os.truncate(path, 1000)
    with is_cut_short(f"{path}, or a file that goes with it,"):
        open_recording(path, Reading())
    with is_cut_short(f"A file in {path.parent}"):
        open_recording(path.parent, Reading())


def test_a_compressed_file_that_is_cut_short_is_named(tmp_path):
    recording = open_recording(path := more_rigs.cbin(tmp_path, TRACES), Reading())
    os.truncate(path, path.stat().st_size - 1)
    with is_cut_short(path):
        recording.get_traces()
    with is_cut_short(path):
        open_recording(path.parent, Reading())
