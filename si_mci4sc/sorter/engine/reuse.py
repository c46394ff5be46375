"""Fit a saved model to another recording from the same probe."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from si_mci4sc.base.arrays import Floats, spread
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.folders import read_model
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.results import BETWEEN, QUALITY, Results
from si_mci4sc.sorter.matching.bank import DEAD_MS, build_bank
from si_mci4sc.sorter.matching.peeling import match
from si_mci4sc.sorter.sampling.drift import can_follow, find_motion
from si_mci4sc.sorter.traces.geometry import APART_UM, standard
from si_mci4sc.sorter.traces.motion import Motion
from si_mci4sc.sorter.traces.source import Source

_REACH_UM = 60.0  # that the probe may have moved between the recordings
_COARSE_UM, _FINE_UM = np.arange(-_REACH_UM, _REACH_UM + 1, 10), np.arange(-6.0, 7, 2)  # the offsets that are tried
_FITS = 0.15  # a spike whose amplitude is this near its template's counts as explained
_CLEARLY_MORE = 1.1  # what an offset must explain, against none
_Model = TypeVar("_Model", bound=Model)


def check_same_probe(model: Model, source: Source) -> None:
    """Refuse a recording that the model cannot describe."""
    rate = model.whitener.grid.recording_rate
    if source.channels != len(model.positions):
        fault = f"has {source.channels} channels, and the model {len(model.positions)}"
    elif abs(source.rate / rate - 1) > 1e-3:
        fault = f"is sampled at {source.rate:g} Hz, and the model at {rate:g} Hz"
    elif not any(_are_same(source.positions, stored) for stored in (model.positions, standard(model.positions))):
        fault = "has its channels at other positions, or in another order, than the model"
    elif source.has_gains == np.isnan(model.gains).any():
        fault = "and the model's own must both have gains, or both have none"
    else:
        return
    raise ValueError(f"The recording {fault}. Give one from the same probe and rig, or sort it without `model`.")


def saved_model(
    kind: type[_Model], folder: str, source: Source, channel_ids: Sequence[Any] | None = None
) -> tuple[_Model, Results]:
    """Read the model of an earlier run, and its results, if it suits the sorter and the recording."""
    remedy = f"Give the folder of an earlier run of {kind.sorter_name}; the published variant saves none."
    try:
        model, results = read_model(folder, lambda _: kind, channel_ids)
    except FileNotFoundError as error:
        raise ValueError(f"model={folder!r} holds no model. {remedy}") from error
    if model is None:
        raise ValueError(f"model={folder!r} holds no model. {remedy}")
    check_same_probe(model, source)
    return model, results


def named_as(results: Results, earlier: Results) -> Results:
    """Give the units of a reused model their ids and a person's labels. `good` goes where the unit is no longer so."""
    count, labels = len(results.unit_ids), dict(earlier.manual_labels or {})
    if QUALITY in labels:
        labels[QUALITY] = [
            BETWEEN.join(word for word in words.split(BETWEEN) if word.casefold() != "good" or ours == "good")
            for words, ours in zip(labels[QUALITY], results.final_quality, strict=False)
        ]
    kept = {kind: words[:count] for kind, words in labels.items() if any(words[:count])}
    return replace(results, ids=None if earlier.ids is None else earlier.ids[:count], manual_labels=kept or None)


def _are_same(positions: Floats, others: Floats) -> bool:
    """Compare to within a µm. Before format 4, a model kept its probe's own unit and axes, and its two sides apart."""
    if positions.shape[1] > others.shape[1]:
        return bool(np.abs((positions[:, :2] - others + APART_UM / 2) % APART_UM - APART_UM / 2).max() <= 1)
    return positions.shape == others.shape and bool(np.abs(positions - others).max() <= 1)


def adapt(model: Model, source: Source, follow_motion: bool, workers: Workers) -> Model:
    """Return the model with this recording's gains and motion, and without the other's course in time."""
    gains = source.gains if source.has_gains else model.gains
    scale = np.nan_to_num(gains / model.gains, nan=1.0)
    response = (model.whitener.response * scale[model.whitener.neighbours, None]).astype(np.float32)
    model = replace(
        model,
        whitener=replace(model.whitener, response=response),
        templates=[template.untracked() for template in model.templates],
        noise_covariance=model.noise_covariance / np.outer(scale, scale),
        positions=source.positions,
        gains=gains,
        delays=model.whitener.delays_of(source),
        motion=None,
    )
    if not (follow_motion and can_follow(source) and model.templates):
        return model
    bank = build_bank(model.templates, model.whitener.grid.samples(DEAD_MS), workers)
    motion = find_motion(model.reader(source), workers)
    base = motion or Motion(np.zeros(1), np.zeros(1), np.zeros((1, 1)))
    chunks = model.whitener.grid.chunks(source)
    tried = [(chunks[i].number, model.whitener.apply(source, chunks[i])) for i in spread(len(chunks), 2)]

    def explained(offset: float) -> float:
        moved, total = replace(base, shifts=base.shifts + offset), 0.0
        for index, traces in tried:
            found = match(bank, moved.undo(traces.copy(), source.positions, index))
            total += (bank.mean[found.template, 0] ** 2 * (np.abs(found.amplitude - 1) < _FITS)).sum()
        return total

    offset = 0.0
    for offsets in (_COARSE_UM, _FINE_UM):
        offset += offsets[np.argmax(workers.map(explained, list(offset + offsets)))]
    if motion is None and explained(offset) < _CLEARLY_MORE * explained(0):
        return model
    return replace(model, motion=replace(base, shifts=base.shifts + offset))
