"""The mci4sc sorter, as SpikeInterface runs it.

The numerical modules are imported when a sort starts, so that `import si_mci4sc` stays quick.
"""

import contextlib
import json
import os
import shutil
import warnings
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from spikeinterface.core import BaseRecording, BaseSorting, generate_recording, load
from spikeinterface.core.core_tools import check_json
from spikeinterface.core.recording_tools import get_rec_attributes
from spikeinterface.sorters.basesorter import BaseSorter
from spikeinterface.sorters.utils import SpikeSortingError

from si_mci4sc.core.results import disk_space, output_folder, read_results, write_results, writing
from si_mci4sc.mci4sc.inversion import check_subset_count
from si_mci4sc.mci4sc.params import Params
from si_mci4sc.plugin.jobs import JobParams
from si_mci4sc.plugin.recordings import as_sorting, as_source, check_recording


class _SorterParams(JobParams, Params):
    """The method's parameters and the job keywords."""


def _validated(params: dict[str, Any]) -> _SorterParams:
    try:
        return _SorterParams(**params)
    except ValidationError as error:
        faults = [
            f"{fault['loc'][0]}={fault['input']!r}: {fault['msg']}" if fault["loc"] else str(fault["ctx"]["error"])
            for fault in error.errors()
        ]
        raise ValueError(f"Invalid parameters for mci4sc. {'; '.join(faults)}.") from None


def _save(extractor: Any, folder: Path, **options: Any) -> Any:
    """Save what lives in memory, without the warning that it has no provenance."""
    with warnings.catch_warnings(), disk_space(folder):
        warnings.filterwarnings("ignore", "The extractor is not serializable")
        return extractor.save(folder=folder, **options)


class Mci4scSorter(BaseSorter):  # type: ignore[misc]
    """Multi-Channel Inversion for Spike Classification."""

    sorter_name = "mci4sc"
    sorter_description = (
        "Multi-Channel Inversion for Spike Classification (Camarda), extended: it learns templates in "
        "whitened data and resolves collisions by inverting small subsets of them. CPU only."
    )
    handle_multi_segment = True

    @classmethod
    def is_installed(cls) -> bool:
        return True

    @classmethod
    def get_sorter_version(cls) -> str:
        return version("si-mci4sc")

    @classmethod
    def _dynamic_params(cls) -> tuple[dict[str, Any], dict[str, Any]]:
        fields = _SorterParams.model_fields
        return _SorterParams().model_dump(), {name: field.description for name, field in fields.items()}

    @classmethod
    def initialize_folder(
        cls, recording: BaseRecording, output_folder: str | Path | None, verbose: bool, remove_existing_folder: bool
    ) -> Path:
        check_recording(recording)
        if recording.check_serializability("json") or recording.check_serializability("pickle"):
            return Path(super().initialize_folder(recording, output_folder, verbose, remove_existing_folder))
        # The base class refuses a recording that lives in memory. So it lays out the folder for a
        # stand-in, whose description is then replaced by that of a saved copy.
        stand_in = generate_recording(num_channels=1, durations=[0.01], seed=0)
        folder = Path(super().initialize_folder(stand_in, output_folder, verbose, remove_existing_folder))
        saved = _save(recording, folder / "recording", n_jobs=1, progress_bar=False, verbose=False)
        saved.dump(folder / "spikeinterface_recording.json", relative_to=folder)
        attributes = json.dumps(check_json(get_rec_attributes(saved)), indent=4)
        (folder / "recording_attributes.json").write_text(attributes, encoding="utf-8")
        return folder

    @classmethod
    def set_params_to_folder(
        cls, recording: BaseRecording, output_folder: str | Path, new_params: dict[str, Any], verbose: bool
    ) -> dict[str, Any]:
        folder = Path(output_folder)
        try:
            return dict(super().set_params_to_folder(recording, folder, new_params, verbose))
        except ValueError:
            # A folder laid out a moment ago holds no work, and would block the corrected call.
            if (folder / "recording_attributes.json").exists() and not (folder / "spikeinterface_params.json").exists():
                shutil.rmtree(folder)
            raise

    @classmethod
    def _check_params(cls, recording: BaseRecording, output_folder: Path, params: dict[str, Any]) -> dict[str, Any]:
        checked = _validated(params)
        checked.threads_and_progress()
        if checked.num_units:
            check_subset_count(checked.num_units, recording.get_num_channels())
        if checked.dask_scheduler and not find_spec("distributed"):
            raise ValueError('dask_scheduler needs Dask. Install it with: pip install "si-mci4sc[dask]"')
        if checked.model:
            from si_mci4sc.mci4sc.extended import saved_model

            saved_model(checked.model, as_source(recording))
        return checked.model_dump()

    @classmethod
    def _check_apply_filter_in_params(cls, params: dict[str, Any]) -> bool:
        return False  # filtered data is welcome, and needs no warning

    @classmethod
    def _setup_recording(
        cls, recording: BaseRecording, sorter_output_folder: Path, params: dict[str, Any], verbose: bool
    ) -> None:
        """Nothing is exported: traces are read from the recording itself."""

    @classmethod
    def _run_from_folder(cls, sorter_output_folder: Path, params: dict[str, Any], verbose: bool) -> None:
        from si_mci4sc.core.workers import start_workers
        from si_mci4sc.mci4sc.extended import PARTS_FOLDER, sort_extended
        from si_mci4sc.mci4sc.published import sort_published

        checked = _validated(params)
        source = as_source(cls.load_recording_from_folder(sorter_output_folder.parent))
        with start_workers(*checked.threads_and_progress()) as workers:
            if checked.variant == "published":
                findings = sort_published(source, checked, workers)
            else:
                findings = sort_extended(source, checked, workers, sorter_output_folder)
        results = findings.results(source)
        if not len(results.spikes):
            warnings.warn(
                "mci4sc found no spikes of single neurons, so the sorting is empty. Check that the recording "
                "holds the spike band and lasts long enough for a cell to fire a dozen times.",
                stacklevel=2,
            )
        shutil.rmtree(sorter_output_folder / "sorting", ignore_errors=True)
        _save(as_sorting(results, len(source.lengths)), sorter_output_folder / "sorting")
        write_results(sorter_output_folder, results)
        shutil.rmtree(sorter_output_folder / PARTS_FOLDER, ignore_errors=True)
        if verbose:
            print(f"mci4sc found {len(results.unit_ids)} units and {len(results.spikes)} spikes")

    @classmethod
    def _get_result_from_folder(cls, sorter_output_folder: Path) -> BaseSorting:
        read_results(sorter_output_folder)
        return load(sorter_output_folder / "sorting")


def resume(folder: str | os.PathLike[str], **job_kwargs: Any) -> BaseSorting:
    """Finish an interrupted run, from its model and its finished chunks if it got that far.

    Parameters
    ----------
    folder
        The `folder` that was given to `run_sorter`. A finished run is just read.
    **job_kwargs
        Job keywords or `dask_scheduler`, in place of those of the run.

    Returns
    -------
    BaseSorting
    """
    folder = output_folder(Path(folder).absolute()).parent
    path = folder / "spikeinterface_params.json"
    stored = json.loads(path.read_text(encoding="utf-8")) if path.is_file() else {}
    if stored.get("sorter_name") != Mci4scSorter.sorter_name:
        raise ValueError("This is not the folder of an mci4sc run. Give the folder that was passed to run_sorter.")
    if fixed := job_kwargs.keys() - {*JobParams.model_fields, "dask_scheduler"}:
        raise ValueError(f"A resumed run cannot change {sorted(fixed)}. Sort into a new folder instead.")
    with contextlib.suppress(SpikeSortingError, FileNotFoundError, json.JSONDecodeError):
        return Mci4scSorter.get_result_from_folder(folder)
    stored["sorter_params"] = _validated(stored["sorter_params"] | job_kwargs).model_dump()
    with writing(path) as file:
        file.write(json.dumps(stored, indent=4).encode())
    Mci4scSorter.run_from_folder(folder, raise_error=True, verbose=False)
    return Mci4scSorter.get_result_from_folder(folder)
