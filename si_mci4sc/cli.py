"""The `si-mci4sc` command and its flags."""

import io
import itertools
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperGroup

from si_mci4sc.commands.exits import fail, one_line_errors, stopped_like_ctrl_c
from si_mci4sc.commands.flags import (
    Block,
    Channels,
    CutOuts,
    Dtype,
    Events,
    Format,
    Gain,
    GroupSize,
    HeaderBytes,
    Insist,
    Jobs,
    Metadata,
    Nwb,
    OnlyProbeChannels,
    Origin,
    Overwrite,
    ProbeName,
    Rate,
    Recorded,
    Settings,
    Sorted,
    Stream,
    TimesFrom,
    Wiring,
)


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        with stopped_like_ctrl_c(), one_line_errors():
            return super().invoke(ctx)


app = typer.Typer(cls=_Commands, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def _main() -> None:
    """A spike sorter for SpikeInterface that resolves collisions, on a CPU."""
    for stream in (sys.stdout, sys.stderr):  # a log on Windows is in a code page, which lacks most letters
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _unused(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}-{n}" if n > 1 else path.stem) for n in itertools.count(1))
    return next(name for name in names if not name.exists())


def _use(jobs: float) -> None:
    from spikeinterface.core import set_global_job_kwargs

    if jobs == 0:
        raise ValueError("--jobs is 0. Give a count, or -1 for all cores.")
    set_global_job_kwargs(n_jobs=jobs, progress_bar=False)  # each command shows one of its own


@app.command()
def sort(
    paths: Annotated[
        list[Path],
        Argument(metavar="PATH...", help="The file or folder that the rig wrote, or several.", show_default=False),
    ],
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            help="The folder to write; for several, the one that holds theirs.",
            show_default="PATH's name with -sorted",
        ),
    ] = None,
    probe: ProbeName = None,
    only_probe_channels: OnlyProbeChannels = False,
    wiring: Wiring = None,
    group_size: GroupSize = None,
    start: Annotated[float | None, Option(help="Sort from so many seconds after the first sample.")] = None,
    stop: Annotated[float | None, Option(help="Sort up to so many seconds after the first sample.")] = None,
    sorter: Annotated[str | None, Option(help="mci4sc, pouzat_em or ubd_lite.", show_default="mci4sc")] = None,
    params: Annotated[Path | None, Option(help="A TOML or JSON file of the sorter's parameters.")] = None,
    settings: Settings = None,
    phy: Annotated[bool, Option("--phy", help="Write a Phy folder too.")] = False,
    nwb: Nwb = False,
    metadata: Metadata = None,
    events: Events = None,
    overwrite: Overwrite = False,
    jobs: Jobs = -1,
    format_: Format = None,
    stream: Stream = None,
    block: Block = None,
    rate: Rate = None,
    channels: Channels = None,
    dtype: Dtype = None,
    header_bytes: HeaderBytes = 0,
    gain: Gain = None,
    insist: Insist = False,
    cut_outs: CutOuts = False,
    artefact_times: Annotated[
        Path | None, Option(help="A file of the times of stimulus artefacts, in seconds.")
    ] = None,
    exclude_periods: Annotated[
        Path | None, Option(help="A file of starts and stops, in seconds, to leave out.")
    ] = None,
    times_from: TimesFrom = None,
) -> None:
    """Sort a recording, test its units, and write the sorting, an analyzer, tables and a report."""
    from si_mci4sc.commands.batch import sort_each
    from si_mci4sc.commands.cutouts import sort_cutout_files
    from si_mci4sc.commands.publishing import NWB, Additions
    from si_mci4sc.commands.runs import Output
    from si_mci4sc.commands.selection import Geometry
    from si_mci4sc.commands.sort import run_sort
    from si_mci4sc.files.cutouts.opening import are_wanted
    from si_mci4sc.files.parameters import parse_settings, read_parameters
    from si_mci4sc.files.recordings import Reading
    from si_mci4sc.sorter.engine.folders import PHY

    _use(jobs)
    values = (read_parameters(params) if params else {}) | parse_settings(settings or [])
    values |= {"sorter": sorter.casefold()} if sorter else {}
    files = {"artefact_times": artefact_times, "exclude_periods": exclude_periods}
    values |= {name: file for name, file in files.items() if file}
    reading = Reading(
        format_, stream, block, rate, channels, dtype, header_bytes, gain, insist=insist, cut_outs=cut_outs
    )
    geometry = Geometry(probe, only_probe_channels, wiring, group_size)
    additions = Additions([NWB] * nwb + [PHY] * phy, events, metadata, times_from)

    def sort_one(path: Path, target: Output) -> None:
        run = sort_cutout_files if are_wanted(path, reading) else run_sort
        run(path, reading, geometry, (start, stop), values, additions, target)

    if len(paths) == 1:
        return sort_one(paths[0], Output(output or Path(f"{paths[0].resolve().stem}-sorted"), overwrite))
    if events or any(values.get(name) for name in files):
        raise ValueError("Events, artefact times and excluded periods are one recording's. Sort those one at a time.")
    if failed := sort_each(paths, output or Path(), overwrite, sort_one):
        fail(f"Not sorted: {', '.join(map(str, failed))}. Mend what is said above, and give the same command again.")


@app.command()
def curate(
    folder: Sorted,
    json: Annotated[
        Path | None,
        Option(
            help="A curation in SpikeInterface's format, such as the report saves.",
            show_default="what Phy and spikeinterface-gui have saved",
        ),
    ] = None,
    undo: Annotated[bool, Option("--undo", help="Take the last curation back.")] = False,
    redo: Annotated[bool, Option("--redo", help="Make the curation that was last undone again.")] = False,
    phy: Annotated[bool, Option("--phy", help="Write a Phy folder, or have it show the present units.")] = False,
    nwb: Nwb = False,
    metadata: Metadata = None,
    events: Events = None,
    times_from: TimesFrom = None,
    jobs: Jobs = -1,
) -> None:
    """Take in merges, splits, removals and labels, judge the changed units, and write the result anew."""
    from si_mci4sc.commands.curate import Request, run_curate
    from si_mci4sc.commands.notices import noting
    from si_mci4sc.commands.publishing import NWB, REPORT, Additions
    from si_mci4sc.commands.session import Session
    from si_mci4sc.sorter.engine.folders import PHY

    _use(jobs)
    additions = Additions([NWB] * nwb + [PHY] * phy, events, metadata, times_from)
    with noting(), Session.holding(folder) as session:
        is_written = run_curate(session, Request(json, undo, redo, additions)) or additions.are_given
    quality, report = session.results.final_quality.tolist(), session.home / REPORT
    print(
        "There are no new edits. " * (not is_written)
        + f"{folder} has {len(quality)} units, {quality.count('good')} good."
        + f" Open {report}" * (is_written and report.exists())
    )


@app.command()
def check(
    folder: Sorted,
    against: Annotated[
        list[str] | None, Option(metavar="NAME,NAME", help="Other installed sorters, to run on the same hybrid.")
    ] = None,
    seconds: Annotated[float, Option(min=2, help="Of the stretch that is sorted again, three times.")] = 120,
    seed: Annotated[int, Option(min=0, help="Chooses where and when the copies are put.")] = 0,
    jobs: Jobs = -1,
) -> None:
    """Add moved copies of the units to the recording at known times, sort again, and score them."""
    from si_mci4sc.commands.check import run_check

    _use(jobs)
    names = [name.strip().casefold() for listed in against or [] for name in listed.split(",") if name.strip()]
    run_check(folder, list(dict.fromkeys(names)), seconds, seed)


@app.command()
def live(
    source: Annotated[
        str,
        Argument(help="lsl:NAME, zmq://HOST:PORT for Open Ephys, or a recording to replay.", show_default=False),
    ],
    model: Annotated[Path | None, Option(help="The folder of an earlier sort, curated or not.")] = None,
    learn: Annotated[
        float | None, Option(min=1, metavar="SECONDS", help="Learn the units from the stream's start instead.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The folder to write.", show_default="live, numbered if that exists")
    ] = None,
    outlet: Annotated[str, Option(help="The name of the LSL stream of spikes, or none.")] = "mci4sc-spikes",
    share_outlet: Annotated[
        bool, Option("--share-outlet", help="Let any machine that can reach this one read the spikes.")
    ] = False,
    max_latency: Annotated[
        float, Option(metavar="MS", help="Later spikes go to the CSV alone. With inf, all go to LSL too.")
    ] = 50,
    seconds: Annotated[float | None, Option(min=0.001, help="End after so much of the stream.")] = None,
    timeout: Annotated[float, Option(min=0.1, help="Seconds of silence from which the source is absent.")] = 5,
    probe: ProbeName = None,
    wiring: Wiring = None,
    group_size: GroupSize = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    jobs: Jobs = -1,
    format_: Format = None,
    stream: Stream = None,
    block: Block = None,
    rate: Rate = None,
    channels: Channels = None,
    dtype: Dtype = None,
    header_bytes: HeaderBytes = 0,
    gain: Gain = None,
    insist: Insist = False,
) -> None:
    """Sort a stream as it comes, and send each spike to an LSL stream and a CSV within a few ms."""
    from si_mci4sc.commands.live import Learning, Running, run_live
    from si_mci4sc.commands.selection import Geometry
    from si_mci4sc.files.feeds.outlet import Sending
    from si_mci4sc.files.parameters import parse_settings
    from si_mci4sc.files.recordings import Reading

    _use(jobs)
    if not max_latency > 0:
        raise ValueError(f"--max-latency {max_latency:g} is out of range. Give a number of ms above 0, or inf.")
    if (model is None) == (learn is None):
        raise ValueError("Give either --model FOLDER, an earlier sort of these channels, or --learn SECONDS.")
    if model and (probe or wiring or group_size or settings):
        raise ValueError("--probe, --group-size and --set are for --learn. A model has its own, so leave them out.")
    units = model or Learning(learn or 0, Geometry(probe, False, wiring, group_size), parse_settings(settings or []))
    reading = Reading(format_, stream, block, rate, channels, dtype, header_bytes, gain, insist=insist)
    sending = None if outlet.casefold() in ("", "none") else Sending(outlet, share_outlet, max_latency)
    running = Running(output or _unused(Path("live")), overwrite, sending, seconds, timeout, jobs)
    run_live(source, reading, units, running)


@app.command()
def info(
    path: Recorded,
    probe: ProbeName = None,
    only_probe_channels: OnlyProbeChannels = False,
    wiring: Wiring = None,
    group_size: GroupSize = None,
    format_: Format = None,
    stream: Stream = None,
    block: Block = None,
    rate: Rate = None,
    channels: Channels = None,
    dtype: Dtype = None,
    header_bytes: HeaderBytes = 0,
    gain: Gain = None,
    insist: Insist = False,
    cut_outs: CutOuts = False,
) -> None:
    """Say what is recognised in a recording: its format, streams, channels, groups, gains and duration."""
    from si_mci4sc.commands.info import run_info
    from si_mci4sc.commands.selection import Geometry
    from si_mci4sc.files.recordings import Reading

    reading = Reading(
        format_, stream, block, rate, channels, dtype, header_bytes, gain, insist=insist, cut_outs=cut_outs
    )
    run_info(path, reading, Geometry(probe, only_probe_channels, wiring, group_size))


@app.command()
def report(
    folder: Annotated[
        Path,
        Argument(help="Of any sorter's SortingAnalyzer or run_sorter, or one that `sort` wrote.", show_default=False),
    ],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The page to write.", show_default="beside the analyzer")
    ] = None,
    events: Events = None,
    times_from: TimesFrom = None,
    overwrite: Overwrite = False,
    jobs: Jobs = -1,
) -> None:
    """Write the HTML report on a sorting, testing its units first if that was not done."""
    from si_mci4sc.commands.report import run_report

    _use(jobs)
    run_report(folder, output, overwrite, events, times_from)


@app.command()
def track(
    days: Annotated[
        list[Path],
        Argument(help="In time order: folders of `sort`, of a sorter or of an analyzer.", show_default=False),
    ],
    output: Annotated[Path, Option("--output", "-o", help="The folder to write.")] = Path("tracks"),
    overwrite: Overwrite = False,
) -> None:
    """Follow the same cells from day to day, and write a table and a report."""
    from si_mci4sc.commands.track import run_track

    run_track(days, output, overwrite)


@app.command()
def sweeps(
    path: Recorded,
    stimuli: Annotated[Path, Option(help="A text file of stimulus times, in seconds.", show_default=False)],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The folder to write.", show_default="PATH's name with -sweeps")
    ] = None,
    times_from: TimesFrom = None,
    from_start: Annotated[bool, Option("--from-start", help="The same as --times-from start.")] = False,
    probe: Annotated[Path | None, Option(help="A probe file, as for sort, whose y gives the depths.")] = None,
    params: Annotated[Path | None, Option(help="A TOML or JSON file of parameters.")] = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    format_: Format = None,
    stream: Stream = None,
    block: Block = None,
    rate: Rate = None,
    channels: Channels = None,
    dtype: Dtype = None,
    header_bytes: HeaderBytes = 0,
    gain: Gain = None,
    insist: Insist = False,
) -> None:
    """Recognise and cluster the evoked field potential of each stimulus, and write a table and a report."""
    from si_mci4sc.commands.sweeps import run_sweeps
    from si_mci4sc.files.parameters import parse_settings, read_parameters
    from si_mci4sc.files.recordings import Reading

    values = (read_parameters(params) if params else {}) | parse_settings(settings or [])
    reading = Reading(format_, stream, block, rate, channels, dtype, header_bytes, gain, False, insist)
    output = output or Path(f"{path.resolve().stem}-sweeps")
    run_sweeps(path, reading, stimuli, Origin.START if from_start else times_from, probe, values, output, overwrite)


@app.command()
def demo(
    output: Annotated[
        Path | None, Option(help="The figure's file.", show_default="mci4sc-demo.png, numbered if that exists")
    ] = None,
    seed: Annotated[int, Option(min=0, help="Seed of the simulation.")] = 0,
) -> None:
    """Simulate a tetrode with collisions, sort it, print each unit's accuracy, and save a figure and the report."""
    from si_mci4sc.commands.demo import run_demo

    output = output or _unused(Path("mci4sc-demo.png"))
    if output.exists():
        fail(f"{output} exists. Give another --output, or remove it.")
    if output.suffix.lower() not in (".png", ".pdf", ".svg"):
        fail(f"{output} is not a figure's name. End it with .png, .pdf or .svg.")
    if not output.parent.is_dir():
        fail(f"There is no folder {output.parent}. Create it, or give another --output.")
    run_demo(output, _unused(output.with_suffix(".html")), seed)


class _State(StrEnum):
    ON = "on"
    OFF = "off"


@app.command()
def autoload(state: Annotated[_State, Argument(case_sensitive=False)]) -> None:
    """Register the sorters in every script of this environment, such as Slurm's, or stop doing so."""
    from si_mci4sc.plugin.loading.autoload import set_autoload

    try:
        hook = set_autoload(state is _State.ON)
    except OSError as error:
        fail(f"Cannot change {error.filename}: {error.strerror}. Use an environment that you can write to.")
    typer.echo(f"Autoload is {state}: {hook} {'is installed' if state is _State.ON else 'is gone'}.")
