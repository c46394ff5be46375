"""Tell whether a file or a folder is to be sorted from its cut-outs, and read those."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from si_mci4sc.files.cutouts import arrays, records
from si_mci4sc.files.cutouts.later import LATER, with_later_joined
from si_mci4sc.files.cutouts.wave_clus import stem_of, wave_clus
from si_mci4sc.files.formats.detection import head_of, levels, one_of
from si_mci4sc.files.formats.streams import NoTraces, Reading, Refusal, SeveralStreams, cause_of, choose_block, readable
from si_mci4sc.files.recordings import check_flags, recognise
from si_mci4sc.plugin.inputs.recordings import LEAST_RATE
from si_mci4sc.sorter.cutouts.electrodes import Electrode

_LEAD_S, _LEAD_SHARE = 60.0, 0.1  # a clock that is further on at the first cut-out began before the recording


class _Format(NamedTuple):
    names: str  # of its files, in lower case
    sign: bytes  # that their start holds, where others have such names too
    read: Callable[[Path, Reading], list[Electrode]]
    companions: str = "(?!)"  # endings of the files that stand for all those of their own name


_FORMATS = {
    "axona": _Format(r".+\.\d\d?", b"trial_date", records.axona, r"\.(set|bin|pos|eeg\d*|egf\d*)"),
    "blackrock": _Format(r".+\.nev", b"EV", arrays.blackrock, r"\.(ns\d|ccf)"),
    "neuralynx": _Format(r".+\.(ntt|nst|nse)", b"", records.neuralynx),
    "openephys": _Format(r".+\.spikes", b"", records.open_ephys),
    "plexon": _Format(r".+\.plx", b"", arrays.plexon),
    "spike2": _Format(r".+\.smr", b"", arrays.spike2),
    "tdt": _Format(r".+\.tsq", b"", arrays.tdt, r"\.(tbk|tev|tdx|tnt|tin)"),
    "wave_clus": _Format(r".+_spikes\.mat|times_.+\.mat", b"", wave_clus),
}
_WHOLE_RECORDINGS = "blackrock", "plexon", "spike2"  # of which one file is


class Opened(NamedTuple):
    """Cut-outs, with their format and the files that hold them."""

    electrodes: list[Electrode]
    format: str
    files: list[Path]


def _files(path: Path, reading: Reading) -> dict[str, list[Path]]:
    """List by format the uppermost files that may hold cut-outs."""
    kinds = {name: kind for name, kind in _FORMATS.items() if (reading.format or name).casefold() == name}

    def among(files: list[Path], kind: _Format) -> list[Path]:
        named = [one for one in files if re.fullmatch(kind.names, one.name.casefold())]
        return [one for one in named if kind.sign in head_of(one)[:16]]

    if path.is_file():
        alike = [one for one in next(levels(path.parent)) if one.stem.casefold() == path.stem.casefold()]
        by_level = [
            {
                name: among(alike if re.fullmatch(kind.companions, path.suffix.casefold()) else [path], kind)
                for name, kind in kinds.items()
            }
        ]
    else:
        by_level = [{name: among(files, kind) for name, kind in kinds.items()} for files in levels(path)]
    return next(({name: own for name, own in found.items() if own} for found in by_level if any(found.values())), {})


def are_wanted(path: Path, reading: Reading) -> bool:
    """Whether the user asks for them, or they are all that there is in the spike band."""
    if reading.cut_outs or not path.exists() or reading.channels or not (files := _files(path.absolute(), reading)):
        return reading.cut_outs
    if path.is_file() and "wave_clus" in files:
        return True
    try:
        with warnings.catch_warnings(action="ignore"):
            is_slow = bool(recognise(path, reading).recording.sampling_frequency < LEAST_RATE)
    except SeveralStreams as several:
        is_slow = several.are_slow
    except ValueError as error:
        return isinstance(error, NoTraces) or "wave_clus" in files
    try:
        with warnings.catch_warnings(action="ignore"):
            return is_slow and bool(open_cutouts(path, reading))
    except NoTraces:
        return False


def _read(file: Path, name: str, reading: Reading) -> list[Electrode]:
    try:
        with np.errstate(all="ignore"):
            electrodes = _FORMATS[name].read(file, reading)
    except (Refusal, PermissionError):
        raise
    except Exception as error:  # a reader raises whatever a damaged file leads to
        raise records.damaged(file, f"it cannot be read as {name} ({cause_of(error)})") from error
    if any(one.gains is not None and not (np.isfinite(one.gains) & (one.gains != 0)).all() for one in electrodes):
        raise records.damaged(file, "a gain is 0 or no number")
    if reading.rate and (rates := [one.rate for one in electrodes if abs(one.rate / reading.rate - 1) > 1e-4]):
        raise Refusal(f"{file} says {rates[0]:g}, and --rate says {reading.rate:g}. Leave --rate out.")
    if reading.gain:
        electrodes = [one._replace(gains=np.full(one.waveforms.shape[2], reading.gain)) for one in electrodes]
    return [one.checked(f"The cut-outs of {file}") for one in electrodes]


def open_cutouts(path: Path, reading: Reading) -> Opened:
    """Read every electrode of a file or a folder. Times count from the clock's 0, unless that lies long before."""
    check_flags(path, reading)
    if len(found := _files(path.absolute(), reading)) != 1:
        if found:
            raise Refusal(f"{path} holds {' and '.join(found)} files. Give the file itself, or --format.")
        raise NoTraces(f"{path} holds no cut-outs of {', '.join(_FORMATS)}. Give such a file, or leave --cut-outs out.")
    ((name, files),) = found.items()
    if name == "tdt":
        files = [files[choose_block(path, len(files), reading)]]
    elif name == "wave_clus":  # a times_ file serves only where it is alone
        files = list(
            {stem_of(one): one for one in sorted(files, key=lambda one: one.name[:6].casefold() != "times_")}.values()
        )
    recordings = {(one.parent, one.stem if name in ("axona", *_WHOLE_RECORDINGS) else ""): one for one in files[::-1]}
    one_of(path, list(recordings.values())[::-1])
    read = readable(files, lambda file: _read(file, name, reading))
    if name in LATER:
        electrodes = with_later_joined({file: one for file, (one,) in read.items()}, LATER[name])
    else:
        electrodes = [one for own in read.values() for one in own]
    if not electrodes:
        raise NoTraces(f"{path} holds neither cut-outs nor a trace of spikes. Check that it is the right file.")
    if any(one.gains is None for one in electrodes):
        electrodes = [one._replace(gains=None) for one in electrodes]
    if len({one.name.casefold() for one in electrodes}) < len(electrodes):
        raise Refusal(f"{path} holds two electrodes of one name. Give one file at a time, or rename one.")
    times = np.concatenate([one.times for one in electrodes])
    start = (
        float(np.floor(times.min())) if len(times) and times.min() > max(_LEAD_S, _LEAD_SHARE * np.ptp(times)) else 0.0
    )
    return Opened([one.trimmed()._replace(times=one.times - start, start_s=start) for one in electrodes], name, files)
