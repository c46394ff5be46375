"""`si-mci4sc track`: from the sortings of several days to tables of cells and of their spikes, and a report."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from si_mci4sc.base.storage import writing
from si_mci4sc.commands.notices import noting
from si_mci4sc.commands.session import SPIKES
from si_mci4sc.files.output import check_output, claimed, finished_record, inert, write_csv
from si_mci4sc.plugin.inputs.days import Sorted
from si_mci4sc.plugin.tracks import track_units
from si_mci4sc.views.report.tracks import write_tracks

_ENTRIES = "cells.csv", "doubtful.csv", SPIKES, "report.html"
_TIMES = "segment", "sample", "time_s", "clock_s"


def _times(folder: Path, day: Sorted) -> pd.DataFrame:
    """Return the times of a day's spikes. Those of `sort` count as in the whole recording, and are on its clock too."""
    listed = pd.read_csv(folder / SPIKES) if finished_record(folder) and (folder / SPIKES).is_file() else pd.DataFrame()
    if "unit" in listed and np.array_equal(listed.unit, day.unit_ids[day.spikes["unit_index"]]):
        return listed.reindex(columns=_TIMES)
    segments, samples = day.spikes["segment_index"], day.spikes["sample_index"]
    return pd.DataFrame(dict(zip(_TIMES, (segments, samples, np.round(samples / day.rate, 6), np.nan), strict=True)))


def _write_spikes(cells: pd.DataFrame, folders: Sequence[Path], days: list[Sorted], path: Path) -> None:
    """Write the spikes day by day, and within each cell by cell."""
    with writing(path) as file:
        for index, (folder, day) in enumerate(zip(folders, days, strict=True)):
            own = inert(cells.loc[cells.recording == index, ["cell_id", "recording", "session", "unit_id"]])
            table = own.iloc[day.spikes["unit_index"]].reset_index(drop=True).join(_times(folder, day))
            table.sort_values("cell_id", kind="stable").to_csv(file, index=False, header=not index, encoding="utf-8")


def run_track(days: Sequence[Path], output: Path, overwrite: bool) -> None:
    """Track cells. Nothing is written until all is known."""
    with noting():
        check_output(output, _ENTRIES, overwrite, days)
        for day in days:
            finished_record(day)
        tracks, names = track_units(days), [str(day) for day in days]
    stems = [day.resolve().name for day in days]
    sessions = np.array(stems if len(set(stems)) == len(stems) else names)
    quality = [[None] * len(day.unit_ids) if day.quality is None else day.quality.tolist() for day in tracks._sorted]
    table = tracks.table.assign(
        session=sessions[tracks.table.recording], quality=[one for own in quality for one in own]
    )
    with claimed(output, _ENTRIES, overwrite, days) as draft:
        cells, doubtful, spikes, report = map(draft.place, _ENTRIES)
        draft.record |= {"recordings": names, "false_link_share": tracks.false_link_share}
        write_csv(table, cells)
        write_csv(tracks.doubtful, doubtful)
        _write_spikes(table, days, tracks._sorted, spikes)
        write_tracks(tracks, names, report)
    page = output / report.name
    links = tracks.table.cell_id.duplicated().sum()
    print(f"Made {links} links, of which {tracks.false_link_share:.1%} are expected to be false. Open {page}")
