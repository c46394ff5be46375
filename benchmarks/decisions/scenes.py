"""Draw a scene from its seed: a tissue, and one or two mishaps."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.decisions.mishaps import MISHAPS
from benchmarks.decisions.tissue import LAYOUTS, Tissue
from si_mci4sc.base.arrays import GOLDEN_RATIO

# How often a kind is drawn, beside once for any other. Those that real recordings are full of come first.
_WEIGHTS: dict[str, float] = {
    "calm": 9,
    "bursts": 7,
    "drift": 6,
    "cut-outs": 4,
    "states": 4,
    "twins": 3,
    "next-day": 4,
    "pops": 3,
}
_WEIGHTS |= dict.fromkeys(("purkinje", "slow-waves", "driven", "slip", "light", "pulse", "axons", "two-parts"), 2.5)
_DENSE = {"calm": 0.85, "cut-outs": 0.9, "next-day": 0.6, "preprocessed": 0.5, "muscle": 0.0, "brainstem": 0.0}
# From this seed on, scenes are brief and on few wires, and of the kinds in which the decisions there are closest.
_FIRST_DRILL, _EACH_DRILL = 900, 30
_DRILLS = "doublets shadows crowd next-day pulse two-parts hiss rare shadows light next-day pulse pops"
_DRILLS += 3 * " failures" + 3 * " shadows" + 2 * " two-parts"
_SECOND = "drift", "bursts", "twins", "rare", "pops", "chewing", "driven", "states"  # may come on top of any other


class Scene(NamedTuple):
    """A rig that is ready to be recorded."""

    kinds: list[str]
    rig: Tissue


def draw(seed: int, real: Path | None) -> Scene:
    """Draw a scene. Half of them have real cells, if a folder of such is given. Any run of seeds has all kinds."""
    rng, weights = np.random.default_rng([36, seed]), np.cumsum([_WEIGHTS.get(kind, 1) for kind in MISHAPS])
    kinds = [list(MISHAPS)[np.searchsorted(weights, seed * GOLDEN_RATIO % 1 * weights[-1])]]
    kinds += [str(rng.choice(_SECOND))] * (rng.random() < 0.25 and kinds[0] not in ("muscle", "next-day"))
    if is_drill := seed >= _FIRST_DRILL:
        kinds = [(drills := _DRILLS.split())[(seed - _FIRST_DRILL) // _EACH_DRILL % len(drills)]]
    chances = np.array(list(LAYOUTS.values())) * [
        1,
        1,
        1,
        *[{"cut-outs": 0, "drift": 3, "states": 2}.get(kinds[0], 1)] * 3,
    ]
    chances *= [2, 1, 1, 0, 0, 0] if is_drill else 1
    chances[:2] *= kinds[0] not in ("failures", "shadows", "two-parts")  # whose evidence needs several wires
    layout = str(rng.choice(list(LAYOUTS), p=chances / chances.sum()))
    is_dense, is_real = rng.random(2) < [_DENSE.get(kinds[0], 0.1), 0.5]
    rig = Tissue(
        layout,
        real if is_real else None,
        bool(is_dense) and not is_drill,
        rng,
        int(rng.integers(15, 70) + 30 * (kinds[0] == "failures")) if is_drill else 0,
    )
    for kind in kinds[::-1]:
        MISHAPS[kind](rig)
    return Scene(kinds, rig)
