"""Make one sorting, and one model, of epochs that were sorted apart and whose units are linked."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.sorter.engine.findings import BY_UNIT, Findings
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.sparse_templates import SparseTemplates
from si_mci4sc.sorter.matching.templates import make_template
from si_mci4sc.sorter.traces.chunks import Grid
from si_mci4sc.sorter.traces.motion import Motion, followed_shanks
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.units.grouping import BACKGROUND, Units

_GOOD_SHARE = 0.7  # of a good unit's spikes, that are expected to be in good parts that are rightly linked
_DEPTH_STEP_UM = 100.0  # between those at which the motion is given
_DORMANT_RATE = 1e-30  # of a cell that the last epoch lacks: it takes only clear spikes that no other cell explains


class Epoch(NamedTuple):
    """Segments that were sorted together."""

    segments: range
    found: Findings
    model_file: Path
    counts: Ints  # of each unit's spikes
    cells: Ints  # of each unit,
    probabilities: Floats  # and that it is that cell; 1 for the cell's first
    shifts: Floats  # (channels,): of the tissue since the first epoch


def renumbered(table: np.ndarray, segments: range) -> np.ndarray:
    """A copy of an epoch's table, with any segments that it names counted as in the whole recording."""
    table = table.copy()
    if "segment_index" in (table.dtype.names or ()):
        table["segment_index"] += segments.start
    return table


def in_order(epochs: list[Epoch], count: int) -> tuple[list[Epoch], Bools]:
    """With the cells numbered as units are, the good ones first and then by channel; and which are good."""
    cells, counts = np.concatenate([one.cells for one in epochs]), np.concatenate([one.counts for one in epochs])
    trust = np.concatenate([one.found.is_good * one.probabilities for one in epochs])
    is_good = np.bincount(cells, counts * trust, count) > _GOOD_SHARE * np.bincount(cells, counts, count)
    channels = np.concatenate([one.found.templates.main_channels()[: len(one.cells)] for one in epochs])
    order = np.lexsort((channels[_largest(cells, counts)], ~is_good))
    return [one._replace(cells=np.argsort(order)[one.cells]) for one in epochs], is_good[order]


def _largest(labels: Ints, sizes: Ints) -> Ints:
    """For each label in order, the row at which its size is largest."""
    order = np.lexsort((-sizes, labels))
    return np.asarray(order[np.unique(labels[order], return_index=True)[1]])


def joined(source: Source, epochs: list[Epoch], is_good: Bools) -> Findings:
    """A unit's own template, and its firing law, are those of the epoch in which it has the most spikes."""
    parts = [one.found for one in epochs]
    units = np.concatenate([one.cells[one.found.units] for one in epochs])
    counts = [np.pad(one.counts, (0, len(one.found.units) - len(one.counts)), constant_values=-1) for one in epochs]
    mains = _largest(units, np.concatenate(counts))
    order = np.append(mains, np.setdiff1d(np.arange(len(units)), mains))

    tables, templates_before = [], 0
    for one in epochs:
        spikes = renumbered(one.found.spikes, one.segments)
        spikes["confidence"] *= one.probabilities[spikes["unit_index"]]
        spikes["unit_index"] = one.cells[spikes["unit_index"]]
        spikes["template_index"] = np.argsort(order)[templates_before + spikes["template_index"]]
        tables.append(spikes)
        templates_before += len(one.found.units)

    templates, times_ms = _in_one_window(parts, Grid(source.rate))
    durations = [sum(source.lengths[i] for i in one.segments) for one in epochs]
    return Findings(
        spikes=np.concatenate(tables),
        templates=templates.select(order),
        units=units[order],
        is_good=is_good,
        times_ms=times_ms,
        noise_covariance=np.average([part.noise_covariance for part in parts], 0, durations),
        motion=_motion(source, epochs) if followed_shanks(source.positions) else None,
        extras={name: _extra(name, epochs, mains) for name in parts[0].extras or {}},
        clear_events=sum(part.clear_events for part in parts),
    )


def _extra(name: str, epochs: list[Epoch], mains: Ints) -> Any:
    """One of the `extras`, given each unit's own template among those of all epochs."""
    values = [(np.asarray((one.found.extras or {})[name]), one) for one in epochs]
    if name == "num_events":
        return sum(int(count) for count, _ in values)
    if name == "belongs_with":
        values = [(np.append(one.cells, -1)[partners], one) for partners, one in values]
    if name in BY_UNIT:
        return np.concatenate([own[one.found.units] for own, one in values])[mains]
    return np.concatenate([renumbered(table, one.segments) for table, one in values])


def _in_one_window(parts: list[Findings], grid: Grid) -> tuple[SparseTemplates, Floats]:
    """All their templates, and the times of that window. Each epoch may have chosen its own."""
    befores = np.array([grid.samples(-part.times_ms[0]) for part in parts])
    delays = befores.max() - befores
    length = int((delays + [len(part.times_ms) for part in parts]).max())
    templates = [part.templates.delayed(delay, length) for part, delay in zip(parts, delays, strict=True)]
    return SparseTemplates.join(templates), (np.arange(length) - befores.max()) * 1000 / grid.rate


def _recut(waveforms: Floats, delay: int, length: int) -> Floats:
    """In a window of another length, in which they come so many samples later."""
    padded = np.pad(waveforms, [(0, 0)] * (waveforms.ndim - 1) + [(max(delay, 0), length)])
    return np.asarray(padded[..., max(-delay, 0) :][..., :length])


def _motion(source: Source, epochs: list[Epoch]) -> Motion:
    """Within each epoch, and from the first to each."""
    heights, segments = source.positions[:, 1], np.array([chunk.segment for chunk in Grid(source.rate).chunks(source)])
    depths = np.linspace(heights.min(), heights.max(), 1 + round(np.ptp(heights) / _DEPTH_STEP_UM))
    nearest, times, shifts = np.abs(heights - depths[:, None]).argmin(1), [], []
    for one in epochs:
        own, within = np.flatnonzero(np.isin(segments, one.segments)), one.found.motion
        knots = within.times if within else np.array([-0.49, len(own) - 0.51])
        times.append(own[0] + knots)
        moves = within.shifts @ within.shares(heights)[:, nearest] if within else np.zeros((2, 1))
        shifts.append(one.shifts[nearest] + moves)
    return Motion(np.concatenate(times), depths, np.vstack(shifts))


def last_model(kind: type[Model], epochs: list[Epoch], is_good: Bools) -> Model:
    """That of the last epoch with the ids of the whole, and a dormant template for each cell that it lacks."""
    last, present = kind.load(epochs[-1].model_file), epochs[-1].cells
    dormant, dormant_lags = {}, {}
    for one in epochs[:-1]:
        model = kind.load(one.model_file)
        for unit in np.flatnonzero(~np.isin(one.cells, present)):
            own, cell = model.templates[unit], one.cells[unit]
            shape = _recut(own.shape, last.window.before - model.window.before, last.window.length)
            dormant[cell] = make_template(own.channels, shape, 0 * shape[None], _DORMANT_RATE)
            dormant_lags[cell] = model.peak_lags[unit]
    whole = last.with_templates(list(dormant.values()), [np.array([own.norm]) for own in dormant.values()])
    labels = np.append(np.append(present, BACKGROUND)[last.units], np.array(list(dormant), np.int64))
    peak_lags = np.append(last.peak_lags, list(dormant_lags.values()))
    mains = np.append(np.arange(len(present)), len(last.templates) + np.arange(len(dormant)))
    return replace(whole, motion=None).with_units(Units(labels, peak_lags, mains, np.append(is_good, False)[labels]))[0]
