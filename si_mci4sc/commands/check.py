"""`si-mci4sc check`: how accurate a sorter is on this very recording."""

import io
import shutil
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting, read_binary
from spikeinterface.sorters import run_sorter, sorter_dict

from si_mci4sc.analysis.hybrid.copies import LEAST_SPIKES, Donor, add_copy
from si_mci4sc.analysis.hybrid.moves import choose_move
from si_mci4sc.analysis.hybrid.peers import advised
from si_mci4sc.analysis.hybrid.record import CHECK, Check, unit_keys
from si_mci4sc.analysis.hybrid.scores import best_agreements
from si_mci4sc.base.arrays import Floats, Ints, rows_by_label
from si_mci4sc.base.progress import Progress, say, showing
from si_mci4sc.base.storage import disk_space, scratch_folder
from si_mci4sc.commands.notices import noting
from si_mci4sc.commands.publishing import NWB, REPORT, costs, know_origin, publish
from si_mci4sc.commands.session import CutoutSession, Session
from si_mci4sc.files.output import updating
from si_mci4sc.files.probes import with_any_probe
from si_mci4sc.plugin.inputs.edits import warn_of_waiting
from si_mci4sc.plugin.sorting.sorters import SORTERS
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.sorter.traces.faults import EXCLUDED, STIMULUS, observed

_MOST_BYTES, _LEAST_S, _AT_ONCE = 2**31, 2.0, 2**16  # of the stretch; and samples that are copied together
_ROUNDS, _FEW = 3, 2  # each with a third of the units, or with all if they are so few for each channel that they share
_SHARED = 4  # channels


class _Stretch(NamedTuple):
    segment: int
    first: int
    last: int


def _stretch(session: Session, seconds: float) -> _Stretch:
    """Choose the stretch to sort again, from the middle of the longest that is not excluded."""
    source, masked = session.source, session.automatic.masked
    spans = observed(masked[masked["cause"] == EXCLUDED], source.lengths, source.channels)
    segment, first, last = spans[np.diff(spans[:, 1:]).argmax()].tolist()
    length = int(min(seconds * source.rate, _MOST_BYTES / 4 / source.channels, last - first))
    if length < _LEAST_S * source.rate:
        raise ValueError(
            f"A check needs {_LEAST_S:g} s in one piece, and has {length / source.rate:.2g}. Give it more."
        )
    return _Stretch(segment, (first + last - length) // 2, (first + last - length) // 2 + length)


def _donor(session: Session, results: Results, unit: int, spikes: Ints) -> Donor:
    """Make a unit's donor, given its spikes among the automatic ones. With a spike table, each has its own shape."""
    source, evidence, own = session.source, session.evidence, session.automatic.spikes[spikes]
    seconds = (source.origins[own["segment_index"]] + own["sample_index"]) / source.rate
    if not evidence:
        return Donor.by_amplitudes(session.automatic, spikes, seconds)
    weights, waveforms = [], []
    for index in np.unique(evidence.templates[spikes]):
        template, is_own = evidence.model.templates[index], evidence.templates[spikes] == index
        weights.append(
            evidence.table.rows["coefficients"][evidence.rows[spikes], : len(template.mean)] * is_own[:, None]
        )
        waveforms.append(parts := np.zeros((len(template.mean), *results.templates.shape[1:]), np.float32))
        for part, shape in zip(parts, template.basis, strict=True):
            part[:, template.channels] = evidence.model.whitener.undo(shape, template.channels).T
    return Donor(seconds, np.hstack(weights).astype(np.float32), np.concatenate(waveforms) * source.gains)


def _hybrid(
    session: Session, results: Results, stretch: _Stretch, units: Ints, path: Path, rng: np.random.Generator
) -> tuple[BaseRecording, BaseSorting]:
    """Return the stretch with a copy of some units, in the unit of the results, and the copies' spikes."""
    source, (segment, first, last), spikes = session.source, stretch, list(session.log.state.spikes().values())
    with disk_space(path), path.open("wb") as file:
        for start in range(first, last, _AT_ONCE):
            (source.read(segment, start, min(start + _AT_ONCE, last)) * source.gains.astype(np.float32)).tofile(file)
    traces, trains = np.memmap(path, np.float32, "r+", shape=(last - first, source.channels)), {}
    cells = results.templates[: len(results.unit_ids)]
    span = (
        (source.origins[segment] + first) / source.rate,
        (last - first) / source.rate,
        source.origins[-1] / source.rate,
    )
    for unit in units.tolist():
        donor, times_ms = _donor(session, results, unit, spikes[unit]), results.template_times_ms
        move = choose_move(unit, cells, times_ms, results.noise_covariance, source.positions, rng)
        cells = np.concatenate(
            [cells, [move.of(cells[unit], times_ms, times_ms, np.sqrt(np.diag(results.noise_covariance)))]]
        )
        chosen, seconds = donor.train(*span, rng)
        trains[unit] = np.round(seconds * source.rate).astype(np.int64)
        add_copy(traces, donor, chosen, trains[unit], move, results)
    traces.flush()
    recording = read_binary(
        path, source.rate, "float32", source.channels, channel_ids=session.recording.channel_ids.tolist()
    )
    session.recording.copy_metadata(recording)
    if source.has_gains:
        recording.set_channel_gains(1.0)
        recording.set_channel_offsets(0.0)
    return recording, NumpySorting.from_unit_dict(trains, source.rate)


def _our_params(session: Session, stretch: _Stretch) -> dict[str, Any]:
    """Return the run's parameters, changed so that it learns afresh, on the stretch's own clock."""
    masked, rate = session.automatic.masked, session.source.rate
    own = masked[(masked["cause"] == STIMULUS) & (masked["segment_index"] == stretch.segment)]
    own = own[(own["start"] >= stretch.first) & (own["stop"] <= stretch.last)]
    periods = ((np.column_stack([own["start"], own["stop"]]) - stretch.first) / rate).tolist()
    fresh = dict.fromkeys(("model", "motion", "dask_scheduler", "artefact_times", "n_jobs", "num_units"))
    params = {name: value for name, value in session.params.items() if name not in fresh}
    return params | {"exclude_periods": periods or None, "keep_mua": True, "progress_bar": False}


def _originals(results: Results, stretch: _Stretch) -> BaseSorting:
    spikes = results.spikes[results.spikes["segment_index"] == stretch.segment]
    spikes = spikes[(spikes["sample_index"] >= stretch.first) & (spikes["sample_index"] < stretch.last)]
    by_unit = rows_by_label(spikes["unit_index"], len(results.unit_ids))
    trains = {unit: spikes["sample_index"][rows] - stretch.first for unit, rows in enumerate(by_unit) if len(rows)}
    return NumpySorting.from_unit_dict(trains, results.sampling_frequency)


def _rounds(results: Results, channels: int) -> list[Ints]:
    """List the units that are copied in each round. Neighbours take turns, since all at once would double the crowd."""
    counts = np.bincount(results.spikes["unit_index"], minlength=len(results.unit_ids))
    sizes = np.abs(results.templates[: len(counts)]).max(1)
    units = np.array([u for u in np.lexsort((sizes.max(1), sizes.argmax(1))) if counts[u] >= LEAST_SPIKES], np.int64)
    is_few = len(units) <= _FEW * min(channels, _SHARED) / 2 * max(channels / _SHARED, 1)
    return (
        [units if is_few else units[index::_ROUNDS] for index in range(_ROUNDS) if is_few or index < len(units)]
        if len(units)
        else []
    )


def measure(session: Session, against: Sequence[str], seconds: float, seed: int, progress: Progress) -> Check:
    """Sort the hybrid of each round with our sorter and with the others."""
    results, rng, stretch = session.results, np.random.default_rng(seed), _stretch(session, seconds)
    if not (rounds := _rounds(results, session.source.channels)):
        raise ValueError(f"No unit of {session.home} has {LEAST_SPIKES} spikes, so none can be copied.")
    keys, originals, ours = unit_keys(results), _originals(results, stretch), results.sorter_name
    scores, failures, peers = dict[str, dict[str, list[float]]](), [], list(against)

    def note(column: str, known: BaseSorting, values: Floats) -> None:
        for unit, value in zip(known.unit_ids, values, strict=True):
            scores.setdefault(column, {}).setdefault(keys[unit], []).append(value)

    progress.plan({f"round {number}": 1 for number in range(1, len(rounds) + 1)})
    for number, units in enumerate(rounds, 1):
        with progress.stage(f"round {number}"), scratch_folder() as scratch, warnings.catch_warnings(action="ignore"):
            recording, truth = _hybrid(session, results, stretch, units, scratch / "hybrid.raw", rng)
            found = run_sorter(ours, recording, scratch / "ours", **_our_params(session, stretch))
            note("hybrid_accuracy", truth, best_agreements(truth, found))
            for name in list(peers):
                try:
                    params = (
                        {"progress_bar": False}
                        if name in SORTERS
                        else advised(name, recording, len(results.motion_um) > 0)
                    )
                    given = recording if name in SORTERS else with_any_probe(recording)
                    with redirect_stdout(io.StringIO()):  # some print every step
                        found = run_sorter(name, given, scratch / name, **params)
                except Exception as error:  # whatever another sorter raises
                    lines = [
                        line for line in str(error).splitlines() if line.strip() and "Spike sorting failed" not in line
                    ]
                    failures.append(
                        f"{name} failed, and is left out: {(lines or [type(error).__name__])[-1].strip()[:300]}"
                    )
                    peers.remove(name)
                    say(failures[-1])
                    continue
                note(f"hybrid_accuracy_{name}", truth, best_agreements(truth, found))
                note(f"agreement_{name}", originals, best_agreements(originals, found))
                shutil.rmtree(scratch / name, ignore_errors=True)
    kept = ["hybrid_accuracy", *(f"{kind}_{name}" for name in peers for kind in ("hybrid_accuracy", "agreement"))]
    means = {name: {key: float(np.mean(own)) for key, own in scores.get(name, {}).items()} for name in kept}
    return Check([ours, *peers], (stretch.last - stretch.first) / session.source.rate, len(rounds), means, failures)


def _check_sorters(against: Sequence[str], ours: str) -> None:
    for name in against:
        if name == ours:
            raise ValueError(f"{name} sorted this folder, and is checked anyway. Leave it out of --against.")
        if name not in sorter_dict:
            raise ValueError(f"No sorter is called {name}. Choose from {', '.join(sorted(sorter_dict))}.")
        if not sorter_dict[name].is_installed():
            how = " ".join(str(sorter_dict[name].installation_mesg).split())
            raise ValueError(f"{name} is not installed. Install it, or leave it out of --against. {how}")


def run_check(folder: Path, against: Sequence[str], seconds: float, seed: int) -> None:
    """Add the scores to a folder of `sort`, and print them."""
    with noting(), Session.holding(folder) as session:
        if isinstance(session, CutoutSession):
            raise ValueError(f"{folder} is of cut-outs, and a check adds spikes to a trace. See its expected accuracy.")
        if not session.is_the_commands:
            raise ValueError(
                f"{folder} is a sorter's own folder, and has no table or report. Give one that `sort` wrote."
            )
        _check_sorters(against, session.automatic.sorter_name)
        home, exports = session.home, [NWB] * (NWB in session.record["entries"] and (session.home / NWB).exists())
        session.check_in_step()
        warn_of_waiting(home)
        with showing("check") as progress:
            progress.plan({"sorting hybrids": 30 * (1 + len(against))} | costs(exports) | {"testing": 0})
            session.complete_record()
            with progress.stage("sorting hybrids"):
                check = measure(session, against, seconds, seed, progress)
            know_origin(session, exports)
            with updating(home, session.record) as draft:
                check.save(draft.place(CHECK).parent)
                publish(session, draft, exports, progress, session.results, is_nwb_new=True)
    for place, name in enumerate(check.sorters):
        own = np.array(list(check.scores[f"hybrid_accuracy_{name}" if place else "hybrid_accuracy"].values()))
        print(f"{name}: mean accuracy {own.mean():.2f} on {len(own)} copies, of which {(own >= 0.8).sum()} reach 0.8.")
    print(f"Open {home / REPORT}")
