"""Intan's files, of which a session has a new one every few minutes."""

import re
from functools import partial
from pathlib import Path

from spikeinterface.core import BaseRecording, append_recordings, concatenate_recordings

from si_mci4sc.files.formats.detection import main_files, spelled
from si_mci4sc.files.formats.extractors import neo_class, neo_streams
from si_mci4sc.files.formats.streams import Reading, Refusal, Stream

_DATE_AND_TIME = re.compile(r"\d{6}_\d{6}$")  # as the software ends each name: YYMMDD_HHMMSS


def _in_time(files: list[Path], firsts: list[int]) -> list[int]:
    """The order of files: by the times in their names, or else by their first samples, or else as they are named."""
    stamps = [_DATE_AND_TIME.search(one.parent.name if one.stem == "info" else one.stem) for one in files]
    if all(stamps):
        return sorted(range(len(files)), key=[stamp[0] for stamp in stamps if stamp].__getitem__)
    return sorted(range(len(files)), key=firsts.__getitem__ if len(set(firsts)) == len(firsts) else None)


def _session(path: Path, files: list[Path], stream: str) -> BaseRecording:
    """Files whose sample counters run on are joined. After a pause, a new segment starts."""
    parts = [neo_class("intan")(one, stream_name=stream) for one in files]
    for file, part in zip(files, parts, strict=True):
        if (part.sampling_frequency, *part.channel_ids) != (parts[0].sampling_frequency, *parts[0].channel_ids):
            raise Refusal(
                f"In {path}, {file.name} has other channels or another rate than {files[0].name}. "
                "Give one file, or put each session in a folder of its own."
            )
    spans = [(int(ticks[0]), int(ticks[-1])) for ticks in (part.neo_reader.get_intan_timestamps() for part in parts)]
    runs: list[list[BaseRecording]] = []
    last = None
    for index in _in_time(files, [first for first, _ in spans]):
        if last is None or (spans[index][0] - last) % 2**32 != 1:  # the counter has 32 bits
            runs.append([])
        runs[-1].append(parts[index])
        last = spans[index][1]
    segments = [concatenate_recordings(run) if len(run) > 1 else run[0] for run in runs]
    return append_recordings(segments) if len(segments) > 1 else segments[0]


def intan(path: Path, reading: Reading) -> list[Stream]:
    """One file, or all those of a folder. Where the traces are in .dat files, the file is their info.rhd."""
    files = [spelled(one, ".rhs" if one.suffix.casefold() == ".rhs" else ".rhd") for one in main_files(path, "intan")]
    for folder in {one.parent for one in files if one.stem == "info"}:
        for data in folder.glob("*.[dD][aA][tT]"):
            spelled(data, ".dat")
    streams = neo_streams(neo_class("intan"), files[0], reading)
    if len(files) == 1:
        return streams
    return [one._replace(open=partial(_session, path, files, one.name)) for one in streams]
