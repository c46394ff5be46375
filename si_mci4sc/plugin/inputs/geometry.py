"""Where a SpikeInterface recording's contacts are, whatever its probe's unit and axes."""

import warnings
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording

from si_mci4sc.base.arrays import Floats, Ints


def channel_groups(recording: BaseRecording) -> Ints:
    """Numbered from 0."""
    groups = recording.get_channel_groups()
    if groups is None:
        return np.zeros(recording.get_num_channels(), np.int64)
    return np.unique(groups, return_inverse=True)[1]


def contact_table(probes: Any) -> tuple[Floats, np.ndarray]:
    """A probe group's positions in µm, with the depth as y, and its table of contacts."""
    from si_mci4sc.sorter.traces.geometry import UM_IN, true_unit, upright

    contacts = probes.to_numpy(complete=True)
    positions = np.column_stack([contacts[axis] for axis in "xyz"[: probes.ndim]]).astype(float)
    positions *= np.array([UM_IN[probe.si_units] for probe in probes.probes])[contacts["probe_index"], None]
    if (unit := true_unit(positions)) != "um":
        warnings.warn(f"The probe's contacts lie too close to be in µm, and are taken to be in {unit}.", stacklevel=2)
    return upright(positions * UM_IN[unit]), contacts


def contact_positions(recording: BaseRecording) -> Floats:
    """(channels, 2 or 3), in µm. Without a probe, the channels of a group share one position."""
    from si_mci4sc.sorter.traces.geometry import APART_UM, with_sides

    groups = channel_groups(recording)
    positions: Floats = np.zeros((len(groups), 2))
    if recording.has_probe():
        positions, contacts = contact_table(recording.get_probegroup())
        if "contact_sides" in (contacts.dtype.names or ()):
            positions = with_sides(positions, contacts["contact_sides"] == "back")
    if len(np.unique(positions, axis=0)) < len(np.unique(np.column_stack([positions, groups]), axis=0)):
        positions = positions + APART_UM * groups[:, None] * np.eye(positions.shape[1])[0]
    return positions
