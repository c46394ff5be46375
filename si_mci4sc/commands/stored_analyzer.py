"""Bring a folder's analyzer up to date, with the extensions and the properties that a person has added to it."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseSorting, SortingAnalyzer, load, load_sorting_analyzer

from si_mci4sc.base.arrays import Ints
from si_mci4sc.base.storage import disk_space, whole_files
from si_mci4sc.commands.analysis import analyze, filtered
from si_mci4sc.commands.session import Session
from si_mci4sc.files.output import Draft
from si_mci4sc.methods.pouzat.verdicts import Fit
from si_mci4sc.plugin.inputs.link import repoint
from si_mci4sc.plugin.inputs.recordings import MANUAL, file_of, save_quietly, without_provenance
from si_mci4sc.plugin.sorting.sorters import SORTERS
from si_mci4sc.sorter.engine.folders import ANALYZER, automatic_folder
from si_mci4sc.sorter.engine.model import Model

_SORTING, _EXTENSIONS = f"{ANALYZER}/sorting", f"{ANALYZER}/extensions"
_OURS = "quality", "sorter_label", "belongs_with", "main_channel_id"  # properties
_OF_THE_TESTS = "pouzat_verdict", "pouzat_expected_accuracy"


def has_analyzer(home: Path) -> bool:
    """Tell whether a folder still has its analyzer."""
    return (home / _SORTING / "spikes.npy").exists()


def _sorting(session: Session, draft: Draft, inherited: tuple[str, ...] = ()) -> BaseSorting:
    """Make the present sorting. Units that the analyzer has keep a person's properties, and the `inherited` ones."""
    sorting, sorter = session.sorting(), SORTERS[session.automatic.sorter_name]
    first = sorter.get_result_from_folder(automatic_folder(session.home), register_recording=False)
    sorting.annotate(**{key: first.get_annotation(key) for key in ["__sorting_info__"]})
    draft.superseded += [f"{_SORTING}/provenance.json"]
    if session.home != draft.home or not has_analyzer(draft.home):  # a new sorting has none of the old units
        return sorting
    old = load(draft.home / _SORTING)
    ids = np.intersect1d(old.unit_ids, sorting.unit_ids)
    for name in old.get_property_keys():
        path = f"{_SORTING}/properties/{name}.npy"
        is_theirs = not (name in (*_OURS, *_OF_THE_TESTS) or name.startswith(MANUAL))
        if (is_theirs or name in inherited) and len(ids):
            values, is_partial = old.get_property(name, ids), len(ids) < len(sorting.unit_ids)
            if is_partial and values.dtype.kind in "iub":  # these have no value that stands for a missing one
                values = values.astype(float)
            sorting.set_property(name, values, ids if is_partial else None)
        draft.adopted += [path] * is_theirs
        draft.superseded += [path] * (len(ids) == len(old.unit_ids) if is_theirs else name.startswith(MANUAL))
    return sorting


def _adopt(draft: Draft, analyzer: SortingAnalyzer) -> None:
    """An old extension is dropped only once the new analyzer has it too, and else goes to `kept/`."""
    paths = [f"{_EXTENSIONS}/{name}" for name in analyzer.get_saved_extension_names()]
    draft.adopted += paths
    draft.superseded += paths


def _stored_params(home: Path) -> dict[str, dict[str, Any]]:
    paths = (home / _EXTENSIONS).glob("*/params.json")
    return {path.parent.name: json.loads(path.read_bytes()) for path in sorted(paths)}


def _own_fit(session: Session, cells: Ints | None) -> Fit | None:
    """Return the default method's fit, which the tests share. A reused model may lack some of the recording's cells."""
    if session.automatic.sorter_name != Model.sorter_name or session.params.get("model") or not session.evidence:
        return None
    return Fit(session.evidence.model, session.evidence.table.rows, cells)


def new_analyzer(session: Session, draft: Draft, cells: Ints | None) -> SortingAnalyzer:
    """Compute it from the traces, with every extension that the old one has. `cells` are those of a `Fit`."""
    folder, recording = draft.place(ANALYZER), session.recording
    with disk_space(f"the files of {draft.home / ANALYZER}"), whole_files(file_of(recording)), without_provenance():
        sorting, fit = _sorting(session, draft), _own_fit(session, cells)
        analyzer = analyze(sorting, recording, session.results, folder, fit, _stored_params(draft.home))
    repoint(folder, folder, draft.home / ANALYZER, "recording", (draft.folder, draft.home))
    _adopt(draft, analyzer)
    return analyzer


def opened_analyzer(home: Path) -> SortingAnalyzer:
    """Open the stored analyzer without its recording, which may have changed. Extensions are read when needed."""
    analyzer = load_sorting_analyzer(home / ANALYZER, load_extensions=False)
    analyzer._recording = None
    return analyzer


def with_traces(session: Session, analyzer: SortingAnalyzer) -> SortingAnalyzer:
    """Give an analyzer the session's recording, if it has none. It is an error if that is missing, or has changed."""
    if not analyzer.has_recording():
        analyzer._recording = filtered(session.recording, session.results)
    return analyzer


def with_any_traces(session: Session, analyzer: SortingAnalyzer) -> SortingAnalyzer:
    """Give an analyzer the session's recording, if that is still as it was sorted."""
    return with_traces(session, analyzer) if session.has_recording else analyzer


def relabelled_analyzer(session: Session, draft: Draft) -> SortingAnalyzer:
    """Give the stored one the present labels, and take out the units that have been removed. No trace is read."""
    analyzer, sorting = opened_analyzer(session.home), _sorting(session, draft, _OF_THE_TESTS)
    if len(sorting.unit_ids) < len(analyzer.unit_ids):
        analyzer.load_all_saved_extension()
        with warnings.catch_warnings(action="ignore"), disk_space(f"the files of {draft.home / ANALYZER}"):
            analyzer = analyzer.select_units(sorting.unit_ids, "binary_folder", draft.place(ANALYZER))
        repoint(session.home / ANALYZER, draft.folder / ANALYZER, session.home / ANALYZER, "recording")
        _adopt(draft, analyzer)
    save_quietly(sorting, draft.place(_SORTING), overwrite=True)
    analyzer.sorting = sorting
    return analyzer
