"""Stimulus times and periods from a text file."""

from pathlib import Path
from typing import Any

import numpy as np

from si_mci4sc.base.arrays import Floats
from si_mci4sc.files.text import Table, read_table

_WORDS = (
    "time",
    "times",
    "t",
    "onset",
    "onsets",
    "timestamp",
    "timestamps",
    "seconds",
    "start",
    "starttime",
    "onsettime",
)
_NAMES = {
    "time": [kind + word for kind in ("", "stim", "stimulus", "event", "artefact", "artifact") for word in _WORDS]
}
_SECONDS = dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0) | dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3)
_SEGMENT = {"segment": ["segment", "segmentindex"]}
_ENDS = {
    "start": [word + end for word in ("start", "begin", "onset", "from", "tstart") for end in ("", "time", "s")],
    "stop": [word + end for word in ("stop", "end", "offset", "to", "tstop", "tend") for end in ("", "time", "s")],
    "duration": ["duration", "length"],
}


def read_stimuli(path: Path) -> Floats:
    """In seconds, from one column of numbers, or from a table's column named time. Its heading may say ms."""
    return _times(read_table(path, _NAMES, ["time"], [*_SECONDS, "samples"]))


def _times(table: Table) -> Floats:
    if not table.columns and len(table.rows[0][1]) > 1:
        raise table.fault(
            table.rows[0][0], "it is unclear which number is the time. Put a header above, with a column named time."
        )
    return table.numbers([table.columns.get("time", 0)])[:, 0] * table.scale("time", _SECONDS)


def read_artefact_times(path: Path, segments: int) -> list[Any]:
    """As `read_stimuli`, for the parameter `artefact_times`. A column named segment gives a list for each."""
    table = read_table(path, _NAMES | _SEGMENT, ["time"], [*_SECONDS, "samples"])
    return _by_segment(table, _times(table), segments)


def read_periods(path: Path, segments: int) -> list[Any]:
    """For `exclude_periods`: from two columns of seconds, or from those named start and either stop or duration."""
    table = read_table(path, _ENDS | _SEGMENT, ["start"], [*_SECONDS, "samples"])
    end = "duration" if "duration" in table.columns and "stop" not in table.columns else "stop"
    if end not in table.columns if table.columns else len(table.rows[0][1]) != 2:
        raise table.fault(table.rows[0][0], "a period needs two numbers. Give two columns, named start and stop.")
    periods = table.numbers([table.columns.get("start", 0), table.columns.get(end, 1)])
    periods = periods * [table.scale(name, _SECONDS) for name in ("start", end)]
    periods[:, 1] += periods[:, 0] * (end == "duration")
    if len(wrong := np.flatnonzero(periods[:, 1] <= periods[:, 0])):
        raise table.fault(table.rows[wrong[0]][0], "the period must stop after it starts. Correct it.")
    return _by_segment(table, periods, segments)


def _by_segment(table: Table, values: Floats, count: int) -> list[Any]:
    if "segment" not in table.columns:
        return list(values.tolist())
    segments = table.numbers([table.columns["segment"]])[:, 0]
    if len(wrong := np.flatnonzero(~np.isin(segments, range(count)))):
        raise table.fault(table.rows[wrong[0]][0], f"there is no such segment. Give one from 0 to {count - 1}.")
    return [values[segments == segment].tolist() for segment in range(count)]
