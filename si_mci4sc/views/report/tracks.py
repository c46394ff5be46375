"""The page on cells that were followed over days."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from si_mci4sc.analysis.tracking.days import LENGTH
from si_mci4sc.plugin.tracks import Tracks
from si_mci4sc.views.report.page import Section, write_page
from si_mci4sc.views.report.svg import Plot, colour

_CHANNELS, _GAP = 4, 6  # shown side by side, and samples between them
_DEPTHS = 5  # at which the movement is drawn


def _waveforms(tracks: Tracks, title: str, rows: pd.DataFrame) -> Plot:
    """On the channels where those units are largest together."""
    units = list(zip(rows.recording, rows.place, strict=True))
    channels = np.sort(np.argsort(-sum(tracks._days[day].footprint(unit) for day, unit in units))[:_CHANNELS])
    plot = Plot(f"{title}, channels {', '.join(map(str, channels))}", width=360, height=150)
    x = np.arange(len(channels))[:, None] * (LENGTH + _GAP) + np.arange(LENGTH)
    for day, unit in units:
        plot.lines(x, tracks._days[day].waveform(unit, channels), colour(day), 1.2, str(day))
    return plot


def _movement(tracks: Tracks) -> Plot:
    depths, plot = tracks._days[0].positions[:, 1], Plot("Movement", "recording", "µm along y", 480, 220)
    for index, channel in enumerate(np.unique(np.argsort(depths)[np.linspace(0, len(depths) - 1, _DEPTHS, dtype=int)])):
        shifts = tracks.movement_um[:, channel]
        plot.lines(np.arange(len(shifts)), shifts, colour(index), 1.5, f"channel {channel}")
    return plot


def write_tracks(tracks: Tracks, names: Sequence[str], path: Path) -> None:
    """With a name for each recording."""
    table = tracks.table.assign(place=tracks.table.groupby("recording").cumcount())
    cells = dict(list(table.groupby("cell_id")))
    followed = {cell: rows for cell, rows in cells.items() if len(rows) > 1}
    known = table.cell_id.duplicated().groupby(table.recording).sum().reindex(range(len(names)), fill_value=0)
    days = pd.DataFrame({"recording": known.index, "name": names, "units": map(len, tracks._days), "linked": known})

    doubts = []
    for link in tracks.doubtful.itertuples():
        own, earlier = table[(table.recording == link.recording) & (table.unit_id == link.unit_id)], cells[link.cell_id]
        title = f"Unit {link.unit_id} of {link.recording} as cell {link.cell_id}"
        doubts.append(_waveforms(tracks, title, pd.concat([earlier[earlier.recording < link.recording].tail(1), own])))
    sections = [
        Section("Recordings", "How many of each one's units are cells from an earlier one.", days),
        Section("The probe's movement", "A short group cannot see how far it has moved.", plots=[_movement(tracks)]),
        Section("Doubtful links", "Those made, and those nearly made.", tracks.doubtful, doubts),
        Section(
            "Cells",
            "Those seen more than once, with a colour for each recording.",
            plots=[_waveforms(tracks, f"Cell {cell}", rows) for cell, rows in followed.items()],
        ),
    ]
    facts = {"Units": len(table), "Cells": len(cells), "Seen more than once": len(followed)}
    write_page(
        path, "Cells over days", facts | {"Expected false links": f"{tracks.false_link_share:.1%}"}, [], sections
    )
