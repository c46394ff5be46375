"""The time that one edit of a folder of `sort` takes, with all its files brought up to date."""

import time
from functools import partial
from typing import Any

import pandas as pd

from benchmarks.cases import CROWDED, FAINT_PROBE, TINY
from benchmarks.study import Lab
from benchmarks.tables import Scope, Table
from si_mci4sc import curate, read_results
from si_mci4sc.base.storage import scratch_folder
from si_mci4sc.cli import app


def _labelled(unit: int, word: str) -> dict[str, Any]:
    kinds = {"quality": {"label_options": ["good", "mua", "noise"], "exclusive": True}}
    return {"label_definitions": kinds, "manual_labels": [{"unit_id": unit, "labels": {"quality": [word]}}]}


_EDITS = {"label": _labelled(0, "mua"), "removal": _labelled(0, "noise"), "merge": {"merges": [{"unit_ids": [1, 2]}]}}


def _seconds(lab: Lab, case: str, seed: int) -> dict[str, Any]:
    recording = lab.cases.load(case, seed)[0]._kwargs["folder_path"]
    with scratch_folder(lab.folder.path) as scratch:
        folder = scratch / "out"
        app(["sort", recording, "--nwb", "--output", str(folder), "--jobs", str(lab.jobs)], standalone_mode=False)
        row: dict[str, Any] = {"case": case, "units": len(read_results(folder).unit_ids)}
        for name, edits in _EDITS.items():
            curation = {"format_version": "2", "unit_ids": read_results(folder).unit_ids.tolist()} | edits
            start = time.process_time()
            curate(folder, curation)
            row[f"{name}, CPU s"] = time.process_time() - start
    return row


def curation(lab: Lab, scope: Scope) -> list[Table]:
    """Label a unit, remove it, and merge two others."""
    cases, seed = [TINY] if scope.quick else [FAINT_PROBE, CROWDED], scope.seeds[0]
    rows = [lab.folder.kept(f"curation/{case}-{seed}", partial(_seconds, lab, case, seed)) for case in cases]
    return [Table("curation", "Curating", "One edit of a folder with NWB, after start-up.", pd.DataFrame(rows))]
