"""The `si-mci4sc` command."""

import itertools
from enum import StrEnum
from pathlib import Path
from typing import Annotated, NoReturn

import typer

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def _main() -> None:
    """A spike sorter for SpikeInterface that resolves collisions, on a CPU."""


def _fail(message: str) -> NoReturn:
    typer.echo(f"si-mci4sc: {message}", err=True)
    raise typer.Exit(1)


@app.command()
def demo(
    output: Annotated[
        Path | None, typer.Option(help="The figure's file.", show_default="mci4sc-demo.png, numbered if that exists")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the simulation.")] = 0,
) -> None:
    """Simulate a tetrode with collisions, sort it, print each unit's accuracy and save a figure."""
    from si_mci4sc.demo import run_demo

    if output is None:
        names = (Path(f"mci4sc-demo{f'-{n}' if n > 1 else ''}.png") for n in itertools.count(1))
        output = next(name for name in names if not name.exists())
    if output.exists():
        _fail(f"{output} exists. Give another --output, or remove it.")
    if output.suffix.lower() not in (".png", ".pdf", ".svg"):
        _fail(f"{output} is not a figure's name. End it with .png, .pdf or .svg.")
    if not output.parent.is_dir():
        _fail(f"There is no folder {output.parent}. Create it, or give another --output.")
    run_demo(output, seed)


class _State(StrEnum):
    ON = "on"
    OFF = "off"


@app.command()
def autoload(state: Annotated[_State, typer.Argument(case_sensitive=False)]) -> None:
    """Register the sorter in every script of this environment, such as Slurm's, or stop doing so."""
    from si_mci4sc.plugin.autoload import set_autoload

    try:
        hook = set_autoload(state is _State.ON)
    except OSError as error:
        _fail(f"Cannot change {error.filename}: {error.strerror}. Use an environment that you can write to.")
    typer.echo(f"Autoload is {state}: {hook} {'is installed' if state is _State.ON else 'is gone'}.")
