"""Wave_clus's NAME_spikes.mat, and the times_NAME.mat that holds its clusters."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.files.cutouts.clusters import if_readable
from si_mci4sc.files.formats.detection import beside
from si_mci4sc.files.formats.streams import Reading, Refusal
from si_mci4sc.sorter.cutouts.electrodes import Electrode

_ARRAYS, _PARAMETERS = ("spikes", "index", "spikeTimestamps", "cluster_class"), ("sr", "w_pre", "w_post")
_SAME_S = 2e-5


def _read(file: Path) -> dict[str, Any]:
    """Some arrays and parameters, from any version of MATLAB's format."""
    import h5py

    def chosen(stored: Any, turn: Any) -> dict[str, Any]:
        parameters: Any = next((stored[name] for name in ("par", "param") if name in stored), {})
        found: dict[str, Any] = {
            name: float(np.ravel(parameters[name])[0]) for name in _PARAMETERS if name in parameters
        }
        return found | {name: np.atleast_2d(turn(stored[name])) for name in _ARRAYS if name in stored}

    if not h5py.is_hdf5(file):
        return chosen(loadmat(file, simplify_cells=True), np.asarray)
    with h5py.File(file, "r") as stored:
        return chosen(stored, lambda values: np.zeros(0) if values.attrs.get("MATLAB_empty") else values[()].T)


def _clusters(file: Path, seconds: Floats) -> Ints:
    """By their times, since Wave_clus may have left some cut-outs out. Those are in ms, or in some forks in seconds."""
    labels, times = _read(file)["cluster_class"].T
    order, clusters = np.argsort(seconds), np.zeros(len(seconds), np.int64)
    for own in (times / 1000, times):
        rows = order[np.minimum(np.searchsorted(seconds[order], own - _SAME_S), len(order) - 1)]
        if (np.abs(seconds[rows] - own) <= _SAME_S).all():
            clusters[rows] = labels
            return clusters
    raise ValueError("its times are not those of the cut-outs")


def stem_of(file: Path) -> str:
    """The NAME of either file."""
    return file.stem[:-7] if file.stem.casefold().endswith("_spikes") else file.stem[6:]


def wave_clus(file: Path, reading: Reading) -> list[Electrode]:
    """The wires of a polytrode lie one after the other."""
    stored, name = _read(file), stem_of(file)
    kinds = {"index": 1e-3, "spikeTimestamps": 1.0, "cluster_class": 1e-3}
    if "spikes" not in stored or not (key := next((key for key in kinds if key in stored), None)):
        raise Refusal(f"{file} lacks Wave_clus's `spikes` or their `index`. Give the NAME_spikes.mat that it wrote.")
    if not (rate := stored.get("sr") or reading.rate):
        raise Refusal(f"{file} states no sampling rate. Give it with --rate.")
    seconds = kinds[key] * (stored[key][:, 1] if key == "cluster_class" else stored[key].ravel())
    spikes, length = stored["spikes"], int(stored.get("w_pre", 0) + stored.get("w_post", 0))
    length = length if length and (spikes.shape[1] % length == 0) else spikes.shape[1]
    waveforms = (
        spikes.reshape(len(spikes), -1, length).swapaxes(1, 2) if spikes.size else np.zeros((0, length or 64, 1))
    )
    saved_as = f"times_{name}.mat"
    clusters = if_readable(beside(file, saved_as), len(seconds), lambda one: _clusters(one, seconds))
    return [Electrode(waveforms, seconds, rate, name, None, clusters, saved_as=saved_as)]
