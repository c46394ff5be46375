"""Parameters from a TOML or JSON file, and from flags."""

import json
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from si_mci4sc.base.text import MOST_BYTES, lone_number, read_text

LISTS = "artefact_times", "exclude_periods"  # the parameters that are lists, or name a file of them


def read_json(path: Path, most_bytes: int = MOST_BYTES) -> Any:
    """A JSON file, in which no key may stand twice."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        return _once(pairs, str(path))

    try:
        return json.loads(read_text(path, most_bytes), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Correct it.") from None
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply. Check that it is the right file.") from None


def _once(pairs: Iterable[tuple[str, Any]], where: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found:
            raise ValueError(f"{where} gives {name} twice. Remove one.")
        found[name] = value
    return found


def _plain(name: str, value: Any) -> tuple[str, Any]:
    name = name.strip().casefold().replace("-", "_").replace(" ", "_")
    if not isinstance(value, str) or name in ("model", "motion", "dask_scheduler", *LISTS):
        return name, value
    word, number = value.strip().casefold(), lone_number(value)
    if number is not None:
        return name, int(number) if word.lstrip("+-").isdecimal() else number
    return name, {"true": True, "false": False, "none": None, "null": None}.get(word, word)


def read_parameters(path: Path) -> dict[str, Any]:
    """Names and values. `sorter` may be among them."""
    text = read_text(path)
    if path.suffix.casefold() == ".json" or text.lstrip().startswith("{"):
        values = read_json(path)
    else:
        try:
            values = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise ValueError(f"{path} is not valid TOML: {error}. Write name = value, with decimal points.") from None
    if not isinstance(values, dict) or any(
        isinstance(value, dict if _plain(name, None)[0] in LISTS else dict | list) for name, value in values.items()
    ):
        raise ValueError(f"{path} must hold names with one value each, and no sections or lists. Flatten it.")
    return _once((_plain(name, value) for name, value in values.items()), str(path))


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Flags of the form name=value."""
    pairs = [setting.partition("=") for setting in settings]
    if wrong := [name for name, sign, _ in pairs if not sign]:
        raise ValueError(f"--set {wrong[0]} has no value. Write --set {wrong[0]}=VALUE.")
    return _once((_plain(name, value) for name, _, value in pairs), "--set")
