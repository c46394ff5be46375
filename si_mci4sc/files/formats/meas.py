"""The HDF5 files of multi-electrode arrays: MCS, Maxwell and BioCam."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from si_mci4sc.files.formats.detection import in_order, main_files, one_of
from si_mci4sc.files.formats.extractors import neo_class, neo_streams, table, then
from si_mci4sc.files.formats.streams import Reading, Refusal, Stream, choose_block, only_cut_outs

_MAXWELL_INSTALL = 'python -c "from neo.rawio.maxwellrawio import *; auto_install_maxwell_hdf5_compression_plugin()"'


def _mcs_stream(path: Path, number: int, channels: np.ndarray) -> BaseRecording:
    """SpikeInterface gives every channel the first one's gain, and scales the zero twice."""
    recording = table()["mcsh5"](path, stream_id=number)
    gains = channels["ConversionFactor"] * 10.0 ** (channels["Exponent"] + 6)
    recording.set_channel_gains(gains)
    recording.set_channel_offsets(-gains * channels["ADZero"])
    return recording


def mcs(path: Path, _: Reading) -> list[Stream]:
    """The analog streams of the first recording."""
    import h5py

    path, streams = one_of(path, main_files(path, "mcsh5")), []
    with h5py.File(path, "r") as file:
        recording = file["Data/Recording_0"]
        for name, stream in recording.get("AnalogStream", {}).items():
            channels, kind = stream["InfoChannel"][:], np.asarray(stream.attrs.get("DataSubType", "")).astype(str)
            opener = partial(_mcs_stream, path, int(name.removeprefix("Stream_")), channels)
            streams.append(Stream(f"{name} {kind}".strip(), opener, 1e6 / channels["Tick"][0]))
        if not streams and "SegmentStream" in recording:
            raise only_cut_outs(path)
    return streams


def _decompressed(recording: Any) -> BaseRecording:
    recording._kwargs["install_maxwell_plugin"] = False  # or loading its dump would download a library
    try:
        recording.get_traces(end_frame=1)
    except OSError:
        raise Refusal(
            f"This file needs Maxwell's library for its compression. Download it with {_MAXWELL_INSTALL}, "
            "and set HDF5_PLUGIN_PATH to the folder hdf5_plugin_path_maxwell in your home."
        ) from None
    return recording


def maxwell(path: Path, reading: Reading) -> list[Stream]:
    """Each well is a stream, and each of the file's recordings a block."""
    import h5py

    path = one_of(path, main_files(path, "maxwell"))
    with h5py.File(path, "r") as file:
        names = sorted({name for well in file.get("wells", {}).values() for name in well}, key=in_order)
    name = names[choose_block(path, len(names), reading, "recordings")] if names else None
    streams = neo_streams(neo_class("maxwell"), path, reading, rec_name=name, install_maxwell_plugin=False)
    return then(streams, _decompressed)


def biocam(path: Path, reading: Reading) -> list[Stream]:
    """A file with noise blanking has only the stretches around events."""
    import h5py

    path = one_of(path, main_files(path, "biocam"))
    with h5py.File(path, "r") as file:
        if any(f"{name}/EventsBasedSparseRaw" in file and f"{name}/Raw" not in file for name in file):
            raise only_cut_outs(path)
    return neo_streams(neo_class("biocam"), path, reading)
