"""The two views by which people judge a sorting: a stretch of trace with its residual, and clouds of spikes."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.methods.mci4sc.valleys import principal_components
from si_mci4sc.sorter.matching.templates import derivative
from si_mci4sc.sorter.sampling.cutting import Cutter
from si_mci4sc.sorter.sampling.timeline import Events
from si_mci4sc.sorter.traces.chunks import CHUNK

_NEIGHBOURS, _POINTS = 3, 150  # units beside each, and spikes of each
_NEAR = 1.0  # of a unit's size: another that differs by more is no neighbour
_AXES = 10  # principal ones, among which the two that part the units best are sought
_MAIN_PHASES = slice(28, 68)  # of a waveform's samples
_STRETCH, _CHANNELS = 800, 8  # 40 ms
_SEEN = 0.1  # of its largest channel, from which a unit is part of a stretch
_LARGEST = 8  # units, for whose spikes a stretch is chosen
_SIZES, _MOST_DELAY = (0.5, 1.5), 1.0  # within which a mean is fitted to a spike, so that a wrong one still shows


class Stretch(NamedTuple):
    """(channels, samples) traces, and the unit, the sample and the fitted mean of each spike in them."""

    second: float
    channels: Ints
    times_ms: Floats
    traces: Floats
    units: Ints
    samples: Ints
    parts: Floats  # (spikes, channels, samples)


def cloud(
    cutter: Cutter, trains: dict[int, Events], means: dict[int, Floats], unit: int, channels: Ints
) -> dict[int, Floats]:
    """(n, 2) spikes of a unit and of its nearest neighbours, on the plane that parts them best, in their own SDs."""
    apart = {other: np.linalg.norm((mean - means[unit])[channels]) for other, mean in means.items() if other != unit}
    near = [
        other
        for other in sorted(apart, key=apart.__getitem__)
        if apart[other] < _NEAR * np.linalg.norm(means[unit][channels])
    ]
    shown = {one: trains[one].at_most(_POINTS) for one in [unit, *near[:_NEIGHBOURS]]}
    waveforms = cutter.waveforms(Events.join(list(shown.values())), channels)[:, :, _MAIN_PHASES]
    if len(waveforms) <= 2 * _AXES:
        return {}
    points = principal_components(waveforms.reshape(len(waveforms), -1), _AXES)
    groups = np.split(points, np.cumsum([len(events) for events in shown.values()])[:-1])
    within, whole = np.cov(np.vstack([group - group.mean(0) for group in groups]).T), np.cov(points.T)
    within += 1e-9 * (np.trace(whole) + 1e-9) * np.eye(_AXES)
    # Where units do not differ, the widest axes decide.
    axes = linalg.eigh(whole + 1e-3 * whole @ whole / (np.trace(whole) + 1e-9), within)[1][:, :-3:-1]
    return {one: (group - groups[0].mean(0)) @ axes for one, group in zip(shown, groups, strict=True)}


def busy_stretch(cutter: Cutter, trains: dict[int, Events], means: dict[int, Floats], starts: Floats) -> Stretch:
    """Around the largest unit, when most of the large units there fire. `starts` are the chunks', in seconds."""
    sample, (before, length) = cutter.residual.sample, cutter.window
    sizes = {unit: np.ptp(mean, axis=1) for unit, mean in means.items()}
    channels = np.sort(sample.source.nearest(_CHANNELS)[max(sizes.values(), key=np.max).argmax(), :_CHANNELS])
    seen = [unit for unit, size in sizes.items() if size[channels].max() >= _SEEN * size.max()]
    seen.sort(key=lambda unit: -sizes[unit][channels].max())
    places = [
        np.unique(trains[unit].chunk * CHUNK + trains[unit].time.astype(np.int64) // _STRETCH * _STRETCH)
        for unit in seen[:_LARGEST]
    ]
    names, counts = np.unique(np.concatenate(places), return_counts=True)
    chunk, first = divmod(int(names[counts.argmax()]), CHUNK)
    traces = np.array(sample.traces[chunk, channels, first : first + _STRETCH])

    times = [trains[unit].time[trains[unit].chunk == chunk] - first for unit in seen]
    spikes = [
        (unit, t) for unit, own in zip(seen, times, strict=True) for t in own if -length < t < traces.shape[1] + before
    ]
    lags = np.arange(traces.shape[1]) + before - np.arange(length)[:, None]
    shapes = np.array([means[unit][channels] @ np.sinc(lags - time) for unit, time in spikes])
    basis = np.concatenate([shapes, derivative(shapes)])
    scales, delays = np.split(np.linalg.lstsq(basis.reshape(len(basis), -1).T, traces.ravel())[0], 2)
    weights = np.concatenate([np.clip(scales, *_SIZES), np.clip(delays, -_MOST_DELAY, _MOST_DELAY)])
    parts = (basis * weights[:, None, None]).reshape(2, *shapes.shape).sum(0)
    rate, (units, samples) = sample.timeline.grid.rate, np.rint(spikes).astype(np.int64).T
    return Stretch(
        starts[chunk] + first / rate, channels, np.arange(traces.shape[1]) * 1000 / rate, traces, units, samples, parts
    )
