"""What each rig's reader must be given, and what must be put right in what it returns."""

import re
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from spikeinterface.core import BaseRecording, append_recordings, read_binary

from si_mci4sc.files.formats.detection import beside, main_files, one_of, open_ephys_home, spelled
from si_mci4sc.files.formats.extractors import accepted, joined, neo_class, neo_reader, neo_streams, then
from si_mci4sc.files.formats.streams import NO_ELECTRODE, Reading, Refusal, Stream, choose_block, only_cut_outs

_NEURALYNX_HEADER_BYTES = 16_384  # all that is in the file of a channel that was not recorded
_NEURALYNX_PART = re.compile(r"_\d{4}$")  # ends the names of the files of each later recording in a folder
_NEURALYNX_FILTERS = "DSPLowCutFilterEnabled", "DspLowCutFrequency", "DSPHighCutFilterEnabled", "DspHighCutFrequency"
# A longer jump in the timestamps starts a segment. A record lasts 16 ms, and jitter in its time stays far below 1 ms.
_GAP_MS = 1.0


def _scaled(factor: float, recording: BaseRecording) -> BaseRecording:
    recording.set_channel_gains(recording.get_channel_gains() * factor)
    return recording


def _grouped(pattern: str, recording: BaseRecording) -> BaseRecording:
    """With the groups whose numbers neo puts in the channels' names. A channel in none is no electrode."""
    found = [re.search(pattern, str(name)) for name in recording.get_property("channel_name")]
    if any(found):
        recording.set_channel_groups([int(match[1]) if match else -1 for match in found])
        recording.set_property(NO_ELECTRODE, [not match for match in found])
    return recording


def _legacy_open_ephys(files: list[Path], reading: Reading) -> list[Stream]:
    for file in files:
        spelled(file, ".continuous")
        if re.fullmatch(r"\d+_\d+(_\d+)?", file.stem):  # neo would take each channel for a segment
            node, rest = file.name.split("_", 1)
            raise Refusal(
                f"SpikeInterface misreads files named like {file}. Put CH before each channel's number, "
                f"as in {node}_CH{rest}."
            )
    nodes = list(dict.fromkeys(file.parent for file in files))
    return [
        one._replace(name=f"{node.name}#{one.name}") if len(nodes) > 1 else one
        for node in nodes
        for one in neo_streams(neo_class("openephyslegacy"), node, reading)
    ]


def open_ephys(path: Path, reading: Reading) -> list[Stream]:
    """Either format. A file or folder within a binary recording stands for that recording, and for its stream."""
    home = open_ephys_home(path)
    folder = home or (path if path.is_dir() else path.parent)
    files = main_files(folder, "openephys")
    if legacy := [one for one in files if one.suffix.casefold() == ".continuous"]:
        return _legacy_open_ephys(legacy, reading)
    named = home and (path if path.is_dir() else path.parent).name
    streams = neo_streams(neo_class("openephysbinary"), folder, reading)
    return [one._replace(is_named=one.name.split("#")[-1] == named) for one in streams]


def _neuralynx_part(folder: Path, files: list[Path], named: Path, reading: Reading) -> tuple[list[Stream], float]:
    """The streams of some of a folder's .ncs files, and the time from which their clock is counted."""
    extractor = neo_class("neuralynx")
    others = [one.name for one in folder.iterdir() if one not in files and one.suffix.casefold() != ".nev"]
    options = accepted(extractor, exclude_filename=others or None, gap_tolerance_ms=_GAP_MS)
    reader = neo_reader(extractor, folder, **options, strict_gap_mode=None if len(options) > 1 else False)
    names = reader.header["signal_channels"]["name"]
    streams = neo_streams(extractor, folder, reading, reader, use_names_as_ids=len(set(names)) == len(names), **options)

    def file_of(channel: Any) -> str:
        return str(reader.ncs_filenames[channel["name"], channel["id"]])

    def filters(channel: Any) -> tuple[Any, ...]:
        return tuple(reader.file_headers[file_of(channel)].get(name) for name in _NEURALYNX_FILTERS)

    return [
        one._replace(is_named=str(named) in map(file_of, channels))
        for one, channels in joined(streams, reader, filters)
    ], float(reader.global_t_start)


def _one_after_another(parts: list[tuple[Stream, float]]) -> BaseRecording:
    recordings = [stream.open() for stream, _ in parts]
    for recording, (_, zero) in zip(recordings[1:], parts[1:], strict=True):
        recording.shift_times(zero - parts[0][1])
    return append_recordings(recordings) if len(recordings) > 1 else recordings[0]


def neuralynx(path: Path, reading: Reading) -> list[Stream]:
    """All .ncs files of a folder. Pauses, and later recordings (CSC1_0001.ncs), are segments."""
    found = main_files(path if path.is_dir() else path.parent, "neuralynx")
    folder = one_of(path, list(dict.fromkeys(one.parent for one in found)))
    sets: dict[str, list[Path]] = {}
    for file in found:
        if file.stat().st_size > _NEURALYNX_HEADER_BYTES:
            sets.setdefault("".join(_NEURALYNX_PART.findall(file.stem)), []).append(file)
    if not sets:
        raise only_cut_outs(folder)
    if len(sets) > 1 and all(len(files) == 1 for files in sets.values()) and "" not in sets:
        sets = {"": [file for (file,) in sets.values()]}  # the numbers are those of channels
    parts = [_neuralynx_part(folder, sets[ending], path, reading) for ending in sorted(sets)]
    streams: dict[str, list[tuple[Stream, float]]] = {}
    for part, zero in parts:
        for one in part:
            streams.setdefault(one.name, []).append((one, zero))
    return [
        Stream(name, partial(_one_after_another, own), own[0][0].rate, is_named=any(one.is_named for one, _ in own))
        for name, own in streams.items()
    ]


def _with_analog_inputs_marked(recording: BaseRecording) -> BaseRecording:
    """Blackrock's analog inputs are in mV and its electrodes in µV, whatever they were named."""
    recording.set_property(NO_ELECTRODE, recording.get_property("physical_unit") == "mV")
    return recording


def blackrock(path: Path, reading: Reading) -> list[Stream]:
    """Each of a recording's .ns1 to .ns6 is a stream."""
    first = one_of(path, list({one.with_suffix(""): one for one in main_files(path, "blackrock")}.values()))
    files = [file for number in range(1, 7) if (file := beside(first, f"{first.stem}.ns{number}"))]
    if not files:
        raise only_cut_outs(path)
    streams = []
    for file in files:  # opened at once, since listing the streams alone would parse the whole .nev
        recording = neo_class("blackrock")(spelled(file, file.suffix.casefold()), gap_tolerance_ms=_GAP_MS)
        opener = partial(_with_analog_inputs_marked, recording)
        streams.append(Stream(recording.stream_name, opener, recording.sampling_frequency, is_named=file == path))
    return streams


def plexon(path: Path, reading: Reading) -> list[Stream]:
    """Neo's gains are in mV, and have no unit."""
    from si_mci4sc.files.formats.mended import PlexonRecording

    return then(neo_streams(PlexonRecording, one_of(path, main_files(path, "plexon")), reading), partial(_scaled, 1e3))


def spikegadgets(path: Path, reading: Reading) -> list[Stream]:
    """Each nTrode is a group."""
    streams = neo_streams(neo_class("spikegadgets"), one_of(path, main_files(path, "spikegadgets")), reading)
    streams = [one._replace(is_auxiliary=one.name != "trodes") for one in streams]
    return then(streams, partial(_grouped, r"^trode(\d+)chan"))


def tdt(path: Path, reading: Reading) -> list[Stream]:
    """A block, or one of a tank's. Neo takes every store for µV, and those of floats are in volts."""
    blocks = main_files(path, "tdt")
    block = spelled(blocks[choose_block(path, len(blocks), reading)], ".Tbk")
    for ending in (".tsq", ".tev"):
        spelled(block, ending)
    streams = neo_streams(neo_class("tdt"), block, reading)
    return then(streams, lambda recording: _scaled(1e6 if recording.dtype.kind == "f" else 1, recording))


def _axona_tetrodes(recording: Any) -> BaseRecording:
    """Neo numbers the wires, and picks their gains, as if no tetrode between the first and last were off."""
    tetrodes = np.array(recording.neo_reader.get_active_tetrode())
    wires = (4 * (tetrodes[:, None] - 1) + np.arange(4)).ravel()
    recording.set_channel_gains(np.array(recording.neo_reader._get_channel_gain(), float)[wires])
    recording.set_channel_groups(tetrodes.repeat(4))
    return recording.rename_channels([f"{tetrode}{wire}" for tetrode in tetrodes for wire in "abcd"])


def axona(path: Path, reading: Reading) -> list[Stream]:
    """The raw .bin that a .set describes. Each tetrode is a group."""
    from si_mci4sc.files.formats.mended import AxonaRecording

    settings = one_of(path, main_files(path, "axona"))
    if not (data := beside(settings, f"{settings.stem}.bin")):
        raise only_cut_outs(path)
    if "." in settings.stem:
        raise Refusal(f"SpikeInterface cannot read Axona files with a dot in the name {settings.stem}. Rename them.")
    spelled(data, ".bin")
    return then(neo_streams(AxonaRecording, spelled(settings, ".set"), reading), _axona_tetrodes)


def spike2(name: str, path: Path, reading: Reading) -> list[Stream]:
    """Waveform channels of one rate, unit and length are a stream."""
    target, extractor = one_of(path, main_files(path, name)), neo_class(name)
    reader = neo_reader(extractor, target)
    names = reader.header["signal_channels"]["name"]
    streams = neo_streams(extractor, target, reading, reader)
    found = [one for one, _ in joined(streams, reader)]
    titles = dict(zip(reader.header["signal_channels"]["id"], map(str, names), strict=True))
    if len(set(names)) < len(names):
        return found
    return then(found, lambda recording: recording.rename_channels([titles[one] for one in recording.channel_ids]))


def _alpha_omega_gains(recording: Any) -> BaseRecording:
    """A step is the converter's resolution over the amplifier's gain. Neo 0.14 divides them the other way."""
    channels = recording.neo_reader._segments[0]["streams"][recording.stream_id]
    own = [channels[int(one)] for one in recording.channel_ids]
    recording.set_channel_gains([one["bit_resolution"] / one["gain"] for one in own])
    return recording


def alpha_omega(path: Path, reading: Reading) -> list[Stream]:
    """All .mpx files of a folder, joined where one runs on from another."""
    files = [spelled(one, ".mpx") for one in main_files(path if path.is_dir() else path.parent, "alphaomega")]
    folder = one_of(path, list(dict.fromkeys(one.parent for one in files)))
    return then(neo_streams(neo_class("alphaomega"), folder, reading), _alpha_omega_gains)


def _neuroscope_file(file: Path, settings: Path, rate: float) -> BaseRecording:
    recording = _grouped(r"grp(\d+)$", neo_class("neuroscope")(file, xml_file_path=spelled(settings, ".xml")))
    if rate == recording.sampling_frequency:
        return recording
    slow = read_binary(file, rate, "int16", recording.get_num_channels(), channel_ids=recording.channel_ids.tolist())
    recording.copy_metadata(slow)  # neo gives field potentials the rate of the wide band
    return slow


def neuroscope(path: Path, _: Reading) -> list[Stream]:
    """The .dat, .lfp and .eeg that an .xml describes. Its anatomical groups are kept."""
    settings = one_of(path, main_files(path, "neuroscope"))
    root, streams = ElementTree.parse(settings).getroot(), []
    for ending in ("dat", "lfp", "eeg"):
        entry = "acquisitionSystem/samplingRate" if ending == "dat" else "fieldPotentials/lfpSamplingRate"
        if (file := beside(settings, f"{settings.stem}.{ending}")) and (rate := float(root.findtext(entry) or 0)):
            streams.append(Stream(ending, partial(_neuroscope_file, file, settings, rate), rate, is_named=file == path))
    if not streams and beside(settings, f"{settings.stem}.spk.1"):
        raise only_cut_outs(path)
    return streams


def mearec(path: Path, _: Reading) -> BaseRecording:
    """The table's reader would load the ground truth too."""
    from spikeinterface.extractors.neoextractors import MEArecRecordingExtractor

    return MEArecRecordingExtractor(one_of(path, main_files(path, "mearec")))
