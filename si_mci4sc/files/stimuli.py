"""Stimulus times from a text file."""

from pathlib import Path

from si_mci4sc.base.arrays import Floats
from si_mci4sc.files.text import read_table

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
_NAMES = {"time": [kind + word for kind in ("", "stim", "stimulus", "event") for word in _WORDS]}
_SECONDS = dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0) | dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3)


def read_stimuli(path: Path) -> Floats:
    """In seconds, from one column of numbers, or from a table's column named time. Its heading may say ms."""
    table = read_table(path, _NAMES, ["time"], [*_SECONDS, "samples"])
    if not table.columns and len(table.rows[0][1]) > 1:
        raise table.fault(
            table.rows[0][0], "it is unclear which number is the time. Put a header above, with a column named time."
        )
    return table.numbers([table.columns.get("time", 0)])[:, 0] * table.scale("time", _SECONDS)
