"""Read SpikeGLX's folders and single files, whether they are plain or compressed by the IBL."""

import json
import re
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from probeinterface import Probe, parse_spikeglx_meta, read_spikeglx
from spikeinterface.core import BaseRecording, append_recordings, read_binary

from si_mci4sc.base.arrays import Floats
from si_mci4sc.files.formats.compressed import CompressedRecording
from si_mci4sc.files.formats.detection import beside, every_file, in_order
from si_mci4sc.files.formats.streams import (
    NO_ELECTRODE,
    Reading,
    Refusal,
    Stream,
    cause_of,
    choose_block,
    leave_out,
    readable,
)
from si_mci4sc.plugin.inputs.channels import UNUSED_SITE, flagged_in

_SYNC = "-SYNC"  # ends the name of the stream of a probe's sync channels
_JOINED = "cat"  # in place of a trigger's number, in what CatGT writes
_IMRO_WITH_GAINS = 6  # fields in the header of NP1110's IMRO table, whose fourth and fifth are the gains of all sites


class _File(NamedTuple):
    """This describes a .bin or a .cbin, by what its .meta says."""

    data: Path
    meta: Path
    stream: str
    rate: float
    names: list[str]
    gains: Floats  # in µV
    first: int  # sample, since acquisition started
    last: int
    run: str
    gate: int
    trigger: int | str
    setup: tuple[Any, ...]  # files that differ in this are not one recording

    def repeats(self, other: "_File") -> bool:
        """Tell whether CatGT has made this file of the other."""
        is_inside = self.gate == other.gate or (self.first < other.last and other.first < self.last)
        return self.trigger == _JOINED != other.trigger and self.run == other.run and is_inside


def _rows(table: str) -> list[str]:
    """Split one of a .meta's tables into its header and its rows."""
    return re.findall(r"\((.*?)\)", table)


def _sites(names: list[str]) -> list[int]:
    """Return the place of each of a probe's channels in its IMRO table, such as 12 for AP12 and LF12."""
    return [int(re.sub(r"\D", "", name)) for name in names]


def _saved_channels(entries: dict[str, str]) -> list[str]:
    """Return the rows of the channel map that a file holds. The IBL's file of one shank has the whole probe's map."""
    rows = _rows(entries["snsChanMap"])[1:]
    if len(rows) <= int(entries["nSavedChans"]):
        return rows
    spans = [one.split(":") for one in entries.get("snsSaveChanSubset_orig", entries["snsSaveChanSubset"]).split(",")]
    return [row for span in spans for row in rows[int(span[0]) : int(span[-1]) + 1]]


def _stream_info(meta: Path, entries: dict[str, str]) -> dict[str, Any]:
    """Have neo tell the stream's name, rate and channels, with their gains in µV."""
    from neo.rawio.spikeglxrawio import extract_stream_info

    name = entries["fileName"].replace("\\", "/").replace(" ", "_")  # neo takes no spaces
    asked: dict[str, Any] = entries | {"fileName": name, "fileSizeBytes": 0, "snsChanMap": _saved_channels(entries)}
    if is_probe := ".imec" in Path(name).name:
        header, *rows = _rows(entries["imroTbl"])
        if len(fields := header.split(",")) == _IMRO_WITH_GAINS:  # its rows are groups, where neo expects sites
            count = int(entries["acqApLfSy"].split(",")[0])
            rows = [f"{site} 0 0 {fields[3]} {fields[4]} 1" for site in range(count)]
        # Neo takes the saved channels for the probe's first, and the last for the only sync. So it is asked for all.
        asked |= {"imroTbl": rows, "nSavedChans": len(rows) + 1}
        if re.match("0,[1-9]", entries["snsApLfSy"]):  # the IBL's LFP of a wide band keeps that band's name
            asked["fileName"] = name.replace(".ap.", ".lf.")
    info: dict[str, Any] = extract_stream_info(meta, asked)
    gains = info["channel_gains"] * (1e6 if info["units"] == "V" else 1)
    return info | {"channel_gains": gains[np.mod(_sites(info["channel_names"]), len(rows))] if is_probe else gains}


def _companion(file: Path, *suffixes: str) -> Path:
    """Find the file of the same name that has the first of some endings."""
    for suffix in suffixes:
        if found := beside(file, file.stem + suffix):
            return found
    raise Refusal(f"{file} needs a {' or a '.join(suffixes)} of the same name. Put them in one folder.")


def _is_compressed(data: Path) -> bool:
    return data.suffix.casefold() == ".cbin"


def _described(data: Path) -> _File:
    from neo.rawio.spikeglxrawio import parse_spikeglx_fname

    entries = parse_spikeglx_meta(meta := _companion(data, ".meta"))
    info, first = _stream_info(meta, entries), int(float(entries.get("firstSample", 0)))
    names, gains, rate = info["channel_names"], info["channel_gains"], info["sampling_rate"]
    channels, samples = len(names), data.stat().st_size // (2 * len(names))
    if _is_compressed(data):
        header = json.loads(_companion(data, ".ch").read_bytes())
        channels, samples = header["n_channels"], header["chunk_bounds"][-1]
        first += header.get("chopped_first_sample", 0)  # a piece that was streamed from the IBL has the whole's .meta
    if not len(names) == channels == int(entries["nSavedChans"]) or not samples:
        raise OSError("it has no samples, or its channels do not agree")
    run, gate, trigger, *_ = parse_spikeglx_fname(info["fname"])
    setup = rate, *names, *gains, *_rows(entries.get("imroTbl", ""))
    stream, last = info["stream_name"], first + samples
    return _File(data, meta, stream, rate, names, gains, first, last, run, gate or 0, trigger or 0, setup)


def _probe(meta: Path, names: list[str]) -> Probe:
    """Read the sites of some channels. ProbeInterface finds none for an LFP, and others for the IBL's single shanks."""
    entries = parse_spikeglx_meta(meta) | {"snsSaveChanSubset": ",".join(map(str, _sites(names)))}
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "sites.meta")).write_text("".join(f"{name}={value}\n" for name, value in entries.items()))
        return read_spikeglx(copy)


def _with_probe(recording: BaseRecording, meta: Path) -> BaseRecording:
    from spikeinterface.extractors.neuropixels_utils import get_neuropixels_sample_shifts_from_probe

    try:
        probe = _probe(meta, recording.get_property("channel_name").tolist())
        recording = (
            recording.set_probe(probe, group_mode="by_probe" if probe.shank_ids is None else "by_shank") or recording
        )
    except Exception as error:  # whatever an unknown probe leads to
        warnings.warn(f"The probe in {meta.name} cannot be read ({cause_of(error)}). Give --probe.", stacklevel=2)
        return recording
    if (shifts := get_neuropixels_sample_shifts_from_probe(probe)) is not None:
        recording.set_property("inter_sample_shift", shifts)
        recording._main_properties = [*recording._main_properties, "inter_sample_shift"]  # those are dumped
    return recording


def _of_one_run(path: Path, files: list[_File], reading: Reading) -> list[_File]:
    """Return those of a stream's files that are sorted together, in time order."""
    for copy in (copies := [one for one in files if any(map(one.repeats, files))]):
        leave_out(copy.data.name, "it is CatGT's copy of the files beside it. Give it alone to sort it instead")
    files = [one for one in files if not any(one is copy for copy in copies)]
    files.sort(key=lambda one: (one.gate, in_order(one.trigger)))
    if len({(one.gate, one.trigger) for one in files}) < len(files):
        raise Refusal(
            f"The SpikeGLX files in {path} cannot be read as one run. Give one of them, such as {files[0].data}."
        )
    setups = list(dict.fromkeys(one.setup for one in files))
    chosen = setups[choose_block(path, len(setups), reading, "sets of gates with different sites or gains")]
    return [one for one in files if one.setup == chosen]


def _recording(file: _File, ids: list[str]) -> BaseRecording:
    start, gains = file.first / file.rate, file.gains.tolist()
    if _is_compressed(file.data):
        return CompressedRecording(file.data, _companion(file.data, ".ch"), file.rate, start, ids, gains)
    layout = {"num_channels": len(ids), "channel_ids": ids, "gain_to_uV": gains, "offset_to_uV": 0.0}
    return read_binary(file.data, file.rate, "int16", t_starts=[start], **layout)


def _opened(path: Path, files: list[_File], stream: str, reading: Reading) -> BaseRecording:
    files = _of_one_run(path, files, reading)
    first = files[0]
    ids = np.array([f"{first.stream}#{name}" for name in first.names])
    parts = [_recording(one, ids.tolist()) for one in files]
    recording = append_recordings(parts) if len(parts) > 1 else parts[0]
    recording.set_property("channel_name", first.names)
    if not (is_wanted := np.char.startswith(first.names, "SY") == stream.endswith(_SYNC)).all():
        recording = recording.select_channels(ids[is_wanted])
    if stream.endswith((".ap", ".lf")):
        recording = _with_probe(recording, first.meta)
        if len(flags := flagged_in(parse_spikeglx_meta(first.meta))) == recording.get_num_channels():
            recording.set_property(UNUSED_SITE, flags)
            recording._main_properties = [*recording._main_properties, UNUSED_SITE]
    # Wires may be on an NI card's analog inputs, but never in its digital word.
    recording.set_property(NO_ELECTRODE, ["#XD" in str(one) for one in recording.channel_ids])
    return recording


def spikeglx(suffixes: tuple[str, str], path: Path, reading: Reading) -> list[Stream]:
    """List the streams of one file, or of a folder, whose gates and triggers are segments.

    Where the samples are there both as a .bin and as a .cbin, the first of the `suffixes` is read.
    """
    found = every_file(path, "spikeglx", "compressedbinaryibl") if path.is_dir() else [path]
    data = list(dict.fromkeys(_companion(one, *suffixes) for one in found))
    streams: dict[str, list[_File]] = {}
    for one in readable(data, _described).values():
        streams.setdefault(one.stream, []).append(one)
    names = sorted(streams, key=lambda name: (-round(streams[name][0].rate, -2), name))
    names += [name + _SYNC for name in names if any(one.startswith("SY") for one in streams[name][0].names)]
    own = {name: streams[name.removesuffix(_SYNC)] for name in names}
    return [Stream(name, partial(_opened, path, files, name, reading), files[0].rate) for name, files in own.items()]
