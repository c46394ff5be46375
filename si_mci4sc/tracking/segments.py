"""Sort a recording epoch by epoch if its cells change between segments, and make one unit of each cell."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.workers import Workers
from si_mci4sc.engine.findings import Findings
from si_mci4sc.engine.model import Model
from si_mci4sc.engine.results import MODEL_FILE, PARTS_FOLDER
from si_mci4sc.learning.drift import can_follow
from si_mci4sc.learning.estimation import make_template
from si_mci4sc.learning.units import BACKGROUND, Units
from si_mci4sc.traces.chunks import Grid
from si_mci4sc.traces.motion import Motion
from si_mci4sc.traces.source import Source
from si_mci4sc.tracking.cells import Tracker
from si_mci4sc.tracking.days import Day
from si_mci4sc.tracking.epochs import find_epochs

_COMPARING_COST = 0.05  # of the whole run, for the time left
_GOOD_SHARE = 0.7  # of a good unit's spikes, that are expected to be in good parts that are rightly linked
_DEPTH_STEP_UM = 100.0  # between those at which the motion is given
_DORMANT_RATE = 1e-30  # of a cell that the last epoch lacks: it takes only clear spikes that no other cell explains


class _Epoch(NamedTuple):
    segments: range
    found: Findings
    counts: Ints  # of each unit's spikes
    cells: Ints  # of each unit,
    probabilities: Floats  # and that it is that cell; 1 for the cell's first
    shifts: Floats  # (channels,)


def sort_in_epochs(
    sort: Callable[[Source, Any, Workers, Path], Findings],
    kind: type[Model],
    source: Source,
    params: SharedParams,
    workers: Workers,
    folder: Path,
) -> Findings:
    """Just `sort`, if the cells never change. Otherwise the model in `folder` is that of the last epoch."""
    workers.progress.plan({"comparing segments": _COMPARING_COST, "the rest": 1 - _COMPARING_COST})
    with workers.progress.stage("comparing segments"):
        runs = find_epochs(source, params, workers)
    source.faults.clear()
    if len(runs) == 1:
        return sort(source, params, workers, folder)

    names = [f"segment {run[0]}" if len(run) == 1 else f"segments {run[0]} to {run[-1]}" for run in runs]
    workers.progress.plan({name: sum(source.lengths[i] for i in run) for name, run in zip(names, runs, strict=True)})
    tracker, epochs, folders = Tracker(source.positions), [], [folder / PARTS_FOLDER / f"from-{run[0]}" for run in runs]
    for run, name, own in zip(runs, names, folders, strict=True):
        own.mkdir(parents=True, exist_ok=True)
        with workers.progress.stage(name):
            found = sort(part := source.part(run), params, workers, own)
        source.faults |= {(run[0], i): _moved(table, run[0]) for i, table in enumerate(part.faults.values())}
        day = Day.of_results(source.positions, found.results(part, kind.sorter_name), np.array(part.lengths))
        known, links = tracker.cells, tracker.add(day)
        counts, chances = (
            np.array(list(map(len, day.trains)), int),
            np.where(links.cells < known, links.probabilities, 1),
        )
        epochs.append(_Epoch(run, found, counts, links.cells, chances, links.shifts))

    epochs, is_good = _in_order(epochs, tracker.cells)
    _last_model([kind.load(own / MODEL_FILE) for own in folders], epochs, is_good).save(folder / MODEL_FILE)
    lone = int((np.bincount(np.concatenate([one.cells for one in epochs])) == 1).sum())
    note = (
        f"The cells change between segments, so these were sorted apart and then linked: {', '.join(names)}. "
        f"Of {tracker.cells} units, {lone} lie in just one of those, and may be cells that were not known again. "
        "Set track_segments=False to sort all together."
    )
    return _joined(source, epochs, is_good)._replace(notes=(note,))


def _moved(table: np.ndarray, by: int) -> np.ndarray:
    """With its segments counted as in the whole recording, if it names any."""
    table = table.copy()
    if "segment_index" in (table.dtype.names or ()):
        table["segment_index"] += by
    return table


def _in_order(epochs: list[_Epoch], count: int) -> tuple[list[_Epoch], Bools]:
    """With the cells numbered as units are, the good ones first and then by channel; and which are good."""
    cells, counts = (
        np.concatenate(column) for column in zip(*((one.cells, one.counts) for one in epochs), strict=True)
    )
    trust = np.concatenate([one.found.is_good * one.probabilities for one in epochs])
    is_good = np.bincount(cells, counts * trust, count) > _GOOD_SHARE * np.bincount(cells, counts, count)
    channels = np.concatenate([np.ptp(one.found.templates[: len(one.cells)], axis=2).argmax(1) for one in epochs])
    order = np.lexsort((channels[_largest(cells, counts)], ~is_good))
    return [one._replace(cells=np.argsort(order)[one.cells]) for one in epochs], is_good[order]


def _largest(labels: Ints, sizes: Ints) -> Ints:
    """For each label in order, the row at which its size is largest."""
    order = np.lexsort((-sizes, labels))
    return np.asarray(order[np.unique(labels[order], return_index=True)[1]])


def _joined(source: Source, epochs: list[_Epoch], is_good: Bools) -> Findings:
    """A unit's own template, and its firing law, are those of the epoch in which it has the most spikes."""
    parts, rate = [one.found for one in epochs], Grid(source.rate).rate
    units = np.concatenate([one.cells[one.found.units] for one in epochs])
    counts = np.concatenate([np.append(one.counts, [-1] * (len(one.found.units) - len(one.counts))) for one in epochs])
    mains = _largest(units, counts)
    order = np.append(mains, np.setdiff1d(np.arange(len(units)), mains))

    tables, firsts = [], np.cumsum([0, *(len(part.units) for part in parts)])
    for one, first in zip(epochs, firsts, strict=False):
        tables.append(spikes := _moved(one.found.spikes, one.segments[0]))
        spikes["confidence"] *= one.probabilities[spikes["unit_index"]]
        spikes["unit_index"] = one.cells[spikes["unit_index"]]
        spikes["template_index"] = np.argsort(order)[first + spikes["template_index"]]

    befores = [round(-part.times_ms[0] * rate / 1000) for part in parts]  # ubd_lite chooses its window by the data
    length = max(max(befores) - before + len(part.times_ms) for part, before in zip(parts, befores, strict=True))
    templates = [
        _recut(part.templates, max(befores) - before, length) for part, before in zip(parts, befores, strict=True)
    ]

    extras: dict[str, Any] = {}
    for name in parts[0].extras or {}:
        values = [np.asarray((part.extras or {})[name]) for part in parts]
        if name == "num_events":
            extras[name] = int(sum(values))
        elif name == "firing_laws":
            extras[name] = np.concatenate([laws[part.units] for laws, part in zip(values, parts, strict=True)])[mains]
        else:
            extras[name] = np.concatenate(
                [_moved(table, one.segments[0]) for table, one in zip(values, epochs, strict=True)]
            )
    durations = [sum(source.lengths[i] for i in one.segments) for one in epochs]
    return Findings(
        spikes=np.concatenate(tables),
        templates=np.concatenate(templates)[order],
        units=units[order],
        is_good=is_good,
        times_ms=(np.arange(length) - max(befores)) * 1000 / rate,
        noise_covariance=np.average([part.noise_covariance for part in parts], 0, durations),
        motion=_motion(source, epochs) if can_follow(source) else None,
        extras=extras,
        clear_events=sum(part.clear_events for part in parts),
    )


def _recut(waveforms: Floats, delay: int, length: int) -> Floats:
    """In a window of another length, in which they come so many samples later."""
    padded = np.pad(waveforms, [(0, 0)] * (waveforms.ndim - 1) + [(max(delay, 0), length)])
    return np.asarray(padded[..., max(-delay, 0) :][..., :length])


def _motion(source: Source, epochs: list[_Epoch]) -> Motion:
    """Within each epoch, and from the first to each."""
    heights, segments = source.positions[:, 1], np.array([chunk.segment for chunk in Grid(source.rate).chunks(source)])
    depths = np.linspace(heights.min(), heights.max(), 1 + round(np.ptp(heights) / _DEPTH_STEP_UM))
    nearest, times, shifts = np.abs(heights - depths[:, None]).argmin(1), [], []
    for one in epochs:
        own, within = np.flatnonzero(np.isin(segments, one.segments)), one.found.motion
        for time in np.unique([0, *(within.times if within else []), len(own) - 1]).clip(0, len(own) - 1):
            times.append(own[0] + time)
            shifts.append(one.shifts[nearest] + (within.at(time, depths) if within else 0))
    return Motion(np.array(times, float), depths, np.array(shifts))


def _last_model(models: list[Model], epochs: list[_Epoch], is_good: Bools) -> Model:
    """That of the last epoch with the ids of the whole, and a dormant template for each cell that it lacks."""
    last, present, dormant = models[-1], epochs[-1].cells, {}
    for model, one in zip(models, epochs, strict=True):
        for unit in np.flatnonzero(~np.isin(one.cells, present)):
            own, delay = model.templates[unit], last.window.before - model.window.before
            shape = _recut(own.shape, delay, last.window.length)
            dormant[one.cells[unit]] = (
                make_template(own.channels, shape, 0 * shape[None], _DORMANT_RATE),
                model.stamps[unit],
            )
    added, absent = [template for template, _ in dormant.values()], np.array(list(dormant), np.int64)
    labels = np.append(np.append(present, BACKGROUND)[last.units], absent)
    stamps = np.append(last.stamps, [stamp for _, stamp in dormant.values()])
    mains = np.append(np.arange(len(present)), len(last.templates) + np.arange(len(absent)))
    whole = last.with_templates(added, [np.array([template.norm]) for template in added])
    return replace(whole, motion=None).with_units(Units(labels, stamps, mains, np.append(is_good, False)[labels]))[0]
