"""Tell what a rig wrote, and open it through SpikeInterface."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, NumpyRecording, load, read_binary

from si_mci4sc.plugin.channels import auxiliary_channels
from si_mci4sc.plugin.recordings import LEAST_RATE, MOST_CHANNELS

_SUFFIXES = {
    ".nwb": "nwb",
    ".rhd": "intan",
    ".rhs": "intan",
    ".h5": "mearec",
    ".wav": "wav",
    ".npy": "npy",
    ".oebin": "openephys",
    ".continuous": "openephys",
    ".meta": "spikeglx",
}
_RAW_SUFFIXES = ".bin", ".dat", ".raw", ".i16", ".f32"
_NOT_NEURAL = re.compile(r"sync|nidq|ni-daq|obx|adc|dac|aux|digital|supply|stim|dc amp", re.IGNORECASE)
_LFP = re.compile(r"lfp|\.lf$", re.IGNORECASE)
_OUR_FOLDERS = "si_folder.json", "binary.json", ".zattrs", "zarr.json"


@dataclass(frozen=True)
class Reading:
    """The flags that say how to read a file. `spikes` is False where field potentials are wanted."""

    format: str | None = None
    stream: str | None = None
    block: int | None = None
    rate: float | None = None
    channels: int | None = None
    dtype: str | None = None
    header_bytes: int = 0
    gain: float | None = None
    spikes: bool = True


class Recognised(NamedTuple):
    """A recording with its format, the stream that was opened, all streams, and the ids of the channels left out."""

    recording: BaseRecording
    format: str
    stream: str | None
    streams: list[str]
    left_out: list[str]


class SeveralStreams(ValueError):
    """Any of several `streams` could be meant, or of several `blocks` (their number, or else 0)."""

    def __init__(self, message: str, format: str = "", streams: list[str] | None = None, blocks: int = 0) -> None:
        super().__init__(message)
        self.format, self.streams, self.blocks = format, streams or [], blocks


def detect_format(path: Path, reading: Reading) -> str:
    """By the name of a file, or by what a folder holds."""
    if path.is_dir():
        if any((path / name).exists() for name in _OUR_FOLDERS):
            return "spikeinterface"
        for pattern, name in (("structure.oebin", "openephys"), ("*.continuous", "openephys"), ("*.meta", "spikeglx")):
            if any(any(path.glob("*/" * depth + pattern)) for depth in range(5)):
                return name
        if any(path.glob("*.rh[ds]")):
            return "intan"
        raise ValueError(
            f"{path} holds no Open Ephys, SpikeGLX, Intan or SpikeInterface recording. Give the file itself."
        )
    if path.suffix.casefold() in _SUFFIXES:
        return _SUFFIXES[path.suffix.casefold()]
    if not reading.channels and path.with_suffix(".meta").is_file():
        return "spikeglx"
    if not reading.channels and path.name == "continuous.dat" and _oebin(path):
        return "openephys"
    if reading.channels or path.suffix.casefold() in _RAW_SUFFIXES:
        return "raw"
    raise ValueError(
        f"The format of {path} is unknown. Give --format, or --rate, --channels and --dtype for raw binary."
    )


def _oebin(path: Path) -> Path | None:
    return next((folder for folder in path.absolute().parents[:3] if (folder / "structure.oebin").is_file()), None)


def _from_streams(names: list[str], opener: Callable[[str], BaseRecording], reading: Reading) -> BaseRecording:
    """The stream that was asked for, or the only one in the wanted band."""
    listed = ", ".join(map(repr, names))
    if reading.stream is not None:
        exact = [name for name in names if name.casefold() == reading.stream.casefold()]
        chosen = exact or [name for name in names if reading.stream.casefold() in name.casefold()]
        if len(chosen) != 1:
            raise ValueError(f"--stream {reading.stream} does not name one stream. Choose from {listed}.")
        recording = opener(chosen[0])
        recording.annotate(stream=chosen[0], streams=names)
        return recording
    if not names:
        raise ValueError("The file holds no voltage traces. Check that it is the right one.")
    opened = {name: opener(name) for name in [n for n in names if not _NOT_NEURAL.search(n.split("#")[-1])] or names}
    is_lfp = {name: bool(_LFP.search(name)) or one.sampling_frequency < LEAST_RATE for name, one in opened.items()}
    chosen = [name for name in opened if is_lfp[name] != reading.spikes] or list(opened)
    if len(chosen) > 1:
        raise SeveralStreams(f"There are several streams: {listed}. Choose one with --stream.", streams=names)
    opened[chosen[0]].annotate(stream=chosen[0], streams=names)
    return opened[chosen[0]]


def _through_neo(name: str, path: Path, reading: Reading) -> BaseRecording:
    from spikeinterface import extractors

    read = {
        "openephys": extractors.read_openephys,
        "spikeglx": extractors.read_spikeglx,
        "intan": extractors.read_intan,
    }
    options: dict[str, Any] = {}
    if name == "openephys":
        name = "openephyslegacy" if any(path.glob("*.continuous")) else "openephysbinary"
        blocks = extractors.get_neo_num_blocks(name, path)
        if blocks > 1 and reading.block not in range(blocks):
            raise SeveralStreams(
                f"{path} holds {blocks} experiments. Choose one with --block, from 0 to {blocks - 1}.", blocks=blocks
            )
        options = {"block_index": reading.block} if blocks > 1 else {}
    opener = read.get(name, extractors.read_openephys)
    names = [str(stream) for stream in extractors.get_neo_streams(name, path)[0]]
    return _from_streams(names, lambda stream: opener(path, stream_name=stream, **options), reading)


def _open_ephys(path: Path, reading: Reading) -> BaseRecording:
    if path.name == "continuous.dat" and reading.stream is None:
        reading = replace(reading, stream=path.absolute().parent.name)
    return _through_neo("openephys", path if path.is_dir() else _oebin(path) or path.parent, reading)


def _spikeglx(path: Path, reading: Reading) -> BaseRecording:
    if path.is_file() and reading.stream is None:
        reading = replace(reading, stream=".".join(path.name.split(".")[1:-1]))
    return _through_neo("spikeglx", path if path.is_dir() else path.parent, reading)


def _intan(path: Path, reading: Reading) -> BaseRecording:
    files = sorted(path.glob("*.rh[ds]")) if path.is_dir() else [path]
    if len(files) > 1:
        raise ValueError(f"{path} holds {len(files)} Intan files. Give one of them, such as {files[0].name}.")
    return _through_neo("intan", files[0], reading)


def _nwb(path: Path, reading: Reading) -> BaseRecording:
    from spikeinterface.extractors.nwbextractors import NwbRecordingExtractor

    names = list(NwbRecordingExtractor.fetch_available_electrical_series_paths(path))
    return _from_streams(names, lambda name: NwbRecordingExtractor(path, electrical_series_path=name), reading)


def _mearec(path: Path, _: Reading) -> BaseRecording:
    from spikeinterface.extractors.neoextractors import MEArecRecordingExtractor

    return MEArecRecordingExtractor(path)


def _saved(path: Path, _: Reading) -> BaseRecording:
    if not isinstance(recording := load(path), BaseRecording):
        raise ValueError(f"{path} holds a {type(recording).__name__}. Give the folder of a recording.")
    return recording


def _from_array(path: Path, traces: np.ndarray, rate: float) -> BaseRecording:
    """Read from the file itself where its layout allows, so that no copy is made."""
    traces = traces[:, None] if traces.ndim == 1 else traces
    if traces.ndim != 2 or traces.dtype.kind not in "iuf" or not traces.size:
        raise ValueError(
            f"{path} holds {traces.dtype} in the shape {traces.shape}. Give numbers, as samples by channels."
        )
    traces = traces.T if traces.shape[1] > len(traces) else traces
    is_whole = isinstance(traces, np.memmap) and traces.offset + traces.nbytes == path.stat().st_size
    if is_whole and traces.flags.c_contiguous and traces.dtype.isnative:
        return read_binary(path, rate, traces.dtype, num_channels=traces.shape[1], file_offset=traces.offset)  # type: ignore[attr-defined]
    return NumpyRecording(np.asarray(traces, traces.dtype.newbyteorder("=")), rate)


def _wav(path: Path, _: Reading) -> BaseRecording:
    from scipy.io import wavfile

    with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):
        try:
            rate, traces = wavfile.read(path, mmap=True)
        except ValueError:  # 24-bit samples cannot be mapped
            try:
                rate, traces = wavfile.read(path)
            except ValueError as error:
                raise OSError(error) from None
    return _from_array(path, traces, float(rate))


def _npy(path: Path, reading: Reading) -> BaseRecording:
    if reading.rate is None:
        raise ValueError(f"{path} does not say its sampling rate. Give --rate, in Hz.")
    try:
        traces = np.load(path, mmap_mode="r")
    except ValueError:
        raise OSError("it is no whole array of numbers") from None
    return _from_array(path, traces, reading.rate)


def _raw(path: Path, reading: Reading) -> BaseRecording:
    if reading.rate is None or reading.channels is None:
        raise ValueError(f"{path} is raw binary. Give --rate and --channels, and --dtype unless it is int16.")
    try:
        dtype = np.dtype((reading.dtype or "int16").casefold())
    except (TypeError, SyntaxError, ValueError):
        dtype = np.dtype(object)
    if dtype.kind not in "iuf":
        raise ValueError(f"--dtype {reading.dtype} is unknown. Give one such as int16, uint16 or float32.")
    if reading.channels > MOST_CHANNELS:
        raise ValueError(f"--channels {reading.channels} is over the limit of {MOST_CHANNELS}. Check the number.")
    size, frame = path.stat().st_size - reading.header_bytes, reading.channels * dtype.itemsize
    if size <= 0 or size % frame:
        raise ValueError(
            f"{path} has {size} bytes of data, which is no whole number of samples of {reading.channels} {dtype} "
            f"channels ({frame} bytes each). Check --channels, --dtype and --header-bytes."
        )
    return read_binary(path, reading.rate, dtype, num_channels=reading.channels, file_offset=reading.header_bytes)


READERS = {
    "openephys": _open_ephys,
    "spikeglx": _spikeglx,
    "intan": _intan,
    "nwb": _nwb,
    "mearec": _mearec,
    "spikeinterface": _saved,
    "wav": _wav,
    "npy": _npy,
    "raw": _raw,
}


def open_recording(path: Path, reading: Reading) -> BaseRecording:
    """A file or a folder as a recording."""
    return recognise(path, reading).recording


def recognise(path: Path, reading: Reading) -> Recognised:
    """A file or a folder as a recording, with what was found in it."""
    if not path.exists():
        raise ValueError(f"There is no {path}. Check the path.")
    name = (reading.format or detect_format(path, reading)).casefold()
    if name not in READERS:
        raise ValueError(f"--format {name} is unknown. Choose from {', '.join(READERS)}.")
    for flag, value in (("--rate", reading.rate), ("--gain", reading.gain)):
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{flag} {value} is out of range. Give a number above 0.")
    try:
        recording = READERS[name](path.absolute(), reading)
    except SeveralStreams as error:
        error.format = name
        raise
    except ImportError as error:
        raise ValueError(f"Reading {name} needs a package ({error}). Install it with pip.") from None
    except Exception as error:  # a reader raises whatever a damaged file leads to
        if isinstance(error, ValueError) and str(error).endswith("."):
            raise
        raise ValueError(
            f"{path} cannot be read as {name} ({error}). Check that it is whole, or give --format."
        ) from None
    given = {
        "--rate": (reading.rate, recording.sampling_frequency),
        "--channels": (reading.channels, recording.get_num_channels()),
    }
    for flag, (value, own) in given.items():
        if value is not None and abs(value / own - 1) > 1e-4:
            raise ValueError(f"{path} says {own:g}, and {flag} says {value:g}. Leave {flag} out.")
    if reading.gain is not None:
        recording.set_channel_gains(reading.gain)
        recording.set_channel_offsets(0.0)
    stream, streams = recording.get_annotation("stream"), recording.get_annotation("streams") or []
    auxiliary = auxiliary_channels(recording)
    left_out = [] if auxiliary.all() else [str(one) for one in recording.channel_ids[auxiliary]]
    if left_out:
        warnings.warn(f"Left out {', '.join(left_out)}, which are not electrodes.", stacklevel=2)
        recording = recording.select_channels(recording.channel_ids[~auxiliary])
    return Recognised(recording, name, stream, streams, left_out)
