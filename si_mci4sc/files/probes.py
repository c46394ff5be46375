"""Give a recording its geometry, from probeinterface's files or library, a .prb or a table of positions."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from probeinterface import Probe, ProbeGroup
from probeinterface.wiring import pathways
from spikeinterface.core import BaseRecording

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.text import Table, read_table
from si_mci4sc.files.library import is_name, library_probe
from si_mci4sc.files.parameters import read_json
from si_mci4sc.files.prb import read_prb
from si_mci4sc.plugin.inputs.geometry import channel_groups, contact_table
from si_mci4sc.sorter.traces.geometry import UM_IN, upright

_UM = UM_IN | {"micron": 1.0, "microns": 1.0}
_NAMES = {
    axis: [axis, *(f"{axis}{end}" for end in ("pos", "position", "coord", "coords")), f"pos{axis}", f"rel{axis}"]
    for axis in "xyz"
}
_NAMES["channel"] = ["channel", "channelid", "channelindex", "chan", "ch", "channelname", "devicechannelindex"]
_NAMES["group"] = ["group", "shank", "shankid", "tetrode", "kcoords"]
_APART_UM = 1000.0
_CLOSEST_UM = 0.5
_COUNTED = {"from 0": 0, "from 1": 1}
_RING_UM = 15.0  # the radius at which wires without positions are shown
_LABELS = "shank_ids", "contact_sides"


class Layout(NamedTuple):
    """Each contact's position in µm, its channel's index in the recording, its group, and its shank and side."""

    positions: Floats
    channels: Ints
    groups: np.ndarray
    shanks: np.ndarray | None = None
    sides: np.ndarray | None = None


def _from_json(path: Path) -> ProbeGroup:
    content = read_json(path)
    try:
        probes = ProbeGroup.from_dict(content if "probes" in content else {"probes": [content]})
        probes.to_numpy(complete=True), [UM_IN[probe.si_units] for probe in probes.probes]
    except Exception as error:  # probeinterface raises whatever a missing or wrong entry leads to
        raise ValueError(f"{path} is no probeinterface file ({error!r}). Write it with write_probeinterface.") from None
    return probes


def _from_probeinterface(path: Path, wiring: str | None) -> Layout:
    """A file of probeinterface's, or a name in its library. Each shank of each probe is a group."""
    if is_name(path):
        probes = ProbeGroup()
        probes.add_probe(library_probe(path))
    else:
        probes = _from_json(path)
    if wiring:
        _wire(probes, wiring)
    positions, contacts = contact_table(probes)
    names, channels = contacts.dtype.names or (), contacts["device_channel_indices"]
    shanks = contacts["shank_ids"] if "shank_ids" in names else np.full(len(contacts), "")
    sides = contacts["contact_sides"] if "contact_sides" in names else np.full(len(contacts), "")
    groups = _numbered(list(zip(contacts["probe_index"], shanks, strict=True)))
    if any(probe.device_channel_indices is None for probe in probes.probes):
        warnings.warn(
            f"{path.name} has no wiring, so its contacts are taken in the order of the channels. "
            "If the headstage orders them otherwise, give --wiring.",
            stacklevel=2,
        )
        channels = np.arange(len(positions))
    wired = channels >= 0
    return Layout(positions[wired], channels[wired], groups[wired], shanks[wired], sides[wired])


def _numbered(names: list[Any]) -> Ints:
    """In the order in which they first come."""
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    return np.array([numbers[name] for name in names], np.int64)


def _wire(probes: ProbeGroup, wiring: str) -> None:
    count = probes.get_contact_count()
    fitting = [name for name, channels in pathways.items() if len(channels) == count and len(probes.probes) == 1]
    if wiring not in fitting:
        known = ", ".join(map(repr, fitting)) or "none"
        raise ValueError(f"--wiring {wiring} is not known for a probe of {count} contacts. Choose from {known}.")
    probes.probes[0].wiring_to_device(wiring)


def _from_prb(path: Path) -> Layout:
    names = read_prb(path)
    try:
        rows = []
        for index, group in enumerate(names["channel_groups"].values()):
            geometry = group["geometry"]
            places = geometry if isinstance(geometry, dict) else dict(zip(group["channels"], geometry, strict=True))
            rows += [([float(x) for x in places[channel]], int(channel), index) for channel in group["channels"]]
        positions, channels, groups = map(np.array, zip(*rows, strict=True))
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise ValueError(
            f"{path} must have channel_groups, each with its channels and the geometry of them all ({error!r}). "
            "Complete it."
        ) from None
    return Layout(positions, channels, groups)


def _from_table(path: Path, recording: BaseRecording) -> Layout:
    table = read_table(path, _NAMES, ["x", "y"], list(_UM))
    if not table.columns and len(table.rows[0][1]) != 2:
        raise ValueError(
            f"{path} has no header, and not just x and y. Name its columns: x, y, and z, channel or group."
        )
    columns = table.columns or {"x": 0, "y": 1}
    axes = [axis for axis in "xyz" if axis in columns]
    positions = table.numbers([columns[axis] for axis in axes]) * [table.scale(axis, _UM) for axis in axes]
    groups = (
        [cell.casefold() for cell in table.cells(columns["group"])] if "group" in columns else [""] * len(positions)
    )
    channels = np.arange(len(positions))
    if "channel" in columns:
        ids = {str(name).casefold(): index for index, name in enumerate(recording.channel_ids)}
        cells = [cell.casefold() for cell in table.cells(columns["channel"])]
        cells = [cell if cell in ids else re.sub(r"(?<=\d)[.,]0+$", "", cell) for cell in cells]  # as pandas writes
        are_indices = table.units["channel"] in _COUNTED or all(name == str(index) for name, index in ids.items())
        if all(cell in ids for cell in cells) and not are_indices:
            channels = np.array([ids[cell] for cell in cells])
        elif unknown := [row for row, cell in enumerate(cells) if not cell[:9].isdecimal() or len(cell) > 9]:
            row = next((row for row in unknown if cells[row] not in ids), unknown[0])
            known = ", ".join(map(str, recording.channel_ids[:4]))
            raise table.fault(
                table.rows[row][0], f"there is no channel {cells[row][:40]!r}. Give ids ({known}, ...) or indices."
            )
        else:
            channels = np.array(cells, np.int64)
            channels -= _first_number(table, channels, len(ids))
    shanks = np.array(table.cells(columns["group"])) if "group" in columns else None
    return Layout(positions, channels, np.unique(groups, return_inverse=True)[1], shanks)


def _first_number(table: Table, channels: Ints, count: int) -> int:
    """Whether a table counts channels from 0 or from 1. One that lists neither end of them could do either."""
    if (said := table.units["channel"]) in _COUNTED:
        return _COUNTED[said]
    if channels.min() == 0 or channels.max() >= count:
        return int(channels.min() > 0 and channels.max() == count)
    doubt = f"{table.path.name} lists channels {channels.min()} to {channels.max()} of {count}, which"
    remedy = 'Head that column "channel (from 0)" or "channel (from 1)".'
    if sorted(channels) == list(range(1, len(channels) + 1)):
        raise ValueError(f"{doubt} could count from 0 or from 1. {remedy}")
    warnings.warn(f"{doubt} are taken to count from 0. {remedy}", stacklevel=2)
    return 0


def _layout(recording: BaseRecording, path: Path, wiring: str | None) -> Layout:
    if is_name(path) or path.suffix.casefold() == ".json":
        return _from_probeinterface(path, wiring)
    if wiring:
        raise ValueError(f"--wiring is for probeinterface's probes, and {path} names its own channels. Leave it out.")
    return _from_prb(path) if path.suffix.casefold() == ".prb" else _from_table(path, recording)


def with_probe(
    recording: BaseRecording, path: Path, drop_others: bool = False, wiring: str | None = None
) -> BaseRecording:
    """The recording with the geometry of a file or a name. With `drop_others`, less the channels that it lacks."""
    (positions, channels, groups, shanks, sides), count = _layout(recording, path, wiring), recording.get_num_channels()
    if len(np.unique(channels)) < len(channels):
        raise ValueError(
            f"{path} gives channel {np.sort(channels)[1:][np.diff(np.sort(channels)) == 0][0]} twice. Remove one."
        )
    if (
        not len(channels)
        or channels.min() < 0
        or channels.max() >= count
        or (len(channels) < count and not drop_others)
    ):
        remedy = "Give the probe that it was recorded with"
        if 0 < len(channels) < count and channels.max() < count:
            remedy += ", or --only-probe-channels to leave the others out"
        span = f", on channels {channels.min()} to {channels.max()}" if len(channels) else ""
        raise ValueError(
            f"The probe {path} has {len(channels)} contacts{span}, and the recording {count} channels. {remedy}."
        )
    if positions.ndim != 2 or positions.shape[1] not in (2, 3) or not np.isfinite(positions).all():
        raise ValueError(f"{path} must give each contact two or three finite coordinates. Correct it.")
    places = np.column_stack([positions, np.zeros(len(positions)) if sides is None else sides == "back"])
    if len(np.unique(np.column_stack([places, groups]), axis=0)) < len(positions):
        raise ValueError(
            f"{path} puts two contacts of a group in one place. Correct their positions, or name their groups."
        )
    if len(positions) > 1 and 0 < np.ptp(positions, axis=0).max() < _CLOSEST_UM * len(positions) ** 0.5:
        raise ValueError(
            f"The contacts in {path} lie within {np.ptp(positions, axis=0).max():g} µm. Give positions in µm."
        )
    if len(np.unique(places, axis=0)) < len(positions):  # each group has its own axes
        positions = positions + np.outer(groups * (_APART_UM + np.ptp(positions[:, 0])), np.eye(positions.shape[1])[0])
    order = np.argsort(channels)
    labels = [None if column is None else column[order] for column in (shanks, sides)]
    chosen = recording.select_channels(recording.channel_ids[channels[order]])
    return placed(chosen, positions[order], groups[order], *labels)


def placed(
    recording: BaseRecording,
    positions: Floats,
    groups: np.ndarray,
    shanks: np.ndarray | None = None,
    sides: np.ndarray | None = None,
) -> BaseRecording:
    """A copy of a recording with contacts at these positions, in the order of its channels."""
    positions = upright(positions)
    probe = Probe(ndim=positions.shape[1])
    probe.set_contacts(
        positions,
        shapes="circle",
        shape_params={"radius": 5},
        plane_axes=np.tile(np.eye(3)[:2], (len(positions), 1, 1)) if probe.ndim == 3 else None,
        shank_ids=shanks if shanks is not None and (shanks != "").all() else None,
        contact_sides=sides if sides is not None and (sides != "").all() else None,
    )
    probe.set_device_channel_indices(np.arange(len(positions)))
    copy = recording.select_channels(recording.channel_ids)
    copy = copy.set_probe(probe) or copy  # in place from SpikeInterface 0.106
    copy.set_channel_groups(groups)
    return copy


def in_groups(recording: BaseRecording, size: int) -> BaseRecording:
    """With every so many channels in a row a group, far from the others. That takes the place of any probe."""
    if (count := recording.get_num_channels()) % size:
        raise ValueError(
            f"The recording has {count} channels, which make no whole groups of {size}. Check --group-size, or give "
            "--probe a table of channels and groups."
        )
    groups, copy = np.arange(count) // size, recording.select_channels(recording.channel_ids)
    copy.set_channel_groups(groups)
    return _on_rings(copy, groups) if recording.has_probe() else copy


def with_any_probe(recording: BaseRecording) -> BaseRecording:
    """An analyzer needs a probe, and takes it to be in µm and in the x–y plane."""
    groups = channel_groups(recording)
    if not recording.has_probe():
        return _on_rings(recording, groups)
    positions, contacts = contact_table(recording.get_probegroup())
    if np.array_equal(positions[:, :2], recording.get_channel_locations()):
        return recording
    labels = [contacts[name] if name in (contacts.dtype.names or ()) else None for name in _LABELS]
    return placed(recording, positions, groups, *labels)


def _on_rings(recording: BaseRecording, groups: Ints) -> BaseRecording:
    turns = np.array([(groups[:c] == group).sum() / (groups == group).sum() for c, group in enumerate(groups)])
    ring = _RING_UM * np.column_stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])
    return placed(recording, ring + np.outer(groups, [_APART_UM, 0]), groups)
