import contextlib
import itertools
import os
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import spikeinterface.core as si
from spikeinterface.comparison import compare_sorter_to_ground_truth
from typer.testing import CliRunner

from si_mci4sc.base import fourier
from si_mci4sc.base.workers import Workers
from si_mci4sc.cli import app
from si_mci4sc.simulation import Cell
from si_mci4sc.sorter.matching.bank import build_bank
from si_mci4sc.sorter.matching.templates import make_template
from si_mci4sc.sorter.traces.source import Source

SORTERS = "mci4sc", "pouzat_em", "ubd_lite"
BEFORE, LENGTH = 40, 96


def accuracies(truth, sorting, within_ms=0.4):
    return (
        compare_sorter_to_ground_truth(truth, sorting, delta_time=within_ms)
        .get_performance()["accuracy"]
        .to_numpy(float)
    )


def analyzer_of(recording, sorting, extensions):
    analyzer = si.create_sorting_analyzer(sorting, recording, sparse=False, return_in_uV=False)
    analyzer.compute(extensions)
    return analyzer


def run_examples(page, folder, **names):
    """Run the Python of a page of the manual in a folder, and return its variables."""
    text = (Path(__file__).parents[1] / "docs" / page).read_text(encoding="utf-8")
    with contextlib.chdir(folder):
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return names


def command(*arguments):
    """Run si-mci4sc, and put back the global job settings that it changes."""
    settings = si.get_global_job_kwargs()
    try:
        return CliRunner().invoke(app, list(map(str, arguments)))
    finally:
        si.set_global_job_kwargs(**settings)


@contextlib.contextmanager
def kills(folder, into, chosen=None):
    """Copy a folder as a kill would leave it after each step that moves or deletes a file, or the `chosen` one."""
    left, steps = [], itertools.count()

    def counted(call):
        def again(*arguments, **options):
            call(*arguments, **options)
            if chosen in (None, next(steps)):
                left.append(shutil.copytree(folder, into / str(len(left))))

        return again

    with pytest.MonkeyPatch.context() as patch:
        for name in ("rename", "replace", "unlink"):
            patch.setattr(os, name, counted(getattr(os, name)))
        yield left


class Page(HTMLParser):
    """The text, the tags, the links and the titles of the plots of a report."""

    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.links, self.plots = "", [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("href", "src")]
        self.plots += [value for name, value in attrs if name == "aria-label"]

    def handle_data(self, data):
        self.text += data


def source_of(recording):
    return Source(recording, recording.get_channel_locations() if recording.has_probe() else None)


def shape_of(cell, positions, delay=0.0):
    """A cell's spike as (channels, LENGTH) at 20 kHz, in SDs of a noise of 8 µV."""
    field = cell.falloff(positions)
    return np.outer(field / field.max() * cell.peak / 8, cell.waveform((np.arange(LENGTH) - BEFORE - delay) / 20))


def bank_of(cells, positions):
    shapes = [shape_of(cell, positions) for cell in cells]
    templates = [make_template(np.arange(len(positions)), shape, 0.05 * shape[None], 5e-4) for shape in shapes]
    return templates, build_bank(templates, 10, Workers())


def column_probe(channels):
    return np.array([[25.0 * (i % 2), 20.0 * (i // 2)] for i in range(channels)])


def scattered_cells(count, depth, x=0, seed=0):
    rng = np.random.default_rng(seed)
    return [
        Cell((x + rng.uniform(-5, 30), y, rng.uniform(15, 30)), -rng.uniform(80, 200), rng.uniform(0.09, 0.18), rate=12)
        for y in np.linspace(20, depth - 20, count)
    ]


def block_spectra(traces, size, apart=1000):
    """Of sixteen blocks that start so far apart."""
    plan, spectra = fourier.plan_for(size), fourier.new_spectra(len(traces), size // 2)
    fourier.to_spectra(plan, traces, apart * np.arange(fourier.BLOCKS), fourier.new_sheet(plan), spectra)
    return spectra
