"""The channels, the clock and the properties of what recovery returns, with a stand-in for the second sorter."""

import json
import pickle

import numpy as np
import pytest
import spikeinterface.core as si
import spikeinterface.preprocessing as sp
import spikeinterface.sorters as ss

from si_mci4sc import ica_backproject, ica_sources, recover_units, subtract_templates
from si_mci4sc.plugin.sorting.recovery import _extended
from si_mci4sc.plugin.spike_band import spike_band
from si_mci4sc.simulation import simulate
from tests.helpers import column_probe, scattered_cells

POSITIONS, CELLS, RATE = column_probe(16), scattered_cells(3, 150), 20_000
MAIN = [f"A{cell.falloff(POSITIONS).argmax()}" for cell in CELLS]
LENGTHS = 40_000, 40_000, 200  # the last segment has no spikes


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    """Unfiltered traces with offsets, a slow wave and a broken channel, and the spikes of each segment."""
    recording, truth = simulate(CELLS, POSITIONS, seconds=4, sampling_rate=RATE)
    traces = recording.get_traces() + np.linspace(-3000, 3000, 16) + 800 * np.sin(np.arange(80_000) / 400)[:, None]
    traces[:, 4] += np.random.default_rng(0).normal(0, 400, len(traces))
    parts = [*np.split(traces, LENGTHS[:1]), traces[:1].repeat(LENGTHS[2], 0)]
    recording = si.NumpyRecording([part.astype("float32") for part in parts], RATE, None, [f"A{n}" for n in range(16)])
    recording.set_dummy_probe_from_locations(POSITIONS)
    trains = [truth.get_unit_spike_train(unit) for unit in truth.unit_ids]
    segments = [[train[train // 40_000 == segment] % 40_000 for train in trains] for segment in range(3)]
    folder = tmp_path_factory.mktemp("raw") / "recording"
    recording.save(folder=folder, n_jobs=1, chunk_duration="10s", verbose=False)
    return folder, segments


def sorting_of(raw, units):
    sorting = si.NumpySorting.from_unit_dict([{unit: trains[unit] for unit in units} for trains in raw[1]], RATE)
    while sorting.get_num_segments() < len(LENGTHS):
        silent = si.numpyextractors.SpikeVectorSortingSegment(sorting.to_spike_vector(), 2, sorting.unit_ids)
        sorting.add_sorting_segment(silent)
    return sorting


def on_a_clock(raw):
    """A late start, then times with a gap, then a later start."""
    recording = si.load(raw[0])
    recording.shift_times(100, 0)
    recording.set_times(200 + np.arange(LENGTHS[1]) / RATE + 7 * (np.arange(LENGTHS[1]) > 1000), 1)
    recording.shift_times(300, 2)
    return recording


@pytest.fixture(scope="module")
def stand_in(raw):
    """A sorter that finds the last cell, and names a channel of what it was given, as Lupin does."""

    class StandIn(ss.BaseSorter):
        sorter_name, handle_multi_segment = "stand_in", True
        is_installed = classmethod(lambda cls: True)
        get_sorter_version = classmethod(lambda cls: "1")
        _setup_recording = classmethod(lambda cls, *_: None)

        @classmethod
        def _run_from_folder(cls, folder, params, verbose):
            sorting = sorting_of(raw, [2])
            sorting.set_property("main_channel_id", cls.load_recording_from_folder(folder.parent).channel_ids[:1])
            sorting.set_property("label", ["a longer word"])
            sorting.set_property("count", np.array([7], "int64"))
            sorting.set_property("is_good", ["yes"])
            sorting.save(folder=folder / "sorting")

        @classmethod
        def _get_result_from_folder(cls, folder):
            return si.load(folder / "sorting")

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(ss.sorter_dict, "stand_in", StandIn)
        yield {"sorter_name": "stand_in", "keep": "rules"}


@pytest.fixture(scope="module")
def recovered(raw, stand_in, tmp_path_factory):
    """The recording, the result, and its folder after a move."""
    recording, first, folder = on_a_clock(raw), sorting_of(raw, [0, 1]), tmp_path_factory.mktemp("recovered")
    first.set_property("main_channel_id", [MAIN[0], "A15"])  # the second as if judged by the largest offset
    for name, values in {"label": ["x", "y"], "count": np.array([1, 2], "int16"), "is_good": [True, True]}.items():
        first.set_property(name, values)
    first.set_property("shank", [3, 4])
    result = recover_units(recording, first, folder=folder / "here", **stand_in)
    return recording, result, (folder / "here").rename(folder / "there")


def test_main_channels_are_the_recordings_own_after_a_pass_on_sources(recovered):
    recording, result, folder = recovered
    assert si.load(folder / "second_pass/sorter_output/sorting").get_property("main_channel_id")[0].startswith("source")
    assert result.get_property("main_channel_id").tolist() == MAIN
    analyzer = si.create_sorting_analyzer(si.load(folder / "sorting"), recording, return_in_uV=False)
    assert analyzer.get_main_channels("id").tolist() == MAIN


def test_properties_keep_their_types(recovered):
    expected = {
        "label": np.array(["x", "y", "a longer word"]),
        "count": np.array([1, 2, 7], "int16"),
        "is_good": np.array([True, True, False]),
        "shank": np.array([3, 4, -1]),
    }
    for sorting in (recovered[1], si.load(recovered[2] / "sorting")):
        for name, values in expected.items():
            np.testing.assert_array_equal(sorting.get_property(name), values, strict=True)


@pytest.mark.parametrize(
    ("values", "more", "last"),
    [
        (np.array([1], "uint8"), np.array([300]), 255),
        (np.array([1]), np.array([2.5]), -1),
        (np.array([1], "float32"), np.array([2]), 2),
        (np.ones((1, 2), "float32"), np.ones((1, 3)), [np.nan, np.nan]),
        (np.array([b"a"]), None, b""),
        (np.array(["a"], object), np.array(["b"]), "b"),
        (np.array(["2020-01-01"], "datetime64[D]"), None, np.datetime64("NaT")),
    ],
)
def test_a_value_that_does_not_fit_a_property_is_left_blank(values, more, last):
    np.testing.assert_array_equal(_extended(values, more, 1), np.array([values[0], last], values.dtype), strict=True)


def test_spikes_keep_the_recordings_times_in_the_folder_too(recovered, raw):
    recording, result, folder = recovered
    loaded = si.load(folder / "sorting")
    for sorting in (result, loaded, loaded.select_units([2]), pickle.loads(pickle.dumps(loaded))):
        assert [sorting.get_start_time(segment) for segment in range(3)] == [100, 200, 300]
        for segment in range(2):
            times = sorting.get_unit_spike_train(2, segment, return_times=True)
            np.testing.assert_allclose(times, recording.get_times(segment)[raw[1][segment][2]], rtol=0, atol=1e-9)
        assert times[-1] > 207


def test_with_nothing_new_and_no_channels_given(raw, stand_in, tmp_path):
    """The recording has no clock here, so the sorting's own start holds."""
    first = sorting_of(raw, [0, 1, 2])
    first.shift_times(50, 1)
    result = recover_units(si.load(raw[0]), first, folder=tmp_path, **stand_in)
    assert result.get_property("main_channel_id").tolist() == MAIN
    for sorting in (result, si.load(tmp_path / "sorting")):
        np.testing.assert_allclose(sorting.get_unit_spike_train(0, 1, return_times=True), 50 + raw[1][1][0] / RATE)
    clock = tmp_path / "sorting" / "clock.json"
    clock.write_text(json.dumps(json.loads(clock.read_text()) | {"format_version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        si.load(tmp_path / "sorting")


def test_the_preprocessors_keep_the_clock(raw, tmp_path):
    recording = on_a_clock(raw)
    cleaned = ica_backproject(recording)
    sources, rest = ica_sources(recording, cleaned._kwargs["fit"]), subtract_templates(recording, sorting_of(raw, [0]))
    for lazy in (cleaned, sources, rest):
        lazy.dump(tmp_path / "lazy.json")
        for copy in (lazy, si.load(tmp_path / "lazy.json"), pickle.loads(pickle.dumps(lazy))):
            for segment in range(3):
                np.testing.assert_array_equal(copy.get_times(segment), recording.get_times(segment))


@pytest.fixture(scope="module")
def fitted(raw):
    """Whole numbers that are filtered lazily, and what is left of them."""
    filtered = sp.bandpass_filter(sp.scale(si.load(raw[0]), dtype="int16"))
    return filtered, subtract_templates(filtered, sorting_of(raw, [0, 1, 2]))


OTHERS = {
    "unfiltered": lambda filtered, rest: filtered._kwargs["recording"],
    "referenced": lambda filtered, rest: sp.common_reference(filtered),
    "scaled": lambda filtered, rest: sp.scale(filtered, 1.2),
    "subtracted already": lambda filtered, rest: rest,
    "two channels swapped": lambda filtered, rest: filtered.select_channels(
        filtered.channel_ids[[1, 0, *range(2, 16)]]
    ),
    "fewer channels": lambda filtered, rest: filtered.remove_channels(["A15"]),
    "one segment": lambda filtered, rest: filtered.select_segments([0]),
}


@pytest.mark.parametrize("other", OTHERS)
def test_a_fit_is_refused_on_another_recording(fitted, other):
    with pytest.raises(ValueError, match=r"made from another recording.*leave fit out"):
        subtract_templates(OTHERS[other](*fitted), fit=fitted[1]._kwargs["fit"])


def test_a_fit_is_replayed_on_its_own_recording_however_that_comes_back(fitted, tmp_path):
    filtered, rest = fitted
    rest.dump(tmp_path / "rest.json")
    for copy in (si.load(tmp_path / "rest.json"), pickle.loads(pickle.dumps(rest))):
        np.testing.assert_array_equal(copy.get_traces(1), rest.get_traces(1))
    filtered.save(folder=tmp_path / "here", n_jobs=1, chunk_duration="1s", verbose=False)
    moved = si.load((tmp_path / "here").rename(tmp_path / "there")).rename_channels(np.arange(16))
    steps = sp.get_preprocessing_list_from_file(tmp_path / "rest.json")[-1:]
    np.testing.assert_allclose(sp.apply_preprocessing_pipeline(moved, steps).get_traces(1), rest.get_traces(1), atol=2)
    with pytest.raises(ValueError, match="the traces differ"):
        sp.apply_preprocessing_pipeline(sp.scale(moved, -1), steps)


def test_the_commands_filtered_traces_are_fitted_as_they_are(raw):
    recording, sorting = si.load(raw[0]).select_channels(MAIN), sorting_of(raw, [0])
    marked = spike_band(recording, None, None)
    plain = sp.bandpass_filter(recording, 300, 6000, dtype="float32")
    np.testing.assert_array_equal(*(subtract_templates(one, sorting).get_traces(1) for one in (marked, plain)))


def test_a_spike_takes_under_ten_bytes_of_json(tmp_path):
    recording = si.generate_recording(1, RATE, [20.0], seed=0)
    times, labels = np.sort(np.random.default_rng(0).integers(400_000, size=5000)), np.arange(5000) % 5
    rest = subtract_templates(recording, si.NumpySorting.from_samples_and_labels([times], [labels], RATE))
    assert len(json.dumps(rest._kwargs["fit"], indent=4)) < 10 * len(times)
