"""The table of units: their counts, their labels, SpikeInterface's usual metrics and the Pouzat tests."""

import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from spikeinterface.core import BaseSorting, SortingAnalyzer

from si_mci4sc.base.arrays import Floats, Ints, rows_by_label
from si_mci4sc.plugin.inputs.recordings import MANUAL, observed_by
from si_mci4sc.sorter.engine.results import Results

_PRESENCE_S, _LEAST_BINS = 60.0, 10  # SpikeInterface's bin; and into how many a shorter recording is cut
_SHAPES = "peak_to_trough_duration", "trough_half_width"


def sorted_spans(analyzer: SortingAnalyzer, results: Results | None) -> Ints:
    """Return (n, 3) rows of the segment, start and stop of what was not excluded or masked."""
    lengths = [analyzer.get_num_samples(segment) for segment in range(analyzer.get_num_segments())]
    return observed_by(analyzer.sorting, lengths, analyzer.get_num_channels(), results)


def sorted_seconds(analyzer: SortingAnalyzer, results: Results | None) -> float:
    """Return how long the time that was sorted lasts."""
    return float(np.diff(sorted_spans(analyzer, results)[:, 1:]).sum() / analyzer.sampling_frequency)


def end_to_end(analyzer: SortingAnalyzer, segments: Ints, samples: Ints) -> Floats:
    """Turn samples into seconds, with one segment after the other."""
    origins = np.cumsum([0, *(analyzer.get_num_samples(s) for s in range(analyzer.get_num_segments()))])
    return np.asarray((origins[segments] + samples) / analyzer.sampling_frequency)


def _firing(analyzer: SortingAnalyzer, results: Results | None) -> pd.DataFrame:
    """Measure the firing by SpikeInterface's functions and defaults, over the time that was sorted."""
    from spikeinterface.metrics.quality.misc_metrics import amplitude_cutoff, isi_violations

    spikes, (segments, starts, stops) = analyzer.sorting.to_spike_vector(), sorted_spans(analyzer, results).T
    rate, seconds, amplitudes = analyzer.sampling_frequency, sorted_seconds(analyzer, results), None
    ends = np.column_stack([end_to_end(analyzer, segments, end) for end in (starts, stops)])
    passed = np.append(0, np.diff(ends).cumsum()).repeat(2)[1:-1]
    times = end_to_end(analyzer, spikes["segment_index"], spikes["sample_index"])
    times = np.interp(times, ends.ravel(), passed) if seconds else times
    step = _PRESENCE_S if seconds >= _PRESENCE_S else max(seconds, 1e-3) / _LEAST_BINS
    edges = np.arange(0, max(seconds, 1e-3) + 0.5 / rate, step)
    if results is not None and len(results.spikes) == len(spikes):
        own = results.spikes  # whose amplitudes may have either sign, and whose order may differ at equal times
        amplitudes = [
            np.abs(own["amplitude"][rows]) for rows in rows_by_label(own["unit_index"], len(analyzer.unit_ids))
        ]
    by_unit, rows = rows_by_label(spikes["unit_index"], len(analyzer.unit_ids)), []
    if amplitudes is None and (held := analyzer.get_extension("spike_amplitudes")):
        amplitudes = [np.abs(held.get_data()[own]) for own in by_unit]
    for unit, own in enumerate(by_unit):
        trains = np.split(spikes["sample_index"][own] / rate, 1 + np.flatnonzero(np.diff(spikes["segment_index"][own])))
        ratio, _, count = isi_violations(trains, seconds) if len(own) and seconds else (np.nan, 0, 0)
        presence = (np.histogram(times[own], edges)[0] > 0).mean()
        rows.append((ratio, count, presence, amplitude_cutoff(amplitudes[unit]) if amplitudes else np.nan))
    return pd.DataFrame(
        rows, columns=["isi_violations_ratio", "isi_violations_count", "presence_ratio", "amplitude_cutoff"]
    )


def _shapes(analyzer: SortingAnalyzer) -> pd.DataFrame:
    """Measure the mean waveforms, where the analyzer has them. It is left as it is."""
    from spikeinterface.metrics.quality.misc_metrics import compute_snrs
    from spikeinterface.metrics.template import ComputeTemplateMetrics

    table = pd.DataFrame(np.nan, range(len(analyzer.unit_ids)), ["snr", *_SHAPES])
    if analyzer.has_extension("templates") and analyzer.get_extension("templates"):
        with warnings.catch_warnings(action="ignore"):
            if analyzer.has_extension("noise_levels"):
                table["snr"] = np.array(list(compute_snrs(analyzer).values()), float)
            widths = ComputeTemplateMetrics(analyzer)
            widths.set_params(save=False, metric_names=[_SHAPES[0], "half_width"], include_multi_channel_metrics=False)
            widths.run(save=False)
            table[list(_SHAPES)] = widths.get_data()[list(_SHAPES)].to_numpy(float)
    return table


def measured(analyzer: SortingAnalyzer, results: Results | None) -> pd.DataFrame:
    """Make a row of measures for each unit. Rates leave out what was excluded or masked."""
    counts = np.bincount(analyzer.sorting.to_spike_vector()["unit_index"], minlength=len(analyzer.unit_ids))
    rates = counts / (sorted_seconds(analyzer, results) or np.nan)
    table = pd.DataFrame({"unit": analyzer.unit_ids, "spikes": counts, "rate_hz": rates})
    if tests := analyzer.get_extension("pouzat_tests"):
        table = table.join(tests.get_data().reset_index(drop=True))
    return table.join(_firing(analyzer, results)).join(_shapes(analyzer))


def with_labels(measures: pd.DataFrame, sorting: BaseSorting) -> pd.DataFrame:
    """Put the sorter's labels, and a person's, after the counts in a table of a sorting's measures."""
    table, ids = measures.iloc[:, :3].copy(), {str(unit): unit for unit in sorting.unit_ids.tolist()}

    def present(units: Iterable[object]) -> pd.Series:  # some may have been merged or removed since
        return pd.Series([ids.get(str(one).removesuffix(".0")) for one in units], dtype=object)

    for name in ("quality", "sorter_label", *(name for name in sorting.get_property_keys() if name.startswith(MANUAL))):
        if (words := sorting.get_property(name)) is not None and words.ndim == 1:
            table[name] = words
    if (partners := sorting.get_property("belongs_with")) is not None:
        table["belongs_with"] = present(partners)
    table = table.join(measures.iloc[:, 3:])
    if "pouzat_nearest_unit" in table:
        table["pouzat_nearest_unit"] = present(table.pouzat_nearest_unit)
    return table
