"""The library of Lab Streaming Layer, and the settings that say where it looks for streams."""

import configparser
import io
import os
import socket
from pathlib import Path
from typing import Any

from si_mci4sc.files.feeds.feed import check_installed

LOOPBACK = "127.0.0.1"
_FILES = "lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg"  # in the order in which LSL tries them


class _Settings(configparser.RawConfigParser):
    def optionxform(self, optionstr: str) -> str:
        """LSL's keys keep their capitals."""
        return optionstr


def _only_at(address: str) -> dict[str, dict[str, str]]:
    listed = f"{{{address}}}"
    multicast = {"ResolveScope": "machine", "MachineAddresses": listed, "AddressesOverride": "{}"}
    return {"multicast": multicast, "lab": {"KnownPeers": listed}}


def read_settings() -> configparser.RawConfigParser:
    """Read the user's `lsl_api.cfg`. Without one, LSL looks on this machine alone, and logs nothing."""
    settings = _Settings(delimiters="=", inline_comment_prefixes=";")
    paths = (Path(name).expanduser() for name in (os.environ.get("LSLAPICFG", ""), *_FILES))
    if not (path := next(filter(Path.is_file, paths), None)):
        settings.read_dict({"ports": {"IPv6": "disable"}, "log": {"level": "-3"}} | _only_at(LOOPBACK))
        return settings
    try:
        settings.read_file(map(str.strip, path.read_text("utf-8-sig", "replace").splitlines()), str(path))
    except configparser.Error as error:
        raise ValueError(f"LSL's settings cannot be read. Mend or remove {path}: {error}") from None
    return settings


def lsl(host: str = "") -> Any:
    """Return pylsl, which asks no other machine for streams if a host is given.

    The library takes its settings when it is first used, and keeps them for as long as the process lasts.
    """
    check_installed("pylsl", "Lab Streaming Layer")
    import pylsl

    settings = read_settings()
    if host:
        try:
            settings.read_dict(_only_at(socket.gethostbyname(host)))
        except (OSError, UnicodeError):
            raise ValueError(f"{host} is no host's name or IPv4 address. Give one, as in lsl:NAME@rig.") from None
    settings.write(text := io.StringIO())
    pylsl.set_config_content(text.getvalue())
    return pylsl
