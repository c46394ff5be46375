"""The sorters that are compared, and how each is run here."""

import shutil
import time
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, NumpySorting
from spikeinterface.sorters import sorter_dict

import si_mci4sc  # noqa: F401
from benchmarks.elsewhere import Container
from si_mci4sc.analysis.hybrid.peers import advised

OURS = "mci4sc", "pouzat_em", "ubd_lite"
PUBLISHED = "mci4sc-published"
SPIKESIFT = "spikesift"  # which SpikeInterface does not know
PEERS = "mountainsort5", SPIKESIFT, "lupin", "spykingcircus2", "tridesclous2", "kilosort4", "kilosort2", "ironclust"
RECOVERY = "+recovery"
SECOND_PASSES: dict[str, Any] = {
    RECOVERY: "sources",
    "+recovery-backprojection": "backprojection",
    "+recovery-no-ica": "residual",
}
DEFAULT = (*OURS, PUBLISHED, "mci4sc" + RECOVERY, PUBLISHED + RECOVERY, *PEERS)
_IN_MATLAB = {"kilosort2": "KILOSORT2_PATH", "ironclust": "IRONCLUST_PATH"}
_RUNTIMES = "docker", "singularity", "apptainer"
_SPIKEFOREST_UM = 50  # within which its MountainSort4 pooled channels
_PACKAGES = {
    "mountainsort4": "mountainsort4",
    "mountainsort5": "mountainsort5",
    "kilosort4": "kilosort",
    "lupin": "torch",
}


class Plan(NamedTuple):
    """The arguments of `run_sorter`, or why it cannot be run here and how to change that."""

    arguments: dict[str, Any]
    obstacle: str = ""
    container: Container | None = None


def check_names(names: Sequence[str]) -> None:
    """Refuse a sorter that SpikeInterface does not know."""
    for name in names:
        if first_pass(name) not in (*sorter_dict, PUBLISHED) and name != SPIKESIFT:
            raise ValueError(
                f"No sorter is called {name}. Choose from {', '.join(DEFAULT)}, or any other that is registered "
                f"with SpikeInterface. One of {', '.join(SECOND_PASSES)} may follow a name."
            )


def first_pass(name: str) -> str:
    """The sorter whose units a run with recovery starts from."""
    return next((name.removesuffix(suffix) for suffix in SECOND_PASSES if name.endswith(suffix)), name)


def plan(name: str, recording: BaseRecording, drifts: bool = False, images: Mapping[str, str] | None = None) -> Plan:
    """An image that is given comes first; then a local install; then the sorter's usual image, if it is in MATLAB."""
    if name == PUBLISHED:
        return Plan({"sorter_name": "mci4sc", "variant": "published"})
    arguments = {"sorter_name": name} | advised(name, recording, drifts)
    if name == SPIKESIFT:
        return Plan(arguments, "" if find_spec(name) else f"It is not installed. pip install {name}.")
    arguments |= {"adjacency_radius": _SPIKEFOREST_UM} if name == "mountainsort4" else {}
    if not (image := (images or {}).get(name)) and sorter_dict[name].is_installed():
        return Plan(arguments)
    if not image and name not in _IN_MATLAB:
        remedy = f"pip install {_PACKAGES[name]}" if name in _PACKAGES else "See SpikeInterface's manual"
        return Plan(arguments, f"It is not installed. {remedy}.")
    program = next(filter(shutil.which, _RUNTIMES), None)
    if not program or (name == "kilosort2" and not _has_gpu()):
        needs = "an NVIDIA GPU, and " * (name == "kilosort2") + "Docker, Singularity or Apptainer"
        needs += f", or MATLAB with {_IN_MATLAB[name]} set" if name in _IN_MATLAB else ""
        return Plan(arguments, f"It needs {needs}. Or --export the case, sort it elsewhere, and --import the result.")
    return Plan(arguments, "", Container(program, image or f"spikeinterface/{name}-compiled-base", _has_gpu()))


def mend_mountainsort4() -> None:
    """It asks for positions as a property, which SpikeInterface has ceased to keep, and for an old name of NumPy's."""
    from spikeinterface.core.old_api_utils import NewToOldRecording

    def channel_property(old: Any, channel_id: int, property: str) -> Any:
        recording = old._recording
        return (recording.get_channel_locations() if property == "location" else recording.get_property(property))[
            channel_id
        ]

    NewToOldRecording.get_channel_property = channel_property
    np.Inf = np.inf  # type: ignore[attr-defined]  # noqa: NPY201


def run_spikesift(recording: BaseRecording) -> tuple[BaseSorting, float]:
    """The sorting of a saved recording, through SpikeSift's own functions and with its defaults, and the seconds."""
    import spikesift

    binary, rate, start = recording.get_binary_description(), recording.sampling_frequency, time.perf_counter()
    opened = spikesift.Recording(
        binary_file=str(binary["file_paths"][0]),
        data_type=binary["dtype"],
        probe_geometry=recording.get_channel_locations().astype("float32"),
        sampling_frequency=rate,
    )
    trains = spikesift.perform_spike_sorting(opened, verbose=False).all_spikes()
    seconds = time.perf_counter() - start
    return NumpySorting.from_unit_dict({unit: train.astype("int64") for unit, train in trains.items()}, rate), seconds


def _has_gpu() -> bool:
    return shutil.which("nvidia-smi") is not None
