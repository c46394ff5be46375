"""Simulated recordings, written to disk so that making them is not timed."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting, generate_ground_truth_recording

from si_mci4sc.simulation import WIRE, simulate, tetrode_cells, wire_cells

Case = Callable[..., tuple[BaseRecording, BaseSorting]]

SMALL_CASES: dict[str, Case] = {
    "wire": partial(simulate, wire_cells(15), WIRE, seconds=60),
    "tetrode": partial(simulate, tetrode_cells(10), seconds=60),
    "tetrode-noisy": partial(simulate, tetrode_cells(10), seconds=60, noise=20),
    "tetrode-collisions": partial(simulate, tetrode_cells(40), seconds=60),
    "tetrode-bursts": partial(simulate, [replace(cell, bursts=True) for cell in tetrode_cells(15)], seconds=60),
}


def linear_probe(channels: int, seconds: float, seed: int = 0) -> tuple[BaseRecording, BaseSorting]:
    """SpikeInterface's simulator at 30 kHz: two columns 20 µm apart, and 200 units for 384 channels."""
    units = round(channels * 200 / 384)
    rates = np.random.default_rng(seed).uniform(2, 12, units)
    recording, truth = generate_ground_truth_recording(
        durations=[seconds],
        sampling_frequency=30_000.0,
        num_channels=channels,
        num_units=units,
        generate_sorting_kwargs={"firing_rates": rates, "refractory_period_ms": 4.0},
        seed=seed,
    )
    return recording.astype("int16"), truth


def write(case: tuple[BaseRecording, BaseSorting], folder: Path) -> Path:
    """Save a recording and its truth under `folder`."""
    with warnings.catch_warnings(action="ignore"):
        case[0].save(folder=folder / "recording", n_jobs=-1, progress_bar=False, verbose=False)
        case[1].save(folder=folder / "truth")
    return folder
