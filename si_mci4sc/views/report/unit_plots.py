"""The plots of the sorting report."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Floats, Ints, spread
from si_mci4sc.methods.pouzat.noise import QUANTILES
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.views.report.glimpse import Collision, UnitGlimpse
from si_mci4sc.views.report.svg import BLUE, GREY, INK, ORANGE, Plot, colour
from si_mci4sc.views.report.views import Stretch

_COLOURED = 15, 25  # samples before and after a spike
_DRIFT_POINTS = 12_000


class Place(NamedTuple):
    """A unit's centre of mass, and the times and depths of some of its spikes."""

    position: Floats
    seconds: Floats
    depths: Floats


def _side_by_side(channels: int, samples: int) -> Floats:
    return np.asarray(np.arange(channels)[:, None] + np.linspace(0, 0.9, samples))


def waveforms(unit: UnitGlimpse, channel_ids: Sequence[Any], volts: str) -> Plot:
    """The mean and a few spikes, one channel after another."""
    plot = Plot(f"Waveforms, {np.ptp(unit.times_ms):.0f} ms a channel", "", volts, width=360)
    x = _side_by_side(*unit.mean.shape)
    plot.lines(
        np.tile(x, (len(unit.examples), 1))[:, ::2],
        unit.examples.reshape(-1, x.shape[1])[:, ::2],
        GREY,
        0.6,
        opacity=0.7,
    )
    plot.lines(x, unit.mean, width=1.6)
    top = max(unit.mean.max(), unit.examples.max(initial=-np.inf)) + 0.1 * np.ptp(unit.mean)
    plot.labels(x[:, 0], np.full(len(x), top), [str(channel_ids[channel])[-8:] for channel in unit.channels])
    return plot


def amplitudes(unit: UnitGlimpse, seconds: float, volts: str) -> Plot:
    """Of some spikes, over time."""
    ends = 1.1 * unit.amplitudes.min(initial=0), 1.1 * unit.amplitudes.max(initial=1e-12)
    plot = Plot("Amplitude", "s", volts, width=360, x_range=(0, seconds), y_range=ends)
    plot.dots(unit.seconds, unit.amplitudes)
    return plot


def pouzat_plots(data: Mapping[str, Any], unit: int, unit_ids: Sequence[Any], volts: str) -> list[Plot]:
    """The SD, χ² and projection tests of one unit, from the data of `pouzat_tests`."""
    if not (freedom := int(data["unit_freedom"][unit])):
        return []
    (sd, expected), (events, noise) = np.asarray(data["unit_sds"][unit]), freedom * np.asarray(data["unit_chi2"][unit])
    flat = Plot(
        "SD test", "", f"SD, {volts}", width=360, height=150, y_range=(0, max(1.05 * sd.max(), 1.4 * expected.max()))
    )
    flat.lines(_side_by_side(*sd.shape), expected, GREY, name="noise")
    flat.lines(_side_by_side(*sd.shape), sd, name="unit")
    chi2 = Plot("χ² test", f"χ², {freedom} degrees of freedom", "share of events", width=360, height=150)
    chi2.lines(special.chdtri(freedom, 1 - QUANTILES), QUANTILES, INK, 0.8, "χ² law", dashed=True)
    chi2.lines(noise, QUANTILES, GREY, name="noise")
    chi2.lines(events, QUANTILES, name="unit")
    pairs, distances = np.asarray(data["pair_units"]), np.asarray(data["pair_measures"])[:, 0]
    if not len(rows := np.flatnonzero((pairs == unit).any(1))):
        return [flat, chi2]
    row = rows[distances[rows].argmin()]
    line = Plot(
        f"Projection test: {distances[row]:.1f} SD from the nearest unit", "noise SDs", "events", width=360, height=150
    )
    edges = np.asarray(data["pair_edges"][row])
    for side, (member, counts) in enumerate(zip(pairs[row], np.asarray(data["pair_counts"][row]), strict=True)):
        paint, points = BLUE if member == unit else ORANGE, np.linspace(-4, 4, 33)
        line.bars(edges, counts, paint, f"unit {unit_ids[member]}", 0.45)
        gaussian = counts.sum() * (edges[1] - edges[0]) * np.exp(-(points**2) / 2) / np.sqrt(2 * np.pi)
        line.lines(points + (side - 0.5) * distances[row], gaussian, paint)
    return [flat, chi2, line]


def probe_map(contacts: Floats, units: Mapping[int, Place], unit_ids: Sequence[Any]) -> Plot:
    """Contacts, and each unit at its centre of mass."""
    low, high = contacts.min(0) - 15, contacts.max(0) + 15
    plot = Plot("Probe", "x, µm", "y, µm", 360, _tall(contacts), (low[0], high[0]), (low[1], high[1]))
    plot.dots(contacts[:, 0], contacts[:, 1], GREY, 9 if len(contacts) <= 64 else 4, "contacts", 0.5)
    for index, unit in units.items():
        x, y = unit.position
        plot.dots(x, y, colour(index), 6, opacity=1)
        plot.labels(x, y, [unit_ids[index]], colour(index))
    return plot


def _tall(contacts: Floats) -> int:
    return int(np.clip(np.ptp(contacts[:, 1]) / 2, 280, 900))


def drift(contacts: Floats, units: Mapping[int, Place], starts_s: Floats, results: Results | None) -> Plot:
    """Plot the depth of some spikes over time, and any motion. `starts_s` are those of the segments, and the end."""
    span = contacts[:, 1].min() - 15, contacts[:, 1].max() + 15
    plot = Plot("Drift: the centre of mass of spikes", "s", "y, µm", 740, _tall(contacts), (0, starts_s[-1]), span)
    step = max(sum(len(unit.depths) for unit in units.values()) // _DRIFT_POINTS, 1)
    for index, unit in units.items():
        plot.dots(unit.seconds[: len(unit.depths) : step], unit.depths[::step], colour(index), 2)
    if results is not None and len(results.motion_um):
        depths = results.motion_depths_um if len(results.motion_depths_um) > 1 else np.mean(span)
        shown = spread(len(results.motion_um), _DRIFT_POINTS // max(results.motion_um.shape[1], 4))
        plot.lines(
            results.motion_times_s[shown], (results.motion_um[shown] + depths).T, INK, 1.5, "motion that was undone"
        )
    if results is not None and (estimates := results.motion_estimates) is not None:
        for index, shank in enumerate(np.unique((refused := estimates[~estimates["used"]])["shank"])):
            own, name = refused[refused["shank"] == shank], "an estimate that was not used" * (not index)
            times = starts_s[own["segment_index"]] + own["sample_index"] / results.sampling_frequency
            plot.lines(times, own["shift_um"] + np.mean(span), GREY, 1.5, name, dashed=True)
    return plot


def collision(event: Collision, unit_ids: Sequence[Any], channel_ids: Sequence[Any]) -> Plot:
    """The trace, each unit's part in it, and their sum."""
    plot = Plot(f"At {event.second:.4f} s", "ms", height=90 + 45 * len(event.channels))
    offsets = -0.8 * np.ptp(event.traces) * np.arange(len(event.channels))[:, None]
    plot.lines(event.times_ms, event.traces + offsets, GREY, 2.4, "trace")
    for unit, part, paint in zip(event.units, event.parts, (BLUE, ORANGE), strict=True):
        plot.lines(event.times_ms, part + offsets, paint, 1, f"unit {unit_ids[unit]}")
    plot.lines(event.times_ms, event.parts.sum(0) + offsets, INK, 0.8, "sum", dashed=True)
    plot.labels(
        np.full(len(offsets), event.times_ms[0]),
        offsets + 0.15 * np.ptp(event.traces),
        [channel_ids[c] for c in event.channels],
    )
    return plot


def clouds(points: Mapping[int, Floats], unit_ids: Sequence[Any]) -> Plot:
    """A unit's spikes, which come first, among those of its neighbours. Far outliers lie on the frame."""
    low, high = np.quantile(np.vstack(list(points.values())), [0.01, 0.99], axis=0) + np.array([[-1], [1]])
    plot = Plot("Spikes beside the nearest units'", "SDs", "SDs", 360, 180, (low[0], high[0]), (low[1], high[1]))
    for place, (unit, own) in reversed(list(enumerate(points.items()))):
        plot.dots(own[:, 0], own[:, 1], colour(place), name=f"unit {unit_ids[unit]}")
    return plot


def trace_and_residual(stretch: Stretch, unit_ids: Sequence[Any], channel_ids: Sequence[Any]) -> list[Plot]:
    """On one scale, with each spike's fitted mean in its unit's colour."""
    step, times = 0.8 * float(np.ptp(stretch.traces)) + 1e-30, stretch.times_ms
    offsets = -step * np.arange(len(stretch.channels))[:, None]
    span, height = (offsets.min() - step, step), 90 + 45 * len(offsets)
    titles = f"Trace and spikes, from {stretch.second:.3f} s", "Residual"
    plots = [Plot(title, "ms", width=1100, height=height, x_range=(0, times[-1]), y_range=span) for title in titles]
    for plot, traces in zip(plots, (stretch.traces, stretch.traces - stretch.parts.sum(0)), strict=True):
        plot.lines(times, traces + offsets, GREY, 1)
        plot.labels(0 * offsets, offsets + 0.3 * step, [channel_ids[channel] for channel in stretch.channels])
    for n, (unit, sample, part) in enumerate(zip(stretch.units, stretch.samples, stretch.parts, strict=True)):
        if 0 <= sample < len(times):
            near = slice(max(sample - _COLOURED[0], 0), sample + _COLOURED[1])
            plots[0].lines(times[near], part[:, near] + offsets, colour(unit), 1.3)
            plots[0].labels(times[sample], step * (0.85 - 0.2 * (n % 2)), [unit_ids[unit]], colour(unit))
    return plots


def unexplained(seconds: Floats, channels: Ints, duration: float, channel_count: int) -> list[Plot]:
    """When and where the clear events lie that are in no unit."""
    when = Plot("Unexplained events over time", "s", "events", 550, x_range=(0, duration))
    counts, edges = np.histogram(seconds, 100, (0, duration))
    when.bars(edges, counts, ORANGE)
    where = Plot("Unexplained events by channel", "s", "channel index", 550, 180, (0, duration), (-1, channel_count))
    step = max(len(seconds) // _DRIFT_POINTS, 1)
    where.dots(seconds[::step], channels[::step], ORANGE)
    return [when, where]
