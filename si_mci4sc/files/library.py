"""Probes by name, from probeinterface's library, which is downloaded one probe at a time."""

import socket
from pathlib import Path
from urllib.error import HTTPError

from probeinterface import Probe, library

_MAKERS = "cambridgeneurotech", "neuronexus", "imec", "plexon", "diagnosticbiochips", "sinaps-research-platform"
_FILE_SUFFIXES = ".json", ".prb", ".csv", ".tsv", ".txt", ".dat", ".mat", ".xml", ".xls", ".xlsx"
_PATIENCE_S = 20.0  # behind a firewall, a download would otherwise wait for ever
_HOME = "https://github.com/SpikeInterface/probeinterface_library"


def is_name(path: Path) -> bool:
    """Whether what was given for a probe is NAME or MAKER/NAME, and no file's path."""
    is_short = len(path.parts) == 1 or (len(path.parts) == 2 and not path.parent.exists())
    return is_short and not path.exists() and path.suffix.casefold() not in _FILE_SUFFIXES


def library_probe(path: Path) -> Probe:
    """From probeinterface's cache if it is there."""
    name, makers = path.name, [path.parts[0].casefold()] if len(path.parts) > 1 else _MAKERS
    for maker in makers:
        if (probe := library.get_from_cache(maker, name)) is not None:
            return probe
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_PATIENCE_S)
    try:
        for maker in makers:
            try:
                return library.get_probe(maker, name)
            except OSError as error:
                if not (isinstance(error, HTTPError) and error.code == 404):
                    raise ValueError(
                        f"There is no file {path}, and no probe of that name could be downloaded from probeinterface's "
                        f"library ({error}). Check the network, or fetch its .json from {_HOME} and give that file."
                    ) from None
    finally:
        socket.setdefaulttimeout(timeout)
    raise ValueError(
        f"There is no file {path}, and no such probe in probeinterface's library. Give MAKER/NAME as listed at {_HOME}."
    )
