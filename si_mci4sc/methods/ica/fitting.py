"""Fit ICA, in overlapping blocks of channels, and clean its sources."""

import warnings
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from picard import picard

from si_mci4sc.base.arrays import Bools, Floats, Ints, spread
from si_mci4sc.methods.ica.cleaning import centres_of_mass, focus, least_skewness, skewness
from si_mci4sc.methods.ica.params import IcaParams
from si_mci4sc.methods.ica.peaks import excerpt, find_peaks, training_data
from si_mci4sc.sorter.sampling.sample import Sample
from si_mci4sc.sorter.traces.source import Source

FEW_CHANNELS = 16
_RANK_FLOOR = 1e-3  # of the noise's variance: a direction with less was referenced away
_TOLERANCE = 1e-3
_QUIET_SD, _LEAST_QUIET = 3.5, 0.2  # below which a sample is noise, and the share that is used however busy
_LEVEL_CHUNKS, _LEVEL_SAMPLES = 8, 2000


@dataclass(frozen=True)
class Ica:
    """A fit, in the recording's own units."""

    mixing: Floats  # (channels, sources); times the gains, each column is 1 on its largest channel
    unmixing: Floats  # (sources, channels)
    kept: Bools  # of each source, as are the next three
    skewness: Floats
    focus: Floats
    positions: Floats
    projection: Floats  # (channels, channels), eq. 2.6: from traces, as columns, to their back-projection
    offsets: Floats  # the level of each channel, which is no source

    @classmethod
    def of(cls, arrays: Any) -> "Ica":
        """From arrays or nested lists, by name."""
        return cls(**{part.name: np.asarray(arrays[part.name]) for part in fields(cls)})


def blocks_of(source: Source, size: int) -> list[tuple[Ints, Ints]]:
    """Cores that share out the channels, each with the block of nearest channels on which it is fitted."""

    def halves(core: Ints) -> list[Ints]:
        extents = np.ptp(source.positions[core], axis=0)
        if len(core) <= 3 * size // 4 or not extents.any():
            return [core]
        ordered = core[np.argsort(source.positions[core, extents.argmax()], kind="stable")]
        return [part for half in np.array_split(ordered, 2) for part in halves(np.sort(half))]

    everything = np.arange(source.channels)
    blocks: list[tuple[Ints, Ints]] = []
    for core in [everything] if source.channels <= size else halves(everything):
        order = np.lexsort((source.distances[core].min(0), ~np.isin(everything, core)))
        blocks.append((core, np.sort(order[: max(size, len(core))])))
    return blocks


class _Density:
    """Minus the log density of a source, for Picard: like log cosh, at a fraction of its cost."""

    def log_lik(self, values: Floats) -> Floats:
        return np.asarray(np.sqrt(1 + np.square(values, dtype=np.float32)), float)

    def score_and_der(self, values: Floats) -> tuple[Floats, Floats]:
        inverse = 1 / np.sqrt(1 + np.square(values, dtype=np.float32))
        return values * inverse, inverse * inverse * inverse


def separate(data: Floats, max_iter: int, seed: int) -> tuple[Floats, Floats, bool]:
    """The mixing and unmixing matrices of (channels, n) data in noise SDs, and whether the fit converged."""
    centred = (data - data.mean(1, keepdims=True)).astype(float)
    values, vectors = np.linalg.eigh(centred @ centred.T / centred.shape[1])
    values, vectors = values[values > _RANK_FLOOR], vectors[:, values > _RANK_FLOOR]
    whitening, rotation, steps = (vectors / np.sqrt(values)).T, np.eye(len(values)), 0
    if len(values) > 1:
        options = {"whiten": False, "centering": False, "extended": False, "check_fun": False, "return_n_iter": True}
        _, rotation, _, steps = picard(
            whitening @ centred, _Density(), max_iter=max_iter, tol=_TOLERANCE, random_state=seed, **options
        )
    return (vectors * np.sqrt(values)) @ rotation.T, rotation @ whitening, steps < max_iter - 1


def quietest_unmixing(unmixing: Floats, kept: Bools, noise: Floats) -> Floats:
    """The rows for the kept sources, less what the noise of the dropped ones says of their own.

    ICA's own rows spend some of their power on keeping out the dropped sources. With none dropped, these are they.
    """
    covariance = unmixing @ noise @ unmixing.T
    shared = np.linalg.lstsq(covariance[~kept][:, ~kept], covariance[~kept][:, kept], rcond=1e-6)[0]
    return np.asarray(unmixing[kept] - shared.T @ unmixing[~kept])


def fit_ica(sample: Sample, scale: Floats, params: IcaParams) -> Ica:
    """Of a sample from `filtered_sample`."""
    source, channels = sample.source, sample.source.channels
    if channels < FEW_CHANNELS:
        warnings.warn(
            f"ICA finds no more sources than there are channels, and with {channels} it will hardly tell cells from "
            f"noise. It helps on dense probes of {FEW_CHANNELS} channels or more.",
            stacklevel=2,
        )
    peaks, blocks = find_peaks(sample, params), blocks_of(source, params.block_channels)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Picard did not converge")
        fits = sample.workers.map(
            lambda pair: separate(training_data(sample, peaks, pair[1], params), params.max_iter, params.seed),
            blocks,
            "fitting",
        )
    if not all(converged for *_, converged in fits):
        warnings.warn(
            f"ICA did not converge in {params.max_iter} iterations, so some sources may be mixed. "
            "Raise max_iter, or peak_fraction.",
            stacklevel=2,
        )

    unscale = np.divide(1, scale, out=np.zeros(channels), where=scale > 0)
    some = excerpt(sample)
    projection, parts = np.zeros((channels, channels)), []
    for (core, block), (local_mixing, local_unmixing, _) in zip(blocks, fits, strict=True):
        mixing, unmixing = np.zeros((channels, len(local_unmixing))), np.zeros((len(local_unmixing), channels))
        mixing[block], unmixing[:, block] = local_mixing, local_unmixing
        skew = least_skewness(skewness(sample, unmixing))
        focused = focus(local_mixing, source.distances[np.ix_(block, block)])
        kept = (np.abs(skew) >= params.skewness_threshold) & (focused >= params.focus_threshold)
        heights = np.abs(some[block]).max(0)
        quiet = some[block][:, heights <= max(_QUIET_SD, np.quantile(heights, _LEAST_QUIET))]
        unmixing[np.ix_(kept, block)] = quietest_unmixing(local_unmixing, kept, quiet @ quiet.T / quiet.shape[1])
        mixing, unmixing = mixing * unscale[:, None], unmixing * scale
        projection[core] = mixing[core][:, kept] @ unmixing[kept]
        # A source that two blocks see belongs to the one in whose core it peaks.
        volts = mixing * source.gains[:, None]
        largest = np.abs(volts).argmax(0)
        height, own = volts[largest, np.arange(len(largest))], np.isin(largest, core)
        scaled = (mixing / height).T, unmixing * height[:, None], kept, skew * np.sign(height), focused
        parts.append([part[own] for part in scaled])
    columns, unmixing, kept, skew, focused = (np.concatenate(part) for part in zip(*parts, strict=True))
    projection += params.dropped_weight * (np.eye(channels) - projection)
    positions = centres_of_mass(columns.T * source.gains[:, None], source.positions)
    return Ica(columns.T, unmixing, kept, skew, focused, positions, projection, _levels(sample))


def _levels(sample: Sample) -> Floats:
    chunks, ratio = sample.timeline.chunks, sample.timeline.grid.ratio
    starts = [(chunks[i].segment, round(max(chunks[i].start, 0) * ratio)) for i in spread(len(chunks), _LEVEL_CHUNKS)]
    traces = np.concatenate([sample.source.read(segment, start, start + _LEVEL_SAMPLES) for segment, start in starts])
    return np.asarray(np.ma.masked_invalid(traces).mean(0, float).filled(0), float)
