"""Sort cut-outs, step by step as in docs/method.md. Learning, units and labels are those of `mci4sc`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, spread
from si_mci4sc.base.trains import LEAST_SPIKES
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.cutouts.confusion import with_confused_joined
from si_mci4sc.sorter.cutouts.electrodes import Cutouts, Electrode
from si_mci4sc.sorter.cutouts.findings import LEAST_CUTOUTS, SPIKE_OF_A_CUTOUT, results_of, shared_artefacts
from si_mci4sc.sorter.cutouts.noise import FREQUENCIES, whitening_response
from si_mci4sc.sorter.cutouts.rig import SURVEYED, Rig
from si_mci4sc.sorter.cutouts.tabulation import Whitened
from si_mci4sc.sorter.cutouts.view import View
from si_mci4sc.sorter.engine.changes import changes_of, rejudged
from si_mci4sc.sorter.engine.folders import read_model
from si_mci4sc.sorter.engine.judgement import judged
from si_mci4sc.sorter.engine.labels import Found, grouped, marks_of, relabelled
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.sorter.learning.rounds import Learner, Round
from si_mci4sc.sorter.learning.templates import VARIABILITY, Fitted
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.sampling.sample import Reader
from si_mci4sc.sorter.table.features import Layout
from si_mci4sc.sorter.table.rows import NO_TEMPLATE, ROW, WAVEFORM, SpikeTable
from si_mci4sc.sorter.table.snippets import Snippets
from si_mci4sc.sorter.traces.chunks import Grid
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.units.parts import find_parts

_ROUNDS = (10_000, 1), (20_000, 1), (40_000, 2)  # cut-outs of an electrode, at most, and sweeps of learning
_KEPT, _TABLE_BYTES = (200, 3000), 2**27  # waveforms of a template. Between these, the table's bytes decide
_BEYOND, _LONGEST = 4, (30, 50)  # working samples of the window past a cut-out, and at most before and after the peak
_BAND = 200.0, 8000.0  # that a rig is taken to have passed
_LEAST_NORM = 2.0  # noise SDs, of a cluster


@dataclass(frozen=True)
class CutoutModel(Model):
    """Its templates lack what lay beyond the cut-outs."""

    sorter_name: ClassVar[str] = "mci4sc on cut-outs"

    peaks: Floats  # (electrodes,): the working sample of a cut-out at which a spike's lag is 0


class Sorted(NamedTuple):
    """The table has a row for each cut-out, in the order of `Cutouts`."""

    results: Results
    model: CutoutModel
    table: SpikeTable
    layout: Layout
    earlier: Results | None  # those of the run whose model was used


def sort_electrodes(electrodes: Sequence[Electrode], workers: Workers, earlier: str | None = None) -> Sorted:
    """Sort cut-outs with the model in an `earlier` run's folder, or else with one that is learned from them."""
    source, least = Cutouts(electrodes), 1 if earlier else LEAST_CUTOUTS
    rigs = workers.map(lambda one: Rig.of(one) if len(one.times) >= least else None, electrodes)
    model, known = _saved_model(earlier, source) if earlier else (_noise_model(source, rigs, workers), None)
    layout, noise = _layout(model, source), np.zeros((source.channels, source.channels))
    learner, tables = Learner(Reader(source, model.whitener), layout, _LEAST_NORM, workers), {}
    spikes, is_noise = (np.zeros(len(source.times), kind) for kind in (SPIKE_OF_A_CUTOUT, bool))  # of each cut-out
    workers.progress.plan({f"electrode {index}": len(one.times) + 1 for index, one in enumerate(electrodes)})
    for index, rig in enumerate(rigs):
        with workers.progress.stage(f"electrode {index}"):
            if not (whitened := rig and _whitened(model, source, layout, index, rig, workers)):
                continue
            noise[np.ix_(*[whitened.view.channels] * 2)] = whitened.view.noise_covariance
            rows = source.first_rows[index] + whitened.rows
            if not earlier:
                model = model.with_own_units(_learned(whitened[source.is_new[rows]], learner))
            homes = [one.channels[0] for one in model.templates]
            if len(own := np.flatnonzero(np.isin(homes, source.channels_of(index)))):
                kept = int(np.clip(_TABLE_BYTES / (2 * layout.starts[-1] * len(own) * len(rigs)), *_KEPT))
                table, found = whitened.matched([model.templates[u] for u in own], kept, workers)
                spikes["height"][rows], spikes["collision"][rows] = whitened.heights, found.has_second
                is_noise[rows] = found.is_noise
                tables[index] = table, rows, own
    table, notes = _joined(list(tables.values()), len(spikes), layout), tuple[str, ...]()
    if earlier:  # the matcher took each template for a cell of its own
        table = relabelled(table, replace(model, units=np.arange(len(model.templates))), model)
        reported = _reported(model, table, source, spikes)
        model, spikes, notes = rejudged(
            model, reported, changes_of(model, table, layout, workers), source, workers, known
        )
    else:
        model, table, spikes = _judged(replace(model, noise_covariance=noise), table, source, spikes, workers)
    return Sorted(results_of(model, source, rigs, spikes, is_noise, notes), model, table, layout, known)


def _judged(
    model: CutoutModel, table: SpikeTable, source: Cutouts, spikes: np.ndarray, workers: Workers
) -> tuple[CutoutModel, SpikeTable, np.ndarray]:
    """Group the templates into units, and judge those."""
    in_units = grouped(model, [table.rows[source.is_new]], source, model.whitener.grid.chunks(source), workers)
    table = relabelled(table, model, in_units)
    joined = with_confused_joined(in_units, table.rows)
    table = relabelled(table, in_units, joined)
    found, partners = _reported(joined, table, source, spikes), joined.partners
    is_good = joined.is_good & ~shared_artefacts(source, found.spikes, len(model.templates))
    parts = find_parts(joined.setting(source), joined.templates, joined.trains(found.spikes), workers)
    partners = np.where(
        parts.odds > 0, parts.leaders[:, 0], partners
    )  # such as a cell that a second electrode sees too
    model, spikes = judged(replace(joined, is_good=is_good, partners=partners), found, source, workers)
    return model, relabelled(table, joined, model), spikes


def _layout(model: Model, source: Cutouts) -> Layout:
    """A row holds all the live wires of its electrode, in full."""
    is_live = model.whitener.channel_gains > 0
    is_seen = (source.distances == 0) & is_live & is_live[:, None] | np.eye(source.channels, dtype=bool)
    layout = Layout.among(model.window, source.nearest(source.channels), is_seen, source.channels)
    return replace(layout, dead_ms=source.dead_ms)


def _joined(tables: list[tuple[SpikeTable, Ints, Ints]], count: int, layout: Layout) -> SpikeTable:
    """Join the electrodes' tables into one of `count` rows. Each comes with the places of its rows and templates."""
    rows, waveforms, features = (
        np.zeros(count, ROW),
        [np.zeros(0, WAVEFORM)],
        [np.zeros((0, layout.starts[-1]), np.int16)],
    )
    rows["template"] = NO_TEMPLATE
    for table, places, templates in tables:
        table.rows["template"] = np.append(templates, NO_TEMPLATE)[table.rows["template"]]
        table.rows["rivals"], table.waveforms["row"] = templates[table.rows["rivals"]], places[table.waveforms["row"]]
        rows[places] = table.rows
        waveforms.append(table.waveforms)
        features.append(table.features)
    return SpikeTable(rows, np.concatenate(waveforms), np.concatenate(features))


def _noise_model(source: Cutouts, rigs: list[Rig | None], workers: Workers) -> CutoutModel:
    """Start a model with a whitener for each electrode's live wires, and a window that holds any cut-out."""
    grid, neighbours = Grid(source.rate), source.nearest(1)
    response, peaks, extents = (
        np.zeros((*neighbours.shape, FREQUENCIES), np.float32),
        np.zeros(len(rigs)),
        [(8.0, 16.0)],
    )

    def measure(index: int) -> None:
        if rig := rigs[index]:
            rows = np.flatnonzero(source.is_new[source.rows_of(index)])
            waveforms, is_sound = rig.mended(rows[spread(len(rows), SURVEYED)])
            if is_sound.sum() >= LEAST_CUTOUTS:
                channels, ratio = source.channels_of(index)[rig.wires], grid.rate / rig.electrode.rate
                own = whitening_response(waveforms[is_sound], rig.electrode.rate, grid.rate)
                row, place, column = np.nonzero(neighbours[channels][:, :, None] == channels)
                response[channels[row], place], peaks[index] = own[row, column], rig.peak * ratio
                extents.append((peaks[index], waveforms.shape[2] * ratio - peaks[index]))

    workers.map(measure, range(len(rigs)))
    before, after = np.minimum(np.max(extents, axis=0) + _BEYOND, _LONGEST)
    whitener = Conditioner(grid, _BAND, neighbours, response)
    model = Model.empty(Reader(source, whitener), Window(round(before), 8 * round((before + after) / 8)), np.zeros(0))
    return CutoutModel(**model.parts(), peaks=peaks)


def _saved_model(folder: str, source: Cutouts) -> tuple[CutoutModel, Results]:
    model, results = None, None
    with suppress(FileNotFoundError):
        model, results = read_model(folder, lambda _: CutoutModel)
    if model is None or results is None:
        raise ValueError(f"model={folder!r} holds no model. Give the folder of an earlier sorting of cut-outs.")
    if model.positions.shape != source.positions.shape or (model.positions != source.positions).any():
        raise ValueError(
            f"The model in {folder} has {len(model.positions)} wires on {len(model.peaks)} electrodes, and these "
            f"cut-outs have {source.channels} on {len(source.electrodes)}. Give the same electrodes, in the same order."
        )
    if abs(model.whitener.grid.recording_rate / source.rate - 1) > 1e-3 or np.isnan(model.gains[0]) == source.has_gains:
        raise ValueError(
            f"The model in {folder} is of cut-outs at another rate, or in another unit. Sort these without `model`."
        )
    return model, results


def _whitened(
    model: CutoutModel, source: Cutouts, layout: Layout, index: int, rig: Rig, workers: Workers
) -> Whitened | None:
    """Whiten an electrode's cut-outs on the wires that are live both here and in the model."""
    whitener, channels = model.whitener, source.channels_of(index)[rig.wires]
    if not (is_known := whitener.channel_gains[channels] > 0).all():
        return (
            _whitened(model, source, layout, index, only, workers)
            if (only := Rig.of(rig.electrode, rig.wires[is_known]))
            else None
        )
    row, place, column = np.nonzero(whitener.neighbours[channels][:, :, None] == channels)
    response = np.zeros((len(channels), len(channels), FREQUENCIES))
    response[row, column] = whitener.response[channels[row], place]
    times = np.arange(rig.electrode.waveforms.shape[1]) * whitener.grid.rate / rig.electrode.rate - model.peaks[index]
    view = View.of(channels, response, times, model.window)
    return Whitened.of(rig, view, layout, source.unpaused[source.rows_of(index)] * whitener.grid.rate, workers)


def _learned(whitened: Whitened, learner: Learner) -> list[Fitted]:
    """Learn the templates of one electrode. The first round has none to match."""
    fits, variability, duration = (
        list[Fitted](),
        VARIABILITY[1],
        learner.read.whitener.grid.length(learner.read.source, 0),
    )
    for most, sweeps in _ROUNDS:
        some = whitened.at_most(most)
        table = some.matched([fit.template for fit in fits], _KEPT[1], learner.workers)[0] if fits else some.detected()
        table.waveforms["stands_for"] *= len(whitened) / len(some)
        clusters = learner.regroup(Snippets.of(table, some.layout), variability, Round(1, LEAST_SPIKES, sweeps))
        if not clusters:
            return []
        _, fits, _, variability = learner.fit(clusters, duration)
    return fits


def _reported(model: Model, table: SpikeTable, source: Cutouts, spikes: np.ndarray) -> Found:
    """List the cut-outs that are in a unit as spikes, in time order. They keep the rig's times."""
    templates = table.rows["template"]
    spikes["cutout_index"], spikes["sample_index"] = np.arange(len(spikes)), np.round(source.times * source.rate)
    spikes["template_index"], spikes["unit_index"] = templates, np.append(model.units, 0)[templates]
    spikes["amplitude"] = table.rows["size"] / np.append(model.norms, 1)[templates]
    spikes["confidence"] = table.rows["confidence"]
    spikes = spikes[np.append(model.is_reported, False)[templates]]
    spikes = spikes[np.argsort(spikes["sample_index"], kind="stable")]
    return Found(spikes, marks_of(table.rows)[spikes["cutout_index"]])
