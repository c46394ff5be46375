"""The noise of each channel over time, and the stretches that were masked or given less weight."""

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.views.report.svg import Plot, colour

_WIDTH, _COLUMNS, _ROWS = 1110, 200, 96  # pixels, and the most cells of the map each way
_AS_LINES = 8  # channels, at most
_SHADES = (1.25, "#fde68a"), (2.0, "#f59e0b"), (4.0, "#dc2626"), (10.0, "#581c87")  # times the usual noise


def _at_most(values: Floats, count: int, axis: int) -> tuple[Floats, Ints]:
    """The largest of neighbouring values along an axis, so that no loud moment is lost, and where each run starts."""
    firsts = np.unique(np.linspace(0, values.shape[axis], count, endpoint=False).astype(int))
    return np.fmax.reduceat(values, firsts, axis), firsts


def noise_over_time(times: Floats, levels: Floats, channel_ids: list[object], duration: float) -> Plot:
    """From (times, channels) levels: a line for each of a few channels, or a map of many."""
    title = "Noise of each channel over time"
    levels, columns = _at_most(levels.astype(float), _COLUMNS, 0)
    if len(channel_ids) <= _AS_LINES:
        top = float(np.nanmax(levels, initial=2))
        plot = Plot(title, "s", "times the usual noise", _WIDTH, 200, (0, duration), (0, 1.05 * top))
        for index, name in enumerate(channel_ids):
            plot.lines(times[columns], levels[:, index], colour(index), name=f"channel {name}")
        return plot
    plot = Plot(title, "s", "channel index", _WIDTH, 320, (0, duration), (0, len(channel_ids)))
    levels, rows = _at_most(levels, _ROWS, 1)
    across = np.concatenate([[0], (times[columns[1:]] + times[columns[1:] - 1]) / 2, [duration]])
    upwards = np.append(rows, len(channel_ids))
    shades = np.digitize(np.nan_to_num(levels), [least for least, _ in _SHADES]) - 1
    for shade, (least, paint) in enumerate(_SHADES):
        x, y = np.nonzero(shades == shade)
        plot.boxes(across[x], across[x + 1], upwards[y], upwards[y + 1], paint, f"from {least:g} times the usual")
    return plot


def stretches(causes: np.ndarray, starts: Floats, stops: Floats, duration: float) -> Plot:
    """For each cause, the share of the time that its stretches cover. Those of one cause must not overlap."""
    plot = Plot("Masked or given less weight", "s", "% of the time", _WIDTH, 160, (0, duration), (0, 102))
    edges = np.linspace(0, duration, _COLUMNS + 1)
    for index, cause in enumerate(np.unique(causes)):
        start, stop = np.sort(starts[causes == cause]), np.sort(stops[causes == cause])
        so_far = np.repeat(np.append(0, np.cumsum(stop - start)), 2)[1:-1]
        covered = np.diff(np.interp(edges, np.column_stack([start, stop]).ravel(), so_far))
        plot.bars(edges, 100 * covered / np.diff(edges), colour(index), cause, 0.6)
    return plot
