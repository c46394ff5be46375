"""Against the figures of Camarda's thesis."""

import numpy as np
import pytest
import pywt

from si_mci4sc.methods.mci4sc.inversion import Inverter, column_subsets
from si_mci4sc.methods.mci4sc.published import find_events, near_centroid
from si_mci4sc.methods.mci4sc.singles import are_single, correlations
from si_mci4sc.simulation import WIRE, Cell, simulate, tetrode_cells, wire_cells
from si_mci4sc.sorter.engine.ratios import amplitude_ratios, packet_coefficients
from tests.helpers import accuracies

PURKINJE = np.array(  # eq. 4.8
    [
        [1, 0.13, 0.46, 0.01, -0.02, 0.01],
        [0.13, 1, 1, 0.04, 0.00, 0.04],
        [0.02, 0.10, 0.10, 1, 1, 0.39],
        [0.01, 0.02, 0.04, 0.20, 0.43, 1],
    ]
)
TABLE_4_1 = [127.5, 131.8, 264.7, 9.7, 1.9, 2.4, 9.7, 2.0, 2.4, 55.2, 10.1, 6.8, 6.9, 91.3, 248.2]
LOCUST = np.array(  # eq. 3.23
    [
        [1, 0.52, 0.72, 0.42, 0.35, 0.35, 0.29, 0.64],
        [0.42, 1, 1, 1, 0.44, 0.53, 0.22, 0.29],
        [0.23, 0.39, 0.69, 0.69, 1, 1, 0.40, 0.36],
        [0.32, 0.35, 0.49, 0.38, 0.88, 0.52, 1, 1],
    ]
)


def spike(width=0.15, rebound=0.4, centre=28):
    return Cell((0, 0, 0), 1, width, rebound).waveform((np.arange(64) - centre) / 15)


def inverter_of(mixing):
    count = mixing.shape[1]
    waveforms = np.array([10 * spike(0.1 + 0.02 * unit, 0.6 - 0.06 * unit) for unit in range(count)])
    return Inverter.build(mixing, waveforms, np.arange(count), np.full(count, 0.7), np.ones(4))


def test_the_condition_numbers_of_table_4_1():
    assert np.linalg.cond(inverter_of(PURKINJE).inverses.astype(float)).round(1).tolist() == TABLE_4_1


def test_the_subsets_of_the_locust_matrix():
    conditions = np.linalg.cond(inverter_of(LOCUST).inverses.astype(float))
    assert (len(conditions), (conditions < 50).sum()) == (70, 49)
    assert conditions.min() == pytest.approx(5.04, abs=0.005) and conditions.max() == pytest.approx(4290, abs=2)


@pytest.mark.parametrize("lags", [{3: 0, 7: 0}, {0: 0, 3: 9, 6: 20}, {0: 4, 1: 4, 5: 4, 7: 4}])
def test_inversion_resolves_the_overlaps_of_figures_3_24_and_3_25(lags):
    inverter, data = inverter_of(LOCUST), np.zeros((4, 100), np.float32)
    for unit, lag in lags.items():
        data[:, lag : lag + 64] += 1.1 * np.outer(LOCUST[:, unit], inverter.waveforms[unit])
    units, starts, sizes = inverter.solve(data)
    assert dict(zip(units.tolist(), starts.tolist(), strict=True)) == lags
    np.testing.assert_allclose(sizes, 1.1, atol=0.01)


def test_packet_coefficients_are_the_whole_tree():
    waveform = spike()
    tree = pywt.WaveletPacket(waveform, "sym5", "periodization", maxlevel=4)
    nodes = [node.data for level in range(1, 5) for node in tree.get_level(level)]
    np.testing.assert_allclose(np.sort(packet_coefficients(waveform)), np.sort(np.concatenate([waveform, *nodes])))


def test_packet_ratios_are_less_biased_than_peak_and_power_ratios_as_in_figure_3_13():
    noise = np.random.default_rng(0).standard_normal((10_000, 2, 64))
    events = np.outer([1, 0.5], 4 * spike()) + 0.7 * noise
    at = np.abs(events[:, 0]).argmax(1)
    peak = events[np.arange(len(at)), 1, at] / events[np.arange(len(at)), 0, at]
    power = np.linalg.norm(events[:, 1], axis=1) / np.linalg.norm(events[:, 0], axis=1)
    packet = amplitude_ratios(events)[:, 1]
    assert abs(packet.mean() - 0.5) < min(abs(peak.mean() - 0.5), abs(power.mean() - 0.5))
    assert power.std() < packet.std() < peak.std()


def test_equations_4_2_to_4_5_describe_single_spikes_and_reject_overlaps():
    rng, covariance = np.random.default_rng(1), 0.6 * np.eye(4) + 0.4
    noise = rng.multivariate_normal(np.zeros(4), covariance, (4000, 64)).swapaxes(1, 2)
    singles = np.outer(LOCUST[:, 3], 20 * spike()) + noise
    measured, expected, sd = correlations(singles, covariance)
    np.testing.assert_allclose(measured.mean(0)[[0, 2, 3]], expected.mean(0)[[0, 2, 3]], atol=0.01)
    assert (measured.std(0) <= sd.mean(0)).all()
    assert are_single(singles, covariance).mean() > 0.99
    assert are_single(singles + np.outer(LOCUST[:, 6], 20 * spike(centre=36)), covariance).mean() < 0.01


def test_cleaning_uses_the_mahalanobis_distance():
    points = np.random.default_rng(2).standard_normal((500, 3)) * [1, 0.01, 0]
    points[:2] = [[0.8, 0, 0], [0, 0.05, 0]]
    assert near_centroid(points)[:2].tolist() == [True, False]


def test_crossings_within_the_gap_are_one_event():
    traces = np.zeros((2, 2000))
    traces[0, [500, 530, 600]], traces[1, [510, 700]] = 7, -7
    assert find_events(traces, np.array([6, 6])).tolist() == [[500, 530], [600, 600], [700, 700]]


@pytest.mark.parametrize("count", [4, None])
def test_a_recording_that_obeys_the_model_is_sorted(sort, count):
    cells = tetrode_cells()[:4]
    recording, truth = simulate(cells, seconds=15, noise=5)
    sorting, results = sort(recording, variant="published", num_units=count, detect_threshold=6)
    assert len(sorting.unit_ids) == 4 and accuracies(truth, sorting).min() > 0.85
    for cell in cells:
        ratios = cell.falloff(recording.get_channel_locations())
        assert np.abs(results.mixing_matrix.T - ratios / ratios.max()).max(1).min() < 0.03


def test_one_wire_is_sorted_by_shape(sort):
    recording, truth = simulate(wire_cells(), WIRE, seconds=15, noise=4)
    assert accuracies(truth, sort(recording, variant="published", num_units=3)[0]).mean() > 0.7


def test_too_many_subsets_are_refused(sort, tetrode):
    with pytest.raises(ValueError, match=r"27,405 subsets.*default variant"):
        sort(tetrode[0], variant="published", num_units=30)
    with pytest.raises(ValueError, match="subsets"):
        column_subsets(np.ones((32, 50)))
