"""The `si-mci4sc` command."""

import itertools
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
