"""Know a run of `sort` again: to go on with it if it was stopped, or to skip it in a batch if it has finished."""

import hashlib
import json
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from si_mci4sc.analysis.curation.state import State, stamp
from si_mci4sc.base.switching import digest
from si_mci4sc.files.output import Draft, check_output, recover
from si_mci4sc.files.record import UNFINISHED, is_unfinished, read_record
from si_mci4sc.plugin.jobs import JobParams
from si_mci4sc.sorter.engine.folders import (
    ATTRIBUTES,
    OUTPUT,
    SORTING,
    automatic_folder,
    automatic_results,
    groups_in,
    output_folder,
)
from si_mci4sc.sorter.engine.results import MANIFEST, MODEL_FILE, Results

REPLACED = "replaced_another_at"  # in a folder's record: when a sorting with other spikes was last overwritten
_JOBS = {*JobParams.model_fields, "dask_scheduler"}  # the parameters that change no result
_PARAMS, _OLDER = "spikeinterface_params.json", "unknown"  # the latter is the name of a run that stored none


class Finished(Exception):
    """A batch has come to a recording whose result is there already."""


def _telling(params: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in sorted(params.items()) if name not in _JOBS}


class Run(NamedTuple):
    """What is sorted, and how."""

    path: Path
    lengths: list[int]  # of the segments
    sorter: str
    params: Mapping[str, Any]
    facts: Sequence[Any]  # of the input: its fingerprint, geometry and clock

    def name(self) -> str:
        """Digest the input and the parameters, wherever their files lie."""
        params = _telling(self.params)
        if model := params.get("model"):
            runs = [output_folder(one) for one in [group.folder for group in groups_in(model)] or [model]]
            params["model"] = [_model_digest(run) for run in runs if (run / MODEL_FILE).exists()]
        described = json.dumps([self.sorter, params, *self.facts], default=np.ndarray.tolist)
        return hashlib.sha256(described.encode()).hexdigest()

    def name_in(self, output: Path) -> str:
        """Return the name by which a folder knows this run, if it holds it.

        A record before format 3 has no fingerprint. Its run is this one if the files of its sorter agree.
        """
        record, folder = read_record(output) or {}, output / SORTING
        if "run" in record or not ((folder / _PARAMS).is_file() and (folder / ATTRIBUTES).is_file()):
            return self.name()
        stored, attributes = (json.loads((folder / name).read_bytes()) for name in (_PARAMS, ATTRIBUTES))
        is_same = stored["sorter_name"] == self.sorter and attributes["num_samples"] == self.lengths
        is_same &= _telling(stored["sorter_params"]).items() <= json.loads(json.dumps(_telling(self.params))).items()
        is_same &= record.get("source", str(self.path.resolve())) == str(self.path.resolve())
        is_same &= not self.path.is_file() or self.path.stat().st_mtime <= (folder / _PARAMS).stat().st_mtime
        return str(record.get(UNFINISHED, _OLDER)) if is_same else self.name()


def _model_digest(folder: Path) -> list[Any]:
    with np.load(folder / MODEL_FILE) as arrays:  # the file's own bytes hold dates
        content = hashlib.sha256(b"".join(arrays[name].tobytes() for name in arrays.files)).hexdigest()
    return [content, digest(folder / MANIFEST)]


class Output(NamedTuple):
    """Where a run writes. One of a batch is skipped if its result is there already."""

    folder: Path
    overwrite: bool
    is_of_a_batch: bool = False

    def check(self, run: Run, entries: Sequence[str], inputs: Sequence[Path], facts: Mapping[str, Any]) -> str:
        """Make sure that a run may write these entries, and these facts into the record. Return its name."""
        recover(self.folder)
        name, record = run.name_in(self.folder), read_record(self.folder)
        if self.is_of_a_batch and not self.overwrite and record and not is_unfinished(record):
            has_all = set(entries) <= set(record["entries"]) and all(
                record.get(key) == own for key, own in facts.items()
            )
            if record.get("run", _OLDER) == name and has_all:
                raise Finished
            raise ValueError(
                f"{self.folder} holds the result of other input or parameters. Give another --output, or --overwrite "
                "to replace it."
            )
        check_output(self.folder, entries, self.overwrite, inputs, name := run.name() if name == _OLDER else name)
        return name


def note_replaced(draft: Draft, results: Results) -> None:
    """Note when a sorting with other spikes is overwritten, since curations of that one may still lie around."""
    if draft.folder != draft.home and (automatic_folder(draft.home) / OUTPUT / MANIFEST).exists():
        stamps = {stamp(one.spikes, State.of(one)) for one in (results, automatic_results(draft.home))}
        draft.record[REPLACED] = time.time() if len(stamps) > 1 else (read_record(draft.home) or {}).get(REPLACED, 0)
