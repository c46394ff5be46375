"""From cases to trees, and how often those err on scenes that they were not fitted on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from benchmarks.decisions.cases import Case
from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.sorter.units.models import Trees

_DEPTH, _TREES = 5, 250
_FEWEST_ERRORS = 0.002  # that a unit is taken to have, so that their share has a log
# For each question: the evidence that can only speak for a yes, and that which can only speak against one.
_LOCKED = "within_0.1_ms within_0.3_ms within_0.8_ms locked_to_any beside_any"
_FLAWS = "artefact part elsewhere change both_changed doubt violations soonest doublets missed size_sd shape_sd"
_FLAWS += " unseen_um faint_hz"
_MONOTONE = {
    "artefact": ("clock mirror_image alternation violations after_masks beside_masks noise amplitude_sd", "refractory"),
    "part": (f"{_LOCKED} share_of_leader violations doublets", "relative_size"),
    "spikelet": ("follows_any overlap doublets violations", "apart_um"),
    "one_cell": (
        "filling meeting refractory pause avoidance order_in_15_ms order_in_100_ms "
        "witnessed_change saved_turns motion_gain",
        "distance angle place_angle ratio_angle widened_angle widening moved_angle moving least_angle faint_hz "
        "other_variants across_um detour rivalry soonest violations wait",
    ),
    "good": ("clarity size refractory presence", _FLAWS),
    "errors": (_FLAWS, "clarity refractory"),
}


class Table(NamedTuple):
    """The cases of one question."""

    question: str
    names: list[str]
    evidence: Floats
    answers: Floats
    scenes: Ints

    @classmethod
    def of(cls, question: str, by_scene: Sequence[list[Case]]) -> "Table":
        """Pick those of a question from the cases of all scenes."""
        scenes, cases = zip(
            *((index, one) for index, own in enumerate(by_scene) for one in own if one.question == question),
            strict=True,
        )
        evidence, answers = [list(one.evidence.values()) for one in cases], [one.answer for one in cases]
        return cls(
            question, list(cases[0].evidence), np.array(evidence, float), np.array(answers, float), np.array(scenes)
        )


def fit(table: Table, is_used: Bools) -> Trees:
    """Fit trees on the cases of some scenes. They give log odds, or for the share of errors its log."""
    rows, (rising, falling) = is_used[table.scenes], (names.split() for names in _MONOTONE[table.question])
    settings = {
        "max_iter": _TREES,
        "max_depth": _DEPTH,
        "learning_rate": 0.07,
        "l2_regularization": 1.0,
        "min_samples_leaf": 12,
        "max_features": 0.6,
        "monotonic_cst": [(name in rising) - (name in falling) for name in table.names],
        "early_stopping": False,
        "random_state": 0,
    }
    is_share = table.question == "errors"
    model = HistGradientBoostingRegressor(**settings) if is_share else HistGradientBoostingClassifier(**settings)
    counts = np.bincount(table.scenes)[table.scenes]  # the cases of one scene are much alike, so many count for less
    answers = np.log(table.answers + _FEWEST_ERRORS) if is_share else table.answers
    model.fit(table.evidence[rows], answers[rows], np.minimum(np.sqrt(np.median(counts) / counts), 1)[rows])
    columns, cuts, leaves = map(np.array, zip(*(_completed(one.nodes) for (one,) in model._predictors), strict=True))
    return Trees(table.names, round(model._baseline_prediction.item(), 4), columns, cuts, leaves)


def _completed(nodes: Any) -> tuple[list[int], list[float], list[float]]:
    """Lay one of scikit-learn's trees out in full. A leaf above the last level passes both ways to itself."""
    level, columns, cuts = [0], [], []
    for _ in range(_DEPTH):
        columns += [int(nodes["feature_idx"][n]) for n in level]
        cuts += [0.0 if nodes["is_leaf"][n] else float(f"{nodes['num_threshold'][n]:.5g}") for n in level]
        level = [n if nodes["is_leaf"][n] else int(nodes[side][n]) for n in level for side in ("left", "right")]
    return columns, cuts, nodes["value"][level].round(4).tolist()


def held_out(table: Table, folds: Sequence[tuple[Bools, Trees]]) -> Floats:
    """Answer each case by the trees of the fold that holds its scene out."""
    answers = np.full(len(table.answers), np.nan)
    for is_held_out, trees in folds:
        rows = is_held_out[table.scenes]
        answers[rows] = trees(table.evidence[rows])
    return answers


def errors_of(table: Table, answers: Floats) -> str:
    """Say how far some answers are from the true ones."""
    if table.question == "errors":
        return f"off by {np.abs(np.minimum(np.exp(answers), 1) - table.answers).mean():.3f}"
    is_yes = table.answers > 0
    if not (answers[is_yes] > 0).any():
        return "misses all"
    return f"misses {(answers[is_yes] <= 0).mean():.1%}, and {(~is_yes[answers > 0]).mean():.1%} of its yeses are wrong"
