"""Finish a run that was interrupted."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

from spikeinterface.core import BaseSorting
from spikeinterface.sorters.utils import SpikeSortingError

from si_mci4sc.base.locking import locked
from si_mci4sc.base.storage import writing
from si_mci4sc.plugin.jobs import JobParams
from si_mci4sc.plugin.sorting.sorters import SORTERS
from si_mci4sc.sorter.engine.folders import output_folder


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
    sorter = SORTERS.get(stored.get("sorter_name", ""))
    if sorter is None:
        raise ValueError("This is not the folder of an si-mci4sc run. Give the folder that was passed to run_sorter.")
    if fixed := job_kwargs.keys() - {*JobParams.model_fields, "dask_scheduler"}:
        raise ValueError(f"A resumed run cannot change {sorted(fixed)}. Sort into a new folder instead.")
    with contextlib.suppress(SpikeSortingError, FileNotFoundError, json.JSONDecodeError):
        return sorter.get_result_from_folder(folder)
    with locked(folder):  # a run that is under way keeps its parameters and its log
        pass
    stored["sorter_params"] = sorter.checked(stored["sorter_params"] | job_kwargs).model_dump()
    with writing(path) as file:
        file.write(json.dumps(stored, indent=4).encode())
    sorter.run_from_folder(folder, raise_error=True, verbose=False)
    return sorter.get_result_from_folder(folder)
