"""From the rows of a spike table to units and their spikes, with nothing matched again."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.lib.recfunctions import repack_fields

from si_mci4sc.base.arrays import Bools, Floats, Ints, rows_by_label
from si_mci4sc.base.trains import on_one_clock
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.spikes import EVENT, SPIKE
from si_mci4sc.sorter.matching.confidence import with_other_owners
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, SpikeTable, posterior_of
from si_mci4sc.sorter.traces.chunks import CHUNK, MARGIN, Chunk
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.units.grouping import group_templates

CLEAR = 6.5  # noise SDs, over up to four channels: noise alone gives a tetrode a few such events in an hour
_EDGE = 3  # working samples past its own that a chunk reports, lest both neighbours leave a spike out
_Model = TypeVar("_Model", bound=Model)


class Found(NamedTuple):
    """Spikes, and the `marks_of` their rows."""

    spikes: np.ndarray
    marks: np.ndarray


def are_owned(times: Floats, edge: int = 0) -> Bools:
    """False for times in a chunk's margins, which its neighbours also hold."""
    return (times >= MARGIN - edge) & (times < CHUNK - MARGIN + edge)


def trains_in(model: Model, table: Iterable[np.ndarray], source: Source, chunks: list[Chunk]) -> list[Floats]:
    """Return in ms the ordered whitened peaks of each template's rows in some chunks. The rows are given in batches."""
    grid, numbers, pieces = model.whitener.grid, np.array([chunk.number for chunk in chunks]), []
    segments, starts, _ = np.array(grid.chunks(source)).T
    for rows in table:
        is_spike = (rows["template"] != NO_TEMPLATE) & are_owned(rows["time"]) & np.isin(rows["chunk"], numbers)
        clock = on_one_clock(segments, starts)[rows["chunk"][is_spike]] + rows["time"][is_spike].astype(float)
        pieces.append([clock[own] for own in rows_by_label(rows["template"][is_spike], len(model.templates))])
    return [np.sort(np.concatenate(own)) * 1000 / grid.rate for own in zip(*pieces, strict=True)]


def grouped(
    model: _Model,
    table: Iterable[np.ndarray],
    source: Source,
    chunks: list[Chunk],
    workers: Workers,
    sought_motion: bool = False,
) -> _Model:
    """Put a model's templates in units, by their waveforms and by a table's rows in some chunks, given in batches."""
    setting, trains = (
        replace(model.setting(source, chunks), sought_motion=sought_motion),
        trains_in(model, table, source, chunks),
    )
    if not trains:
        return model
    units, kin = group_templates(setting, model.templates, trains, workers)
    return replace(model, partners=kin.partners, elsewhere=kin.elsewhere).with_units(units)[0]


def relabelled(table: SpikeTable, old: Model, new: Model) -> SpikeTable:
    """The table of one model for another, which has its templates in another order and in other units."""
    return replace(table, rows=relabelled_rows(table.rows, old, new))


def relabelled_rows(rows: np.ndarray, old: Model, new: Model) -> np.ndarray:
    """The same for rows alone. A template that the new model lacks must have none."""
    index = {id(template): place for place, template in enumerate(new.templates)}
    places = np.array([index.get(id(template), NO_TEMPLATE) for template in old.templates], np.int64)
    before, after = np.append(old.units, NO_TEMPLATE), np.append(new.units, NO_TEMPLATE)[np.append(places, -1)]
    confidences, rows = (
        with_other_owners(posterior_of(rows), rows["template"], before, after),
        renumbered_rows(rows, places),
    )
    rows["confidence"] = confidences
    return rows


def renumbered_rows(rows: np.ndarray, places: Ints) -> np.ndarray:
    """Copy some rows, with each template at its new place. A rival that has none is forgotten."""
    rows, places = rows.copy(), np.append(places, NO_TEMPLATE).astype(np.int16)
    rows["template"], rivals = places[rows["template"]], places[rows["rivals"]]
    rows["rivals"] = np.where(rivals == NO_TEMPLATE, rows["template"][:, None], rivals)
    rows["shares"][rivals == NO_TEMPLATE] = 0
    return rows


def _samples(
    model: Model, rows: np.ndarray, times: Floats, source: Source, dtype: np.dtype
) -> tuple[np.ndarray, Bools]:
    """A table with the segment and the sample of some times in the rows' chunks, and which lie in the recording."""
    segments, starts, _ = np.array(model.whitener.grid.chunks(source)).T[:, rows["chunk"]]
    table = np.zeros(len(rows), dtype)
    table["segment_index"], table["sample_index"] = segments, np.round((starts + times) * model.whitener.grid.ratio)
    return table, (table["sample_index"] >= 0) & (table["sample_index"] < np.take(source.lengths, segments))


def reported_spikes(model: Model, table: Iterable[np.ndarray], source: Source) -> Found:
    """Return the spikes of a table's rows, which are given in batches."""
    spikes, marks = [], []
    for rows in table:
        own, is_kept = spikes_of_rows(model, rows, source)
        spikes.append(own[is_kept])
        marks.append(marks_of(rows)[is_kept])
    return Found(np.concatenate(spikes), np.concatenate(marks))


def marks_of(rows: np.ndarray) -> np.ndarray:
    """Copy from some rows what judges their spikes beside the spike table: their `noise` and their `misfit`."""
    return np.asarray(repack_fields(rows[["noise", "misfit"]]))


def spikes_of_rows(model: Model, rows: np.ndarray, source: Source) -> tuple[np.ndarray, Bools]:
    """Every row as a SPIKE, and which are reported."""
    templates = np.where(rows["template"] == NO_TEMPLATE, len(model.templates), rows["template"])
    times = rows["time"] + np.append(model.peak_lags, 0)[templates]
    spikes, is_kept = _samples(model, rows, times, source, SPIKE)
    spikes["template_index"], spikes["unit_index"] = templates, np.append(model.units, 0)[templates]
    spikes["amplitude"], spikes["confidence"] = rows["size"] / np.append(model.norms, 1)[templates], rows["confidence"]
    return spikes, is_kept & are_owned(times, _EDGE) & np.append(model.is_reported, False)[templates]


def unexplained_events(model: Model, rows: np.ndarray, source: Source) -> np.ndarray:
    """The clear peaks that were left in the residual, as a table of EVENT."""
    rows = rows[(rows["template"] == NO_TEMPLATE) & (rows["size"] >= CLEAR) & are_owned(rows["time"])]
    rows = rows[np.argsort(rows["chunk"], kind="stable")]
    events, is_recorded = _samples(model, rows, rows["time"], source, EVENT)
    events["channel_index"], events["height"] = rows["channel"], rows["size"]
    return np.asarray(events[is_recorded])
