"""The plots of spike trains: intervals, correlograms, and responses to events. Times are in seconds, and in order."""

from collections.abc import Sequence

import numpy as np

from si_mci4sc.base.arrays import Floats, spread
from si_mci4sc.base.trains import REFRACTORY_MS, pairs_between
from si_mci4sc.views.report.svg import INK, ORANGE, Plot

_BINS = 30  # on each side of a correlogram, and of an event
_RANGES_S = 0.01, 0.03, 0.1, 0.3, 1.0
_PER_BIN = 4.0  # pairs that chance should give, for a dip to show
_PERIODS, _REGULAR = 3, 0.5  # of a regular train that are shown; and its intervals' quartiles over their median
_COUNTED = 20_000  # spikes, of a correlogram's first train
_DECADES = -0.5, 4.0  # of the intervals, in ms
_AFTER_S, _LEAST_AFTER_S, _BEFORE = 1.0, 0.02, 0.5  # around an event, unless the next comes sooner; the last a share
_TRIALS, _DOTS = 100, 1500  # in a raster


def _bars(plot: Plot, edges: Floats, counts: Floats) -> Plot:
    plot.y_range = 0, 1.05 * max(counts.max(), 1)
    plot.bars(edges, counts)
    return plot


def intervals(train: Floats) -> Plot:
    """The ISI histogram."""
    counts, edges = np.histogram(np.log10(np.maximum(1000 * np.diff(train), 10 ** _DECADES[0])), 45, _DECADES)
    plot = _bars(Plot("ISI histogram", "ms", "intervals", 360, x_range=_DECADES, is_log=True), edges, counts)
    plot.lines(np.log10([REFRACTORY_MS[1]] * 2), plot.y_range or (), ORANGE, 1, f"{REFRACTORY_MS[1]:g} ms", dashed=True)
    return plot


def correlogram_range(a: Floats, b: Floats, seconds: float) -> float:
    """The shortest at which chance fills the bins, and which shows the rhythm of a regular train."""
    low, usual, high = np.quantile(np.diff(a), [0.25, 0.5, 0.75]) if len(a) > 2 else (0, 0, 1)
    least = np.clip(_PER_BIN * _BINS * seconds / max(len(a) * len(b), 1), *_RANGES_S[1:3])  # a wider one hides the dip
    least = _PERIODS * usual if high - low < _REGULAR * usual else least
    return next((reach for reach in _RANGES_S if reach >= least), _RANGES_S[-1])


def correlogram(title: str, a: Floats, b: Floats, seconds: float) -> Plot:
    """How long after the spikes of one train those of another come. It is the autocorrelogram if they are the same."""
    reach, some = correlogram_range(a, b, seconds), spread(len(a), _COUNTED)
    mine, theirs = pairs_between(a[some], b, reach)
    lags = (b[theirs] - a[some][mine])[(some[mine] != theirs) | (a is not b)]
    counts, edges = np.histogram(lags, 2 * _BINS, (-reach, reach))
    plot = _bars(Plot(title, "ms", "pairs", width=360), 1000 * edges, counts)
    chance = len(some) * len(b) * reach / _BINS / max(seconds, 1e-9)
    plot.lines(1000 * edges[[0, -1]], [chance] * 2, INK, 0.8, "chance", dashed=True)
    return plot


def responses(kind: str, events: Floats, train: Floats, spans: Sequence[Floats]) -> list[Plot]:
    """A raster and a PSTH. `spans` are the starts and stops of what was sorted, over which a rate is taken."""
    after = float(np.clip(np.median(np.diff(events)) if len(events) > 1 else np.inf, _LEAST_AFTER_S, _AFTER_S))
    edges, ends = np.linspace(-_BEFORE * after, after, round((1 + _BEFORE) * _BINS) + 1), np.column_stack(spans)
    passed = np.append(0, np.diff(ends).cumsum()).repeat(2)[1:-1]
    watched = np.diff(np.interp(events[:, None] + edges, ends.ravel(), passed)).sum(0)
    counts = np.diff(np.searchsorted(train, events[:, None] + edges)).sum(0)
    window = 1000 * edges[0], 1000 * edges[-1]
    psth = Plot(f"PSTH: {kind}", "ms", "Hz", 360, 150, window)
    _bars(psth, 1000 * edges, counts / np.maximum(watched, 1e-9) * (watched > 1e-6))
    shown = events[spread(len(events), min(_TRIALS, max(_DOTS * len(events) // max(counts.sum(), 1), 5)))]
    trials, spikes = pairs_between(shown, train, after)
    lags = 1000 * (train[spikes] - shown[trials])
    title = f"Raster: {kind}, {len(shown)} of {len(events)} events"
    raster = Plot(title, "ms", "event", 360, 150, window, (len(shown), -1))
    raster.dots(lags[lags >= window[0]], trials[lags >= window[0]], INK, 2.2)
    for plot in (raster, psth):
        plot.lines([0, 0], plot.y_range or (), ORANGE, 1)
    return [raster, psth]
