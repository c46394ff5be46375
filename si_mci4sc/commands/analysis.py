"""The analyzer that the commands make of a sorting."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import (
    BaseRecording,
    BaseSorting,
    ChannelSparsity,
    SortingAnalyzer,
    create_sorting_analyzer,
    estimate_templates,
    random_spikes_selection,
)
from spikeinterface.core.sortinganalyzer import _sort_extensions_by_dependency, get_extension_class

from si_mci4sc.base.progress import showing
from si_mci4sc.commands.mean_waveforms import SECONDS, compute_templates
from si_mci4sc.files.probes import with_any_probe
from si_mci4sc.methods.pouzat.verdicts import Fit
from si_mci4sc.plugin.inputs.recordings import as_source, main_channels
from si_mci4sc.plugin.pouzat_tests import compute_with
from si_mci4sc.plugin.spike_band import filtering_quickly, spike_band
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.sorter.traces.faults import NAN

_SPARSE_UM = 100.0
_BLOCK_S, _MOST_BLOCKS = 300.0, 3  # of the noise model: its usual length, unless that gives more blocks than so many
# SpikeInterface collects garbage after each chunk, which takes longer than filtering a small one.
JOBS: dict[str, Any] = {"chunk_memory": "30M", "progress_bar": False, "pool_engine": "thread"}


def analyze(
    sorting: BaseSorting,
    recording: BaseRecording,
    results: Results | None,
    folder: Path | None = None,
    fit: Fit | None = None,
    wanted: Mapping[str, dict[str, Any]] | None = None,
) -> SortingAnalyzer:
    """Make an analyzer on band-passed traces, with the Pouzat tests and what SpikeInterface's tools start from.

    `wanted` has further extensions, or other parameters for those, as a person has computed them on an earlier one.
    """
    recording, wanted = filtered(recording, results), dict(wanted or {})
    seconds = recording.get_total_samples() / recording.sampling_frequency
    main = main_channels(results) if results else _main_channels(sorting, recording)
    places = recording.get_channel_locations()
    near = np.linalg.norm(places[main, None] - places, axis=2) <= _SPARSE_UM
    options: dict[str, Any] = (
        {"sparsity": ChannelSparsity(near, sorting.unit_ids, recording.channel_ids)} if len(main) else {"sparse": False}
    )
    if folder:
        options |= {"format": "binary_folder", "folder": folder}
    analyzer = create_sorting_analyzer(sorting, recording, main_channel_indices=main, **options)
    with showing("report", is_wanted=False) as progress:
        progress.plan({"measuring the noise": 1, "testing the units": 4, "averaging waveforms": 1})
        with progress.stage("measuring the noise"):
            analyzer.compute(
                "noise_model", **wanted.pop("noise_model", {"block_seconds": max(_BLOCK_S, seconds / _MOST_BLOCKS)})
            )
        with progress.stage("testing the units"):
            compute_with(analyzer, fit, **wanted.pop("pouzat_tests", {}))
        with progress.stage("averaging waveforms"), filtering_quickly(recording):
            analyzer.compute("random_spikes", **wanted.pop("random_spikes", {"seed": 0}))
            if len(sorting.to_spike_vector()):
                _compute_again(analyzer, {name: wanted.pop(name) for name in ["waveforms"] if name in wanted})
                params = wanted.pop("templates", {})
                if seconds > 2 * SECONDS and not analyzer.has_extension("waveforms"):
                    compute_templates(analyzer, **params)
                else:
                    analyzer.compute("templates", **params, **JOBS)
                levels = wanted.pop("noise_levels", {"random_slices_kwargs": {"seed": 0}})
                analyzer.compute("noise_levels", **levels | {"n_jobs": 1, "progress_bar": False})
                _compute_again(analyzer, wanted)
    return analyzer


def _compute_again(analyzer: SortingAnalyzer, wanted: Mapping[str, dict[str, Any]]) -> None:
    """Compute extensions in the order of their needs. Those that are unknown here, or that fail, are left out."""
    known = {}
    for name, params in wanted.items():
        with suppress(ValueError, ImportError):
            known[name] = get_extension_class(name) and params
    for name, params in _sort_extensions_by_dependency(known).items():
        try:
            analyzer.compute(name, **params, **JOBS if get_extension_class(name).need_job_kwargs else {})
        except OSError:
            raise
        except Exception as error:  # whatever another package's extension raises
            analyzer.delete_extension(name)
            warnings.warn(f"The extension {name} could not be computed again: {str(error)[:200]}", stacklevel=2)


def _main_channels(sorting: BaseSorting, recording: BaseRecording) -> np.ndarray:
    if not len(sorting.unit_ids):
        return np.zeros(0, np.int64)
    some, reach = (
        sorting.to_spike_vector()[random_spikes_selection(sorting, max_spikes_per_unit=100, seed=0)],
        round(recording.sampling_frequency / 1000),
    )
    means = estimate_templates(recording, some, sorting.unit_ids, reach, reach, return_in_uV=False, **JOBS)
    return np.asarray(np.abs(means).max(1).argmax(1))


def filtered(recording: BaseRecording, results: Results | None) -> BaseRecording:
    """Return a recording as an analyzer needs it: band-passed, and with a probe."""
    recording = with_any_probe(recording)
    source, levels = as_source(recording, aligns=True), None
    some = np.concatenate(source.pieces())
    if (results and NAN in results.masked["cause"]) or not np.isfinite(some).all():
        levels = np.array([np.median(own[np.isfinite(own)]) if np.isfinite(own).any() else 0 for own in some.T])
    return spike_band(recording, source.delays, levels)
