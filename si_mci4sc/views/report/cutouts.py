"""What a report shows of cut-outs, in place of what it shows of traces."""

import itertools

import numpy as np
import pandas as pd

from si_mci4sc.base.arrays import Ints, rows_by_label, spread
from si_mci4sc.sorter.cutouts.electrodes import Cutouts, Electrode
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.views.report.glimpse import UnitGlimpse
from si_mci4sc.views.report.page import Section
from si_mci4sc.views.report.svg import GREY, Plot, colour

_EXAMPLES, _POINTS = 8, 250  # of a unit
_DOTS, _ALL_DOTS = 2500, 40_000  # in a plot, and in all
_PAIRS, _COLOURED = 6, 10  # pairs of wires, and units, of an electrode
_UNKNOWN = (
    "These are cut-outs, with no trace. Spikes that never crossed the threshold, or came within the dead time of "
    "{dead:.1f} ms after another, cannot be found. The share below the threshold is estimated from the heights of the "
    "rest, and counts against the expected accuracy; the loss to the dead time does not. The noise is estimated from "
    "the cut-outs themselves, so Pouzat's tests and the hybrid check cannot be run."
)


def _glimpse(source: Cutouts, spikes: np.ndarray) -> UnitGlimpse:
    spikes = spikes[spread(len(spikes), _POINTS)]
    index = int(np.bincount(electrodes := source.electrodes_of(spikes["cutout_index"])).argmax())
    electrode, channels = source.electrodes[index], source.channels_of(index)
    some = electrode.voltages(spikes["cutout_index"][electrodes == index] - source.first_rows[index])
    mean, times = some.mean(0), np.arange(some.shape[2]) * 1000 / electrode.rate
    largest, seconds = int(channels[np.ptp(mean, axis=1).argmax()]), source.times[spikes["cutout_index"]]
    examples = some[spread(len(some), _EXAMPLES)]
    return UnitGlimpse(largest, channels, times, mean, examples, seconds, spikes["amplitude"], np.zeros(0), np.zeros(2))


def _peaks(electrode: Electrode, labels: Ints, ids: Ints, volts: str, dots: int) -> list[Plot]:
    """The heights on each pair of wires, as for cutting by hand. A single wire has its peak against its trough."""
    intact = np.flatnonzero(electrode.are_intact())
    some = electrode.voltages(rows := intact[spread(len(intact), dots)])
    live, labels = np.flatnonzero(np.ptp(some, axis=2).any(0)), labels[rows]
    axes = {f"wire {wire}": np.ptp(some[:, wire], axis=1) for wire in live}
    if len(live) == 1:
        axes = {"trough": some[:, live[0]].min(1), "peak": some[:, live[0]].max(1)}
    plots, coloured = [], np.unique(labels[labels >= 0])[:_COLOURED]
    for a, b in itertools.islice(itertools.combinations(axes, 2), _PAIRS):
        plots.append(plot := Plot(f"Electrode {electrode.name}", f"{a}, {volts}", f"{b}, {volts}", 360, 300))
        plot.dots(axes[a][~np.isin(labels, coloured)], axes[b][~np.isin(labels, coloured)], GREY, 2)
        for place, unit in reversed(list(enumerate(coloured))):
            plot.dots(axes[a][labels == unit], axes[b][labels == unit], colour(place), 2, f"unit {ids[unit]}")
    return plots


def compared(electrode: Electrode, labels: Ints, table: pd.DataFrame) -> list[dict[str, object]]:
    """For each cluster that its file came with, the unit that agrees best."""
    given, sizes = np.asarray(electrode.clusters), np.bincount(labels + 1, minlength=len(table) + 1)[1:]
    rows: list[dict[str, object]] = []
    for cluster in np.unique(given[given > 0]):
        shared = np.bincount(labels[given == cluster] + 1, minlength=len(sizes) + 1)[1:]
        agreements = shared / ((count := (given == cluster).sum()) + sizes - shared)
        rows.append({"electrode": electrode.name, "their cluster": cluster, "spikes": count, "agreement": 0.0})
        if shared.any():
            best = int(agreements.argmax())
            rows[-1] |= {
                "agreement": agreements[best],
                "our unit": str(table.unit[best]),
                "quality": table.quality[best],
            }
            rows[-1] |= {
                "share of the cluster in it": shared[best] / count,
                "share of it in the cluster": shared[best] / sizes[best],
            }
    return rows


def glimpses(source: Cutouts, results: Results) -> dict[int, UnitGlimpse]:
    """Take some cut-outs of each unit that has any, by its index."""
    by_unit = enumerate(rows_by_label(results.spikes["unit_index"], len(results.unit_ids)))
    return {unit: _glimpse(source, results.spikes[rows]) for unit, rows in by_unit if len(rows)}


def sections(source: Cutouts, results: Results, table: pd.DataFrame) -> list[Section]:
    """Show each electrode's clusters, also beside any that came with the files. `table` has a row for each unit."""
    labels, spikes = np.full(len(source.times), -1), results.spikes
    labels[spikes["cutout_index"]], volts = spikes["unit_index"], "µV" if source.has_gains else "raw units"
    own = [(one, labels[source.rows_of(index)]) for index, one in enumerate(source.electrodes) if len(one.times)]
    dots = min(_DOTS, _ALL_DOTS // max(sum(min(one.waveforms.shape[2] ** 2 // 2 + 1, _PAIRS) for one, _ in own), 1))
    plots = [
        plot for one, found in own if found.max() >= 0 for plot in _peaks(one, found, results.unit_ids, volts, dots)
    ]
    shown = [Section("Cut-outs", _UNKNOWN.format(dead=source.dead_ms), plots=plots)]
    if rows := [row for one, found in own if one.clusters is not None for row in compared(one, found, table)]:
        text = "Agreement is the shared cut-outs over those in either. Neither side is the truth."
        shown.append(Section("Beside the clusters that came with the files", text, pd.DataFrame(rows)))
    return shown
