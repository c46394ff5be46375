"""Errors and labels, against trains with a known share of intruders."""

import numpy as np
import pytest

from si_mci4sc.sorter.units.quality import JUDGED, Doubts, evidence_of_units, judge
from tests.sorter.units.made_up import SETTING, template_of, train
from tests.tables import WORKERS, spike


def judged(error=0.0, size=20.0, confidence=1.0, **doubts):
    rng = np.random.default_rng(0)
    times = np.sort(
        np.concatenate([train(rate, rng) for rate in [20 * (1 - error)] + [20 * error / 3] * 3 * (error > 0)])
    )
    spikes = np.zeros(len(times), JUDGED)
    spikes["time"], spikes["size"] = times, rng.normal(size, np.hypot(1, 0.05 * size), len(times))
    spikes["confidence"], spikes["noise"], spikes["misfit"] = confidence, 1, rng.normal(0.55, 0.06, len(times))
    known = Doubts.none(1)._replace(**{name: np.array([value]) for name, value in doubts.items()})
    quality = judge(
        evidence_of_units(SETTING, [template_of(spike(0, size), times)], known, 1, lambda _: spikes, WORKERS)
    )
    return quality.errors[0], quality.is_good[0]


def test_a_clear_cell_is_good():
    errors, is_good = judged()
    assert errors < 0.02 and is_good


def test_a_merge_that_confidences_cannot_see_breaks_the_refractory_period():
    errors, is_good = judged(error=0.4)
    assert errors > 10 * judged()[0] and not is_good


@pytest.mark.parametrize("flaw", [{"size": 5, "confidence": 0.7}, {"artefact": 4.0}, {"elsewhere": 0.5}], ids=str)
def test_a_faint_unit_an_artefact_and_half_a_cell_are_not(flaw):
    assert not judged(**flaw)[1]


def test_a_unit_with_no_spikes_is_not_good():
    evidence = evidence_of_units(
        SETTING, [template_of(spike(0, 20), [])], Doubts.none(1), 1, lambda _: np.zeros(0, JUDGED), WORKERS
    )
    assert not judge(evidence).is_good[0]
