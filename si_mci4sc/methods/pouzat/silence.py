"""Find the stretches that hold no spike, and measure the noise in them."""

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Bools, Floats, Ints, fade, spread, sweeps_at, unmasked
from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.trains import Spikes, count_between
from si_mci4sc.base.workers import Workers
from si_mci4sc.methods.pouzat.noise import Checks, NoiseModel, check_noise, covariance_of, whitener_of
from si_mci4sc.methods.pouzat.params import NoiseParams
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.sampling.cutting import Cutter
from si_mci4sc.sorter.sampling.detection import BUMP
from si_mci4sc.sorter.sampling.residual import Residual
from si_mci4sc.sorter.sampling.sample import Sample, detect, read_sample
from si_mci4sc.sorter.sampling.timeline import Events, Timeline
from si_mci4sc.sorter.traces.chunks import CHUNK, MARGIN, STEP
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.noise import measure_noise
from si_mci4sc.sorter.traces.source import Source

FRONT_END = SharedParams()
_SPIKE = Window(30, 80)  # what a spike disturbs
_HELD_OUT = CHUNK - MARGIN - STEP // 4  # the last quarter of each chunk
_FITTED, _CHECKED = 3000, 1000  # sweeps, at most
_LEAST_QUIET = 0.03  # share of the sweeps that is used however busy the recording
_CHANNEL_CHUNKS, _BLOCK_CHUNKS = 2048, (12, 64)  # chunks times channels that are read for a block; least and most
_SEEN_UM = 60.0  # from a spike that no unit claims


def crowding(spikes: Floats, firsts: Floats, length: int) -> Ints:
    """How many spikes, given in order on a sample's clock, reach into sweeps that start at `firsts`."""
    return count_between(spikes, firsts - (_SPIKE.length - _SPIKE.before), firsts + length + _SPIKE.before)


def quiet_sweeps(
    timeline: Timeline, spikes: Floats, length: int, step: int, span: tuple[int, int] = (0, CHUNK)
) -> Events:
    """The first samples of sweeps, within a span of each chunk, that no spike reaches, or that the fewest do."""
    firsts = np.arange(max(span[0], MARGIN), span[1] - length, step)
    chunk, column = np.nonzero(firsts + length <= timeline.owned[:, None])
    sweeps = Events.at(chunk, firsts[column].astype(float))
    crowd = crowding(spikes, timeline.clock(sweeps), length)
    return sweeps[crowd <= np.quantile(crowd, _LEAST_QUIET)] if len(crowd) else sweeps


def cut(sample: Sample, sweeps: Events, channels: Ints, length: int) -> Floats:
    """(sweeps, channels, length) of what the sample holds, from each sweep's first sample, less any that are masked."""
    return unmasked(sweeps_at(sample.traces, channels, sweeps.time.astype(np.int64), length, sweeps.chunk))


def correlation_functions(sweeps: Floats, lags: int) -> Floats:
    """(c, c, lags), unbiased, from (n, c, samples) sweeps. A taper keeps strong bands out of weak ones."""
    count, channels, length = sweeps.shape
    taper = fade(4 * np.minimum(np.arange(length) + 1, length - np.arange(length)) / length).astype(np.float32)
    size = fft.next_fast_len(length + lags, real=True)
    spectra = np.ascontiguousarray(fft.rfft(sweeps * taper, size).transpose(2, 1, 0))
    cross = spectra.conj() @ spectra.swapaxes(1, 2) if count else np.zeros((len(spectra), channels, channels))
    overlap = np.correlate(taper, taper, "full")[length - 1 :][:lags]
    return np.asarray(fft.irfft(cross.transpose(1, 2, 0), size)[:, :, :lags] / (max(count, 1) * overlap), np.float32)


def fit_noise(
    source: Source, spikes: Spikes, params: NoiseParams, workers: Workers
) -> tuple[NoiseModel, list[list[Checks]]]:
    """The model, and its checks for each block and neighbourhood."""
    whitener = measure_noise(source, FRONT_END.band, workers)[0]
    grid, chunks = whitener.grid, whitener.grid.chunks(source)
    length = grid.samples(params.ms_before + params.ms_after)
    nearest = source.nearest(params.num_channels)
    neighbourhoods, homes = np.unique(np.sort(nearest, axis=1), axis=0, return_inverse=True)
    count = int(np.clip(round(sum(source.lengths) / source.rate / params.block_seconds), 1, len(chunks)))
    blocks = np.array_split(np.arange(len(chunks)), count)

    def fit_block(block: Ints) -> list[tuple[Floats, Checks]]:
        chosen = block[spread(len(block), int(np.clip(_CHANNEL_CHUNKS // source.channels, *_BLOCK_CHUNKS)))]
        some = [chunks[index] for index in chosen]
        clock, reached = _disturbances(
            Cutter(Residual.of(read_sample(source, whitener, some, workers)), _SPIKE), spikes
        )
        sample = read_sample(
            source, Conditioner.band_pass(grid, (params.freq_min, params.freq_max), source.gains), some, workers
        )

        def fit(channels: Ints) -> tuple[Floats, Checks]:
            near, long = clock[reached[:, channels].any(1)], 2 * length
            fitted = quiet_sweeps(sample.timeline, near, long, length // 2, (0, _HELD_OUT)).at_most(_FITTED)
            correlations = correlation_functions(cut(sample, fitted, channels, long), length)
            held_out = quiet_sweeps(sample.timeline, near, length, length, (_HELD_OUT, CHUNK)).at_most(_CHECKED)
            sweeps = cut(sample, held_out, channels, length).reshape(-1, len(channels) * length)
            return correlations, check_noise(sweeps @ whitener_of(covariance_of(correlations)).T)

        return workers.map(fit, list(neighbourhoods), "measuring")

    fits = [fit_block(block) for block in blocks]
    model = NoiseModel(
        band=np.array([params.freq_min, params.freq_max]),
        window=np.array([grid.samples(params.ms_before), length]),
        neighbourhoods=neighbourhoods,
        homes=homes.ravel(),
        first_chunks=np.array([block[0] for block in blocks]),
        correlations=np.array([[correlations for correlations, _ in row] for row in fits]),
        filter_neighbours=whitener.neighbours,
        filter_response=whitener.response,
    )
    return model, [[checks for _, checks in row] for row in fits]


def _disturbances(cutter: Cutter, spikes: Spikes) -> tuple[Floats, Bools]:
    """The times, in order, of sorted spikes and of others above threshold, and the channels that each reaches."""
    sample = cutter.residual.sample
    everywhere = np.arange(sample.source.channels)
    detected, channels = detect(sample, _SPIKE, BUMP, FRONT_END.detect_threshold + 0.5)
    trains = [events for events in sample.timeline.trains(spikes) if len(events)]

    def reach(events: Events) -> Bools:
        some = events.at_most(100)
        energy = (cutter.mean_waveform(some, everywhere) ** 2).sum(1) - _SPIKE.length / len(some)
        seen = energy > 1 + 3 * np.sqrt(2 * _SPIKE.length) / len(some)
        return np.broadcast_to(seen, (len(events), len(seen)))

    clock = np.concatenate([sample.timeline.clock(events) for events in [detected, *trains]])
    reached = np.concatenate([(sample.source.distances <= _SEEN_UM)[channels], *sample.workers.map(reach, trains)])
    order = np.argsort(clock, kind="stable")
    return clock[order], reached[order]
