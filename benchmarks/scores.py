"""A sorting against the truth."""

from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting
from spikeinterface.preprocessing import bandpass_filter

from si_mci4sc.analysis.hybrid.scores import WITHIN_MS, compare, to_nearest, trains_of
from si_mci4sc.base.arrays import Ints, robust_sd, spread

LAG_EDGES_MS = np.linspace(0, 2, 9)
_NEIGHBOURS_UM = 60.0


def describe_cells(recording: BaseRecording, truth: BaseSorting) -> dict[str, list[Any]]:
    """Each true cell's largest channel, and its peak there over the noise, from 300 to 6000 Hz."""
    filtered, rate = (
        bandpass_filter(recording, 300, min(6000, 0.45 * recording.sampling_frequency), dtype="float32"),
        recording.sampling_frequency,
    )
    traces, half = filtered.get_traces(end_frame=min(round(15 * rate), recording.get_num_samples())), round(rate / 1000)
    noise, heights = np.maximum(robust_sd(traces[::7], 0), 1e-9), []
    for train in trains_of(truth):
        inside = train[(train >= half) & (train < len(traces) - half)]
        sweeps = traces[inside[spread(len(inside), 200), None] + np.arange(-half, half)]
        heights.append(np.abs(sweeps.sum(0)).max(0) / (max(len(sweeps), 1) * noise))
    return {"channel": np.argmax(heights, 1).tolist(), "snr": np.max(heights, 1).tolist()}


def score(recording: BaseRecording, truth: BaseSorting, found: BaseSorting, channels: list[int]) -> dict[str, Any]:
    """Counts of units, each true cell's performance, and its spikes by their lag from a neighbour's."""
    cells, per_ms = trains_of(truth), truth.sampling_frequency / 1000
    places = recording.get_channel_locations()[channels]
    matches: list[Ints] = [np.zeros(0, np.int64)] * len(cells)
    result: dict[str, Any] = {name: [0.0] * len(cells) for name in ("accuracy", "precision", "recall")}
    result |= {"found_units": len(found.unit_ids), "false_units": 0, "merged_units": 0, "split_units": 0}
    if len(found.unit_ids):
        comparison = compare(truth, found)
        performance, units = comparison.get_performance().astype(float).fillna(0), list(found.unit_ids)
        result |= {name: performance[name].tolist() for name in ("accuracy", "precision", "recall")}
        moved = trains_of(comparison.sorting2)
        matches = [moved[units.index(unit)] if unit in units else matches[0] for unit in comparison.hungarian_match_12]
        quality = found.get_property("quality")
        claimed = set(units if quality is None else found.unit_ids[quality != "mua"])
        result["false_units"] = len(claimed - set(comparison.hungarian_match_12))
        result["merged_units"] = len(comparison.get_overmerged_units())
        result["split_units"] = len(comparison.get_redundant_units())
    collisions = np.zeros((2, len(LAG_EDGES_MS) - 1), np.int64)
    for cell, (train, match) in enumerate(zip(cells, matches, strict=True)):
        near = np.flatnonzero(np.linalg.norm(places - places[cell], axis=1) <= _NEIGHBOURS_UM)
        others = np.sort(np.concatenate([train[:0], *(cells[other] for other in near if other != cell)]))
        lags, is_found = (
            np.abs(to_nearest(train, others)) / per_ms,
            np.abs(to_nearest(train, match)) <= WITHIN_MS * per_ms,
        )
        collisions += [np.histogram(part, LAG_EDGES_MS)[0] for part in (lags[is_found], lags)]
    return result | {"collisions": collisions.tolist()}
