"""Which templates are parts of spikes, or artefacts, on made-up trains."""

from dataclasses import replace

import numpy as np
import pytest

from si_mci4sc.sorter.units.artefacts import evidence_of_artefacts, share_on_a_clock
from si_mci4sc.sorter.units.parts import SURELY, evidence_of_parts, find_parts
from tests.sorter.units.made_up import GRID, SETTING, template_of, train
from tests.tables import WORKERS, spike


def followed(lag_ms, jitter_ms, share, own_hz):
    """A large template, and a small one that follows a share of its spikes and has others of its own."""
    rng = np.random.default_rng(0)
    leader = train(8, rng)
    led = rng.normal(leader[rng.random(len(leader)) < share] + lag_ms, jitter_ms)
    trains = [leader, np.sort(np.append(led, train(own_hz, rng) if own_hz else []))]
    return SETTING, [template_of(spike(0, 50), trains[0]), template_of(spike(1, 18), trains[1])], trains, WORKERS


@pytest.mark.parametrize(
    ("firing", "is_part"),
    [((0.7, 0.02, 1, 0), True), ((-0.5, 0.12, 1, 0), True), ((1.3, 0.1, 0.6, 2), False), ((0, 0.1, 0, 5), False)],
    ids=["down the axon", "two parts", "a driven cell", "another cell"],
)
def test_what_is_a_part_of_another_spike(firing, is_part):
    parts = find_parts(*followed(*firing))
    assert parts.odds[0] == -np.inf and (parts.odds[1] > SURELY if is_part else parts.odds[1] < 0)


def test_the_evidence_has_the_lag_and_the_share_that_were_planted():
    (_, evidence), leaders = evidence_of_parts(*followed(2.5, 0.05, 0.5, 4))
    assert leaders[:, 0].tolist() == [-1, 0] and evidence["lag_ms"] == pytest.approx(2.5, abs=0.03)
    assert [evidence["within_0.8_ms"], evidence["share_of_leader"]] == pytest.approx([0.5, 0.5], abs=0.12)


def test_a_clock_is_told_from_a_cell_that_it_drives():
    rng = np.random.default_rng(0)
    ticks = 10.0 * np.flatnonzero(rng.random(600) < 0.7)
    assert share_on_a_clock(ticks, GRID) > 0.95 > 0.4 > share_on_a_clock(rng.normal(ticks, 0.3), GRID)


def test_the_edges_of_pulses_mirror_each_other_take_turns_and_follow_the_masks():
    onsets = train(1, np.random.default_rng(0))[::4]
    templates, trains = [template_of(sign * spike(0, 50), onsets) for sign in (1, -0.8)], [onsets + 2, onsets + 9]
    setting = replace(SETTING, masks=np.array([onsets, onsets + 1]))
    first, second = evidence_of_artefacts(setting, templates, trains, WORKERS)
    assert min(first[name] for name in ("mirror_image", "alternation", "after_masks", "beside_masks")) > 0.95
    assert second["beside_masks"] == 0 and second["after_masks"] > 0.95
