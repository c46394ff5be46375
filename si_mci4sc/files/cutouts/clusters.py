"""Files of clusters, as TINT, Klusters, MClust and Wave_clus read and write them."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from si_mci4sc.base.arrays import Ints
from si_mci4sc.base.storage import writing
from si_mci4sc.base.text import read_text
from si_mci4sc.files.cutouts.klusters import features_of, peak_sample, write_klusters, write_lines
from si_mci4sc.files.formats.detection import beside
from si_mci4sc.files.formats.streams import cause_of
from si_mci4sc.sorter.cutouts.electrodes import Electrode

_TINT_CLUSTERS = 30  # that it can show, beside cluster 0
# Wave_clus sets to NaN each parameter that a result's `par` lacks. It needs these to show clusters and force spikes.
_WAVE_CLUS = {
    "min_clus": 1.0,
    "max_clus": 33.0,
    "features": "pca",
    "permut": "n",
    "force_feature": "spk",
    "template_type": "center",
    "template_sdnum": 3.0,
}


def if_readable(file: Path | None, count: int, read: Callable[[Path], Ints]) -> Ints | None:
    """Read the clusters of so many cut-outs. A file that does not fit them is left out, with a warning."""
    if file is None:
        return None
    try:
        if len(clusters := read(file)) == count:
            return clusters
        cause = f"it lists {len(clusters)} cut-outs, and there are {count}"
    except Exception as error:  # whatever a damaged file leads to
        cause = f"it cannot be read ({cause_of(error)})"
    warnings.warn(f"Left out the clusters of {file.name}: {cause}.", stacklevel=2)
    return None


def clusters_beside(file: Path, count: int, cut: str | None, clu: str) -> Ints | None:
    """Read the clusters in the named .cut beside a file, or else in the named .clu, if there is one."""

    def of_cut(path: Path) -> Ints:
        return np.array(read_text(path).partition("Exact_cut")[2].partition("\n")[2].split(), np.int64)

    def of_clu(path: Path) -> Ints:
        return np.array(read_text(path).split()[1:], np.int64)

    found = if_readable(beside(file, cut), count, of_cut) if cut else None
    return if_readable(beside(file, clu), count, of_clu) if found is None else found


def _clu_name(saved_as: str) -> tuple[str, str]:
    """Find the name and the number of an electrode's .clu, whatever else it is saved as."""
    if saved_as.endswith(".mat"):
        return saved_as.removeprefix("times_").removesuffix(".mat"), "1"
    base, _, number = saved_as.removesuffix(".cut").rpartition("_" if saved_as.endswith(".cut") else ".clu.")
    return base, number


def write_clusters(folder: Path, electrodes: Sequence[Electrode], clusters: Ints) -> None:
    """Write the clusters of all cut-outs, one electrode after the other. They count from 1, and are 0 for none."""
    parts, groups = [part for one in electrodes for part in one.by_file()], dict[str, Any]()
    for part, own in zip(parts, np.split(clusters, np.cumsum([len(one.times) for one in parts])), strict=False):
        if len(own):
            base, number = _clu_name(part.saved_as)
            groups.setdefault(base, {})[number] = part, own
            if part.saved_as.endswith(".cut"):
                _write_cuts(folder / part.saved_as, own)
            elif part.saved_as.endswith(".mat"):
                _write_wave_clus(folder / part.saved_as, part, own)
    for base, group in groups.items():
        write_klusters(folder, base, group)


def _write_wave_clus(path: Path, electrode: Electrode, clusters: Ints) -> None:
    (count, samples, wires), peak = electrode.waveforms.shape, float(peak_sample(electrode))
    stored = {
        "cluster_class": np.column_stack([clusters, 1000 * (electrode.times + electrode.start_s)]),
        "spikes": electrode.waveforms.swapaxes(1, 2).reshape(count, -1).astype(float),
        "inspk": features_of(electrode),
        "forced": np.zeros(count, bool),
        "Temp": np.ones(max(clusters.max(), 1)),
        "par": _WAVE_CLUS | {"sr": electrode.rate, "channels": float(wires), "w_pre": peak, "w_post": samples - peak},
    }
    with writing(path) as file:
        savemat(file, stored)


def _write_cuts(path: Path, clusters: Ints) -> None:
    """TINT shows few clusters, so each further range of numbers gets a .cut of its own, which counts from 1 again."""
    ranges = np.maximum(clusters - 1, 0) // _TINT_CLUSTERS * _TINT_CLUSTERS
    for before in np.union1d(ranges, [0]).tolist():
        own = path.with_suffix(f".plus{before}.cut") if before else path
        _write_cut(own, path.stem.rpartition("_")[0], np.where(ranges == before, clusters - before, 0))
        if before:
            warnings.warn(
                f"TINT shows {_TINT_CLUSTERS} clusters, so those from {before + 1} on are 0 in {path.name}. "
                f"{own.name} has the next {_TINT_CLUSTERS}: add {before} to its numbers.",
                stacklevel=2,
            )


def _write_cut(path: Path, trial: str, clusters: Ints) -> None:
    zeros = "    0" * 8
    lines: list[object] = [
        f"n_clusters: {_TINT_CLUSTERS + 1}",
        "n_channels: 4",
        "n_params: 2",
        f"times_used_in_Vt:{zeros[:20]}",
    ]
    for number in range(_TINT_CLUSTERS + 1):
        lines += [f" cluster: {number} center:{zeros}", f"{'min:':>19}{zeros}", f"{'max:':>19}{zeros}"]
    lines.append(f"Exact_cut_for: {trial} spikes: {len(clusters)}")
    write_lines(path, [f"{line}\r" for line in [*lines, " ".join(map(str, clusters.tolist()))]])
