"""The table that lists what in a recording is no signal."""

from collections.abc import Sequence

import numpy as np

from si_mci4sc.base.arrays import Bools, Ints
from si_mci4sc.base.trains import on_one_clock

FAULT = np.dtype([("segment_index", "<i4"), ("start", "<i8"), ("stop", "<i8"), ("cause", "<U10"), ("channels", "<i4")])
NAN, GAP, SATURATION, ARTEFACT = "NaN", "gap", "saturation", "artefact"
STIMULUS, EXCLUDED = "stimulus", "excluded"  # masked at the user's word
REPEAT = "repeat"  # sorted, but no new evidence
NOISE, TONE = "noise", "tone"  # not masked, but given less weight


def runs(flags: Bools) -> Ints:
    """(runs, 2): where each run of True starts and stops."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def join_faults(tables: list[np.ndarray]) -> np.ndarray:
    """One table in time order, in which spans of one cause that touch are one."""
    faults, joined = np.concatenate([np.zeros(0, FAULT), *tables]), [np.zeros(0, FAULT)]
    for cause in np.unique(faults["cause"]):
        own = faults[faults["cause"] == cause]
        own = own[np.lexsort((own["start"], own["segment_index"]))]
        starts, stops = (on_one_clock(own["segment_index"], own[end]) for end in ("start", "stop"))
        firsts = np.flatnonzero(np.append(True, starts[1:] > np.maximum.accumulate(stops)[:-1]))
        joined.append(spans := own[firsts])
        spans["stop"], spans["channels"] = (np.maximum.reduceat(own[name], firsts) for name in ("stop", "channels"))
    return np.sort(np.concatenate(joined), order=["segment_index", "start"])


def faults_of_groups(tables: list[np.ndarray], channels: int) -> np.ndarray:
    """Join the tables of several groups of so many channels in all. A span has the channels of all that have it."""
    spans = join_faults(tables)
    starts, spans["channels"] = on_one_clock(spans["segment_index"], spans["start"]), 0
    for table in tables:
        most = np.zeros(len(spans), np.int32)
        for cause in np.unique(table["cause"]):
            own, rows = table[table["cause"] == cause], np.flatnonzero(spans["cause"] == cause)
            places = np.searchsorted(starts[rows], on_one_clock(own["segment_index"], own["start"]), "right") - 1
            np.maximum.at(most, rows[places], own["channels"])
        spans["channels"] = np.minimum(spans["channels"] + most, channels)
    return spans


def observed(masked: np.ndarray, lengths: Sequence[int], channels: int) -> Ints:
    """(n, 3): the segment, start and stop of each stretch in which spikes could be found, given a table of masks."""
    whole = masked[masked["channels"] >= channels].astype(FAULT)
    whole["cause"] = ""
    whole, spans = join_faults([whole]), []
    for segment, length in enumerate(lengths):
        own = whole[whole["segment_index"] == segment]
        starts, stops = np.minimum([np.append(0, own["stop"]), np.append(own["start"], length)], length)
        spans.append(np.column_stack([np.full(len(starts), segment), starts, stops])[stops > starts])
    return np.concatenate(spans).astype(np.int64)
