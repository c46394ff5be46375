"""Later recordings in one folder, which Neuralynx names TT1_0001.ntt and Open Ephys X_2.spikes."""

import re
import warnings
from pathlib import Path

import numpy as np

from si_mci4sc.files.cutouts.records import stated_name
from si_mci4sc.files.formats.streams import Refusal
from si_mci4sc.sorter.cutouts.electrodes import PART, Electrode

LATER = {"neuralynx": r"(.+)_(\d{4})", "openephys": r"(.+)_(\d+)"}  # the electrode and the recording, in a file's stem


def _place(file: Path, pattern: str, files: list[Path]) -> tuple[Path, int]:
    """Find the name of the first file of a file's electrode, and the number of its recording.

    A lab may number its electrodes in the same way. So the header decides, or else whether that first file is there.
    """

    def plain(name: str) -> str:
        return re.sub(r"[\W_]", "", name).casefold()

    if (parts := re.fullmatch(pattern, file.stem)) and (stated := plain(stated_name(file))) != plain(file.stem):
        first = file.with_stem(parts[1])
        if stated == plain(first.stem) or first in files:
            return first, int(parts[2])
    return file, -1


def _shifts(trains: dict[int, list[np.ndarray]]) -> dict[int, float]:
    """Find the whole seconds by which each recording must be moved, so that it follows the one before."""
    shifts, shift, end = {}, 0.0, -np.inf
    for number, own in sorted(trains.items()):
        if len(times := np.concatenate(own)):
            if times.min() + shift <= end:  # the clock was reset
                shift = float(np.floor(end) + 1 - np.floor(times.min()))
            end = times.max() + shift
        shifts[number] = shift
    return shifts


def _joined(first: Path, parts: list[Electrode], shifts: list[float]) -> Electrode:
    """Put an electrode's recordings one after the other. If their gains differ, the cut-outs become µV."""
    used = [one for one in parts if len(one.times)] or parts[:1]
    if len({(one.waveforms.shape[1:], one.rate, one.gains is None) for one in used}) > 1:
        raise Refusal(
            f"The recordings of {first} differ in their wires, samples, rate or unit. Put each in a folder of its own."
        )
    gains, waveforms = used[0].gains, [one.waveforms for one in used]
    if gains is not None and any(np.any(one.gains != gains) for one in used):
        gains, waveforms = np.ones(len(gains)), [one.waveforms * np.asarray(one.gains, np.float32) for one in used]
    clusters = [np.zeros(len(one.times), np.int64) if one.clusters is None else one.clusters for one in used]
    pairs = list(zip(parts, shifts, strict=True))
    return used[0]._replace(
        waveforms=np.concatenate(waveforms),
        times=np.concatenate([one.times + shift for one, shift in pairs]),
        name=first.stem,
        gains=gains,
        clusters=np.concatenate(clusters),
        parts=np.array([(one.saved_as, len(one.times), shift) for one, shift in pairs], PART),
    )


def with_later_joined(found: dict[Path, Electrode], pattern: str) -> list[Electrode]:
    """Make one electrode of all the files that hold its recordings, on a clock that never goes back."""
    recordings: dict[Path, dict[int, Electrode]] = {}
    trains: dict[int, list[np.ndarray]] = {}
    for file, one in found.items():
        first, number = _place(file, pattern, list(found))
        recordings.setdefault(first, {})[number] = one
        trains.setdefault(number, []).append(one.times)
    if any((shifts := _shifts(trains)).values()):
        warnings.warn(
            "The rig's clock began again in a later recording, so the recordings are put end to end. `time_s`, NWB and "
            "events are on that joint clock, and `clock_s` is each file's own.",
            stacklevel=2,
        )
    return [
        _joined(first, [own[number] for number in sorted(own)], [shifts[number] for number in sorted(own)])
        for first, own in recordings.items()
    ]
