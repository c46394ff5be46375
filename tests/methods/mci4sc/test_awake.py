"""Each kind of trouble that an awake animal brings, against the true spikes."""

import numpy as np
import pytest

from benchmarks.troubles import TROUBLES, troubled
from si_mci4sc.analysis.hybrid.scores import compare
from tests.helpers import accuracies

SECONDS = 20
LONGER = {"population": 40, "purkinje": 40, "pulse": 40, "brainstem": 40}  # whose cells seldom fire alone


def assert_cells_and_nothing_else(truth, sorting, least=0.95, worst=0.75):
    comparison = compare(truth, sorting)
    found = comparison.get_performance()["accuracy"].to_numpy(float)
    assert found.mean() >= least and found.min() >= worst, found
    good = sorting.unit_ids[sorting.get_property("quality") == "good"]
    assert set(good) <= set(comparison.hungarian_match_12) and len(good) >= len(found) - 1
    return found


def test_population_bursts_on_a_tetrode(sort):
    """Chance moves the worst cell of one recording by 0.1 either way, so three are sorted."""
    cases = [troubled("population", seconds=LONGER["population"], seed=seed) for seed in range(3)]
    found = [assert_cells_and_nothing_else(truth, sort(recording)[0], 0.9, 0.5) for recording, truth in cases]
    assert sum(cells.min() for cells in found) / len(found) >= 0.75


@pytest.mark.parametrize("trouble", [trouble for trouble in TROUBLES if trouble != "population"])
def test_on_a_tetrode(sort, trouble):
    recording, truth = troubled(trouble, seconds=LONGER.get(trouble, SECONDS))
    assert_cells_and_nothing_else(truth, sort(recording)[0], 0.9 if trouble == "hiss" else 0.95)


@pytest.mark.parametrize("sorter", ["pouzat_em", "ubd_lite"])
@pytest.mark.parametrize("trouble", ["chewing", "ageing", "light", "far-apart", "purkinje"])
def test_the_other_sorters(sort, sorter, trouble):
    recording, truth = troubled(trouble, seconds=LONGER.get(trouble, SECONDS))
    assert_cells_and_nothing_else(truth, sort(recording, sorter)[0])


@pytest.mark.parametrize(
    ("layout", "trouble"), [("wire", "whistle"), ("wire", "light"), ("probe32", "chewing"), ("probe32", "contact")]
)
def test_on_a_wire_and_a_probe(sort, layout, trouble):
    recording, truth = troubled(trouble, layout, seconds=SECONDS if layout == "wire" else 15)
    assert_cells_and_nothing_else(truth, sort(recording)[0])


def test_the_spikes_that_light_evokes_are_found(sort):
    recording, truth = troubled("light", seconds=SECONDS)
    assert accuracies(truth, sort(recording)[0])[0] > 0.97


def test_complex_spikes_are_one_unit_with_a_saved_model_too(sort, tmp_path):
    recording, truth = troubled("purkinje", seconds=LONGER["purkinje"])
    sorting, results = sort(recording, folder=tmp_path / "first")
    assert accuracies(truth, sorting)[-2:].min() > 0.9
    later, truth = troubled("purkinje", seconds=8, seed=1)
    again = sort(later, model=tmp_path / "first")[0]
    assert len(again.unit_ids) == len(results.unit_ids) and accuracies(truth, again)[-2:].min() > 0.85


def test_the_results_say_when_and_where_it_was_loud(sort):
    recording, _ = troubled("contact", seconds=SECONDS)
    is_loud = np.abs(recording.get_traces() - troubled("calm", seconds=SECONDS)[0].get_traces()).max(1) > 0
    with pytest.warns(UserWarning, match="less weight for bursts of noise: 2.%"):
        results = sort(recording)[1]
    is_listed = np.zeros(len(is_loud), bool)
    for stretch in results.weighed:
        is_listed[stretch["start"] : stretch["stop"]] = True
    assert is_listed[is_loud].mean() > 0.99 and is_listed[~is_loud].mean() < 0.03 and not len(results.masked)
    assert results.noise_levels.max(0).argmax() == 2 and results.noise_levels.max() > 5
    assert results.noise_levels.min(0) == pytest.approx(1, abs=0.1)
    assert results.noise_times_s[[0, -1]] == pytest.approx([0.5, SECONDS], abs=0.6)


def test_a_tone_is_listed_and_a_calm_recording_lists_nothing(sort):
    assert set(sort(troubled("whistle", seconds=6)[0])[1].weighed["cause"]) >= {"tone"}
    assert not len(sort(troubled("calm", seconds=6)[0])[1].weighed)


@pytest.mark.parametrize("trouble", ["ageing", "light"])
def test_the_peaks_of_a_growing_noise_and_the_ends_of_masks_make_no_good_unit(sort, trouble):
    recording, truth = troubled(trouble, "probe32")
    assert_cells_and_nothing_else(truth, sort(recording)[0])
