"""Our sorters on replicas of SpikeForest's MEArec studies, beside its figures for the sorters that need MATLAB.

MountainSort4 was published there and runs here, so it is the bridge: it shows how far a replica is off.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from spikeinterface.comparison import compare_sorter_to_ground_truth
from spikeinterface.core import BaseSorting

from benchmarks import scores, sorters
from benchmarks.replicas import RECORDINGS, STUDIES
from benchmarks.study import DONE, Lab
from benchmarks.tables import Scope, Table, named

BRIDGE = "mountainsort4"
_QUOTED = "IronClust", "Kilosort2", "Kilosort", "MountainSort4"
# Their units over 0.8 in ten recordings, and whether some runs of Kilosort2 had failed. From SpikeForest's results of
# 2019-10-15, as kept in matlab/test/spikeforest_2019-1015 of github.com/flatironinstitute/ironclust.
_PUBLISHED = {
    "spikeforest-tetrode-10uv-10": (38, 0, 35, 29, True),
    "spikeforest-tetrode-10uv-20": (56, 7, 65, 49, True),
    "spikeforest-tetrode-20uv-10": (14, 0, 17, 11, True),
    "spikeforest-tetrode-20uv-20": (28, 0, 26, 17, True),
    "spikeforest-probe32-10uv-10": (60, 43, 81, 41, False),
    "spikeforest-probe32-10uv-20": (107, 97, 144, 79, False),
    "spikeforest-probe32-10uv-40": (177, 178, 290, 129, False),
    "spikeforest-probe32-20uv-10": (18, 5, 52, 16, True),
    "spikeforest-probe32-20uv-20": (42, 23, 96, 36, True),
    "spikeforest-probe32-20uv-40": (59, 51, 140, 50, False),
}
_BRIDGED = [*list(_PUBLISHED)[:5], "spikeforest-probe32-20uv-10"]  # it takes long on a probe
_WITHIN_MS, _WELL_SORTED, _MATCHED, _LARGE_SNR = 1.0, 0.8, 0.5, 8


def by_their_rules(truth: BaseSorting, found: BaseSorting) -> dict[str, Any]:
    """Each cell's accuracy with its best match. And what those rules ignore: how many units are no cell's match."""
    if not len(found.unit_ids):
        return {"accuracy": [0.0] * len(truth.unit_ids), "false": 0, "mua": 0}
    agreement = compare_sorter_to_ground_truth(truth, found, delta_time=_WITHIN_MS).agreement_scores.to_numpy(float)
    quality, matches = found.get_property("quality"), agreement.argmax(1)[agreement.max(1) >= _MATCHED]
    others = np.setdiff1d(np.arange(len(found.unit_ids)), matches)
    mua = 0 if quality is None else int((quality[others] == "mua").sum())
    return {"accuracy": agreement.max(1).tolist(), "false": len(others) - mua, "mua": mua}


def _scored(lab: Lab, sorter: str, case: str, seed: int) -> dict[str, Any]:
    recording, truth = lab.cases.load(case, seed)
    cells = lab.folder.kept(f"cells/{case}-{seed}", partial(scores.describe_cells, recording, truth))
    found = by_their_rules(truth, lab.sorting(sorter, case, seed))
    return {"study": case, "sorter": sorter, "seed": seed, "snr": cells["snr"]} | found


def in_ten(runs: pd.DataFrame) -> pd.Series:
    """Some recordings' counts, scaled to a whole study. The standard error is a binomial's over their cells."""
    right, scale = np.concatenate(runs.accuracy.tolist()) >= _WELL_SORTED, RECORDINGS / len(runs)
    share, snrs = (right.sum() + 0.5) / (len(right) + 1), np.concatenate(runs.snr.tolist())
    counts = {"recordings": len(runs), "over 0.8": scale * right.sum(), "false units": scale * runs["false"].sum()}
    counts |= {"unmatched mua": scale * runs["mua"].sum()}
    counts |= {"SE": scale * np.sqrt(len(right) * share * (1 - share))}
    return pd.Series(counts | {"median SNR": np.median(snrs), "SNR 8 or more": scale * (snrs >= _LARGE_SNR).sum()})


def spikeforest(lab: Lab, scope: Scope) -> list[Table]:
    """The tables hold every such run of the folder, imported ones too. It also draws `spikeforest.png`."""
    cases = [name for name in scope.cases if name in STUDIES] or list(STUDIES)[: 1 if scope.quick else None]
    for case in cases:
        for seed in scope.seeds:
            for sorter in scope.sorters or [BRIDGE] * (case in _BRIDGED) + list(sorters.OURS):
                if (outcome := lab.run(sorter, case, seed)).status != DONE:
                    print(f"{sorter} gave nothing on {case}. {outcome.reason}")
    runs = pd.DataFrame(
        {"mua": 0} | lab.folder.kept(f"spikeforest/{case}-{seed}/{sorter}", partial(_scored, lab, sorter, case, seed))
        for sorter, case, seed in lab.finished()
        if case in STUDIES
    )
    if runs.empty:
        return []
    here = runs.groupby(["study", "sorter"])[["accuracy", "false", "mua", "snr"]].apply(in_ten)
    quoted = pd.DataFrame.from_dict(_PUBLISHED, "index", columns=[*_QUOTED, "failed"])
    quoted = quoted[quoted.index.isin(runs.study)].rename_axis("study")
    bridge = here[here.index.get_level_values("sorter") == BRIDGE].droplevel("sorter").reindex(quoted.index)
    off = (bridge["over 0.8"] - quoted.MountainSort4).rename("bridge is off by")

    main = here["over 0.8"].unstack().add_suffix(", run here").reindex(quoted.index)
    main = main.join(
        [quoted[list(_QUOTED)].add_suffix(", quoted"), off, quoted.failed.rename("Kilosort2 had failures")]
    )
    _draw(here, quoted, off, lab)
    method = (
        f"Cells sorted with an accuracy of {_WELL_SORTED} or more, in ten recordings. What was run here is on replicas "
        f"({named(sorted(set(runs.seed)))}), and scaled to ten. What is quoted is SpikeForest's, on the originals. "
        "The bridge is MountainSort4 here less MountainSort4 there."
    )
    details = "All run here, on the replicas, and scaled to ten recordings. False units match no cell and are not mua."
    return [
        Table("spikeforest", "Beside SpikeForest", method, main.reset_index()),
        Table("spikeforest-runs", "On its replicas", details, here.reset_index().join(off, "study")),
    ]


def _draw(here: pd.DataFrame, quoted: pd.DataFrame, off: pd.Series, lab: Lab) -> None:
    cells = pd.Series([RECORDINGS * STUDIES[name].cells for name in quoted.index], quoted.index)
    axes, rows = (figure := Figure((8, 4), layout="constrained")).subplots(), np.arange(len(quoted))
    for place, (sorter, runs) in enumerate(here.groupby("sorter")):
        shares = runs.droplevel("sorter").reindex(quoted.index).div(cells, axis=0)
        axes.errorbar(
            shares["over 0.8"], rows + 0.1 * place - 0.15, xerr=shares.SE, fmt="o", label=f"{sorter}, run here"
        )
    for name, marker in zip(_QUOTED, "s^vo", strict=True):
        axes.plot(quoted[name] / cells, rows, marker, color="0.3", fillstyle="none", label=f"{name}, quoted")
    notes = ["no bridge" if np.isnan(one) else f"bridge {one:+.2f}" for one in off / cells]
    axes.set_yticks(
        rows, [f"{name.partition('-')[2]} ({note})" for name, note in zip(quoted.index, notes, strict=True)]
    )
    axes.set(xlabel="share of cells over 0.8, ± SE", xlim=(-0.02, 1.02), ylim=(len(rows) - 0.5, -0.5))
    figure.legend(loc="outside right upper")
    figure.savefig(lab.folder.path / "spikeforest.png", dpi=100)
