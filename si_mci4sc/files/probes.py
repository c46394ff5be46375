"""Give a recording its geometry, from a probeinterface JSON, a .prb or a table of positions."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from probeinterface import Probe, ProbeGroup
from spikeinterface.core import BaseRecording

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.files.parameters import read_json
from si_mci4sc.files.prb import read_prb
from si_mci4sc.files.text import read_table

_UM = {"um": 1.0, "micron": 1.0, "microns": 1.0, "mm": 1e3, "m": 1e6}
_NAMES = {
    axis: [axis, *(f"{axis}{end}" for end in ("pos", "position", "coord", "coords")), f"pos{axis}", f"rel{axis}"]
    for axis in "xyz"
}
_NAMES["channel"] = ["channel", "channelid", "channelindex", "chan", "ch", "channelname", "devicechannelindex"]
_NAMES["group"] = ["group", "shank", "shankid", "tetrode", "kcoords"]
_APART_UM = 1000.0
_CLOSEST_UM = 0.5


class Layout(NamedTuple):
    """Each contact's position in µm, its channel's index in the recording, and its group."""

    positions: Floats
    channels: Ints
    groups: np.ndarray


def _from_json(path: Path, _: BaseRecording) -> Layout:
    content = read_json(path)
    try:
        group = ProbeGroup.from_dict(content if "probes" in content else {"probes": [content]})
        positions = np.concatenate([probe.contact_positions * _UM[probe.si_units] for probe in group.probes])
    except Exception as error:  # probeinterface raises whatever a missing or wrong entry leads to
        raise ValueError(f"{path} is no probeinterface file ({error!r}). Write it with write_probeinterface.") from None
    wiring = group.get_global_device_channel_indices()
    groups, channels = wiring["probe_index"], wiring["device_channel_indices"]
    if any(probe.device_channel_indices is None for probe in group.probes):
        warnings.warn(
            f"{path.name} has no wiring, so its contacts are taken in the order of the channels.", stacklevel=2
        )
        return Layout(positions, np.arange(len(positions)), groups)
    return Layout(positions[channels >= 0], channels[channels >= 0], groups[channels >= 0])


def _from_prb(path: Path, _: BaseRecording) -> Layout:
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
        if all(cell in ids for cell in cells):
            channels = np.array([ids[cell] for cell in cells])
        elif unknown := [row for row, cell in enumerate(cells) if not cell[:9].isdecimal() or len(cell) > 9]:
            row = next((row for row in unknown if cells[row] not in ids), unknown[0])
            known = ", ".join(map(str, recording.channel_ids[:4]))
            raise table.fault(
                table.rows[row][0], f"there is no channel {cells[row][:40]!r}. Give ids ({known}, ...) or indices."
            )
        else:
            channels = np.array(cells, np.int64)
            channels -= sorted(channels) == list(range(1, len(ids) + 1))  # counted from 1
    return Layout(positions, channels, np.unique(groups, return_inverse=True)[1])


def with_probe(recording: BaseRecording, path: Path, drop_others: bool = False) -> BaseRecording:
    """The recording with the geometry in a file. With `drop_others`, less the channels that the file lacks."""
    reader = {".json": _from_json, ".prb": _from_prb}.get(path.suffix.casefold(), _from_table)
    (positions, channels, groups), count = reader(path, recording), recording.get_num_channels()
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
    if len(np.unique(np.column_stack([positions, groups]), axis=0)) < len(positions):
        raise ValueError(
            f"{path} puts two contacts of a group in one place. Correct their positions, or name their groups."
        )
    if len(np.unique(positions, axis=0)) < len(positions):  # each group has its own axes
        positions = positions + np.outer(groups * (_APART_UM + np.ptp(positions[:, 0])), np.eye(positions.shape[1])[0])
    if len(positions) > 1 and np.ptp(positions, axis=0).max() < _CLOSEST_UM * len(positions) ** 0.5:
        raise ValueError(
            f"The contacts in {path} lie within {np.ptp(positions, axis=0).max():g} µm. Give positions in µm."
        )
    order = np.argsort(channels)
    return placed(recording.select_channels(recording.channel_ids[channels[order]]), positions[order], groups[order])


def placed(recording: BaseRecording, positions: Floats, groups: np.ndarray) -> BaseRecording:
    """A copy of a recording with contacts at these positions, in the order of its channels."""
    positions = positions[:, :2] if not np.ptp(positions[:, 2:], axis=0).any() else positions
    probe = Probe(ndim=positions.shape[1])
    planes = np.tile(np.eye(3)[:2], (len(positions), 1, 1)) if probe.ndim == 3 else None
    probe.set_contacts(positions, shapes="circle", shape_params={"radius": 5}, plane_axes=planes)
    probe.set_device_channel_indices(np.arange(len(positions)))
    copy = recording.select_channels(recording.channel_ids)
    copy = copy.set_probe(probe) or copy  # in place from SpikeInterface 0.106
    copy.set_channel_groups(groups)
    return copy


def with_any_probe(recording: BaseRecording) -> BaseRecording:
    """An analyzer needs a probe. Without one, the channels of each group are put on a small ring."""
    if recording.has_probe():
        return recording
    named = recording.get_channel_groups()
    groups = np.unique([0] * recording.get_num_channels() if named is None else named, return_inverse=True)[1]
    angles = (
        2 * np.pi * np.array([(groups[:c] == group).sum() / (groups == group).sum() for c, group in enumerate(groups)])
    )
    return placed(recording, np.column_stack([15 * np.cos(angles) + _APART_UM * groups, 15 * np.sin(angles)]), groups)
