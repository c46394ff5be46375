"""Sort a scene once, and keep its model and its table beside the truth."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, NumpyRecording, NumpySorting
from spikeinterface.sorters import run_sorter

from benchmarks.cutouts import cut_out
from benchmarks.decisions.scenes import draw
from benchmarks.decisions.tissue import slower
from benchmarks.decisions.truth import Truth
from benchmarks.troubles import RATE
from si_mci4sc import read_results, sort_cutouts
from si_mci4sc.base.arrays import Floats, Ints, spread
from si_mci4sc.base.storage import load_arrays, save_arrays, scratch_folder
from si_mci4sc.base.workers import Workers
from si_mci4sc.plugin.sorting.sorters import SORTERS
from si_mci4sc.sorter.cutouts.electrodes import dead_time_ms
from si_mci4sc.sorter.cutouts.sorting import CutoutModel
from si_mci4sc.sorter.engine.changes import changes_of
from si_mci4sc.sorter.engine.labels import trains_in
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.results import MODEL_FILE, TABLE_FILE
from si_mci4sc.sorter.table.rows import SpikeTable
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.units.models import MODELS, Trees

_SCENE = "scene.npz"
_NAIVE = 3  # one scene in so many is learned with no decisions, so that its table keeps what those would remove


class Sorted(NamedTuple):
    """What came of a scene."""

    kinds: list[str]
    model: Model
    rows: np.ndarray
    source: Source  # with no traces
    truth: Truth
    from_cells: Floats  # for each template: the share of its mean that cells have given
    changes: Floats  # of each template, if the model was learned on another day
    heights: Floats  # of each row, if it is a cut-out


@contextmanager
def answering(models: dict[str, Trees]) -> Iterator[None]:
    """Meanwhile, let the sorter ask some other models."""
    before = MODELS.copy()
    MODELS.update(models)
    try:
        yield
    finally:
        MODELS.update(before)


def _recording(traces: Floats, rate: float, positions: Floats) -> BaseRecording:
    recording = NumpyRecording(traces, rate)
    recording.set_dummy_probe_from_locations(positions)
    return recording


def _source(length: int, rate: float, positions: Floats, masks: np.ndarray, dead_ms: float) -> Source:
    source = Source(NumpyRecording(np.broadcast_to(np.int8(0), (length, len(positions))), rate), positions)
    source.repeats, source.faults[0, 0], source.dead_ms = source.given, masks, dead_ms
    return source


def _from_cells(cells: Floats, traces: Floats, samples: Ints, channel: int) -> float:
    around = samples[spread(len(samples), 200), None] + np.arange(-30, 30)
    own, whole = (one[np.clip(around, 0, len(one) - 1), channel].sum(0) for one in (cells, traces))
    own, whole = (one[4:] - one[:-4] for one in (own, whole))
    return float(np.linalg.norm(own) / (np.linalg.norm(whole) + 1e-9))


def sort_scene(seed: int, real: Path | None, folder: Path) -> None:
    """Draw a scene, sort it, and keep what came of it in a new folder."""
    (kinds, rig), never = draw(seed, real), Trees([], -9.0, np.zeros((0, 0), int), np.zeros((0, 0)), np.zeros((0, 1)))
    (cells, traces), truth, start_s = rig.render(), Truth.of(rig), 0.0
    rate = (
        float(rig.rng.choice([RATE, 20_000, 15_000, 10_000], p=[0.8, 0.08, 0.07, 0.05]))
        if kinds[0] != "cut-outs"
        else RATE
    )
    recording = _recording(traces if rate == RATE else slower(traces, rate), rate, rig.positions)
    is_naive = seed % _NAIVE == 0
    with (
        scratch_folder(folder.parent) as scratch,
        warnings.catch_warnings(action="ignore"),
        answering(dict.fromkeys(("artefact", "part", "spikelet", "one_cell", "good", "errors") * is_naive, never)),
    ):
        is_small = len(rig.positions) <= 4 and len(rig.unscored) < 30 and kinds[0] != "brainstem"
        name = str(rig.rng.choice(list(SORTERS), p=[0.8, 0.1, 0.1])) if is_small else "mci4sc"
        run, kind, dead_ms, earlier = scratch / "run", SORTERS[name].model_kind(), 0.0, None
        if kinds[0] == "cut-outs":
            anyone = NumpySorting.from_unit_dict({0: np.array([len(traces) // 2])}, rate)
            waveforms, times, *_ = cut_out(recording, anyone, rig.rng.random() < 0.5, rig.about(4.8, 1.35))
            sort_cutouts(waveforms, times, rate, folder=run, n_jobs=1, progress_bar=False)
            kind, dead_ms, start_s, length = (
                CutoutModel,
                dead_time_ms([times]),
                times[0],
                round(np.ptp(times) * rate) + 1,
            )
        else:
            if kinds[0] == "next-day":
                start_s, half, earlier = rig.seconds / 2, recording.get_num_samples() // 2, scratch / "earlier"
                run_sorter(name, recording.frame_slice(0, half), earlier, n_jobs=1, progress_bar=False)
                recording = recording.frame_slice(half, None)
            run_sorter(name, recording, run, model=earlier, n_jobs=1, progress_bar=False)
            length = recording.get_num_samples()
        results, (table, layout) = read_results(run), SpikeTable.load(run / "sorter_output" / TABLE_FILE)
        model = kind.load(run / "sorter_output" / MODEL_FILE)
        model = Model(**{part.name: getattr(model, part.name) for part in fields(Model)})
        source, heights = _source(length, rate, model.positions, results.masked, dead_ms), np.zeros(len(table.rows))
        if dead_ms:
            heights[results.spikes["cutout_index"]] = results.spikes["height"]
        trains = trains_in(model, [table.rows], source, model.whitener.grid.chunks(source))
        samples = [np.round((train / 1000 + start_s) * RATE).astype(np.int64) for train in trains]
        from_cells = [
            _from_cells(cells, traces, own, one.channels[0]) for own, one in zip(samples, model.templates, strict=True)
        ]
        changes = changes_of(model, table, layout, Workers()) * bool(earlier)
        truth = truth.between(1000 * start_s, 1000 * (start_s + length / rate), only_known=bool(earlier))
        (kept := scratch / "kept").mkdir()
        model.save(kept / MODEL_FILE)
        known = {"kinds": kinds, "rows": table.rows, "masks": results.masked, "length": length, "dead_ms": dead_ms}
        known |= {"from_cells": from_cells, "changes": changes, "heights": heights}
        save_arrays(kept / _SCENE, known | truth._asdict())
        kept.rename(folder)


def read_scene(folder: Path) -> Sorted:
    """Read what `sort_scene` kept."""
    model, known = Model.load(folder / MODEL_FILE), load_arrays(folder / _SCENE)
    rate = model.whitener.grid.recording_rate
    source = _source(int(known["length"]), rate, model.positions, known["masks"], float(known["dead_ms"]))
    truth, rest = Truth(*(known[name] for name in Truth._fields)), (known[name] for name in Sorted._fields[-3:])
    return Sorted(known["kinds"].tolist(), model, known["rows"], source, truth, *rest)
