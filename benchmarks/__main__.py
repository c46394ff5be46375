"""python -m benchmarks COMMAND: each command prints a Markdown table."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import typer
from spikeinterface.core import BaseRecording, BaseSorting

from benchmarks.recordings import SMALL_CASES, linear_probe, write
from benchmarks.runs import Run, measure

app = typer.Typer(add_completion=False, no_args_is_help=True, help=__doc__)


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _header(*names: str) -> None:
    _row(*names)
    _row(*["---"] * len(names))


@contextmanager
def _on_disk(case: tuple[BaseRecording, BaseSorting]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch:
        yield write(case, Path(scratch))


@app.callback()
def _compile_first() -> None:
    with _on_disk(linear_probe(16, 10)) as folder:
        measure(folder)


@app.command()
def variants(seeds: int = 3) -> None:
    """Accuracy of the default and the published variant, on recordings that obey Camarda's model."""
    _header("case", "default", "published", "published, number of units given")
    for name, case in SMALL_CASES.items():
        scores = []
        for seed in range(seeds):
            with _on_disk(case(seed=seed)) as folder:
                runs = [measure(folder)]
                runs += [measure(folder, variant="published", num_units=n) for n in (None, runs[0].true_units)]
            scores.append([run.accuracy for run in runs])
        _row(name, *(f"{score:.2f}" for score in np.mean(scores, axis=0)))


@app.command()
def channels(seconds: float = 120.0) -> None:
    """Time and heap from 32 to 384 channels."""
    _header("channels", *Run._fields, "seconds for each channel")
    for count in (32, 128, 384):
        with _on_disk(linear_probe(count, seconds)) as folder:
            run = measure(folder)
        _row(count, *run, f"{run.seconds / count:.3f}")


@app.command()
def duration(seconds: float = 60.0, channels: int = 32) -> None:
    """Time and heap for a recording, and for one ten times as long."""
    _header("duration", *Run._fields)
    for length in (seconds, 10 * seconds):
        with _on_disk(linear_probe(channels, length)) as folder:
            _row(f"{length:g} s", *measure(folder))


@app.command()
def threads(seconds: float = 60.0, channels: int = 128) -> None:
    """Time on one thread and on two."""
    _header("threads", *Run._fields)
    with _on_disk(linear_probe(channels, seconds)) as folder:
        for count in (1, 2):
            _row(count, *measure(folder, n_jobs=count))


if __name__ == "__main__":
    app()
