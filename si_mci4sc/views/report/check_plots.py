"""What `check` found, as a section of the report."""

import numpy as np
import pandas as pd

from si_mci4sc.analysis.hybrid.record import Check
from si_mci4sc.views.report.page import Section
from si_mci4sc.views.report.svg import Plot, colour

_WELL_SORTED, _AGREEING = 0.8, 0.5


def section(check: Check, table: pd.DataFrame) -> Section:
    """`table` is that of the units, with the check's columns."""
    checked, rows = table[table.hybrid_accuracy.notna()], []
    snr = np.log10(np.maximum(checked.snr.to_numpy(float), 1))
    plot = Plot(
        "Accuracy against SNR", "SNR", "accuracy", 550, 260, (0, max(snr.max(initial=1), 1) + 0.1), (-0.03, 1.03), True
    )
    for place, sorter in enumerate(check.sorters):
        own = checked[f"hybrid_accuracy_{sorter}" if place else "hybrid_accuracy"]
        plot.dots(snr, own, colour(place), 6, sorter)
        row = {
            "sorter": sorter,
            "mean accuracy": own.mean(),
            f"copies over {_WELL_SORTED}": int((own >= _WELL_SORTED).sum()),
        }
        agreeing = int((checked[f"agreement_{sorter}"] >= _AGREEING).sum()) if place else None
        rows.append(row | {f"our units that it finds, at {_AGREEING}": agreeing})
    text = (
        f"A moved copy of each of {len(checked)} units was added to {check.seconds:.0f} s of the recording, at known "
        f"times, in {check.rounds} rounds. Each round was sorted afresh. A copy is one cell even if its unit is "
        "several, so this cannot show that a unit is mixed."
    )
    return Section(
        "Check on this recording",
        text,
        pd.DataFrame(rows, dtype=object).dropna(axis=1, how="all"),
        [plot],
        notes=check.failures,
    )
