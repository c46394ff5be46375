"""`python -m benchmarks`: its flags, and the sections that it runs."""

import contextlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer
from spikeinterface.core import set_global_job_kwargs
from typer import Argument, Option

from benchmarks import accuracy, ica, release, scaling, sorters, speed
from benchmarks.calibration import calibration
from benchmarks.cases import USUAL, Cases, chosen, default_cache, usual
from benchmarks.curation import curation
from benchmarks.cutouts import cutouts
from benchmarks.elsewhere import VERSION_INSIDE
from benchmarks.folder import Folder
from benchmarks.hybrids import hybrids
from benchmarks.imports import read_import
from benchmarks.kernels import kernels
from benchmarks.live import live
from benchmarks.motion import motion
from benchmarks.nielsen import nielsen
from benchmarks.replay import replay
from benchmarks.report import keep_section, write_report
from benchmarks.spikeforest import spikeforest
from benchmarks.study import Lab
from benchmarks.sweeps import sweeps
from benchmarks.tables import Scope, Table
from benchmarks.tracking import tracking
from benchmarks.variants import variants
from si_mci4sc.base.storage import scratch_folder
from si_mci4sc.commands.exits import one_line_errors

_SECTIONS: dict[str, Callable[[Lab, Scope], list[Table]]] = {
    "spikeforest": spikeforest,
    "calibration": calibration,
    "hybrids": hybrids,
    "curation": curation,
    "cutouts": cutouts,
    "live": live,
    "nielsen": nielsen,
    "backprojection": ica.backprojection,
    "recovery": ica.recovery,
    "sweeps": sweeps,
    "tracking": tracking,
    "variants": variants,
    "channels": scaling.channels,
    "duration": scaling.duration,
    "threads": scaling.threads,
    "neuropixels": scaling.neuropixels,
    "replay": replay,
    "motion": motion,
    "speed": speed.speed,
    "release": release.release,
    "stability": release.stability,
    "command": speed.command,
    "kernels": kernels,
}
_ALL = "accuracy", *_SECTIONS
_QUICK_CASES, _QUICK_SORTERS = ["wire", "tetrode"], [*sorters.OURS, "mountainsort5", "kilosort2", "ironclust"]
_Names = list[str] | None

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


def _listed(values: _Names) -> list[str]:
    return [name.strip() for value in values or [] for name in value.split(",") if name.strip()]


@app.command()
def main(
    sections: Annotated[
        _Names,
        Argument(
            help=f"Any of {', '.join(_ALL)}; or report, which runs nothing.",
            show_default="all; accuracy alone with --quick or a choice of cases or sorters",
        ),
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A new folder, or one to resume.", show_default="only print")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="One seed, fewer sorters and small recordings.")] = False,
    case: Annotated[
        _Names,
        Option(
            "--case",
            "--cases",
            "-c",
            help=f"Names or patterns, with commas: {', '.join(USUAL)}, awake-*, spikeforest-*, tiny.",
        ),
    ] = None,
    sorter: Annotated[
        _Names, Option("--sorter", "--sorters", help="Names, with commas.", show_default=", ".join(sorters.DEFAULT))
    ] = None,
    seeds: Annotated[int | None, Option(min=1, help="How many seeds, from 0.", show_default="3")] = None,
    seed: Annotated[list[int] | None, Option(min=0, help="A seed to use instead; it may be repeated.")] = None,
    peer_seeds: Annotated[int, Option(min=1, help="How many of them the peers and the slow sections get.")] = 1,
    mearec: Annotated[list[Path] | None, Option(help="A MEArec recording of your own, as a case.")] = None,
    hybrid: Annotated[list[Path] | None, Option(help="A saved recording of your own, to add cells to.")] = None,
    imports: Annotated[
        _Names, Option("--import", metavar="NAME:CASE:SEED:FOLDER", help="A sorting that was made elsewhere.")
    ] = None,
    export: Annotated[
        Path | None, Option(help="Run nothing, but write the cases into this folder, to be sorted elsewhere.")
    ] = None,
    image: Annotated[_Names, Option(metavar="NAME=IMAGE", help="A container image in which to run a sorter.")] = None,
    version_inside: Annotated[str, Option(help="Of the SpikeInterface that an image gets.")] = VERSION_INSIDE,
    templates: Annotated[Path | None, Option(exists=True, file_okay=False, help="Ready MEArec libraries.")] = None,
    cache: Annotated[
        Path | None, Option(help="For libraries and recordings.", show_default="~/.cache/si-mci4sc")
    ] = None,
    jobs: Annotated[int, Option(min=1, help="For each sorter.")] = 2,
    limit: Annotated[float, Option(min=0.1, help="Seconds after which a run is stopped.")] = 1800,
    retry: Annotated[bool, Option("--retry", help="Try failed runs again.")] = False,
    strict: Annotated[bool, Option("--strict", help="End with an error if any run has failed.")] = False,
    seconds: Annotated[float | None, Option(min=1, help="Of the recordings of the scaling sections.")] = None,
    channels: Annotated[int | None, Option(min=4, help="Of the recordings of duration and threads.")] = None,
    beside: Annotated[str, Option(help="The commit that the section release compares with.")] = "67f2bfa",
) -> None:
    """Simulate recordings, run sorters on them, and write a report."""
    with one_line_errors(), contextlib.ExitStack() as stack:
        set_global_job_kwargs(n_jobs=jobs, progress_bar=False)
        is_narrow = quick or case or sorter or mearec or hybrid
        wanted = _listed(sections) or (["accuracy"] if is_narrow else [] if imports else list(_ALL))
        if unknown := [name for name in wanted if name not in (*_ALL, "report")]:
            raise ValueError(f"No section is called {unknown[0]}. Choose from {', '.join(_ALL)}, or report.")
        known = Cases((cache or default_cache()).absolute(), templates.absolute() if templates else None)
        own = [known.add(path, False) for path in mearec or []] + [known.add(path, True) for path in hybrid or []]
        cases = chosen(_listed(case)) + own or (_QUICK_CASES if quick else usual())
        names = _listed(sorter) or list(_QUICK_SORTERS if quick else sorters.DEFAULT)
        sorters.check_names(names)
        adopted = [read_import(text) for text in imports or []]
        chosen([one.case for one in adopted if one.case not in own])
        every = list(dict.fromkeys(seed or range(seeds or (1 if quick else 3))))
        scope = Scope(every, every[:peer_seeds], quick, seconds, channels, beside, cases * bool(case), _listed(sorter))
        if not all("=" in one for one in image or []):
            raise ValueError("--image takes NAME=IMAGE, as in ironclust=spikeinterface/ironclust-compiled-base.")

        folder = Folder(output or stack.enter_context(scratch_folder()))
        lab = Lab(folder, known, jobs, limit, retry, dict(one.split("=", 1) for one in image or []), version_inside)
        if export:
            for name, draw in [(one, draw) for one in cases for draw in known.seeds(one, every)]:
                lab.export(names, name, draw, export / f"{name}-{draw}")
            return print(f"In each folder of {export}, run: python sort.py NAME. Then --import NAME:CASE:SEED:NAME.npz")
        if wanted != ["report"] or adopted:
            folder.begin(sys.argv[1:])
        elif not folder.commands:
            raise ValueError("There is nothing to report on. Give --output the folder of an earlier benchmark.")
        for one in adopted:
            lab.adopt(*one)
            accuracy.scored(lab, *one[:3])
        for name in wanted:
            if name == "accuracy":
                accuracy.measure(lab, scope, cases, names)
            elif name in _SECTIONS:
                keep_section(lab, name, _SECTIONS[name](lab, scope))
        for table in write_report(lab):
            if table.name not in ("runs", "commands"):
                print(f"\n{table.markdown()}", end="")
        print(f"\nOpen {output / 'report.html'}" if output else "\nNothing was kept. --output writes a report.")
        if strict and (failed := lab.failures()):
            raise ValueError(f"{len(failed)} of the runs failed, the first with: {failed[0]}. See the report.")


if __name__ == "__main__":
    app()
