"""What undoing motion gains, in random scenes and in an hour of tissue with jolts."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import load
from spikeinterface.sorters import run_sorter

from benchmarks import scenes
from benchmarks.cases import Pair, write
from benchmarks.study import Lab
from benchmarks.tables import Scope, Table
from si_mci4sc import read_results
from si_mci4sc.analysis.hybrid.scores import compare
from si_mci4sc.base.storage import scratch_folder
from si_mci4sc.sorter.traces.geometry import pitch

_SCENES, _QUICK_SCENES, _QUICK_SECONDS = 50, 1, 10
_PITCHES_UM = 0, 20, 50, 100


def _sorted(lab: Lab, folder: Path, case: Pair, path: scenes.Path, correct_motion: bool) -> dict[str, Any]:
    options = {"n_jobs": lab.jobs, "progress_bar": False, "correct_motion": correct_motion}
    found = run_sorter("mci4sc", load(folder / "recording"), output := folder / str(correct_motion), **options)
    comparison, results = compare(case[1], found), read_results(output)
    accuracies = comparison.get_performance().accuracy.to_numpy(float)[case[1].get_property("scored")]
    false = set(found.unit_ids[results.quality == "good"]) - set(comparison.hungarian_match_12)
    row = {"accuracy": float(accuracies.mean()), "false_units": len(false), "undone": bool(len(results.motion_um))}
    errors = results.motion_um - path(results.motion_times_s)[:, None]
    return row | {"error, µm": float(errors.std(0).mean()) if len(errors) else None}


def _scene(lab: Lab, seed: int, seconds: int) -> dict[str, Any]:
    case, path = scenes.random_scene(seed, seconds)
    with scratch_folder(lab.folder.path) as scratch:
        write(case, scratch)
        row, without = (_sorted(lab, scratch, case, path, correct_motion) for correct_motion in (True, False))
    row |= {"accuracy without": without["accuracy"], "false units without": without["false_units"]}
    return {"seed": seed, "pitch, µm": pitch(case[0].get_channel_locations())} | row


def _tissue(lab: Lab, seed: int, seconds: int, is_still: bool) -> dict[str, Any]:
    case, path = scenes.jolted_tissue(seed, seconds, is_still)
    with scratch_folder(lab.folder.path) as scratch:
        return {"tissue": "still" if is_still else "moving"} | _sorted(lab, write(case, scratch), case, path, True)


def motion(lab: Lab, scope: Scope) -> list[Table]:
    """Sort fifty scenes of a minute with and without `correct_motion`, and an hour that moves and that does not."""
    seed, count = scope.seeds[0], _QUICK_SCENES if scope.quick else _SCENES
    brief, long = (_QUICK_SECONDS,) * 2 if scope.quick else (60, round(scope.seconds or 3600))
    seeds, kept = range(seed * count, (seed + 1) * count), lab.folder.kept
    each = pd.DataFrame([kept(f"motion/scene-{one}-{brief}", partial(_scene, lab, one, brief)) for one in seeds])
    pitches = pd.cut(each["pitch, µm"], _PITCHES_UM).astype(str)
    summary = each.assign(loss=np.maximum(each["accuracy without"] - each["accuracy"], 0)).groupby(pitches)
    columns = {"scenes": ("seed", "size"), "undone": ("undone", "sum"), "worst loss": ("loss", "max")}
    columns |= {name: (name, "mean") for name in ("accuracy", "accuracy without")}
    columns |= {name: (name, "sum") for name in ("false_units", "false units without")}
    hour = [
        kept(f"motion/tissue-{seed}-{long}-{still}", partial(_tissue, lab, seed, long, still))
        for still in (False, True)
    ]
    method = "mci4sc on 5 to 14 clear cells at any depths, which creep, sway, wander, jump or pulse."
    return [
        Table("motion", "Random motion", method, summary.agg(**columns).reset_index()),
        Table("motion_scenes", "Each scene", method, each),
        Table("jolts", "Drift and jolts", f"mci4sc on {long} s with 40 µm of drift and ten jolts.", pd.DataFrame(hour)),
    ]
