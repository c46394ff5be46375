"""The figures of a report that need the traces or the spike table, drawn once and as plain values.

They do not depend on any label, and each names the units that it shows. So they can be stored, and serve again after
a curation that only labels or removes units.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from spikeinterface.core import SortingAnalyzer

from si_mci4sc.analysis.curation.proposals import Proposal
from si_mci4sc.base.arrays import Floats, rows_by_label
from si_mci4sc.plugin.extension import can_read, contents
from si_mci4sc.plugin.inputs.geometry import contact_table
from si_mci4sc.plugin.jobs import global_workers
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.views.report import decisions, firing_plots, unit_plots
from si_mci4sc.views.report.glimpse import Glimpse, UnitGlimpse, centres, glimpse
from si_mci4sc.views.report.units import end_to_end, sorted_seconds, sorted_spans

_BETWEEN_SEGMENTS_S = 20.0
_MISFIT = 0.1  # gap from the χ² law, beyond which the noise model is doubted
Drawn = tuple[str, list[Any]]  # a figure as HTML, and the ids of the units without which it is left out
Events = Mapping[str, Sequence[Any]]  # their kinds, segments and samples


class Figures(NamedTuple):
    """All that was drawn of some units."""

    units: list[dict[str, Any]]  # for each: its `id` and `plots`, and if it was seen, its `channel` and `place`
    proposals: list[dict[str, Any]]  # see `decisions.drawn`
    stretch: list[str]
    collisions: list[Drawn]
    doubts: list[str]
    has_traces: bool

    def of(self, ids: Sequence[Any]) -> "Figures":
        """Keep those of some of the units."""
        kept, by_id = set(ids), {one["id"]: one for one in self.units}

        def among(drawn: list[Drawn]) -> list[Drawn]:
            return [(html, needed) for html, needed in drawn if kept.issuperset(needed)]

        return self._replace(
            units=[by_id[unit] | {"plots": among(by_id[unit]["plots"])} for unit in ids],
            proposals=[one for one in self.proposals if kept.issuperset(one["units"])],
            collisions=among(self.collisions),
        )


def duration(analyzer: SortingAnalyzer) -> float:
    """Return the length of an analyzer's recording, in seconds."""
    return float(analyzer.get_total_samples() / analyzer.sampling_frequency)


def contacts_of(analyzer: SortingAnalyzer) -> Floats:
    """Return the x and y of each channel."""
    return contact_table(analyzer.get_probegroup())[0][:, :2]


def _from_extensions(analyzer: SortingAnalyzer) -> dict[int, UnitGlimpse]:
    """Do without the recording: take the means that the analyzer holds, and its amplitudes if it has any."""
    places, spikes, found = contacts_of(analyzer), analyzer.sorting.to_spike_vector(), {}
    seconds = end_to_end(analyzer, spikes["segment_index"], spikes["sample_index"])
    held = {
        name: analyzer.get_extension(name) for name in ("templates", "pouzat_tests", "noise_model", "spike_amplitudes")
    }
    for unit in range(len(analyzer.unit_ids)):
        if held["templates"]:
            mean = held["templates"].get_data()[unit].T
            channels = np.sort(np.argsort(-np.ptp(mean, axis=1))[:6])
            mean, times = mean[channels], np.arange(mean.shape[1]) * 1000 / analyzer.sampling_frequency
        elif held["pouzat_tests"] and held["pouzat_tests"].data["unit_freedom"][unit]:
            tests, noise = held["pouzat_tests"].data, held["noise_model"].data
            channels = noise["neighbourhoods"][noise["homes"][tests["unit_channels"][unit]]]
            mean, times = tests["unit_means"][unit], noise["times_ms"]
        else:
            continue
        rows = np.flatnonzero((spikes["unit_index"] == unit) & bool(held["spike_amplitudes"]))
        rows = rows[:: max(len(rows) // 250, 1)]
        sizes = held["spike_amplitudes"].get_data()[rows] if len(rows) else np.zeros(0)
        channel, position = int(channels[np.ptp(mean, axis=1).argmax()]), centres(mean, places[channels])
        found[unit] = UnitGlimpse(
            channel, channels, times, mean, mean[None][:0], seconds[rows], sizes, np.zeros(0), position
        )
    return found


def _doubts(analyzer: SortingAnalyzer) -> list[str]:
    doubts = []
    if not can_read(analyzer):
        lacks = "collisions and drift" if analyzer.has_extension("pouzat_tests") else "verdicts, collisions and drift"
        doubts.append(f"The analyzer's recording was not found, so {lacks} are not shown. Put it back where it was.")
    if noise := analyzer.get_extension("noise_model"):
        checks = noise.get_data()
        if (poor := (checks.chi2_gap > _MISFIT + 2 / np.sqrt(checks.sweeps + 1)).mean()) > 0.1:
            doubts.append(
                f"Around {poor:.0%} of the channels the noise is not Gaussian and steady, as when it holds many small "
                "spikes. Expected accuracies there may be too high."
            )
    return doubts


def _by_kind(analyzer: SortingAnalyzer, events: Events) -> dict[str, Floats]:
    kinds, segments, samples = (np.asarray(events[name]) for name in ("kinds", "segments", "samples"))
    return {
        kind: np.sort(_apart(analyzer, segments, samples)[kinds == kind]) for kind in dict.fromkeys(events["kinds"])
    }


def _apart(analyzer: SortingAnalyzer, segments: np.ndarray, samples: np.ndarray) -> Floats:
    """Return seconds on an axis on which no plot reaches from one segment into the next."""
    return np.asarray(end_to_end(analyzer, segments, samples) + _BETWEEN_SEGMENTS_S * segments)


def draw(
    analyzer: SortingAnalyzer,
    table: pd.DataFrame,
    results: Results | None = None,
    proposed: Sequence[Proposal] | None = None,
    events: Events | None = None,
    seen: dict[int, UnitGlimpse] | None = None,
) -> Figures:
    """Draw the units of a table. What is `seen` of them is read from the traces, unless it is given."""
    if seen is None and can_read(analyzer) and len(analyzer.unit_ids):
        with global_workers("report") as workers:
            units, collisions, clouds, stretch = glimpse(*contents(analyzer), workers)
    else:
        units, collisions, clouds, stretch = Glimpse(_from_extensions(analyzer) if seen is None else seen)
    ids, channel_ids, seconds = analyzer.unit_ids.tolist(), analyzer.channel_ids.tolist(), duration(analyzer)
    volts = "µV" if analyzer.rec_attributes["properties"].get("gain_to_uV") is not None else "raw units"
    tests, spikes = analyzer.get_extension("pouzat_tests"), analyzer.sorting.to_spike_vector()
    times, kept = _apart(analyzer, spikes["segment_index"], spikes["sample_index"]), sorted_seconds(analyzer, results)
    trains = [times[rows] for rows in rows_by_label(spikes["unit_index"], len(ids))]
    proposed = decisions.nearest_pairs(analyzer) if proposed is None else proposed
    owners, *ends = sorted_spans(analyzer, results).T
    kinds, spans = _by_kind(analyzer, events) if events else {}, [_apart(analyzer, owners, end) for end in ends]

    def of_unit(unit: int, nearest: Any) -> dict[str, Any]:
        plots, train = [unit_plots.waveforms(units[unit], channel_ids, volts)] if unit in units else [], trains[unit]
        plots += [firing_plots.correlogram("Autocorrelogram", train, train, kept), firing_plots.intervals(train)]
        if unit in units and len(units[unit].amplitudes):
            plots.append(unit_plots.amplitudes(units[unit], seconds, volts))
        plots += [unit_plots.clouds(clouds[unit], ids)] if clouds.get(unit) else []
        drawn: list[Drawn] = [(plot.__html__(), []) for plot in plots]
        for other in decisions.partners(unit, proposed, ids.index(nearest) if nearest in ids else None):
            plot = firing_plots.correlogram(f"Cross-correlogram with unit {ids[other]}", train, trains[other], kept)
            drawn.append((plot.__html__(), [ids[other]]))
        plots = unit_plots.pouzat_plots(tests.data, unit, ids, volts) if tests else []
        plots += [plot for kind, own in kinds.items() for plot in firing_plots.responses(kind, own, train, spans)]
        found = {"id": ids[unit], "plots": drawn + [(plot.__html__(), []) for plot in plots]}
        if own := units.get(unit):
            place = [values.round(3).tolist() for values in (own.position, own.seconds, own.depths.astype(float))]
            found |= {"channel": channel_ids[own.channel], "place": place}
        return found

    sizes = results and [
        results.spikes["amplitude"][rows] for rows in rows_by_label(results.spikes["unit_index"], len(ids))
    ]
    return Figures(
        [of_unit(*pair) for pair in enumerate(table.get("pouzat_nearest_unit", [None] * len(ids)))],
        [decisions.drawn(one, ids, trains, sizes or None, kept) for one in proposed],
        [plot.__html__() for plot in unit_plots.trace_and_residual(stretch, ids, channel_ids)] if stretch else [],
        [(unit_plots.collision(one, ids, channel_ids).__html__(), [ids[u] for u in one.units]) for one in collisions],
        _doubts(analyzer),
        can_read(analyzer),
    )
