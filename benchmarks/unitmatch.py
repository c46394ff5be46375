"""UnitMatch (van Beest et al., 2025). UnitMatchPy needs NumPy 1 and we need 2, so it runs in another Python."""

import os
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import SortingAnalyzer, estimate_templates, random_spikes_selection

from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.storage import scratch_folder

PYTHON = "UNITMATCH_PYTHON"  # the environment variable that names it
_BEFORE = _AFTER = 41  # samples at 30 kHz, as it expects
_AVERAGED = 1000  # spikes of a unit


def _halves(analyzer: SortingAnalyzer) -> Floats:
    """(units, samples, channels, 2): the means of each unit's earlier and later spikes."""
    sorting = analyzer.sorting
    spikes = sorting.to_spike_vector()[random_spikes_selection(sorting, max_spikes_per_unit=_AVERAGED, seed=0)]
    for unit in range(len(sorting.unit_ids))[::-1]:
        own = np.flatnonzero(spikes["unit_index"] == unit)
        spikes["unit_index"][own] = 2 * unit + (2 * np.arange(len(own)) >= len(own))
    means = estimate_templates(analyzer.recording, spikes, np.arange(2 * len(sorting.unit_ids)), _BEFORE, _AFTER)
    return np.stack([means[::2], means[1::2]], axis=3).astype(float)


def cell_ids(analyzers: Sequence[SortingAnalyzer]) -> dict[tuple[int, Any], int]:
    """By day and unit id."""
    with scratch_folder() as scratch:
        given, found = scratch / "given.npz", scratch / "cells.npy"
        waveforms, counts = np.concatenate(list(map(_halves, analyzers))), [len(one.unit_ids) for one in analyzers]
        np.savez(given, waveforms=waveforms, places=analyzers[0].get_channel_locations(), counts=counts)
        # Isolated, lest it import the modules that lie beside the script.
        command = [
            os.environ[PYTHON],
            "-I",
            str(Path(__file__).with_name("unitmatch_script.py")),
            str(given),
            str(found),
        ]
        run = subprocess.run(command, capture_output=True, text=True)
        if run.returncode:
            raise ValueError(f"UnitMatchPy failed. Check {PYTHON}, or unset it. {run.stderr[-500:]}")
        cells = np.load(found).tolist()
    return dict(zip([(day, unit) for day, one in enumerate(analyzers) for unit in one.unit_ids], cells, strict=True))
