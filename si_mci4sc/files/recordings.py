"""Tell what a rig wrote, and open it through SpikeInterface."""

import shutil
import sys
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from si_mci4sc.base.arrays import robust_sd
from si_mci4sc.base.storage import CutShort, whole_files
from si_mci4sc.files.formats import arrays, meas, rigs
from si_mci4sc.files.formats.detection import detect_format
from si_mci4sc.files.formats.extractors import UnscaledRecording, any_format, table
from si_mci4sc.files.formats.intan import intan
from si_mci4sc.files.formats.neuralynx import neuralynx
from si_mci4sc.files.formats.nwb import nwb
from si_mci4sc.files.formats.open_ephys import open_ephys
from si_mci4sc.files.formats.spikeglx import spikeglx
from si_mci4sc.files.formats.streams import (
    NO_ELECTRODE,
    Reading,
    Refusal,
    SeveralStreams,
    Stream,
    cause_of,
    choose_stream,
)
from si_mci4sc.files.formats.tdt import tdt
from si_mci4sc.plugin.inputs.channels import auxiliary_channels, other_units
from si_mci4sc.plugin.inputs.recordings import as_source

__all__ = [
    "Reading",
    "Recognised",
    "SeveralStreams",
    "check_gains",
    "format_names",
    "ignore_readers_noise",
    "open_recording",
    "recognise",
]

# The formats that need more than a file's name handed to their extractor. First, those without streams.
_RECORDINGS: dict[str, Callable[[Path, Reading], BaseRecording]] = {
    "mda": arrays.mda,
    "mearec": rigs.mearec,
    "npy": arrays.npy,
    "raw": arrays.raw,
    "spikeinterface": arrays.saved,
    "wav": arrays.wav,
    "whitematter": arrays.white_matter,
}
_STREAMS: dict[str, Callable[[Path, Reading], list[Stream]]] = {
    "alphaomega": rigs.alpha_omega,
    "axona": rigs.axona,
    "biocam": meas.biocam,
    "blackrock": rigs.blackrock,
    "ced": partial(rigs.spike2, "ced"),
    "compressedbinaryibl": partial(spikeglx, (".cbin", ".bin")),
    "intan": intan,
    "maxwell": meas.maxwell,
    "mcsh5": meas.mcs,
    "neuralynx": neuralynx,
    "neuroscope": rigs.neuroscope,
    "nwb": nwb,
    "openephys": open_ephys,
    "plexon": rigs.plexon,
    "spike2": partial(rigs.spike2, "spike2"),
    "spikegadgets": rigs.spikegadgets,
    "spikeglx": partial(spikeglx, (".bin", ".cbin")),
    "tdt": tdt,
}
_ALIASES = {
    "abf": "axon",
    "binary": "raw",
    "binaryfolder": "spikeinterface",
    "cbin": "compressedbinaryibl",
    "numpy": "npy",
    "openephysbinary": "openephys",
    "openephyslegacy": "openephys",
    "zarr": "spikeinterface",
}
_NO_FILE = "ibl"  # in SpikeInterface's table, but it reads from a database
# The module that a format's reader imports, and what pip calls it.
_PACKAGES = {
    "ced": ("sonpy", "sonpy"),
    "compressedbinaryibl": ("mtscomp", "mtscomp"),
    "edf": ("pyedflib", "pyedflib"),
    "mearec": ("MEArec", "MEArec"),
    "nix": ("nixio", "nixio"),
    "shybrid": ("hybridizer", "shybrid"),
}
# Warnings that readers give of sound files, whenever they are opened.
_NOISE = (
    "Found a mix of voltage and non-voltage",  # the latter are left out
    "`exclude_filename` is deprecated",  # SpikeInterface has no other way to pick Neuralynx files
)
_KILOHERTZ = 100.0  # a rate up to this was meant in kHz
_NOISE_UV = 0.3, 300.0  # from one sample to the next. An amplifier alone gives more, and no spike is seen in as much
_MOST_NAMED = 40  # channels in a warning


class Recognised(NamedTuple):
    """This holds a recording, its format, the stream that was opened, all streams, and the channels left out."""

    recording: BaseRecording
    format: str
    stream: str | None
    streams: list[str]
    left_out: list[str]


def format_names() -> list[str]:
    """List the names that --format takes."""
    return sorted({*_RECORDINGS, *_STREAMS, *_ALIASES, *table()} - {_NO_FILE})


def ignore_readers_noise() -> None:
    """Filter out the warnings that say nothing to a user. They come again when a sorter reloads the recording."""
    for opening in _NOISE:
        warnings.filterwarnings("ignore", opening)


def _check_packages(name: str) -> None:
    needs_wine = name == "plexon2" and sys.platform != "win32"  # Plexon's library is for Windows
    module, package = ("zugbruecke", "zugbruecke") if needs_wine else _PACKAGES.get(name, ("", ""))
    if module and find_spec(module) is None:
        also = ", and install Wine" * needs_wine
        raise Refusal(f"Reading {name} needs the package {package}. Run: pip install {package}{also}.")
    if needs_wine and not shutil.which("wine"):
        raise Refusal("Reading plexon2 needs Wine, except on Windows. Install it, or export the file as .plx.")


def _open(name: str, path: Path, reading: Reading) -> Recognised:
    _check_packages(name)
    if name in _RECORDINGS:
        return Recognised(_RECORDINGS[name](path, reading), name, None, [], [])
    streams = _STREAMS[name](path, reading) if name in _STREAMS else any_format(name, path, reading)
    chosen = choose_stream(streams, reading)
    return Recognised(chosen.open(), name, chosen.name or None, [one.name for one in streams if one.name], [])


def _not_electrodes(recording: BaseRecording, reading: Reading) -> np.ndarray:
    """Mark the channels to leave out. Where all would be, the wires are on those inputs, or the user wants them."""
    marked = recording.get_property(NO_ELECTRODE)
    marked = np.zeros(recording.get_num_channels(), bool) if marked is None else marked
    found: np.ndarray = auxiliary_channels(recording) | marked
    if not found.all():
        return found
    return marked & (reading.stream is None and not marked.all())


def check_flags(path: Path, reading: Reading) -> None:
    """Refuse what is wrong whatever the file holds."""
    if not path.exists():
        raise ValueError(f"There is no {path}. Check the path.")
    for flag, value in (("--rate", reading.rate), ("--gain", reading.gain)):
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{flag} {value} is out of range. Give a number above 0.")
    if reading.rate and reading.rate <= _KILOHERTZ and not reading.insist:
        raise ValueError(
            f"--rate is in Hz, and {reading.rate:g} looks like kHz. Give --rate {1000 * reading.rate:g}, "
            "or --insist if you are sure."
        )


def recognise(path: Path, reading: Reading) -> Recognised:
    """Open a file or a folder as a recording, and say what was found in it."""
    check_flags(path, reading)
    name = (reading.format or detect_format(path, reading)).casefold()
    name = _ALIASES.get(name, name)
    if name not in _RECORDINGS and name not in format_names():
        raise ValueError(f"--format {name} is unknown. Choose from {', '.join(format_names())}.")
    suspect = f"A file in {path}" if path.is_dir() else f"{path}, or a file that goes with it,"
    try:
        with warnings.catch_warnings(), whole_files(suspect):
            ignore_readers_noise()
            found = _open(name, path.absolute(), reading)
    except SeveralStreams as error:
        error.format = name
        raise
    except (Refusal, CutShort):
        raise
    except Exception as error:  # a reader raises whatever a damaged file leads to
        if isinstance(error, ModuleNotFoundError) and error.name:
            package = error.name.partition(".")[0]
            raise ValueError(f"Reading {name} needs the package {package}. Run: pip install {package}.") from None
        cause = cause_of(error)
        raise ValueError(
            f"{path} cannot be read as {name} ({cause}). Check that it is whole, or give --format."
        ) from error
    recording, dropped = found.recording, _not_electrodes(found.recording, reading)
    given = {
        "--rate": (reading.rate, [recording.sampling_frequency]),
        "--channels": (reading.channels, [len(dropped), (~dropped).sum()]),
    }
    for flag, (value, own) in given.items():
        if value is not None and all(abs(value / one - 1) > 1e-4 for one in own):
            raise ValueError(f"{path} says {own[0]:g}, and {flag} says {value:g}. Leave {flag} out.")
    left_out = [str(one) for one in recording.channel_ids[dropped]]
    if left_out:
        names = recording.get_property("channel_name")
        names = left_out if names is None else [str(one) for one in names[dropped]]
        listed = ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        warnings.warn(f"These channels are not electrodes, and are left out: {listed}.", stacklevel=2)
        recording = recording.select_channels(recording.channel_ids[~dropped])
    if reading.gain is not None:
        recording.set_channel_gains(reading.gain)
        recording.set_channel_offsets(0.0)
    elif ((units := other_units(recording)) != "").all():
        warnings.warn(f"The samples are in {units[0]}, which is no voltage, so sizes are in raw units.", stacklevel=2)
        recording = UnscaledRecording(recording)
    return found._replace(recording=recording, left_out=left_out)


def check_gains(recording: BaseRecording) -> None:
    """Warn of gains that make the noise absurd."""
    if (gains := recording.get_channel_gains()) is None or not recording.get_total_samples():
        return
    steps = np.concatenate([np.diff(piece, axis=0) for piece in as_source(recording).pieces()])
    noise = robust_sd(np.nan_to_num(steps, posinf=0, neginf=0), 0, centre=0) * np.abs(gains) / np.sqrt(2)
    if noise.any() and not _NOISE_UV[0] < (usual := np.median(noise[noise > 0])) < _NOISE_UV[1]:
        warnings.warn(
            f"A gain of {np.median(gains):.3g} makes the noise {usual:.3g} µV, where 3 to 30 are usual. Sizes are "
            "then wrong, though the spikes are not. Give --gain in µV for one unit of the samples, such as 0.195.",
            stacklevel=2,
        )


def open_recording(path: Path, reading: Reading) -> BaseRecording:
    """Open a file or a folder as a recording."""
    return recognise(path, reading).recording
