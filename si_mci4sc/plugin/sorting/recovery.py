"""Sort again what a first sorting leaves."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting
from spikeinterface.core.base import minimum_spike_dtype
from spikeinterface.core.numpyextractors import SpikeVectorSortingSegment
from spikeinterface.sorters import run_sorter, sorter_dict

from si_mci4sc.base.params import validated
from si_mci4sc.base.progress import showing
from si_mci4sc.base.storage import writing
from si_mci4sc.methods.ica.params import IcaParams
from si_mci4sc.plugin.clock import save_with_clock
from si_mci4sc.plugin.inputs.recordings import as_source, as_spikes, check_recording, check_sorting, save_quietly
from si_mci4sc.plugin.jobs import IN_LARGE_CHUNKS, JobParams, global_workers
from si_mci4sc.plugin.noise_model import ComputeNoiseModel
from si_mci4sc.plugin.pouzat_tests import ComputePouzatTests
from si_mci4sc.plugin.preprocessors import ica_backproject, ica_sources, subtract_templates

_FORMAT_VERSION = 2
_REFRACTORY_S, _MOST_VIOLATIONS, _LEAST_RATE_HZ = 0.001, 0.3, 0.1  # Randazzo's
# Of each stage, roughly, for the time left.
_COSTS = {"measuring the noise": 1, "testing": 4, "subtracting": 1, "cleaning": 2, "sorting": 4, "testing again": 4}
_INPUTS = "sources", "backprojection", "residual"
# Most sorters whiten, which on traces of low rank blows up rounding errors and smears each cell over the probe.
_BACKPROJECTION = {"dropped_weight": 0.5}
# By NumPy's kind of a property: the kinds that can be added to it, and what a unit without a value gets.
_TAKES = {"i": "iu", "u": "iu", "f": "iuf"}
_BLANKS: dict[str, Any] = {"i": -1, "f": np.nan, "c": np.nan, "M": "NaT", "m": "NaT", "O": ""}


def recover_units(
    recording: BaseRecording,
    sorting: BaseSorting,
    *,
    sorter_name: str = "mci4sc",
    folder: str | os.PathLike[str] = "recovery",
    keep: Literal["pouzat", "rules"] | Sequence[Any] = "pouzat",
    sorter_params: Mapping[str, Any] | None = None,
    second_pass_on: Literal["sources", "backprojection", "residual"] = "sources",
    ica_params: Mapping[str, Any] | None = None,
) -> BaseSorting:
    """Subtract the well-sorted units, clean the rest by ICA, and sort it again.

    Parameters
    ----------
    recording, sorting
        A recording, and any sorter's units in it. Neither is changed.
    sorter_name, sorter_params
        The sorter of the second pass, and what else `run_sorter` is given.
    folder
        For the second pass and the result. It must be new or empty.
    keep
        The units to subtract: those that "pouzat" calls single, those that pass Randazzo's "rules", or a list of ids.
    second_pass_on
        What is sorted again: the residual's ICA "sources", its "backprojection", or the "residual" itself.
    ica_params
        The parameters of `ica_backproject`.

    Returns
    -------
    BaseSorting
        The first units, less those that the second pass sorted better, and the new ones. The
        property `recovery_pass` is 1 or 2. Times and `main_channel_id` are the recording's.
    """
    from si_mci4sc.methods.ica.choice import Judged, reported
    from si_mci4sc.methods.pouzat.silence import fit_noise
    from si_mci4sc.methods.pouzat.verdicts import assess

    folder = Path(folder)
    _check(recording, sorting, sorter_name, folder, keep, dict(ica_params or {}))
    if second_pass_on not in _INPUTS:
        raise ValueError(f"second_pass_on={second_pass_on!r} is unknown. Choose from {', '.join(_INPUTS)}.")
    with showing("recover_units", JobParams().threads_and_progress()[1]) as progress:
        source, stage = as_source(recording), progress.stage
        progress.plan(_COSTS)
        with stage("measuring the noise"), global_workers("recover_units") as workers:
            noise = fit_noise(source, as_spikes(sorting), ComputeNoiseModel.checked({}), workers)[0]

        def judge(units: BaseSorting, label: str) -> list[Judged]:
            with stage(label), global_workers("recover_units") as workers:
                found = assess(source, as_spikes(units), noise, ComputePouzatTests.checked({}), workers)
            rows = zip(found.rows, found.cells, strict=True)
            return [Judged(row["verdict"], row.get("expected_accuracy", np.nan), cell) for row, cell in rows]

        if not isinstance(keep, str):
            subtracted = np.array([unit in list(keep) for unit in sorting.unit_ids], bool)
        elif keep == "rules":
            subtracted = pass_the_rules(sorting, sum(source.lengths) / source.rate)
        else:
            subtracted = np.array([unit.verdict == "single" for unit in judge(sorting, "testing")], bool)

        with stage("subtracting"):
            rest = subtract_templates(recording, sorting.select_units(sorting.unit_ids[subtracted]))
        second = sorting.select_units([])
        folder.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No independent component|.* found no spikes")  # then nothing was left
            with stage("cleaning"):
                rest = _cleaned(rest, second_pass_on, dict(ica_params or {}))
            if rest is not None:
                if not (rest.check_serializability("json") or rest.check_serializability("pickle")):
                    rest = save_quietly(rest, folder / "residual", **IN_LARGE_CHUNKS)
                with stage("sorting"):
                    second = run_sorter(sorter_name, rest, folder=folder / "second_pass", **sorter_params or {})

        both = _together(sorting, second, recording)
        kept: np.ndarray = np.ones(len(both.unit_ids), bool)
        if len(second.unit_ids):
            kept = reported(as_spikes(both), judge(both, "testing again"), subtracted, source.rate)
    result = both.select_units(both.unit_ids[kept])
    result.set_property("main_channel_id", _main_channel_ids(result, sorting, recording))
    result = save_with_clock(result, folder / "sorting", recording, sorting)
    record = {
        "format_version": _FORMAT_VERSION,
        "sorter_name": sorter_name,
        "subtracted": sorting.unit_ids[subtracted].tolist(),
        "replaced": [unit for unit in sorting.unit_ids.tolist() if unit not in result.unit_ids],
    }
    with writing(folder / "recovery.json") as file:
        file.write(json.dumps(record, indent=2).encode())
    return result


def pass_the_rules(sorting: BaseSorting, seconds: float) -> np.ndarray:
    """Randazzo's automatic curation: the ISI violation ratio of Hill et al. (2011), and the firing rate."""
    from spikeinterface.metrics.quality.misc_metrics import isi_violations

    def passes(unit: Any) -> bool:
        rate = sorting.sampling_frequency  # all is in samples, in which the edge of the period is exact
        trains = [sorting.get_unit_spike_train(unit, segment) for segment in range(sorting.get_num_segments())]
        is_active = sum(map(len, trains)) / seconds >= _LEAST_RATE_HZ
        return is_active and isi_violations(trains, seconds * rate, _REFRACTORY_S * rate)[0] <= _MOST_VIOLATIONS

    return np.array([passes(unit) for unit in sorting.unit_ids], bool)


def _cleaned(rest: BaseRecording, kind: str, params: dict[str, Any]) -> BaseRecording | None:
    """What the second pass sorts, or None if no source is a cell's."""
    if kind == "residual":
        return rest
    projected = ica_backproject(rest, **_BACKPROJECTION | params)
    fit = projected._kwargs["fit"]
    if not any(fit["kept"]):
        return None
    return ica_sources(rest, fit, **params) if kind == "sources" else projected


def _check(
    recording: BaseRecording, sorting: BaseSorting, sorter: str, folder: Path, keep: Any, ica: dict[str, Any]
) -> None:
    check_recording(recording)
    check_sorting(sorting, recording)
    validated(IcaParams, ica, "ica_params")
    if sorter not in sorter_dict:
        raise ValueError(f"No sorter is called {sorter!r}. spikeinterface.sorters.available_sorters() lists them.")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ValueError(f"{folder} already exists and is not empty. Give a new folder.")
    if isinstance(keep, str):
        if keep not in ("pouzat", "rules"):
            raise ValueError(f'keep={keep!r} is unknown. Give "pouzat", "rules" or a list of unit ids.')
    elif unknown := [unit for unit in keep if unit not in sorting.unit_ids.tolist()]:
        raise ValueError(f"keep names unit {unknown[0]!r}, which the sorting does not have. Give some of its unit_ids.")


def _together(first: BaseSorting, second: BaseSorting, recording: BaseRecording) -> BaseSorting:
    """The units of both. The first keep their ids and properties, and the others are numbered on."""
    old, count = first.unit_ids.tolist(), len(second.unit_ids)
    start = 1 + max((int(unit) for unit in old if str(unit).isdecimal()), default=-1)
    new = [str(n) if first.unit_ids.dtype.kind in "UO" else n for n in range(start, start + count)]
    ids, earlier, later = np.array(old + new), as_spikes(first), as_spikes(second)
    spikes = np.zeros(len(earlier.samples) + len(later.samples), minimum_spike_dtype)
    spikes["segment_index"] = np.append(earlier.segments, later.segments)
    spikes["sample_index"] = np.append(earlier.samples, later.samples)
    spikes["unit_index"] = np.append(earlier.labels, later.labels + len(old))
    spikes = spikes[np.lexsort((spikes["sample_index"], spikes["segment_index"]))]
    both = NumpySorting(spikes, recording.sampling_frequency, ids)
    for segment in range(both.get_num_segments(), recording.get_num_segments()):  # the last ones, if they are silent
        both.add_sorting_segment(SpikeVectorSortingSegment(spikes, segment, ids))
    for name in first.get_property_keys():
        # The second pass has its own channels, which are not the recording's if it sorted sources.
        theirs = None if name.startswith("main_channel") else second.get_property(name)
        both.set_property(name, _extended(np.asarray(first.get_property(name)), theirs, count))
    both.set_property("recovery_pass", np.repeat([1, 2], [len(old), count]))
    return both


def _extended(values: np.ndarray, more: np.ndarray | None, count: int) -> np.ndarray:
    """A property with `count` further values of its own type: `more` if those fit it, or else blanks."""
    kind, shape = values.dtype.kind, (count, *values.shape[1:])
    if more is not None and more.shape == shape:
        if kind in "US" and more.dtype.kind == kind:
            return np.concatenate([values, more])  # as wide as the longest
        if kind == "O" or more.dtype.kind in _TAKES.get(kind, kind):
            cast = more.astype(values.dtype)
            if kind not in "iu" or np.array_equal(cast, more):
                return np.concatenate([values, cast])
    blanks = np.zeros(shape, values.dtype)  # which is False, or empty text
    if kind == "u":
        blanks[:] = np.iinfo(values.dtype).max
    elif kind in _BLANKS:
        blanks[:] = _BLANKS[kind]
    return np.concatenate([values, blanks])


def _main_channel_ids(units: BaseSorting, first: BaseSorting, recording: BaseRecording) -> np.ndarray:
    """Where each unit is largest on the recording. The first sorter's choice stays if it is about as good."""
    from si_mci4sc.methods.ica.main_channels import main_channels

    index = {str(channel): n for n, channel in enumerate(recording.channel_ids)}
    named = first.get_property("main_channel_id")
    given = {} if named is None else dict(zip(first.unit_ids.tolist(), map(str, named), strict=True))
    guesses = np.array([index.get(given.get(unit, ""), -1) for unit in units.unit_ids.tolist()], np.int64)
    channels = main_channels(as_source(recording), as_spikes(units), guesses)
    return np.asarray(recording.channel_ids[channels])
