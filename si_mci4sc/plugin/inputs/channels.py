"""Tell the channels that are no electrodes, such as sync lines, and the sites that record no tissue."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
from spikeinterface.core import BaseRecording

from si_mci4sc.base.arrays import Bools

if TYPE_CHECKING:
    from si_mci4sc.base.workers import Workers
    from si_mci4sc.sorter.traces.source import Source

UNUSED_SITE = "unused_site"  # a property: the rig says that the channel is a reference, or is not connected

# What rigs call such channels. AI1 and MA1 are not among them, since wires in the insula and amygdala are so named.
_AUXILIARY_NAME = re.compile(
    # as a word of its own: A-AUX1, ADC3, AP_SYNC, ainp2, ANALOG-IN-1, ECU_Ain1
    r"(?<![a-z])(aux(iliary)?|adc|dac|sync|ttl|trig(ger)?|vdd|accel(erometer)?[xyz]?|gyro[xyz]?|ainp|din|dout"
    r"|digital(in|out)?|analog[ _-]?(in|out)(put)?|ecu_a(in|out))(?![a-z])"
    r"|^((sy|xa|xd)\d+|ma\d+c\d+)$"  # SpikeGLX's
    r"|^(an|di)_[ad]?\d+$",  # MCS's
    re.IGNORECASE,
)
_VOLTS = re.compile(r"([munµμ]|milli|micro|nano)?v(olts?)?", re.IGNORECASE)
_NAME_PROPERTIES = "channel_name", "channel_names"


def is_auxiliary(name: str) -> bool:
    """Whether a channel's name says that it is no electrode. What stands before a # is its stream's."""
    return bool(_AUXILIARY_NAME.search(name.split("#")[-1]))


def auxiliary_channels(recording: BaseRecording) -> np.ndarray:
    """For each channel, whether its name says that it is no electrode, or it is not in volts though others are."""
    found = np.zeros(recording.get_num_channels(), bool)
    for names in (recording.channel_ids, *map(recording.get_property, _NAME_PROPERTIES)):
        if names is not None:
            found |= np.array([is_auxiliary(str(name)) for name in names], bool)
    others = other_units(recording) != ""
    return found if others.all() else found | others


def other_units(recording: BaseRecording) -> np.ndarray:
    """For each channel, its unit if that is stated and is no voltage, or else an empty string."""
    units = recording.get_property("physical_unit")
    units = [""] * recording.get_num_channels() if units is None else [str(unit).strip() for unit in units]
    return np.array(["" if _VOLTS.fullmatch(unit) else unit for unit in units])


def flagged_in(meta: dict[str, Any]) -> Bools:
    """Tell which saved sites a SpikeGLX `.meta` flags as references or as unused, by a row that ends in 0."""
    rows = next((meta[name] for name in ("snsGeomMap", "snsShankMap") if meta.get(name)), "")
    rows = re.findall(r"\((.*?)\)", rows)[1:] if isinstance(rows, str) else rows
    return np.array([row.endswith(":0") for row in rows], bool)


def unused_sites(recording: BaseRecording) -> Bools:
    """Tell which channels the rig flags, by their property or by the `.meta` that SpikeInterface has read them with."""
    if (flags := recording.get_property(UNUSED_SITE)) is not None:
        return np.asarray(flags, bool)
    step, names = recording, list[str]()
    while step is not None and not hasattr(step, "neo_reader"):
        step = step.get_parent()
    for info in getattr(getattr(step, "neo_reader", None), "signals_info_list", []):
        flags = zip(info["channel_names"], flagged_in(info["meta"]), strict=False)
        names += [f"{info['stream_name']}#{name}" for name, is_flagged in flags if is_flagged]
    return np.isin(recording.channel_ids.astype(str), names)


def leave_out_sites(source: "Source", recording: BaseRecording, band: tuple[float, float], workers: "Workers") -> None:
    """Leave out of a recording's source the sites that the rig flags, and those that record no tissue."""
    from si_mci4sc.sorter.sampling.sites import UNUSED, sites_without_tissue

    source.leave_out({UNUSED: unused_sites(recording)})
    source.leave_out(sites_without_tissue(source, band, workers))
