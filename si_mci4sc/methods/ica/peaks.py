"""The band-passed sample, and the windows around its peaks on which ICA is fitted (section 2.3.1)."""

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, robust_sd, spread, sweeps_at, unmasked
from si_mci4sc.base.workers import Workers
from si_mci4sc.methods.ica.params import IcaParams
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.sampling.sample import Sample, detect, read_sample, sample_chunks
from si_mci4sc.sorter.sampling.timeline import Events
from si_mci4sc.sorter.traces.chunks import MARGIN, Grid
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.source import Source

_PEAKS_PER_CHANNEL = 40  # that are enough, if no share is given
_NOISE_CHUNKS, _NOISE_STEP = 8, 7  # one sample in so many, of so many chunks, suffices to measure the noise
_NOMINAL_NOISE = 0.05  # of a channel's whole SD, where it has no noise
_LEAST_SAMPLES = 100  # for each channel, to fit on


def owned(sample: Sample, index: int) -> Floats:
    """The part of a chunk that no other holds."""
    return np.asarray(sample.traces[index, :, MARGIN : sample.timeline.owned[index]])


def excerpt(sample: Sample) -> Floats:
    """(channels, n): enough samples to measure the noise."""
    some = np.concatenate(
        [owned(sample, index)[:, ::_NOISE_STEP] for index in spread(len(sample.traces), _NOISE_CHUNKS)], axis=1
    )
    return unmasked(some.T[:, :, None])[:, :, 0].T


def filtered_sample(source: Source, params: IcaParams, workers: Workers) -> tuple[Sample, Floats]:
    """Band-passed chunks in noise SDs, and what each channel was multiplied by. A dead channel has 0."""
    grid, band = Grid(source.rate), (params.freq_min, params.freq_max)
    plain = Conditioner.band_pass(grid, band, np.ones(source.channels))
    some = excerpt(read_sample(source, plain, sample_chunks(source, grid, _NOISE_CHUNKS), workers))
    sd = np.maximum(robust_sd(some), _NOMINAL_NOISE * some.std(1))
    scale = np.divide(1, sd, out=np.zeros(len(sd)), where=sd > 1e-6 * sd.max())
    scaled = Conditioner.band_pass(grid, band, scale)
    return read_sample(source, scaled, sample_chunks(source, grid, params.max_seconds), workers), scale


def _window(grid: Grid, params: IcaParams) -> Window:
    return Window(grid.samples(params.ms_before), grid.samples(params.ms_before + params.ms_after) + 1)


def find_peaks(sample: Sample, params: IcaParams) -> tuple[Events, Ints]:
    """Peaks of either sign, each on the channel where it is largest."""
    threshold = params.detect_threshold
    events, channels = detect(sample, _window(sample.timeline.grid, params), np.ones(1), threshold)
    is_high = np.abs(sample.traces[events.chunk, channels, np.round(events.time).astype(int)]) >= threshold
    return events[is_high], channels[is_high]


def choose_peaks(channels: Ints, fraction: float, balanced: bool, rng: np.random.Generator) -> Ints:
    """The rows of a share of some peaks: of each channel's, rounded up, or of them all."""
    kinds = channels if balanced else np.zeros_like(channels)
    pools = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    chosen = [rng.permutation(pool)[: int(np.ceil(fraction * len(pool) - 1e-9))] for pool in pools]
    return np.sort(np.concatenate([np.zeros(0, np.int64), *chosen]))


def training_data(sample: Sample, peaks: tuple[Events, Ints], block: Ints, params: IcaParams) -> Floats:
    """(block's channels, n): windows around its peaks, end to end. With too few peaks, ordinary samples fill up."""
    if params.selection == "all_samples":
        return np.concatenate([owned(sample, index)[block] for index in range(len(sample.traces))], axis=1)
    inside = np.isin(peaks[1], block)
    fraction = params.peak_fraction or min(1, _PEAKS_PER_CHANNEL * max(len(block), 32) / max(inside.sum(), 1))
    rows = choose_peaks(peaks[1][inside], fraction, params.selection == "balanced", np.random.default_rng(params.seed))
    events, (before, length) = peaks[0][inside][rows], _window(sample.timeline.grid, params)
    sweeps = sweeps_at(sample.traces, block, np.round(events.time).astype(int) - before, length, events.chunk)
    data = sweeps.swapaxes(0, 1).reshape(len(block), -1)
    return data if data.shape[1] >= _LEAST_SAMPLES * len(block) else np.hstack([data, excerpt(sample)[block]])
