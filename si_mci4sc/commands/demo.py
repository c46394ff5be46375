"""Sort a simulated tetrode, and measure the result against its true spikes."""

from pathlib import Path

from spikeinterface.comparison import compare_sorter_to_ground_truth
from spikeinterface.core import set_global_job_kwargs
from spikeinterface.sorters import run_sorter

from si_mci4sc.base.progress import showing
from si_mci4sc.base.storage import scratch_folder
from si_mci4sc.commands.analysis import analyze
from si_mci4sc.plugin.inputs.recordings import as_sorting
from si_mci4sc.simulation import simulate, tetrode_cells
from si_mci4sc.sorter.engine.folders import read_results
from si_mci4sc.views.report.methods import run_of
from si_mci4sc.views.report.overview import overview
from si_mci4sc.views.report.sorting import Extras, write_report

_SECONDS, _RATE = 30.0, 25.0


def run_demo(figure_path: Path, report_path: Path, seed: int) -> None:
    """Print each unit's accuracy, and save a figure and the report."""
    set_global_job_kwargs(n_jobs=-1, progress_bar=False)
    cells = tetrode_cells(_RATE)
    recording, truth = simulate(cells, seconds=_SECONDS, seed=seed)
    print(f"Sorting {_SECONDS:g} s of a simulated tetrode: {len(cells)} cells at {_RATE:g} Hz.", flush=True)
    with scratch_folder() as scratch, showing("mci4sc") as progress:
        progress.plan({"sorting": 1, "testing": 1})
        with progress.stage("sorting"):
            run_sorter("mci4sc", recording, folder=scratch / "sorted")
        results = read_results(scratch / "sorted")
        sorting = as_sorting(results, recording)  # in memory, since Windows removes no folder whose files are open
        with progress.stage("testing"):
            analyzer = analyze(sorting, recording, results)
        write_report(
            analyzer,
            report_path,
            "A simulated tetrode",
            {"Sorter": "mci4sc"},
            results.warnings,
            results,
            Extras(run_of(scratch / "sorted")),
        )
    comparison = compare_sorter_to_ground_truth(truth, sorting, delta_time=0.4)
    accuracies = comparison.get_performance()["accuracy"]

    titles = [f"unit {unit}\nno true cell" for unit in results.unit_ids]
    print("\ncell  unit  spikes  in collisions  accuracy")
    for cell, unit in comparison.hungarian_match_12.items():
        spikes = results.spikes[results.spikes["unit_index"] == unit]
        name = int(unit) if len(spikes) else "-"
        print(f"{cell:4}  {name:>4}  {len(spikes):6}  {spikes['collision'].sum():13}  {accuracies[cell]:8.3f}")
        if len(spikes):
            titles[int(unit)] = f"unit {name}\naccuracy {accuracies[cell]:.3f}"
    print(f"\nMean accuracy {accuracies.mean():.3f}, with {len(titles)} units found for {len(cells)} cells.")
    overview(recording, results, titles).savefig(figure_path, dpi=110)
    print(f"Figure saved to {figure_path}")
    print(f"Open {report_path}")
