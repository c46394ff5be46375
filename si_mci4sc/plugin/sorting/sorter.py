"""SpikeInterface's contract for a sorter, which all of ours keep in the same way.

The numerical modules are imported when a sort starts, so that `import si_mci4sc` stays quick.
"""

import itertools
import json
import shutil
import warnings
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, generate_recording, load
from spikeinterface.core.core_tools import check_json
from spikeinterface.core.recording_tools import get_rec_attributes
from spikeinterface.sorters.basesorter import BaseSorter

from si_mci4sc.base.locking import locked
from si_mci4sc.base.params import validated
from si_mci4sc.base.storage import load_arrays, whole_files
from si_mci4sc.plugin.inputs.channels import auxiliary_channels, leave_out_sites
from si_mci4sc.plugin.inputs.link import RecordingLost, find_recording, link
from si_mci4sc.plugin.inputs.periods import given_masks, outside
from si_mci4sc.plugin.inputs.recordings import (
    as_sorting,
    as_source,
    check_recording,
    dumping_delays,
    name_main_channels,
    save_quietly,
)
from si_mci4sc.plugin.jobs import IN_LARGE_CHUNKS
from si_mci4sc.plugin.motion import stated
from si_mci4sc.sorter.engine.folders import CURATED, LINK, PUT_ASIDE
from si_mci4sc.sorter.engine.results import MANIFEST, MODEL_FILE, PARTS_FOLDER, Results, load_results, write_results

if TYPE_CHECKING:
    from si_mci4sc.base.workers import Workers
    from si_mci4sc.sorter.engine.findings import Findings
    from si_mci4sc.sorter.engine.model import Model
    from si_mci4sc.sorter.traces.source import Source


def _make_way(folder: Path) -> None:
    """Refuse a folder in which a run is under way. Rename one that a person has curated, lest it be removed."""
    from si_mci4sc.plugin.inputs.edits import holders_of_work

    with locked(folder):
        is_curated = bool(holders_of_work(folder))
    if is_curated:
        names = (folder.with_name(f"{folder.name}{PUT_ASIDE}{number}") for number in itertools.count(1))
        folder.rename(kept := next(one for one in names if not one.exists()))
        warnings.warn(f"{folder} held your curation. It is not removed, and is now {kept}.", stacklevel=2)


class Sorter(BaseSorter):  # type: ignore[misc]
    """A subclass names its parameters, its kind of model and its method."""

    Params: ClassVar[type[Any]]  # the method's, and the job keywords
    handle_multi_segment = True

    @classmethod
    def model_kind(cls) -> "type[Model]":
        """Return the class of the models that it saves."""
        raise NotImplementedError

    @classmethod
    def sort(cls, source: "Source", params: Any, workers: "Workers", folder: Path) -> "Findings":
        """Run the method."""
        raise NotImplementedError

    @classmethod
    def learns_a_model(cls, params: Any) -> bool:
        """Tell whether a run learns a model, and so may sort sections and segments apart."""
        return not params.model

    @classmethod
    def checked(cls, params: dict[str, Any]) -> Any:
        """Return the parameters, or raise an error that names each fault."""
        return validated(cls.Params, params, cls.sorter_name)

    @classmethod
    def is_installed(cls) -> bool:
        return True

    @classmethod
    def get_sorter_version(cls) -> str:
        return version("si-mci4sc")

    @classmethod
    def _dynamic_params(cls) -> tuple[dict[str, Any], dict[str, Any]]:
        fields = cls.Params.model_fields
        return cls.Params().model_dump(), {name: field.description for name, field in fields.items()}

    @classmethod
    def initialize_folder(
        cls, recording: BaseRecording, output_folder: str | Path | None, verbose: bool, remove_existing_folder: bool
    ) -> Path:
        check_recording(recording)
        if remove_existing_folder and (earlier := Path(output_folder or f"{cls.sorter_name}_output")).is_dir():
            _make_way(earlier)
        if recording.check_serializability("json") or recording.check_serializability("pickle"):
            with dumping_delays(recording):
                return Path(super().initialize_folder(recording, output_folder, verbose, remove_existing_folder))
        # The base class refuses a recording that lives in memory. So it lays out the folder for a
        # stand-in, whose description is then replaced by that of a saved copy.
        stand_in = generate_recording(num_channels=1, durations=[0.01], seed=0)
        folder = Path(super().initialize_folder(stand_in, output_folder, verbose, remove_existing_folder))
        saved = save_quietly(recording, folder / "recording", **IN_LARGE_CHUNKS)
        with dumping_delays(saved):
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
        checked = cls.checked(params)
        checked.threads_and_progress()
        given_masks(recording, checked.artefact_times, checked.exclude_periods)
        if checked.motion:
            stated(recording, checked.motion)
        if checked.dask_scheduler and not find_spec("distributed"):
            raise ValueError('dask_scheduler needs Dask. Install it with: pip install "si-mci4sc[dask]"')
        if checked.model:
            from si_mci4sc.plugin.inputs.edits import warn_of_waiting
            from si_mci4sc.sorter.engine.reuse import saved_model

            saved_model(cls.model_kind(), checked.model, as_source(recording), recording.channel_ids)
            warn_of_waiting(Path(checked.model))
        return dict(checked.model_dump())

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
        with locked(sorter_output_folder.parent), whole_files():
            cls._sort_folder(sorter_output_folder, params, verbose)

    @classmethod
    def _sort_folder(cls, sorter_output_folder: Path, params: dict[str, Any], verbose: bool) -> None:
        checked = cls.checked(params)
        recording = find_recording(sorter_output_folder.parent)
        if not (sorter_output_folder.parent / LINK).exists():
            link(sorter_output_folder.parent, recording)
        given = given_masks(recording, checked.artefact_times, checked.exclude_periods)
        positions = None
        if checked.model:
            model = cls._own_copy(checked.model, recording, sorter_output_folder)
            checked = checked.model_copy(update={"model": model})
            positions = load_arrays(Path(model, MODEL_FILE), ["positions"])["positions"]
        source = as_source(recording, checked.mask_artefacts, given, aligns=True, positions=positions)
        source.stated_motion = stated(recording, checked.motion) if checked.motion else None
        if len(others := recording.channel_ids[auxiliary_channels(recording)]):
            warnings.warn(
                f"Channels {', '.join(map(str, others))} seem to be no electrodes, and are sorted all the same. "
                "Leave them out with recording.remove_channels.",
                stacklevel=2,
            )
        with checked.workers(cls.sorter_name, checked.dask_scheduler) as workers:
            leave_out_sites(source, recording, checked.band, workers)
            results = cls._sorted(source, checked, workers, sorter_output_folder)
        notes = outside(recording, artefact_times=checked.artefact_times, exclude_periods=checked.exclude_periods)
        results = replace(results, warnings=(*notes, *results.warnings))
        if checked.model:
            from si_mci4sc.sorter.engine.reuse import named_as

            results = named_as(results, load_results(Path(checked.model)))
        for remark in results.warnings:
            warnings.warn(remark, stacklevel=2)
        shutil.rmtree(sorter_output_folder / "sorting", ignore_errors=True)
        save_quietly(as_sorting(results, recording), sorter_output_folder / "sorting")
        write_results(sorter_output_folder, results)
        shutil.rmtree(sorter_output_folder / PARTS_FOLDER, ignore_errors=True)
        if verbose:
            print(f"{cls.sorter_name} found {len(results.unit_ids)} units and {len(results.spikes)} spikes")

    @classmethod
    def _sorted(cls, source: "Source", params: Any, workers: "Workers", folder: Path) -> Results:
        from si_mci4sc.sorter.engine.remarks import handed_over
        from si_mci4sc.sorter.engine.sections import sort_in_sections

        if cls.learns_a_model(params):
            results = sort_in_sections(
                partial(cls._in_epochs, params), cls.model_kind(), source, params, workers, folder
            )
        else:
            results = cls.sort(source, params, workers, folder).results(source, cls.sorter_name)
        return handed_over(results, source, params.keep_mua)

    @classmethod
    def _in_epochs(cls, params: Any, source: "Source", workers: "Workers", folder: Path) -> "Findings":
        if not (params.track_segments and len(source.lengths) > 1):
            return cls.sort(source, params, workers, folder)
        from si_mci4sc.analysis.tracking.segments import sort_in_epochs

        return sort_in_epochs(cls.sort, cls.model_kind(), source, params, workers, folder)

    @classmethod
    def _own_copy(cls, earlier: str, recording: BaseRecording, sorter_output_folder: Path) -> str:
        """Copy a model with its units' ids and labels, since its folder may be curated while this run lasts."""
        from si_mci4sc.sorter.engine.reuse import saved_model

        if not ((copy := sorter_output_folder / PARTS_FOLDER / "given") / MANIFEST).exists():
            model, results = saved_model(cls.model_kind(), earlier, as_source(recording), recording.channel_ids)
            copy.mkdir(parents=True, exist_ok=True)
            model.save(copy / MODEL_FILE)
            write_results(copy, replace(results, spikes=results.spikes[:0]))
        return str(copy)

    @classmethod
    def load_recording_from_folder(cls, output_folder: Path, with_warnings: bool = False) -> BaseRecording | None:
        """Open the recording, which may have moved with the folder. A sorting can be read without it."""
        try:
            return find_recording(output_folder, is_checked=False)
        except RecordingLost as error:
            warnings.warn(f"The sorting comes without its recording. {error}", stacklevel=2)
            return None

    @classmethod
    def _get_result_from_folder(cls, sorter_output_folder: Path) -> BaseSorting:
        if (curated := sorter_output_folder.parent / CURATED).is_dir():
            warnings.warn(
                f"These are the units before your curation. For the present ones, read {curated}.", stacklevel=2
            )
        results, sorting = load_results(sorter_output_folder), load(sorter_output_folder / "sorting")
        # Older folders lack it, an empty sorting forgets its type, and SpikeInterface joins only sortings that agree.
        if (path := sorter_output_folder.parent / "recording_attributes.json").is_file():
            name_main_channels(sorting, results, np.array(json.loads(path.read_text(encoding="utf-8"))["channel_ids"]))
        return sorting
