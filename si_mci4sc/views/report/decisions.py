"""The part of the report in which a reader decides: proposed merges and splits, and what the page's script needs."""

import base64
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup
from spikeinterface.core import SortingAnalyzer

from si_mci4sc.analysis.curation.proposals import Proposal
from si_mci4sc.analysis.curation.state import State, stamp
from si_mci4sc.base.arrays import Floats
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.views.report.firing_plots import correlogram
from si_mci4sc.views.report.page import Section
from si_mci4sc.views.report.svg import BLUE, ORANGE, Plot

_NEAR_SD, _LISTED = 5.0, 10  # by the Pouzat tests, within which two units are proposed for a merge; and how many
_PARTNERS, _POINTS = 2, 400
_HOW = (
    "The closest decisions, the likeliest first. Log odds above 0 speak for one, and under −5 clearly against it. "
    "One cell's spikes hardly ever lie within a refractory period of each other."
)


def nearest_pairs(analyzer: SortingAnalyzer) -> list[Proposal]:
    """Propose merges of the units that the Pouzat tests found nearest, for a sorting without a spike table."""
    if not (tests := analyzer.get_extension("pouzat_tests")):
        return []
    pairs, distances = np.asarray(tests.data["pair_units"]), np.asarray(tests.data["pair_measures"])[:, 0]
    rows = [row for row in np.argsort(distances)[:_LISTED] if distances[row] < _NEAR_SD]
    return [Proposal(tuple(pairs[row].tolist()), np.nan, None) for row in rows]


def partners(unit: int, proposed: Sequence[Proposal], nearest: int | None) -> list[int]:
    """List the units that a unit is likeliest to be merged with."""
    named = [other for one in proposed if unit in one.units for other in one.units if other != unit]
    return list(dict.fromkeys(named if nearest is None else [*named, nearest]))[:_PARTNERS]


def drawn(
    proposal: Proposal, ids: list[Any], trains: list[Floats], sizes: list[Floats] | None, seconds: float
) -> dict[str, Any]:
    """Draw a proposal from each unit's spike times, and perhaps amplitudes. A split's spikes are packed as bits."""
    units, odds, likeness, second, _ = proposal
    if second is None:
        title, names = f"Merge units {ids[units[0]]} and {ids[units[1]]}", [f"unit {ids[unit]}" for unit in units]
        sides = [(unit, np.ones(len(trains[unit]), bool)) for unit in units]
    else:
        title, names, sides = (
            f"Split unit {ids[units[0]]}",
            ["first part", "second part"],
            [(units[0], ~second), (units[0], second)],
        )
    a, b = (trains[unit][own] for unit, own in sides)
    text = f"{len(a)} and {len(b)} spikes."
    if likeness:
        text += (
            f" Log odds {odds:+.1f}. Their means lie {likeness.apart:.1f} noise SDs apart. They meet {likeness.met} "
            f"times within a refractory period, where two cells would {likeness.chance:.1f} times."
        )
    plots = [correlogram(f"Cross-correlogram of {names[0]} and {names[1]}", a, b, seconds)]
    if sizes:
        plots.append(plot := Plot("Sizes over time", "s", "amplitude", 360))
        for (unit, own), name, paint in zip(sides, names, (BLUE, ORANGE), strict=True):
            step = max(max(len(a), len(b)) // _POINTS, 1)
            plot.dots(trains[unit][own][::step], sizes[unit][own][::step], paint, name=name)
    bits = b"" if second is None else np.packbits(second, bitorder="little").tobytes()
    shown = {"title": title, "text": text, "plots": [plot.__html__() for plot in plots], "has_odds": bool(likeness)}
    return shown | {"units": [ids[unit] for unit in units], "second": base64.b64encode(bits).decode()}


def section(proposed: Sequence[dict[str, Any]], ids: list[Any]) -> Section:
    """Lay out the proposals that were `drawn`."""
    cards = [
        Section(
            one["title"],
            one["text"],
            plots=[Markup(html) for html in one["plots"]],
            anchor=f"proposal-{index}",
            links=[f"unit-{ids.index(unit)}" for unit in one["units"]],
        )
        for index, one in enumerate(proposed)
    ]
    has_odds = any(one["has_odds"] for one in proposed)
    text = _HOW if has_odds else "The nearest units, by the Pouzat tests." if cards else "No merge or split is close."
    return Section("Merges and splits", text, parts=cards)


def for_script(
    analyzer: SortingAnalyzer, results: Results | None, proposed: Sequence[dict[str, Any]]
) -> dict[str, Any]:
    """Gather what the page's script needs: the name of the sorting's state, its units and labels, and the proposals."""
    labels, ids = analyzer.sorting.get_property("manual_quality"), analyzer.unit_ids.tolist()
    spikes = analyzer.sorting.to_spike_vector()
    return {
        "sorting": stamp(results.spikes, State.of(results))
        if results
        else hashlib.sha256(spikes.tobytes()).hexdigest(),
        "isOurs": results is not None,
        "ids": ids,
        "labels": [""] * len(ids) if labels is None else labels.tolist(),
        "proposals": [{"units": [*map(ids.index, one["units"])], "second": one["second"]} for one in proposed],
    }
