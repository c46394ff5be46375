"""Give an analyzer its `templates` from a bounded share of the traces, where SpikeInterface would filter them all."""

from typing import Any

import numpy as np
from spikeinterface.core import SortingAnalyzer
from spikeinterface.core.analyzer_extension_core import ComputeTemplates

from si_mci4sc.base.arrays import Floats, Ints, rows_by_label, spread
from si_mci4sc.base.trains import on_one_clock
from si_mci4sc.plugin.jobs import global_workers

SECONDS = 60  # that are read in blocks of one, from all over the recording
_LEAST, _MOST = 120, 500  # spikes of a unit. One that has too few in those blocks gets more from elsewhere
_JOINED_S = 0.05  # spikes that lie closer are read together


def chosen_spikes(spikes: np.ndarray, units: int, rate: float) -> Ints:
    """Choose the rows of a spike vector that are averaged, in order."""
    seconds = on_one_clock(spikes["segment_index"], spikes["sample_index"] // round(rate))
    busy = seconds[np.diff(seconds, prepend=-1) != 0]
    is_read, chosen = np.isin(seconds, busy[spread(len(busy), SECONDS)]), []
    for rows in rows_by_label(spikes["unit_index"], units):
        inside, outside = rows[is_read[rows]], rows[~is_read[rows]]
        chosen += [inside[spread(len(inside), _MOST)], outside[spread(len(outside), max(_LEAST - len(inside), 0))]]
    return np.sort(np.concatenate(chosen))


def _averaged(analyzer: SortingAnalyzer, before: int, after: int) -> dict[str, Floats]:
    """Return the mean and the SD of each unit's chosen spikes, on the channels of its sparsity."""
    recording, mask, rate = analyzer.recording, analyzer.sparsity.mask, analyzer.sampling_frequency
    spikes, lengths = (
        analyzer.sorting.to_spike_vector(),
        [recording.get_num_samples(s) for s in range(recording.get_num_segments())],
    )
    spikes = spikes[chosen_spikes(spikes, len(mask), rate)]
    spikes = spikes[
        (spikes["sample_index"] >= before)
        & (spikes["sample_index"] <= np.take(lengths, spikes["segment_index"]) - after)
    ]
    clock = on_one_clock(spikes["segment_index"], spikes["sample_index"])
    is_first = (np.diff(clock) > _JOINED_S * rate) | (np.diff(clock // round(rate)) != 0)

    def cut(some: np.ndarray) -> list[Floats]:
        samples, seen = some["sample_index"], mask[np.unique(some["unit_index"])].any(0)
        span, ids = (
            (int(some["segment_index"][0]), int(samples[0]) - before, int(samples[-1]) + after),
            recording.channel_ids[seen],
        )
        traces = recording.get_traces(*span, channel_ids=ids, return_in_uV=analyzer.return_in_uV)
        return [
            traces[first : first + before + after, mask[unit, seen]]
            for first, unit in zip(samples - samples[0], some["unit_index"], strict=True)
        ]

    sums = [np.zeros((2, before + after, own.sum())) for own in mask]
    with global_workers("report") as workers:
        runs = np.split(spikes, 1 + np.flatnonzero(is_first)) if len(spikes) else []
        for some, waveforms in zip(runs, workers.stream(cut, runs), strict=True):
            for unit, waveform in zip(some["unit_index"], waveforms, strict=True):
                sums[unit][0] += waveform
                sums[unit][1] += waveform**2
    means, sds = np.zeros((2, len(mask), before + after, mask.shape[1]), np.float32)
    for unit, count in enumerate(np.maximum(np.bincount(spikes["unit_index"], minlength=len(mask)), 1)):
        mean, power = sums[unit] / count
        means[unit][:, mask[unit]], sds[unit][:, mask[unit]] = mean, np.sqrt(np.maximum(power - mean**2, 0))
    return {"average": means, "std": sds}


def compute_templates(analyzer: SortingAnalyzer, **params: Any) -> None:
    """Compute and save the extension of a sparse analyzer that has no `waveforms`."""
    extension = ComputeTemplates(analyzer)
    extension.set_params(**params)
    found = _averaged(analyzer, extension.nbefore, extension.nafter)
    extension._run = lambda: extension.data.update({name: found[name] for name in extension.params["operators"]})
    extension.run()
    analyzer.extensions["templates"] = extension
