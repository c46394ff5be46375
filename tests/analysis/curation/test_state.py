"""A curation does what SpikeInterface's does, and a listing or a Phy folder gives any state back."""

import json

import numpy as np
import pytest
import spikeinterface.core as si
from spikeinterface.curation import apply_curation

from si_mci4sc.analysis.curation.listing import Lister, change_between, changed
from si_mci4sc.analysis.curation.log import Log
from si_mci4sc.analysis.curation.phy import Phy
from si_mci4sc.analysis.curation.phy_folder import PhyFolder
from si_mci4sc.analysis.curation.phy_showing import showing
from si_mci4sc.analysis.curation.state import REMOVED, State
from si_mci4sc.plugin.inputs.curations import curated_by
from si_mci4sc.sorter.engine.spikes import SPIKE
from tests.programs import labels

GRADES = dict(enumerate(["good", "mua"] * 3))


def automatic(rng):
    spikes = np.zeros(200, SPIKE)
    spikes["sample_index"], spikes["unit_index"] = 10 * np.arange(200), rng.integers(0, 6, 200)
    return spikes, State(spikes["unit_index"].astype(np.int64), {unit: {} for unit in range(6)})


def any_state(rng, first):
    """Make a state with splits, merges, removals and labels."""
    owners = first.owners.copy()
    for new in rng.permutation(np.arange(10, 14)):
        chosen = np.isin(owners, rng.choice(np.unique(owners), rng.integers(1, 3)))
        chosen &= rng.random(len(owners)) < rng.choice([0.5, 1])
        if not any(np.array_equal(chosen, first.owners == unit) for unit in first.units):
            owners[chosen] = new if rng.random() < 0.8 else REMOVED
    words = [{}, {"quality": ["doubtful"]}, {"layer": ["5", "6"]}]
    return State(owners, {unit: words[rng.integers(3)] for unit in np.setdiff1d(owners, REMOVED).tolist()})


def by_spikes(state):
    return {frozenset(own.tolist()): state.units[unit] for unit, own in state.spikes().items()}


@pytest.mark.parametrize("seed", range(10))
def test_a_curation_gives_the_trains_that_spikeinterface_gives(seed):
    spikes, first = automatic(rng := np.random.default_rng(seed))
    a, b, c, d, *_ = rng.permutation(6).tolist()
    split = {"unit_id": d, "indices": [rng.permutation(15)[:7].tolist()], "new_unit_ids": [8, 9]}
    curation = {"format_version": "2", "unit_ids": list(range(6)), "removed": [c], "splits": [split]}
    curation["merges"] = [{"unit_ids": [a, b], "new_unit_id": 7}]
    sorting = si.NumpySorting.from_samples_and_labels([spikes["sample_index"]], [first.owners], 1e3)
    expected, reached = apply_curation(sorting, curation), curated_by(curation, "c.json", first)
    assert sorted(expected.unit_ids) == list(reached.units)
    for unit, own in reached.spikes().items():
        np.testing.assert_array_equal(expected.get_unit_spike_train(unit), 10 * own)


@pytest.mark.parametrize("seed", range(10))
def test_the_change_between_any_states_leads_from_one_to_the_other(seed):
    lister = Lister(first := automatic(rng := np.random.default_rng(seed))[1])
    before, after = any_state(rng, first), any_state(rng, first)
    change = json.loads(json.dumps(change_between(lister.listing(before), lister.listing(after))))
    assert lister.state(changed(lister.listing(before), change)).equals(after)
    sets = [{unit: set(own) for unit, own in state.spikes().items()} for state in (after, before)]
    assert after.same_units(before) == {a: b for a in sets[0] for b in sets[1] if sets[0][a] == sets[1][b]}


@pytest.mark.parametrize("seed", range(20))
def test_phy_shows_any_state_and_gives_it_back(seed, tmp_path):
    spikes, first = automatic(rng := np.random.default_rng(seed))
    for name, field in (("times", "sample_index"), ("templates", "unit_index"), ("clusters", "unit_index")):
        np.save(tmp_path / f"spike_{name}.npy", spikes[field][:, None])
    state, folder = any_state(rng, first), PhyFolder.read(tmp_path, spikes)
    folder.become(showing(folder, state, GRADES, "0"))
    log = Phy(PhyFolder.read(tmp_path, spikes), Log(spikes, Lister(first)), GRADES).taken_in(GRADES)
    assert by_spikes(log.state) == by_spikes(state)
    assert all(unit == was for unit, was in log.state.same_units(first).items())


@pytest.mark.parametrize(
    "edits",
    [
        labels(noise=2),
        labels("Quality", NOISE=2),
        labels("group", Noise=2),
        {"format_version": "1", **labels(noise=2), "manual_labels": [{"unit_id": 2, "quality": ["noise"]}]},
        {"format_version": None, "unit_ids": None, "labelsByUnit": {"2": ["Noise", "reject"]}},
    ],
)
def test_noise_removes_a_unit_in_any_format(edits):
    curation = {"format_version": "2", "unit_ids": list(range(6))} | edits
    curation = {key: value for key, value in curation.items() if value is not None}
    assert list(curated_by(curation, "c.json", automatic(np.random.default_rng(0))[1]).units) == [0, 1, 3, 4, 5]


def test_noise_as_another_kind_of_label_removes_nothing():
    curation = {"format_version": "2", "unit_ids": list(range(6))} | labels("answers to", noise=2)
    assert curated_by(curation, "c", automatic(np.random.default_rng(0))[1]).units[2] == {"answers to": ["noise"]}


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ({"unit_ids": [0, 1, 2]}, "another sorting"),
        ({"splits": [{"unit_id": 0, "indices": [[5000]]}]}, "another sorting"),
        ({"splits": [{"unit_id": 0, "mode": "labels", "labels": [0, 1]}]}, "another sorting"),
        ({"splits": [{"unit_id": 0, "indices": [[1]]}, {"unit_id": 0, "indices": [[2]]}]}, "splits unit 0 twice"),
        ({"merges": [{"unit_ids": [0, 1]}], "removed": [1]}, "merged and deleted"),
        ({"merges": [{"unit_ids": [0, 1]}], **labels(noise=1)}, "merges unit 1, and calls it noise"),
        ({"removed": [9]}, "not in the unit list"),
        ({"format_version": "7"}, "not supported"),
        ({"removed_units": [1]}, "'removed_units', which would have no effect"),
        ({"merges": [{"unit_ids": [0, 1], "new_id": 9}]}, "'new_id', which would have no effect"),
        (labels(mua=1) | {"manual_labels": [{"unit_id": 1, "labels": {}, "quality": ["mua"]}]}, "'quality', which"),
    ],
)
def test_a_wrong_curation_is_refused(edits, message):
    first = automatic(np.random.default_rng(0))[1]
    with pytest.raises(ValueError, match=message):
        curated_by({"format_version": "2", "unit_ids": list(range(6))} | edits, "c.json", first)
