"""A Phy folder, with the quality as its group and the verdicts as columns."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import create_sorting_analyzer

from si_mci4sc.analysis.curation.phy_folder import PhyFolder
from si_mci4sc.analysis.curation.phy_showing import showing
from si_mci4sc.commands.analysis import JOBS, filtered
from si_mci4sc.commands.session import Session
from si_mci4sc.plugin.inputs.edits import grades_of
from si_mci4sc.plugin.inputs.recordings import as_sorting

_COLUMNS = "pouzat_verdict", "pouzat_expected_accuracy"
_MOST_DENSE = 16  # channels


def phy_columns(table: pd.DataFrame) -> dict[str, dict[int, Any]]:
    """Return the columns of a table of units that Phy shows too."""
    return {column: dict(zip(table.unit.tolist(), table[column].tolist(), strict=True)) for column in _COLUMNS}


def write_phy(session: Session, table: pd.DataFrame, folder: Path) -> None:
    """Export the automatic units that have spikes. Phy shows traces as stored, so it gets the band-passed ones."""
    from spikeinterface.exporters import export_to_phy

    automatic, recording = session.automatic, filtered(session.recording, session.automatic)
    sorting = as_sorting(automatic, recording).remove_empty_units()
    with warnings.catch_warnings(action="ignore"):
        is_sparse = recording.get_num_channels() > _MOST_DENSE
        analyzer = create_sorting_analyzer(sorting, recording, sparse=is_sparse, return_in_uV=False)
        analyzer.compute(["random_spikes", "waveforms", "templates"], **JOBS)
        analyzer.compute("principal_components", n_components=3, n_jobs=1, progress_bar=False)
        export_to_phy(analyzer, folder, use_relative_path=True, verbose=False, **JOBS)
    if len(sorting.unit_ids) == 1:
        _add_empty_template(folder)
    exported = PhyFolder.read(folder, automatic.spikes)
    exported.become(showing(exported, session.log.lister.automatic, grades_of(automatic), "0", -1, phy_columns(table)))


def _add_empty_template(folder: Path) -> None:
    """Phy drops every axis of length one as it reads. A template that no spike has is not shown."""
    for name in ("templates", "template_ind", "pc_feature_ind"):
        if (path := folder / f"{name}.npy").exists():
            np.save(path, np.repeat(np.load(path), 2, axis=0))
    np.save(folder / "similar_templates.npy", np.eye(2))
