"""From the units of some cut-outs to the results that users read."""

from collections.abc import Sequence

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, rows_by_label
from si_mci4sc.base.trains import LEAST_SPIKES, REFRACTORY_MS, count_between
from si_mci4sc.sorter.cutouts.electrodes import PAUSE_S, Cutouts
from si_mci4sc.sorter.cutouts.rig import Rig
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.ratios import amplitude_ratios
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.sorter.engine.sparse_templates import SparseTemplates
from si_mci4sc.sorter.engine.spikes import EVENT, SPIKE
from si_mci4sc.sorter.traces.faults import FAULT, GAP
from si_mci4sc.sorter.units.grouping import BACKGROUND
from si_mci4sc.sorter.units.missed import below_threshold

SPIKE_OF_A_CUTOUT = np.dtype([*SPIKE.descr, ("cutout_index", "<i8"), ("height", "<f4")])
_AT_ONCE_S, _OTHERS, _OVER_CHANCE = 5e-4, (2, 0.2), 10  # an artefact triggers so many other electrodes, or this share
LEAST_CUTOUTS = 30  # of an electrode, to measure its noise and find a cell
_TOO_DEAD_MS = REFRACTORY_MS[1] - 0.3  # which leaves too little of the refractory period to see
_LARGE_SHARE, _NAMED = 0.05, 10


def shared_artefacts(source: Cutouts, spikes: np.ndarray, templates: int) -> Bools:
    """Which templates mostly come when other electrodes trigger too, which no cell can make them do."""
    times, own = np.sort(source.times), source.times[spikes["cutout_index"]]
    others = count_between(times, own - _AT_ONCE_S, own + _AT_ONCE_S) - 1
    chance = 2 * _AT_ONCE_S * len(times) * source.rate / source.lengths[0]
    is_shared = others >= max(
        _OTHERS[0], _OTHERS[1] * len(source.electrodes), min(_OVER_CHANCE * chance, 3 + 2 * chance)
    )
    counts = np.bincount(spikes["template_index"], minlength=templates)
    return np.asarray(2 * np.bincount(spikes["template_index"], is_shared, templates) > counts) & (
        len(source.electrodes) > 2
    )


def expected_accuracies(results: Results) -> tuple[Floats, Floats]:
    """Estimate each unit's accuracy on all its cell's spikes, and the share that never crossed the threshold."""
    by_unit = [results.spikes[rows] for rows in rows_by_label(results.spikes["unit_index"], len(results.unit_ids))]
    precisions = np.array([own["confidence"].mean() if len(own) else np.nan for own in by_unit], float)
    missed = np.array([below_threshold(own["height"]) for own in by_unit], float)
    # A unit loses about as many spikes to others as it takes from them.
    return precisions * (1 - missed) / (1 + (1 - precisions) * (1 - missed)), missed


def results_of(
    model: Model,
    source: Cutouts,
    rigs: Sequence[Rig | None],
    spikes: np.ndarray,
    is_noise: Bools,
    notes: tuple[str, ...],
) -> Results:
    """`spikes` are in time order, with amplitudes relative to their templates. Noise is no unexplained event."""
    reported, count = np.flatnonzero(model.units != BACKGROUND), model.units.max(initial=-1) + 1
    templates = np.zeros((len(reported), model.window.length, source.channels), np.float32)
    for waveform, template in zip(templates, model.templates, strict=False):
        waveform[:, template.channels] = model.whitener.undo(template.shape, template.channels).T
    spikes["amplitude"] *= np.array([one.flat[np.abs(one).argmax()] for one in templates], np.float32)[
        spikes["template_index"]
    ]
    is_intact = np.concatenate([one.are_intact() for one in source.electrodes])
    left = np.setdiff1d(np.flatnonzero(is_intact & ~is_noise), spikes["cutout_index"])
    left = left[np.argsort(source.times[left], kind="stable")]
    unexplained = np.zeros(len(left), EVENT)
    unexplained["sample_index"], unexplained["height"] = np.round(source.times[left] * source.rate), np.nan
    unexplained["channel_index"] = source.first_channels[source.electrodes_of(left)]
    partners = np.append(model.units, BACKGROUND)[model.partners[:count]]
    return Results(
        spikes=spikes,
        mixing_matrix=np.reshape(
            [amplitude_ratios(one.T[None])[0] for one in templates[:count]], (count, source.channels)
        ).T,
        sparse_templates=SparseTemplates.of(templates),
        template_units=model.units[reported],
        template_times_ms=(np.arange(model.window.length) - model.window.before) * 1000 / model.whitener.grid.rate,
        noise_covariance=model.noise_covariance,
        motion_um=np.zeros((0, 0)),
        motion_times_s=np.zeros(0),
        motion_depths_um=np.zeros(0),
        sampling_frequency=source.rate,
        voltage_unit="uV" if source.has_gains else "raw",
        masked=_pauses(source),
        warnings=notes + _remarks(source, rigs, spikes, left),
        quality=np.where(model.is_good[:count], "good", "mua"),
        unexplained=unexplained,
        unexplained_share=len(left) / max(len(source.times), 1),
        belongs_with=np.where(partners == np.arange(count), -1, partners),
    )


def _pauses(source: Cutouts) -> np.ndarray:
    """List the pauses as gaps, which count for no rate. A long wait for the first cut-out is a pause too."""
    spans = np.round(source.spans * source.rate).astype(np.int64)
    gaps = np.zeros(len(spans), FAULT)
    gaps["start"][1:], gaps["stop"], gaps["cause"], gaps["channels"] = (
        spans[:-1, 1] + 1,
        spans[:, 0],
        GAP,
        source.channels,
    )
    return np.asarray(gaps[gaps["stop"] - gaps["start"] > PAUSE_S * source.rate])


def _remarks(source: Cutouts, rigs: Sequence[Rig | None], spikes: np.ndarray, left: Ints) -> tuple[str, ...]:
    def named(names: list[str]) -> str:
        return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)

    notes, electrodes = [], source.electrodes
    sorted_ = np.bincount(source.electrodes_of(spikes["cutout_index"]), minlength=len(rigs))
    empty = [one for one, count in zip(electrodes, sorted_, strict=True) if not count and len(one.times)]
    if empty or not len(spikes):
        where = named([f"{one.name} ({len(one.times)} cut-outs)" for one in empty]) or "any: there are no cut-outs"
        notes.append(
            f"No unit was found on electrode {where}. There are too few cut-outs, or they are flat, noise, or "
            f"unlike each other: an electrode needs {LEAST_CUTOUTS}, and a cell {LEAST_SPIKES}."
        )
    flat = [
        f"wire {wire} of {rig.electrode.name}"
        for rig in filter(None, rigs)
        for wire in np.setdiff1d(range(rig.electrode.waveforms.shape[2]), rig.wires)
    ]
    if flat:
        notes.append(f"Left out as grounded, counting from 0: {named(flat)}.")
    if damaged := sum(np.count_nonzero(~rig.is_intact) for rig in filter(None, rigs)):
        notes.append(
            f"Left out as damaged: {damaged} of the cut-outs. Each has a sample that is NaN or absurdly large, or the "
            "very same time as many others."
        )
    if (repeated := np.mean(~source.is_new) if len(spikes) else 0) > _LARGE_SHARE:
        notes.append(
            f"{repeated:.0%} of the cut-outs repeat earlier ones exactly, as from a looped clip. They are listed, but "
            "count only once in finding and judging the units."
        )
    tried, lost = np.diff(source.first_rows)[sorted_ > 0].sum(), np.count_nonzero(sorted_[source.electrodes_of(left)])
    if lost > _LARGE_SHARE * tried:
        notes.append(
            f"No unit explains {lost} cut-outs, {lost / tried:.0%} of those on electrodes "
            "with units. They may be artefacts, late parts of spikes, or cells that were missed."
        )
    if source.dead_ms > _TOO_DEAD_MS and len(spikes):
        notes.append(
            f"Hardly two cut-outs lie within {source.dead_ms:.1f} ms, so refractory periods cannot be checked. Two "
            "cells of one waveform would pass for one good unit."
        )
    return tuple(notes)
