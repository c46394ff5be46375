"""Fit a saved model to another recording from the same probe."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from si_mci4sc.base.arrays import Floats, spread
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.drift import Shank, proven_motion
from si_mci4sc.sorter.engine.folders import read_model
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.results import BETWEEN, QUALITY, Results
from si_mci4sc.sorter.learning.proof import Gain
from si_mci4sc.sorter.matching.bank import DEAD_MS, Bank, build_bank
from si_mci4sc.sorter.sampling.holding import InScratch
from si_mci4sc.sorter.sampling.sample import learning_chunks
from si_mci4sc.sorter.traces.chunks import Chunk
from si_mci4sc.sorter.traces.geometry import APART_UM, standard
from si_mci4sc.sorter.traces.motion import Motion, followed_shanks
from si_mci4sc.sorter.traces.source import Source

_REACH_UM = 60.0  # that the probe may have moved between the recordings
_COARSE_UM, _FINE_UM = np.arange(-_REACH_UM, _REACH_UM + 1, 10), np.arange(-6.0, 7, 2)  # the offsets that are tried
_SEARCHED, _SCORED = 2, 14  # chunks in which they are, and in which the best is then put on trial
_SURVEYED_S = 300.0
_Model = TypeVar("_Model", bound=Model)


def check_same_probe(model: Model, source: Source) -> None:
    """Refuse a recording that the model cannot describe."""
    rate = model.whitener.grid.recording_rate
    if source.channels != len(model.positions):
        fault = f"has {source.channels} channels, and the model {len(model.positions)}"
    elif abs(source.rate / rate - 1) > 1e-3:
        fault = f"is sampled at {source.rate:g} Hz, and the model at {rate:g} Hz"
    elif source.has_positions and not any(
        _are_same(source.positions, stored) for stored in (model.positions, standard(model.positions))
    ):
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
        motion_estimates=model.motion_estimates[:0],
    )
    if not (follow_motion and followed_shanks(source.positions) and model.templates):
        return model
    chunks = learning_chunks(source, _SURVEYED_S)
    bank = build_bank(model.templates, model.whitener.grid.samples(DEAD_MS), workers)
    trial = partial(_by_templates, model, bank, workers)
    motion, estimates = proven_motion(model.reader(source), chunks, workers, trial)
    return replace(model, motion=motion, motion_estimates=estimates)


def _by_templates(model: Model, bank: Bank, workers: Workers, shank: Shank) -> tuple[Motion, Gain] | None:
    """Add to a shank's guess the offset at which the model's templates fit best, and score that on other chunks."""
    own = np.flatnonzero(np.isin(bank.channels[:, 0], shank.channels))
    bank, guess = bank.select(own), shank.guess() or Motion.steady(0)
    chunks = [shank.chunks[index] for index in spread(len(shank.chunks), _SCORED)]
    held = InScratch(chunks, len(model.positions))
    workers.map(lambda chunk: held.put(chunk, shank.read(chunk)), chunks)
    shank = replace(shank, read=replace(shank.read, held=held))
    searched = [chunks[index] for index in spread(len(chunks), _SEARCHED)]
    held_out, everything = sorted(set(chunks) - set(searched)) or searched, np.arange(len(model.positions))

    def costs(some: list[Chunk], motion: Motion | None) -> list[Floats]:
        return [shank.costs(chunk, motion, bank, model.window, shank.read, everything) for chunk in some]

    offset = 0.0
    for offsets in (_COARSE_UM, _FINE_UM):
        tried = workers.map(partial(costs, searched), [guess.further(um) for um in offset + offsets])
        sums = [np.vstack(own)[:, 1].sum() for own in tried]
        offset += offsets[np.argmin(sums)]
    if not (guess := guess.further(offset)).shifts.any():
        return None
    return guess, Gain.between(*workers.map(partial(costs, held_out), [None, guess]))
