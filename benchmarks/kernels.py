"""What the first run spends on compiling, and whether the loops that take the time use vectors."""

import importlib
import os
import re
import time
from pathlib import Path
from typing import Any

import pandas as pd
from spikeinterface.sorters import run_sorter

from benchmarks import troubles
from benchmarks.processes import in_process
from benchmarks.study import Lab
from benchmarks.tables import Scope, Table
from si_mci4sc.base.storage import scratch_folder

_HOT = {
    "base.fourier": ["to_spectra", "to_traces"],
    "sorter.traces.conditioning": ["_mix"],
    "sorter.sampling.detection": ["_peaks"],
    "sorter.table.events": ["_project"],
    "sorter.matching.filters": ["_multiply"],
    "sorter.matching.local_noise": ["_measure"],
    "sorter.matching.stretches": ["solve_round"],
    "sorter.matching.peeling": ["add_spikes"],
    "sorter.matching.confidence": ["weigh_rows"],
}
# Additions and multiplications of float32, on x86 and on ARM.
_X86, _ARM = r"^\s+v?(?:add|sub|mul|fn?m(?:add|sub)\d+)", r"^\s+f(?:add|sub|mul|mla|mls|madd|msub)"
_OF_VECTORS, _OF_ONE = rf"{_X86}ps\b|{_ARM}(?:\.4s\b|\s+v\d+\.4s)", rf"{_X86}ss\b|{_ARM}\s+s\d"


def count_arithmetic(assembly: str) -> tuple[int, int]:
    """The instructions that add or multiply vectors of float32, and those that take one value."""
    return len(re.findall(_OF_VECTORS, assembly, re.MULTILINE)), len(re.findall(_OF_ONE, assembly, re.MULTILINE))


def _first_run(scratch: Path, jobs: int) -> tuple[list[float], list[dict[str, Any]]]:
    """In a process whose cache is empty, since Numba keeps no assembly of what it loads from there."""
    recording, seconds = troubles.troubled("calm", "probe32", seed=0)[0].time_slice(0, 10), []
    for module in _HOT:
        importlib.import_module(f"si_mci4sc.{module}")
    for run in ("first", "second"):
        start = time.perf_counter()
        run_sorter("mci4sc", recording, folder=scratch / run, n_jobs=jobs, progress_bar=False)
        seconds.append(time.perf_counter() - start)
    rows = []
    for module, names in _HOT.items():
        for name in names:
            function = getattr(importlib.import_module(f"si_mci4sc.{module}"), name)
            if function.stats.cache_hits:  # another process compiled it
                function.recompile()
            vectors, singles = count_arithmetic(function.inspect_asm(function.signatures[0]))
            rows.append({"kernel": f"{module}.{name}", "on_vectors": vectors, "on_single_values": singles})
    return seconds, rows


def kernels(lab: Lab, scope: Scope) -> list[Table]:
    """Fails if a kernel that matters has no arithmetic on vectors."""
    with scratch_folder(lab.folder.path) as scratch:
        fresh = os.environ | {"NUMBA_CACHE_DIR": str(scratch / "cache")}
        value, failure, _ = in_process(_first_run, scratch, lab.jobs, limit=lab.limit, environment=fresh)
    if failure:
        raise ValueError(f"The kernels could not be measured. {failure}")
    (first, second), rows = value
    if plain := [row["kernel"] for row in rows if not row["on_vectors"]]:
        raise ValueError(f"{plain[0]} does not vectorise. Look at its `inspect_asm()`.")
    times = pd.DataFrame([{"first run, s": first, "second run, s": second, "compiling, s": first - second}])
    return [
        Table("compiling", "Compiling", "mci4sc twice on 10 s of 32 channels, from an empty cache.", times),
        Table("kernels", "Vector arithmetic", "Instructions on float32 in each kernel's assembly.", pd.DataFrame(rows)),
    ]
