"""One figure of a run: each unit's template, and some resolved collisions over the traces."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from spikeinterface.core import BaseRecording

from si_mci4sc.sorter.engine.results import Results

_EXAMPLES = 3
_HALF_MS = 2.5


def overview(recording: BaseRecording, results: Results, titles: Sequence[str]) -> Figure:
    """For a recording of a few channels, in µV, with a title for each unit."""
    figure = Figure(figsize=(11, 7), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    spacing = 1.1 * float(np.abs(results.templates).max())
    offsets = -spacing * np.arange(recording.get_num_channels())
    top.suptitle("Templates")
    for unit, axes in enumerate(top.subplots(1, len(titles), sharey=True, squeeze=False)[0]):
        axes.plot(results.template_times_ms, results.templates[unit] + offsets, color=f"C{unit}")
        axes.set_title(titles[unit], fontsize=10, color=f"C{unit}")
        _label(axes, offsets)

    bottom.suptitle("Collisions: the recording in grey, and the spikes found in it")
    spikes = results.spikes
    spans = spikes["sample_index"][2:] - spikes["sample_index"][:-2]
    closest = spikes["sample_index"][1 + np.argsort(spans, kind="stable")[:_EXAMPLES]]
    for sample, axes in zip(closest, bottom.subplots(1, _EXAMPLES, sharey=True), strict=False):
        _draw_collision(axes, recording, results, int(sample), offsets)
    return figure


def _draw_collision(axes: Axes, recording: BaseRecording, results: Results, sample: int, offsets: np.ndarray) -> None:
    per_ms = results.sampling_frequency / 1000
    first, last = max(sample - round(_HALF_MS * per_ms), 0), sample + round(_HALF_MS * per_ms)
    traces = recording.get_traces(start_frame=first, end_frame=min(last, recording.get_num_samples()))
    axes.plot((first + np.arange(len(traces)) - sample) / per_ms, traces + offsets, color="0.6")
    for spike in results.spikes[slice(*np.searchsorted(results.spikes["sample_index"], [first, last]))]:
        template = results.templates[spike["template_index"]]
        peak = np.unravel_index(np.abs(template).argmax(), template.shape)
        times = (
            results.template_times_ms - results.template_times_ms[peak[0]] + (spike["sample_index"] - sample) / per_ms
        )
        axes.plot(
            times, template * spike["amplitude"] / template[peak] + offsets, color=f"C{spike['unit_index']}", lw=1
        )
    axes.set_xlim(-_HALF_MS, _HALF_MS)
    _label(axes, offsets)


def _label(axes: Axes, offsets: np.ndarray) -> None:
    axes.set_yticks(offsets, [f"ch {channel}" for channel in range(len(offsets))])
    axes.set_xlabel("ms")
    axes.spines[["top", "right"]].set_visible(False)
