import itertools
import os

import numpy as np
import pandas as pd
import pytest
import spikeinterface.core as si
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.tracking import PROBE, days_of, precision_and_recall
from si_mci4sc import track_units
from si_mci4sc.analysis.tracking.days import Day
from si_mci4sc.analysis.tracking.odds import log_copula, matching
from si_mci4sc.analysis.tracking.traits import TRAITS, Layout, traits_of
from si_mci4sc.files.record import read_record
from si_mci4sc.simulation import TETRODE, WIRE
from tests.helpers import Page, command

MOVES = 0, 35, -10


def analyzers_of(days):
    return [si.create_sorting_analyzer(truth, recording, sparse=False) for recording, truth in days]


def scores(tracks):
    ids = tracks.table.set_index(["recording", "unit_id"]).cell_id
    return precision_and_recall({unit: unit[1] for unit in ids.index}, lambda a, b: ids[a] == ids[b])


@pytest.fixture(scope="module")
def probe_days():
    analyzers = analyzers_of(days_of(PROBE, 30, MOVES, 10, 0))
    for analyzer in analyzers:
        analyzer.compute({"random_spikes": {"seed": 0}, "templates": {}})
    return analyzers


def test_cells_are_followed_as_the_probe_moves(probe_days):
    tracks = track_units(probe_days)
    assert scores(tracks)["precision"] >= 0.95 and scores(tracks)["recall"] >= 0.75
    np.testing.assert_allclose(np.median(tracks.movement_um, axis=1), MOVES, atol=4)
    assert not tracks.table.duplicated(["recording", "cell_id"]).any() and tracks.false_link_share < 0.1


def test_a_later_day_changes_no_earlier_row(probe_days):
    two, three = (track_units(probe_days[:count]).table for count in (2, 3))
    pd.testing.assert_frame_equal(two, three[: len(two)])


def test_other_tissue_gives_next_to_no_links(probe_days):
    other = analyzers_of(days_of(PROBE, 30, [0], 10, 1))[0]
    assert track_units([probe_days[0], other]).table.cell_id.duplicated().sum() <= 1
    assert not other.get_loaded_extension_names()


@pytest.mark.parametrize(("positions", "count"), [(WIRE, 3), (TETRODE, 6)])
def test_few_channels(positions, count):
    found = scores(track_units(analyzers_of(days_of(positions, count, [0, 0, 0], 20, 0))))
    assert found["precision"] >= 0.85 and found["recall"] >= 0.6


def test_fatigue_is_the_share_by_which_a_spike_shrinks_after_another():
    train = np.cumsum(np.random.default_rng(0).exponential(0.2, 2000))
    sizes = -80 * (1 - 0.3 * np.exp(-np.diff(train, prepend=-1) / 0.025))
    times_ms = np.arange(-40, 60) / 20
    day = Day.of(
        np.zeros((1, 2)), -np.exp(-25 * times_ms**2)[None, :, None], times_ms, [train], 400, np.ones(1), [sizes]
    )
    traits = dict(zip(TRAITS, traits_of(day, Layout.of(day.positions))[0], strict=True))
    assert traits["fatigue"] == pytest.approx(0.3, abs=0.01)
    assert traits["lean"] == pytest.approx(0, abs=0.01) and traits["skew"] < -0.5  # an even trough


def test_the_copula_is_the_ratio_of_two_normal_densities():
    scores, mixing = np.random.default_rng(0).normal(size=(2, 4, 4))
    tied = stats.multivariate_normal(cov=np.corrcoef(np.hstack([mixing, -mixing, np.eye(4), -np.eye(4)])))
    expected = tied.logpdf(scores) - stats.norm.logpdf(scores).sum(1)
    np.testing.assert_allclose(log_copula(scores, mixing @ mixing.T + np.eye(4)), expected)


def test_links_of_mua_units_are_less_sure(probe_days):
    labelled = probe_days[1].select_units(probe_days[1].unit_ids)
    labelled.sorting.set_property("KSLabel", ["mua"] * len(labelled.unit_ids))
    tables = (track_units([probe_days[0], day]).table for day in (probe_days[1], labelled))
    plain, doubted = (table.probability[table.cell_id.duplicated()] for table in tables)
    assert plain.max() > 0.95 and 0.6 < doubted.max() < 0.9


def test_the_same_cells_on_another_shank_are_not_linked():
    recording, truth = days_of(TETRODE, 6, [0], 10, 0)[0]
    traces, days = recording.get_traces(), []
    for parts in ((traces, 0 * traces), (traces, 0 * traces), (0 * traces, traces)):
        both = si.NumpyRecording(np.hstack(parts), recording.sampling_frequency)
        both.set_dummy_probe_from_locations(np.vstack([TETRODE, TETRODE + np.array([250, 0])]))
        days.append((both, truth))
    table = track_units(analyzers_of(days)).table
    assert table.cell_id.duplicated().groupby(table.recording).mean().tolist() == [0, 1, 0]


def test_a_day_without_units_is_passed_over(probe_days):
    empty = probe_days[1].select_units([])
    with_it, without = track_units([empty, probe_days[0], empty, probe_days[2]]), track_units(probe_days[::2])
    assert with_it.table.cell_id.tolist() == without.table.cell_id.tolist()


def test_bad_input_is_named(probe_days, sorted_tetrode, tmp_path):
    for recordings, message in [
        ([probe_days[0], sorted_tetrode[0]], "Recording 1 has 4 channels, and the first 32"),
        (sorted_tetrode[0], "two recordings or more"),
        ([probe_days[0], tmp_path / "none"], "There is no folder"),
        ([probe_days[0], probe_days[1].sorting], "cannot be tracked"),
    ]:
        with pytest.raises(ValueError, match=message):
            track_units(recordings)


@given(st.integers(0, 1000))
def test_the_probabilities_of_links_are_nearly_those_of_all_matchings(seed):
    odds, exact, total = np.random.default_rng(seed).lognormal(-2, 2, (3, 3)), np.zeros((3, 4)), 0
    for columns in set(itertools.permutations([0, 1, 2, 3, 3, 3], 3)):  # 3 is no link
        weight = np.column_stack([odds, np.ones(3)])[range(3), columns].prod()
        exact[range(3), columns] += weight
        total += weight
    np.testing.assert_allclose(matching(odds), exact[:, :3] / total, atol=0.15)


def test_the_command_takes_folders_and_analyzers(sorted_tetrode, tetrode, tmp_path):
    analyzer = si.create_sorting_analyzer(sorted_tetrode[1], tetrode[0], sparse=False)
    analyzer.compute(["random_spikes", "templates"])
    analyzer.save_as(format="binary_folder", folder=tmp_path / "analyzer")
    arguments = "track", sorted_tetrode[0], tmp_path / "analyzer", "-o", tmp_path / "out"
    run = command(*arguments)
    assert run.exit_code == 0, run.output
    cells = pd.read_csv(tmp_path / "out" / "cells.csv")
    assert list(cells) == ["recording", "unit_id", "cell_id", "probability", "session", "quality"]
    assert (cells.cell_id == cells.unit_id).all()
    assert read_record(tmp_path / "out")["format_version"] == 3
    plots = Page(tmp_path / "out" / "report.html").plots
    assert "Movement" in plots and sum(title.startswith("Cell ") for title in plots) == len(cells) / 2
    assert "--overwrite" in command(*arguments).output


def test_the_published_variant_is_tracked_without_confidences(sort, sorted_tetrode, tetrode, tmp_path):
    sort(tetrode[0], folder=tmp_path / "published", variant="published")
    table = track_units([sorted_tetrode[0], tmp_path / "published"]).table
    assert table.cell_id.duplicated().sum() >= 4 and table.probability.notna().all()


@pytest.mark.skipif(not os.environ.get("SI_MCI4SC_LOCUST"), reason="needs the locust recording")
def test_the_halves_of_the_locust_recording_link_their_clean_units(sort, tmp_path):
    recording = si.NumpyRecording(np.fromfile(os.environ["SI_MCI4SC_LOCUST"], np.int16).reshape(-1, 4), 15_000)
    half, whole = recording.get_num_samples() // 2, sort(recording)[1]
    halves = [sort(recording.frame_slice(i * half, (i + 1) * half), folder=tmp_path / str(i))[1] for i in (0, 1)]
    ids = track_units([tmp_path / "0", tmp_path / "1"]).table.set_index(["recording", "unit_id"]).cell_id
    cells = {}
    for i, results in enumerate(halves):  # a unit's cell is the unit of the whole that has its spikes
        for unit in np.flatnonzero(results.quality == "good"):
            own = results.spikes["sample_index"][results.spikes["unit_index"] == unit] + i * half
            is_near = np.abs(whole.spikes["sample_index"][:, None] - own).min(1) <= 3
            cells[i, unit] = np.bincount(whole.spikes["unit_index"][is_near]).argmax()
    assert len(cells) >= 8
    assert precision_and_recall(cells, lambda a, b: ids[a] == ids[b]) == {"precision": 1, "recall": 1}
