"""Run sorters on cases, in one SorterStudy for each recording. What is finished is never run again."""

import shutil
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from spikeinterface.benchmark import SorterStudy
from spikeinterface.core import BaseSorting, NumpySorting, create_sorting_analyzer, load, set_global_job_kwargs
from spikeinterface.sorters import run_sorter, sorter_dict

import si_mci4sc
from benchmarks import sorters
from benchmarks.cases import Cases
from benchmarks.elsewhere import VERSION_INSIDE, Container, export, run_in
from benchmarks.folder import Folder
from benchmarks.imports import read_npz
from benchmarks.processes import in_process
from si_mci4sc.base.storage import scratch_folder

DONE, FAILED, NOT_RUN = "done", "failed", "not run"
_DATASET = "recording"


class Outcome(NamedTuple):
    """Of one run. `seconds` are those inside the sorter; an imported sorting has neither them nor a heap."""

    status: str
    reason: str = ""
    seconds: float | None = None
    heap_mb: int | None = None


@dataclass
class Lab:
    """The settings of a benchmark, and the folder that holds its runs."""

    folder: Folder
    cases: Cases
    jobs: int = 2
    limit: float = 1800.0
    retry: bool = False
    images: dict[str, str] = field(default_factory=dict)  # by sorter
    version_inside: str = VERSION_INSIDE
    _compiled: set[str] = field(default_factory=set)
    _tried: set[str] = field(default_factory=set)

    def run(self, sorter: str, case: str, seed: int) -> Outcome:
        """Sort a case, unless that was done before, or failed and is not to be tried again."""
        name, first = f"runs/{case}-{seed}/{sorter}", sorters.first_pass(sorter)
        if (kept := self.folder.get(name)) and (kept[0] == DONE or not self.retry or name in self._tried):
            return Outcome(*kept)
        plan = self._plan(first, case, seed)
        before = Outcome(DONE, seconds=0, heap_mb=0) if first == sorter else self.run(first, case, seed)
        if plan.obstacle or before.status != DONE:
            return Outcome(NOT_RUN, plan.obstacle or f"Its first pass failed. {before.reason}")
        self.compile(plan.arguments["sorter_name"])
        print(f"Running {sorter} on {case}, seed {seed}", flush=True)
        study = self._entered(sorter, case, seed, plan.arguments)
        if plan.container and first == sorter:
            seconds, failure, heap = *self._in_container(plan.container, study, sorter, case, seed), 0
        else:
            seconds, failure, heap = in_process(_run, study.folder, sorter, self.jobs, limit=self.limit)
        shutil.rmtree(study.folder / "sorters", ignore_errors=True)
        if failure:
            outcome = Outcome(FAILED, failure)
        else:
            outcome = Outcome(DONE, "", seconds + before.seconds, max(heap, before.heap_mb or 0) or None)
        self.folder.put(name, outcome)
        self._tried.add(name)
        return outcome

    def _plan(self, sorter: str, case: str, seed: int) -> sorters.Plan:
        return sorters.plan(sorter, self.cases.load(case, seed)[0], "drift" in case or "crowded" in case, self.images)

    def export(self, names: Sequence[str], case: str, seed: int, folder: Path) -> None:
        """A case as plain files, with a script that runs any of some sorters on it as they would be run here."""
        plans = {name: self._plan(name, case, seed).arguments for name in names if name in sorter_dict}
        params = {name: {key: own[key] for key in own if key != "sorter_name"} for name, own in plans.items()}
        export(self.cases.load(case, seed)[0], params, folder)

    def _in_container(
        self, container: Container, study: SorterStudy, sorter: str, case: str, seed: int
    ) -> tuple[Any, str]:
        with scratch_folder(self.folder.path) as scratch:
            self.export([sorter], case, seed, folder := scratch / "case")
            if failure := run_in(container._replace(version=self.version_inside), sorter, folder, self.limit):
                return None, failure
            sorting, seconds = read_npz(folder / f"{sorter}.npz")
        study.set_precomputed_results({sorter: {"sorting": sorting, "run_time": seconds}})
        return seconds, ""

    def finished(self) -> list[tuple[str, str, int]]:
        """The sorter, case and seed of every run in the folder that gave a sorting."""
        names = [name.split("/")[1:] for name in self.folder.names("runs") if self.folder.get(name)[0] == DONE]
        return [(sorter, run.rpartition("-")[0], int(run.rpartition("-")[2])) for run, sorter in names]

    def failures(self) -> list[str]:
        """The reason for each run or measurement in the folder that has failed."""
        runs = [Outcome(*kept) for kept in self.folder.under("runs")]
        tables = [rows for section in self.folder.under("sections") for *_, rows in section]
        others = [one for rows in tables for one in rows.get("failure", []) if isinstance(one, str) and one]
        return [run.reason for run in runs if run.status == FAILED] + others

    def compile(self, sorter: str) -> None:
        """Have one of our sorters compile its kernels, so that no run is timed with that."""
        if sorter in sorters.OURS and sorter not in self._compiled:
            in_process(_compile, sorter, limit=600)
            self._compiled.add(sorter)

    def adopt(self, name: str, case: str, seed: int, sorting: BaseSorting) -> None:
        """Enter a sorting that was made elsewhere."""
        if self.folder.get(f"runs/{case}-{seed}/{name}"):
            print(f"The folder has {name} on {case} already, and keeps it.")
            return
        recording = self.cases.load(case, seed)[0]
        last = sorting.to_spike_vector()["sample_index"].max(initial=0)
        if abs(sorting.sampling_frequency - recording.sampling_frequency) > 1 or last > recording.get_total_samples():
            raise ValueError(f"{name} was not made from {case}: its rate or its length differs. Check the case's name.")
        study = self._entered(name, case, seed, {})
        study.set_precomputed_results({name: {"sorting": _with_labels(sorting)}})
        self.folder.put(f"runs/{case}-{seed}/{name}", Outcome(DONE))

    def sorting(self, sorter: str, case: str, seed: int) -> BaseSorting:
        """What a finished run found."""
        return load(self._folder(case, seed) / "results" / sorter / "sorting").remove_empty_units()

    def _folder(self, case: str, seed: int) -> Path:
        return self.folder.path / "studies" / f"{case}-{seed}"

    def _entered(self, sorter: str, case: str, seed: int, arguments: dict[str, Any]) -> SorterStudy:
        """The recording's study, with a fresh entry for a sorter."""
        folder, entry = self._folder(case, seed), {sorter: {"label": sorter, "dataset": _DATASET, "params": arguments}}
        if not (folder / "cases.pickle").exists():
            shutil.rmtree(folder, ignore_errors=True)
            recording, truth = self.cases.load(case, seed)
            with warnings.catch_warnings(action="ignore"):
                analyzer = create_sorting_analyzer(truth, recording, sparse=False, return_in_uV=False)
                return SorterStudy.create(folder, {_DATASET: analyzer}, entry)
        for unfinished in ("results", "sorters"):
            shutil.rmtree(folder / unfinished / sorter, ignore_errors=True)
        study = SorterStudy(folder)
        study.add_cases(entry)
        return study


def _compile(sorter: str) -> None:
    from si_mci4sc.simulation import simulate, tetrode_cells

    with scratch_folder() as scratch:
        run_sorter(sorter, simulate(tetrode_cells(20), seconds=3)[0], folder=scratch / "run", progress_bar=False)


def _run(folder: Path, sorter: str, jobs: int) -> float:
    set_global_job_kwargs(n_jobs=jobs, progress_bar=False)
    study, first = SorterStudy(folder), sorters.first_pass(sorter)
    if sorter == sorters.SPIKESIFT:
        sorting, seconds = sorters.run_spikesift(study.datasets[_DATASET][0])
        study.set_precomputed_results({sorter: {"sorting": sorting, "run_time": seconds}})
        return seconds
    if first == "mountainsort4":
        sorters.mend_mountainsort4()
        study.cases[sorter]["params"]["num_workers"] = jobs
    params, recording = dict(study.cases[sorter]["params"]), study.datasets[_DATASET][0]
    output, start = folder / "sorters" / sorter, time.perf_counter()
    if first == sorter:
        sorting = run_sorter(recording=recording, folder=output, **params)
    else:
        sorting = si_mci4sc.recover_units(
            recording,
            study.get_result(first)["sorting"],
            sorter_name=params.pop("sorter_name"),
            folder=output,
            sorter_params=params,
            second_pass_on=sorters.SECOND_PASSES[sorter.removeprefix(first)],
        )
    seconds = time.perf_counter() - start
    study.set_precomputed_results({sorter: {"sorting": _with_labels(sorting), "run_time": seconds}})
    return seconds


def _with_labels(sorting: BaseSorting) -> BaseSorting:
    """A copy in memory that still says which units are mua. `SorterStudy.run` would lose that."""
    copy = NumpySorting.from_sorting(sorting)
    if (quality := sorting.get_property("quality")) is not None:
        copy.set_property("quality", quality.astype(str))
    return copy
