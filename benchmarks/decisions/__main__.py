"""`python -m benchmarks.decisions`: sort the scenes that the cache lacks, fit all models, and say how they err."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from loky import get_reusable_executor
from tqdm import tqdm
from typer import Option

from benchmarks.cases import default_cache
from benchmarks.decisions import cases
from benchmarks.decisions.fitting import Table, errors_of, fit, held_out
from benchmarks.decisions.mishaps import MISHAPS
from benchmarks.decisions.sortings import answering, read_scene, sort_scene
from benchmarks.real_cells import VARIABLE, library_folder
from si_mci4sc.base.arrays import Bools
from si_mci4sc.sorter.units.models import FOLDER, Trees

_FOLDS = 4
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
Gather = Callable[..., list[cases.Case]]

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


def _cases(gather: Gather, folder: Path, models: dict[str, Trees]) -> tuple[list[str], list[cases.Case]]:
    with answering(models):
        return (scene := read_scene(folder)).kinds, gather(scene)


def _folds(kinds: Sequence[list[str]]) -> dict[str, list[tuple[Bools, Bools]]]:
    """Return for two ways of holding scenes out what each fold holds out, and what it is fitted on."""
    places = [[list(MISHAPS).index(kind) % _FOLDS for kind in own] for own in kinds]
    seeds = np.arange(len(kinds)) % _FOLDS
    return {
        "other seeds": [(seeds == fold, seeds != fold) for fold in range(_FOLDS)],
        "other kinds": [
            (np.array([own[0] == fold for own in places]), np.array([fold not in own for own in places]))
            for fold in range(_FOLDS)
        ],
    }


def fit_all(folders: Sequence[Path], output: Path, jobs: int) -> None:
    """Fit the models of templates, and then those of the units that such models form in scenes that they lack."""
    pool, by_fold = get_reusable_executor(jobs, env=_ONE_THREAD), [dict[str, Trees]() for _ in range(_FOLDS)]
    for gather, questions in (
        (cases.of_templates, ("artefact", "part", "spikelet", "one_cell")),
        (cases.of_units, ("good", "errors")),
    ):
        models = [by_fold[index % _FOLDS] for index in range(len(folders))]
        gathered = pool.map(partial(_cases, gather), folders, models)
        kinds, by_scene = zip(*tqdm(gathered, "gathering evidence", len(folders), disable=None), strict=True)
        for table in (Table.of(question, by_scene) for question in questions):
            fit(table, np.ones(len(folders), bool)).save(output / f"{table.question}.json")
            print(f"{table.question}: {len(table.answers)} cases, with a mean answer of {table.answers.mean():.3f}")
            for name, folds in _folds(kinds).items():
                fitted = [(is_held_out, fit(table, is_used)) for is_held_out, is_used in folds]
                print(f"  on {name}: {errors_of(table, held_out(table, fitted))}", flush=True)
                for models_of_fold, (_, trees) in zip(by_fold, fitted, strict=True):
                    models_of_fold.setdefault(table.question, trees)


@app.command()
def main(
    scenes: Annotated[int, Option(min=40, help="How many to fit on.")] = 1530,
    cache: Annotated[Path | None, Option(help="For the sorted scenes.", show_default="~/.cache/si-mci4sc")] = None,
    output: Annotated[Path, Option(file_okay=False, help="For the models.", show_default="the package's own")] = FOLDER,
    jobs: Annotated[int, Option(min=1)] = 2,
) -> None:
    """Fit the models that decide about units."""
    if not (real := library_folder()):
        print(f"{VARIABLE} names no folder of real cells, so all are simulated. The package's models had both.")
    home = (cache or default_cache()) / ("decisions" if real else "decisions-simulated")
    for folder in (home, output):
        folder.mkdir(parents=True, exist_ok=True)
    folders = [home / str(seed) for seed in range(scenes)]
    missing = [seed for seed, folder in enumerate(folders) if not folder.exists()]
    done = get_reusable_executor(jobs, env=_ONE_THREAD).map(
        sort_scene, missing, [real] * len(missing), [folders[seed] for seed in missing]
    )
    list(tqdm(done, "sorting scenes", len(missing), disable=None))
    fit_all(folders, output, jobs)


if __name__ == "__main__":
    app()
