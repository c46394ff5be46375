"""The report on single sweeps."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from si_mci4sc.base.arrays import Floats, spread
from si_mci4sc.lfp import SweepClassification
from si_mci4sc.lfp.landmarks import NAMES
from si_mci4sc.views.report.page import Section, write_page
from si_mci4sc.views.report.svg import BLUE, GREY, INK, ORANGE, Plot, colour

_SWEEPS, _POINTS = 30, 300  # drawn of each channel, and of each sweep
_WIDTH, _HEIGHT = 560, 220


def _dendrogram(tree: Floats, clusters: Sequence[int]) -> Plot:
    """Leaves have the colour of their cluster."""
    children, count = tree[:, :2].astype(int), len(tree) + 1
    order, waiting = [], [2 * count - 2]
    while waiting:  # SciPy's own layout recurses, and a chain of a thousand sweeps is too deep for it
        node = waiting.pop()
        order += [node] * (node < count)
        waiting += children[node - count].tolist() if node >= count else []
    x, y = np.zeros(2 * count - 1), np.append(np.zeros(count), tree[:, 2])
    x[order] = np.arange(count)
    for node, pair in enumerate(children, count):
        x[node] = x[pair].mean()
    plot = Plot("Dendrogram", "", "distance", _WIDTH, _HEIGHT)
    plot.lines(
        np.repeat(x[children], 2, axis=1),
        np.column_stack([y[children[:, 0]], y[count:], y[count:], y[children[:, 1]]]),
        GREY,
        0.8,
    )
    for label in np.unique(clusters):
        plot.dots(x[:count][np.equal(clusters, label)], 0, colour(label), 4, opacity=1)
    return plot


def _channel(result: SweepClassification, index: int, channel: Any, rows: pd.DataFrame) -> Section:
    volts = "µV" if result.voltage_unit == "uV" else "raw units"
    kept = slice(None, None, -(-len(result.times_ms) // _POINTS))
    times, is_recognized = result.times_ms[kept], rows.recognized.to_numpy()
    shown = np.isin(np.arange(len(rows)), spread(len(rows), _SWEEPS))
    sweeps = Plot(f"{shown.sum()} sweeps, with their landmarks", "ms", volts, _WIDTH, _HEIGHT)
    for which, paint, name in ((is_recognized, GREY, "recognised"), (~is_recognized, "#e59a9a", "not recognised")):
        sweeps.lines(times, result.sweeps[shown & which, kept, index], paint, 0.6, name, 0.8)
    title, anchor = f"Channel {channel}", f"channel-{index}"
    if channel not in result.templates:
        return Section(title, f"{rows.reason.mode()[0].capitalize()}.", plots=[sweeps], anchor=anchor)
    for mark, name in enumerate(NAMES):
        sweeps.dots(rows[f"{name}_ms"][shown], rows[f"{name}_amplitude"][shown], colour(mark), 4, name, 0.9)
    template = Plot("Template", "ms", volts, _WIDTH, _HEIGHT)
    template.lines(times, result.contours[channel][:, kept], ORANGE, name="contour", dashed=True)
    template.lines(times, result.templates[channel][kept], BLUE, 2, "aligned mean")
    template.lines(times, result.smoothed_templates[channel][kept], INK, 1, "smoothed")
    clusters = Plot("Cluster means", "ms", volts, _WIDTH, _HEIGHT)
    for label, mean in enumerate(result.cluster_means[channel]):
        clusters.lines(
            times, mean[kept], colour(label), 1.6, f"cluster {label}: {(rows.cluster == label).sum()} sweeps"
        )
    tree = _dendrogram(result.dendrograms[channel], rows.cluster[is_recognized].tolist())
    text = f"{is_recognized.sum()} of {len(rows)} sweeps recognised; "
    text += f"the median valley is at {rows.valley_ms.median():.1f} ms."
    return Section(title, text, plots=[sweeps, template, clusters, tree], anchor=anchor)


def write_sweeps_report(
    result: SweepClassification,
    path: Path,
    title: str,
    depths: Floats | None,
    facts: Mapping[str, object],
    warnings: Sequence[str],
) -> None:
    """`depths` are those of the channels, in µm, if a probe gives them."""
    channels = [
        _channel(result, index, *pair) for index, pair in enumerate(result.table.groupby("channel", sort=False))
    ]
    counts = result.counts().reset_index()
    if depths is not None:
        counts.insert(1, "depth (y), µm", depths)
    note = (
        "Clusters are found on each channel alone and numbered by size, so a number does not mean one shape throughout."
    )
    sections = [
        Section("Counts by depth", note, counts, links=[one.anchor for one in channels]),
        Section("Each channel", parts=channels),
    ]
    summary = {"Sweeps": len(result.sweeps), "Channels": f"{len(channels)}, of which {len(result.templates)} respond"}
    write_page(path, title, summary | dict(facts), warnings, sections)
