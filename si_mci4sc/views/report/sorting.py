"""The report on any sorter's analyzer."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup
from spikeinterface.core import SortingAnalyzer

from si_mci4sc.analysis.hybrid.record import Check
from si_mci4sc.plugin.inputs.recordings import MANUAL
from si_mci4sc.sorter.engine.results import Results, with_manual
from si_mci4sc.views.report import check_plots, decisions, methods, noise_plots, unit_plots
from si_mci4sc.views.report.figures import Events, Figures, contacts_of, draw, duration
from si_mci4sc.views.report.glimpse import BAND
from si_mci4sc.views.report.page import Section, write_page
from si_mci4sc.views.report.units import end_to_end, measured, sorted_seconds, with_labels

_TESTS = {
    "verdict": "verdict",
    "expected_accuracy": "expected accuracy",
    "false_positive_rate": "false spikes",
    "false_negative_rate": "missed spikes",
    "size": "size, noise SDs",
    "nearest_unit": "nearest unit",
    "nearest_distance": "distance, noise SDs",
}
_OF_CUTOUTS = "electrode|cluster|expected_accuracy|below_threshold"  # columns
_QUALITY = "The sorter marks a unit good if it is likely one cell, at least 0.8 accurate, and mua if not. "
_VERDICTS = (
    "A unit is single unless many of its spikes are another cell's (mixed), lie in another unit (split) or are missing "
    "(truncated), or it is noise. Accuracy is hits / (hits + misses + false spikes), as the noise model expects it. "
    "Click a heading to sort, or a unit to see it."
)


class Extras(NamedTuple):
    """This holds what else is known of a sorting."""

    run: Mapping[str, Any] = {}  # see `methods.run_of`
    curation: str = ""  # a sentence on it
    events: Events | None = None
    check: Check | None = None
    table: pd.DataFrame | None = None  # of the units, if it is at hand
    figures: Figures | None = None  # if they have been drawn
    cutouts: Sequence[Section] = ()  # if cut-outs were sorted: what stands in place of the probe and the traces


def _seconds(analyzer: SortingAnalyzer, table: np.ndarray, field: str = "sample_index") -> np.ndarray:
    return end_to_end(analyzer, table["segment_index"], table[field])


def _unexplained(analyzer: SortingAnalyzer, events: np.ndarray) -> Section:
    if not len(events):
        return Section("Unexplained events", "Every clear event is in a unit or in a masked stretch.")
    where = (
        _seconds(analyzer, events),
        events["channel_index"],
        duration(analyzer),
        analyzer.get_num_channels(),
    )
    text = "Events that stand clear of the noise and are in no unit. Many at one time are most often an artefact."
    return Section("Unexplained events", text, plots=unit_plots.unexplained(*where))


def _noise(analyzer: SortingAnalyzer, results: Results) -> list[Section]:
    if results.weighed is None or results.noise_levels is None or results.noise_times_s is None:
        return []
    seconds, spans = duration(analyzer), np.concatenate([results.masked, results.weighed])
    plots = [
        noise_plots.noise_over_time(results.noise_times_s, results.noise_levels, analyzer.channel_ids.tolist(), seconds)
    ]
    if len(spans):
        names = np.char.add(
            np.repeat(["masked: ", "less weight: "], [len(results.masked), len(results.weighed)]), spans["cause"]
        )
        starts, stops = (_seconds(analyzer, spans, end) for end in ("start", "stop"))
        plots.append(noise_plots.stretches(names, starts, stops, seconds))
    masked, weighed = (
        (table["stop"] - table["start"]).sum() / analyzer.sampling_frequency
        for table in (results.masked, results.weighed)
    )
    text = f"What the spikes leave, after whitening. Masked: {masked:.3g} s. Given less weight: {weighed:.3g} s."
    return [Section("Noise", text, plots=plots)]


def _shown(table: pd.DataFrame, channels: list[Any]) -> pd.DataFrame:
    """Choose the columns of the table of units that the page has."""
    shown = table.filter(regex=f"^(unit|quality|{MANUAL}.*|belongs_with|{_OF_CUTOUTS})$").dropna(axis=1, how="all")
    for name, heading in _TESTS.items() if "pouzat_verdict" in table else ():
        shown[heading] = table[f"pouzat_{name}"]
        if name == "expected_accuracy" and "hybrid_accuracy" in table:
            shown["hybrid_accuracy"] = table.hybrid_accuracy
    shown["spikes"], shown["rate, Hz"], shown["channel"] = (
        table.spikes,
        table.rate_hz,
        pd.Series(channels, dtype=object),
    )
    metrics = table[["snr", "isi_violations_ratio", "presence_ratio", "amplitude_cutoff"]]
    metrics = metrics.assign(**{"peak_to_trough_duration, ms": 1000 * table.peak_to_trough_duration})
    return shown.join(metrics.dropna(axis=1, how="all"))


def _card(unit: int, row: dict[str, Any], drawn: dict[str, Any]) -> Section:
    text = f"Marked {row.get('sorter_label', row['quality'])}. " if "quality" in row else ""
    if row.get("manual_quality"):
        text += f"Labelled {row['manual_quality']} in curation. "
    if row.get("belongs_with") is not None:
        text += f"It probably belongs with unit {row['belongs_with']}. "
    text += f"{row['spikes']} spikes, {row['rate_hz']:.2f} Hz."
    for column in ("pouzat_expected_accuracy", "expected_accuracy", "hybrid_accuracy"):
        name = column.removeprefix("pouzat_").replace("_", " ").capitalize()
        text += f" {name} {row[column]:.2f}." if np.isfinite(row.get(column, np.nan)) else ""
    plots = [Markup(html) for html, _ in drawn["plots"]]
    return Section(f"Unit {drawn['id']}", text, plots=plots, anchor=f"unit-{unit}", badge=row.get("pouzat_verdict", ""))


def write_report(
    analyzer: SortingAnalyzer,
    path: Path,
    title: str,
    facts: Mapping[str, object],
    warnings: Sequence[str],
    results: Results | None = None,
    extras: Extras | None = None,
) -> None:
    """Write the page. `results`, from one of our sorters, add the motion, the noise and the unexplained events."""
    extras = extras or Extras()
    table = with_labels(measured(analyzer, results), analyzer.sorting) if extras.table is None else extras.table
    figures = extras.figures or draw(analyzer, table, results, events=extras.events)
    ids, seconds, kept = analyzer.unit_ids.tolist(), duration(analyzer), sorted_seconds(analyzer, results)
    cards = [_card(*three) for three in zip(range(len(ids)), table.to_dict("records"), figures.units, strict=True)]
    places = {
        unit: unit_plots.Place(*map(np.array, own["place"])) for unit, own in enumerate(figures.units) if "place" in own
    }
    maps = [unit_plots.probe_map(contacts := contacts_of(analyzer), places, ids)]
    if figures.has_traces and np.ptp(contacts[:, 1]):
        lengths = [analyzer.get_num_samples(segment) for segment in range(analyzer.get_num_segments())]
        maps.append(unit_plots.drift(contacts, places, np.cumsum([0, *lengths]) / analyzer.sampling_frequency, results))
    band = f"band-passed from {BAND[0]:g} to {BAND[1]:g} Hz"
    overlaps = f"The recorded trace, {band}, under the mean waveforms of the two units that the sorter found in it."
    sections = [
        Section(
            "Units",
            _QUALITY * ("quality" in table) + _VERDICTS * ("pouzat_verdict" in table),
            _shown(table, [one.get("channel") for one in figures.units]),
            links=[one.anchor for one in cards],
        ),
        decisions.section(figures.proposals, ids),
        *([check_plots.section(extras.check, table)] if extras.check else []),
        Section("Probe and drift", methods.on_motion(results) if results else "", plots=maps),
        Section(
            "Trace and residual",
            f"A busy stretch, {band}. A spike left in the residual was missed, or given to the wrong unit."
            if figures.stretch
            else "None to show.",
            plots=[Markup(html) for html in figures.stretch],
        ),
        Section(
            "Collisions",
            overlaps if figures.collisions else "None to show.",
            plots=[Markup(html) for html, _ in figures.collisions],
        ),
        Section(
            "Each unit",
            "A bump in the SD, or a χ² to the right of the noise's, means that the waveform varies.",
            parts=cards,
        ),
    ]
    if extras.cutouts:
        sections[2:-1] = extras.cutouts
    verdicts = ", ".join(f"{n} {verdict}" for verdict, n in Counter(table.get("pouzat_verdict", [])).most_common())
    summary = {
        "Units": f"{len(ids)}: {verdicts}" if verdicts else len(ids),
        "Spikes": int(table.spikes.sum()),
        "Channels": analyzer.get_num_channels(),
    }
    summary["Duration"] = f"{seconds:.1f} s" + f", of which {kept:.1f} s were sorted and count for rates" * (
        seconds - kept > 0.05
    )
    summary["Sampling rate"] = f"{analyzer.sampling_frequency:g} Hz"
    if "quality" in table:
        counts = Counter(with_manual(table.quality, table.get("manual_quality")).tolist())
        summary["Quality"] = ", ".join(f"{n} {quality}" for quality, n in counts.most_common())
    left = []
    if results is not None and results.unexplained is not None:
        summary["Unexplained events"] = f"{len(results.unexplained)} ({results.unexplained_share:.1%})"
        left = [*_noise(analyzer, results), _unexplained(analyzer, results.unexplained)]
    write_page(
        path,
        title,
        summary | dict(facts),
        list(dict.fromkeys([*warnings, *figures.doubts])),
        [
            *([*sections[:-1], *left, sections[-1]] if ids else left),
            methods.section(analyzer, table, dict(extras.run), results, extras.curation),
        ],
        decisions.for_script(analyzer, results, figures.proposals) if ids else None,
    )
