"""SpikeGLX's folders and single files, and the same compressed by the IBL."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, read_binary

from si_mci4sc.files.formats.detection import beside, main_files, spelled
from si_mci4sc.files.formats.extractors import neo_class, neo_streams, table, then
from si_mci4sc.files.formats.streams import NO_ELECTRODE, Reading, Refusal, Stream

_SYNC = "-SYNC"  # ends the name of the stream that neo makes of a file's last channel


def _alone(data: Path, meta: Path, info: dict[str, Any], stream: str) -> BaseRecording:
    """One file as plain binary, with what neo and probeinterface read in its .meta."""
    from probeinterface import read_spikeglx
    from spikeinterface.extractors.neuropixels_utils import get_neuropixels_sample_shifts_from_probe

    ids = np.array([f"{stream}#{name}" for name in info["channel_names"]])
    recording = read_binary(
        data,
        info["sampling_rate"],
        "int16",
        num_channels=len(ids),
        t_starts=[float(info["meta"].get("firstSample", 0)) / info["sampling_rate"]],
        channel_ids=ids.tolist(),
        gain_to_uV=(info["channel_gains"] * (1e6 if info["units"] == "V" else 1)).tolist(),
        offset_to_uV=0.0,
    )
    if info["has_sync_trace"]:
        recording = recording.select_channels(ids[-1:] if stream.endswith(_SYNC) else ids[:-1])
    if stream.endswith((".ap", ".lf")):
        probe = read_spikeglx(spelled(meta, ".meta"))
        recording = recording.set_probe(probe) or recording
        if (shifts := get_neuropixels_sample_shifts_from_probe(probe)) is not None:
            recording.set_property("inter_sample_shift", shifts)
            recording._main_properties = [*recording._main_properties, "inter_sample_shift"]  # those are dumped
    return recording


def _one_file(data: Path, meta: Path, info: dict[str, Any], stream: str) -> BaseRecording:
    """SpikeInterface reads whole folders, and fails on one that holds several runs, or a damaged file."""
    with suppress(Exception):
        recording = neo_class("spikeglx")(data.parent, stream_name=stream)
        (own,) = (one for one in recording.neo_reader.signals_info_list if Path(one["bin_file"]) == data)
        if own["stream_name"] == info["stream_name"]:
            return recording.select_segments([own["seg_index"]]) if recording.get_num_segments() > 1 else recording
    return _alone(data, meta, info, stream)


def _with_digital_marked(recording: BaseRecording) -> BaseRecording:
    """Wires may be on an NI card's analog inputs, but never in its digital word."""
    recording.set_property(NO_ELECTRODE, ["#XD" in str(one) for one in recording.channel_ids])
    return recording


def spikeglx(path: Path, reading: Reading) -> list[Stream]:
    """A folder, whose gates and triggers are segments, or one .bin alone."""
    from neo.rawio.spikeglxrawio import extract_stream_info, read_meta_file

    if path.is_dir():
        try:
            return then(neo_streams(neo_class("spikeglx"), path, reading), _with_digital_marked)
        except (ValueError, KeyError, FileNotFoundError):
            files = main_files(path, "spikeglx")
            if len(files) > 1:
                raise Refusal(
                    f"The SpikeGLX files in {path} cannot be read as one run. Give one of them, such as {files[0]}."
                ) from None
            path = files[0]
    data, meta = beside(path, f"{path.stem}.bin"), beside(path, f"{path.stem}.meta")
    if not data or not meta:
        raise Refusal(f"{path} needs a .bin and a .meta of the same name. Put them in one folder.")
    entries = read_meta_file(meta)
    info = extract_stream_info(meta, entries | {"fileName": entries["fileName"].replace(" ", "_")})  # neo takes none
    names = [info["stream_name"]] + [info["stream_name"] + _SYNC] * info["has_sync_trace"]
    streams = [Stream(name, partial(_one_file, data, meta, info, name), info["sampling_rate"]) for name in names]
    return then(streams, _with_digital_marked)


def compressed(path: Path, _: Reading) -> list[Stream]:
    """Each .cbin is a stream."""
    from neo.rawio.spikeglxrawio import read_meta_file

    streams = []
    for file in main_files(path, "compressedbinaryibl"):
        spelled(file, ".ch")
        rate = float(read_meta_file(spelled(file, ".meta")).get("imSampRate", 0))
        name = file.relative_to(path).as_posix() if path.is_dir() else file.name
        streams.append(Stream(name, partial(table()["compressedbinaryibl"], cbin_file_path=file), rate))
    return streams
