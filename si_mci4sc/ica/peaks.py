"""The band-passed sample, and the windows around its peaks on which ICA is fitted (section 2.3.1)."""

from dataclasses import replace

import numpy as np

from si_mci4sc.core.arrays import Floats, Ints, robust_sd, spread, unmasked
from si_mci4sc.core.chunks import MARGIN, Grid
from si_mci4sc.core.conditioning import Conditioner
from si_mci4sc.core.detection import detect
from si_mci4sc.core.sample import Events, Sample, Window, sample_chunks
from si_mci4sc.core.source import Source
from si_mci4sc.core.workers import Workers
from si_mci4sc.ica.params import IcaParams

_PEAKS_PER_CHANNEL = 40  # that are enough, if no share is given


def owned(sample: Sample, index: int) -> Floats:
    """The part of a chunk that no other holds."""
    return np.asarray(sample.traces[index, :, MARGIN : sample.owned[index]])


def excerpt(sample: Sample) -> Floats:
    """(channels, n): enough samples to measure the noise."""
    some = np.concatenate([owned(sample, index)[:, ::7] for index in spread(len(sample.chunks), 8)], axis=1)
    return unmasked(some.T[:, :, None])[:, :, 0].T


def filtered_sample(source: Source, params: IcaParams, workers: Workers) -> tuple[Sample, Floats]:
    """Band-passed chunks in noise SDs, and what each channel was multiplied by. A dead channel has 0."""
    grid = Grid(source.rate)
    plain = Conditioner.band_pass(grid, (params.freq_min, params.freq_max), source.channels)
    window = Window(grid.samples(params.ms_before), grid.samples(params.ms_before + params.ms_after) + 1)
    some = excerpt(Sample(source, plain, window, sample_chunks(source, grid, 8), workers))
    sd = np.maximum(robust_sd(some), 0.05 * some.std(1))
    scale = np.divide(1, sd, out=np.zeros(len(sd)), where=sd > 1e-6 * sd.max())
    scaled = replace(plain, response=plain.response * scale[:, None, None])
    return Sample(source, scaled, window, sample_chunks(source, grid, params.max_seconds), workers), scale


def find_peaks(sample: Sample, threshold: float) -> tuple[Events, Ints]:
    """Peaks of either sign, each on the channel where it is largest."""
    events, channels = detect(sample, np.ones(1), threshold)
    is_high = np.abs(sample.traces[events.chunk, channels, np.round(events.time).astype(int)]) >= threshold
    return events[is_high], channels[is_high]


def choose_peaks(channels: Ints, fraction: float, balanced: bool, rng: np.random.Generator) -> Ints:
    """The rows of a share of some peaks: of each channel's, rounded up, or of them all."""
    pools = (
        [np.flatnonzero(channels == channel) for channel in np.unique(channels)]
        if balanced
        else [np.arange(len(channels))]
    )
    chosen = [rng.permutation(pool)[: int(np.ceil(fraction * len(pool) - 1e-9))] for pool in pools]
    return np.sort(np.concatenate([np.zeros(0, np.int64), *chosen]))


def training_data(sample: Sample, peaks: tuple[Events, Ints], block: Ints, params: IcaParams) -> Floats:
    """(block's channels, n): windows around its peaks, end to end. With too few peaks, ordinary samples fill up."""
    if params.selection == "all_samples":
        return np.concatenate([owned(sample, index)[block] for index in range(len(sample.chunks))], axis=1)
    inside = np.isin(peaks[1], block)
    fraction = params.peak_fraction or min(1, _PEAKS_PER_CHANNEL * max(len(block), 32) / max(inside.sum(), 1))
    rows = choose_peaks(peaks[1][inside], fraction, params.selection == "balanced", np.random.default_rng(params.seed))
    events, (before, length) = peaks[0][inside][rows], sample.window
    windows = np.lib.stride_tricks.sliding_window_view(sample.traces, length, axis=2)
    data = windows[events.chunk, block[:, None], np.round(events.time).astype(int) - before].reshape(len(block), -1)
    return data if data.shape[1] >= 100 * len(block) else np.hstack([data, excerpt(sample)[block]])
