"""The top folder of `run_sorter_by_property` serves as any other."""

import numpy as np
import pytest
import spikeinterface.core as si
import spikeinterface.sorters as ss

import si_mci4sc
from si_mci4sc import LiveSorter, read_results
from si_mci4sc.simulation import simulate, tetrode_cells
from tests.helpers import SORTERS, accuracies
from tests.programs import labels


def two_tetrodes(folder, seed):
    """Simulate a tetrode and three wires, whose channels take turns."""
    parts = [
        simulate(tetrode_cells(25)[cells], seconds=4, seed=seed + n) for n, cells in enumerate((slice(2), slice(1, 4)))
    ]
    traces = np.hstack([one.get_traces() for one, _ in parts])[:, [0, 4, 1, 5, 2, 7, 3]]
    recording = si.NumpyRecording(traces, 30_000)
    recording.set_channel_groups([2, 10, 2, 10, 2, 10, 2])
    saved = recording.save(folder=folder, n_jobs=1, chunk_duration="9s", verbose=False)
    return saved, si.aggregate_units([truth for _, truth in parts], list(range(5)))


@pytest.mark.parametrize("sorter", SORTERS)
def test_the_top_folder_is_read_and_reused_whole_or_by_group(sorter, sort, tmp_path):
    recording, top = two_tetrodes(tmp_path / "first", 0)[0], tmp_path / "top"
    sorting, results = ss.run_sorter_by_property(sorter, recording, "group", top), read_results(top)
    assert results.unit_ids.tolist() == sorting.unit_ids.tolist() == list(range(5))
    for unit in results.unit_ids:
        own = results.spikes[results.spikes["unit_index"] == unit]
        np.testing.assert_array_equal(own["sample_index"], sorting.get_unit_spike_train(unit))
        assert set(results.template_units[own["template_index"]]) == {unit}
    assert np.abs(results.templates[:5]).max(1).argmax(1).tolist() == sorting.get_property("main_channel_id").tolist()

    si_mci4sc.curate(top / "10", {"format_version": "2", "unit_ids": [0, 1, 2]} | labels(mua=1))
    later, truth = two_tetrodes(tmp_path / "later", 2)
    whole, by_group = (
        sort(later, sorter, model=top)[0],
        ss.run_sorter_by_property(sorter, later, "group", tmp_path / "again", model=top),
    )
    assert accuracies(truth, whole).min() > 0.95 and whole.get_property("quality").tolist() == ["good"] * 3 + [
        "mua",
        "good",
    ]
    assert whole.count_num_spikes_per_unit() == pytest.approx(by_group.count_num_spikes_per_unit(), abs=2)
    if sorter == "mci4sc":
        live = np.bincount(LiveSorter(top).push(later.get_traces())["unit_index"])
        assert live == pytest.approx(list(whole.count_num_spikes_per_unit().values()), abs=3)
        assert si_mci4sc.track_units([top, tmp_path / "again"]).table.cell_id.tolist() == [*range(5)] * 2
        with pytest.raises(ValueError, match="not those of whole groups"):
            sort(later.select_channels([0, 1, 2]), model=top)
        with pytest.raises(ValueError, match="a sorting of each channel group"):
            si_mci4sc.curate(top, undo=True)


def test_curating_a_group_changes_no_other_id_and_sorting_again_leaves_the_groups(sort, tmp_path):
    recording, top = two_tetrodes(tmp_path / "first", 0)[0], tmp_path / "top"
    counts = ss.run_sorter_by_property("mci4sc", recording, "group", top).count_num_spikes_per_unit()
    si_mci4sc.curate(top / "2", {"format_version": "2", "unit_ids": [0, 1], "merges": [{"unit_ids": [0, 1]}]})
    si_mci4sc.curate(top / "10", {"format_version": "2", "unit_ids": [0, 1, 2], "removed": [0]})
    with pytest.warns(UserWarning, match="before your curation"):
        ss.read_sorter_folder(top / "2")
    merged, *others = read_results(top).unit_ids.tolist()
    assert merged > 4 and others == [3, 4]
    expected = {merged: counts[0] + counts[1], 3: counts[3], 4: counts[4]}
    assert sort(recording, folder=tmp_path / "again", model=top)[0].count_num_spikes_per_unit() == pytest.approx(
        expected, abs=2
    )
    after = si_mci4sc.curate(tmp_path / "again", {"format_version": "2", "unit_ids": list(expected), "removed": [3]})
    assert after.count_num_spikes_per_unit() == pytest.approx({4: counts[4], merged: expected[merged]}, abs=2)
    with pytest.warns(UserWarning, match="held your curation"):
        ss.run_sorter_by_property("mci4sc", recording, "group", top, remove_existing_folder=True)
    assert read_results(top).unit_ids.tolist() == list(range(5))


def test_belongs_with_names_a_unit_of_its_own_group():
    parts = [si.generate_sorting(num_units=3, durations=[1.0], seed=seed).rename_units([0, 1, 2]) for seed in (0, 1)]
    for part, partners in zip(parts, ([-1, -1, 0], [-1, 2, -1]), strict=True):
        part.set_property("belongs_with", partners)
    assert si.aggregate_units(parts).get_property("belongs_with").tolist() == [-1, -1, 0, -1, 5, -1]
    assert si.aggregate_units(parts, list(range(10, 16))).get_property("belongs_with").tolist() == [
        -1,
        -1,
        10,
        -1,
        15,
        -1,
    ]
