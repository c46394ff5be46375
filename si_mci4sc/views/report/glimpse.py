"""What a report shows of the traces: some of each unit's spikes, band-passed, and a few stretches."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.trains import Spikes
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.spikes import COLLISION_MS
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.sampling.cutting import Cutter
from si_mci4sc.sorter.sampling.residual import Residual
from si_mci4sc.sorter.sampling.sample import read_sample, sample_chunks
from si_mci4sc.sorter.sampling.timeline import Events, Timeline
from si_mci4sc.sorter.traces.chunks import Grid
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.views.report.views import Stretch, busy_stretch, cloud

BAND = 300.0, 6000.0
_SECONDS, _BYTES = 300.0, 2**30
_WINDOW, _SHOWN = Window(40, 96), slice(20, 80)
_SEEN_UM = 200.0  # from its largest channel, within which a unit is shown
_CHANNELS, _EXAMPLES, _POINTS, _COLLISIONS = 6, 8, 250, 8


class UnitGlimpse(NamedTuple):
    """On the channels around a unit's largest."""

    channel: int
    channels: Ints
    times_ms: Floats  # (samples,)
    mean: Floats  # (channels, samples)
    examples: Floats  # (n, channels, samples)
    seconds: Floats  # of some spikes: when,
    amplitudes: Floats  # how large on the largest channel,
    depths: Floats  # and their centre of mass along y
    position: Floats  # (2,)


class Collision(NamedTuple):
    """(channels, samples) traces around two spikes, and the (2, channels, samples) fitted means of their units."""

    units: tuple[int, int]
    second: float
    channels: Ints
    times_ms: Floats
    traces: Floats
    parts: Floats


class Glimpse(NamedTuple):
    """By the index of each unit that has a spike in the chunks that were read."""

    units: dict[int, UnitGlimpse]
    collisions: Sequence[Collision] = ()
    clouds: Mapping[int, Mapping[int, Floats]] = MappingProxyType({})
    stretch: Stretch | None = None


def centres(waveforms: Floats, positions: Floats) -> Floats:
    """Of mass, from (..., channels, samples) waveforms."""
    sizes = np.ptp(waveforms, axis=-1)
    weights = np.maximum(sizes - 0.5 * sizes.max(-1, keepdims=True), 0) + 1e-30
    return np.asarray(weights @ positions[:, :2] / weights.sum(-1, keepdims=True))


def glimpse(source: Source, spikes: Spikes, workers: Workers) -> Glimpse:
    """Of chunks from all over a recording."""
    grid, everywhere = Grid(source.rate), np.arange(source.channels)
    in_volts = Conditioner.band_pass(grid, BAND, source.gains)
    sample = read_sample(source, in_volts, sample_chunks(source, grid, _SECONDS, _BYTES), workers)
    cutter, timeline = Cutter(Residual.of(sample), _WINDOW), sample.timeline
    starts = np.array([source.origins[one.segment] / source.rate + one.start / grid.rate for one in timeline.chunks])
    times_ms = (np.arange(_WINDOW.length) - _WINDOW.before) * 1000 / grid.rate
    trains = {unit: events for unit, events in enumerate(timeline.trains(spikes)) if len(events)}
    means = {unit: cutter.mean_waveform(events.at_most(300), everywhere) for unit, events in trains.items()}

    def look(unit: int) -> UnitGlimpse:
        channel, peak = divmod(int(np.abs(means[unit][:, _SHOWN]).argmax()), _SHOWN.stop - _SHOWN.start)
        near, events = source.nearest(_CHANNELS)[channel], trains[unit].at_most(_POINTS)
        channels = np.sort(near[source.distances[channel, near] < _SEEN_UM][: 2 * _CHANNELS])
        waveforms = cutter.waveforms(events, channels)[:, :, _SHOWN]
        return UnitGlimpse(
            channel,
            channels,
            times_ms[_SHOWN],
            means[unit][channels, _SHOWN],
            waveforms[:: -(-len(waveforms) // _EXAMPLES)],
            starts[events.chunk] + events.time / grid.rate,
            waveforms[:, np.searchsorted(channels, channel), peak],
            centres(waveforms[:, :, max(peak - 10, 0) : peak + 10], source.positions[channels])[:, 1],
            centres(means[unit][channels], source.positions[channels]),
        )

    collisions = []
    for units, pair in _colliding(timeline, trains, means):
        channels = np.sort(np.argsort(-np.ptp(means[units[0]], axis=1) * np.ptp(means[units[1]], axis=1))[:4])
        traces, lag = cutter.waveforms(pair[np.array([0])], channels)[0], np.diff(pair.time)[0]
        points = np.arange(_WINDOW.length)
        parts = np.stack(
            [means[units[0]][channels], means[units[1]][channels] @ np.sinc(points - lag - points[:, None])]
        )
        scales = np.clip(np.linalg.lstsq(parts.reshape(2, -1).T, traces.ravel())[0], 0.7, 1.3)
        second = starts[pair.chunk[0]] + pair.time[0] / grid.rate
        collisions.append(Collision(units, second, channels, times_ms, traces, parts * scales[:, None, None]))
    looks = dict(zip(trains, workers.map(look, list(trains)), strict=True))
    clouds = workers.map(lambda unit: cloud(cutter, trains, means, unit, looks[unit].channels), list(trains))
    stretch = busy_stretch(cutter, trains, means, starts) if trains else None
    return Glimpse(looks, collisions, dict(zip(trains, clouds, strict=True)), stretch)


def _colliding(
    timeline: Timeline, trains: dict[int, Events], means: dict[int, Floats]
) -> list[tuple[tuple[int, int], Events]]:
    """A collision of each of the pairs of units that overlap most, with no unit more than twice.

    It is the one furthest from any third spike, which the plot would leave unexplained.
    """
    if len(trains) < 2:
        return []
    events, labels = Events.join(list(trains.values())), np.repeat(list(trains), [len(one) for one in trains.values()])
    order = np.argsort(timeline.clock(events), kind="stable")
    events, labels = events[order], labels[order]
    gaps = np.diff(timeline.clock(events)) * 1000 / timeline.grid.rate
    rows = np.flatnonzero((gaps <= COLLISION_MS) & (np.diff(labels) != 0) & (np.diff(events.chunk) == 0))
    room = np.pad(gaps, 1, constant_values=np.inf)
    rows = rows[np.argsort(-np.minimum(room[rows], room[rows + 2]), kind="stable")]
    rows = rows[np.unique(np.sort([labels[rows], labels[rows + 1]], axis=0), axis=1, return_index=True)[1]]
    sizes = {unit: np.ptp(mean, axis=1) for unit, mean in means.items()}
    chosen, used = list[tuple[tuple[int, int], Events]](), list[int]()
    for row in sorted(rows, key=lambda row: -np.minimum(sizes[labels[row]], sizes[labels[row + 1]]).max()):
        units = int(labels[row]), int(labels[row + 1])
        shares = np.minimum(*(sizes[unit] / max(sizes[unit].max(), 1e-30) for unit in units)).max() > 0.2
        if shares and max(map(used.count, units)) < 2 and len(chosen) < _COLLISIONS:
            chosen.append((units, events[np.array([row, row + 1])]))
            used += units
    return chosen
