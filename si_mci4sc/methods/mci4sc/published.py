"""MCI4SC as Camarda's thesis describes it, with the settings of its appendix B.

Where the thesis has an operator look at the clusters, the projection test finds their number
and their waveforms. Work is at 15 kHz, as hers was, so that her windows
keep their lengths in both samples and time.
"""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints, robust_sd, spread
from si_mci4sc.base.workers import Workers
from si_mci4sc.methods.mci4sc.inversion import Inverter
from si_mci4sc.methods.mci4sc.params import Params
from si_mci4sc.methods.mci4sc.singles import are_single
from si_mci4sc.methods.mci4sc.valleys import cluster, kmeans, principal_components
from si_mci4sc.sorter.engine.findings import Findings
from si_mci4sc.sorter.engine.ratios import amplitude_ratios
from si_mci4sc.sorter.engine.sparse_templates import SparseTemplates
from si_mci4sc.sorter.engine.spikes import SPIKE
from si_mci4sc.sorter.traces.chunks import CHUNK, MARGIN, STEP, Chunk, Grid
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.noise import cut_windows, noise_covariance
from si_mci4sc.sorter.traces.source import Source

_RATE = 15_000.0
_WINDOW, _CENTRE = 64, 28  # K, and the sample on which spikes are centred
_GAP = 30  # T_SP: crossings this close are one event
_LONG = 35  # T_long: a longer event is an overlap
_LEAST_CORRELATION = 0.9  # T_w
_BORDER = 3  # eq. 4.12
_PER_PIECE = 25  # spikes in each of the pieces among which valleys are sought
_LEAST_SPIKES = 5  # in a cleaned cluster


class Mixture(NamedTuple):
    """The learned model: (channels, units) mixing matrix, and waveforms with their units and floors."""

    mixing: Floats
    waveforms: Floats
    units: Ints
    floors: Floats


def sort_published(source: Source, params: Params, workers: Workers) -> Findings:
    """Learn (steps A0 to A4), then classify (steps B1 to B4)."""
    grid = Grid(source.rate, _RATE)
    band_pass, chunks = Conditioner.band_pass(grid, params.band, np.ones(source.channels)), grid.chunks(source)
    windows = cut_windows(source, band_pass, workers)
    covariance = noise_covariance(source, windows, workers)
    sd = robust_sd(windows.reshape(len(windows), -1), centre=0)
    sd = np.where(sd > 0, sd, np.inf)

    def singles_of(index: int) -> Floats:
        traces = band_pass.apply(source, chunks[index])
        return single_spikes(traces, find_events(traces, params.detect_threshold * sd), covariance)

    sampled = spread(len(chunks), int(np.ceil(params.learning_seconds * grid.rate / STEP)))
    workers.progress.plan({"learning": len(sampled), "classifying": len(chunks)})
    singles = np.concatenate(workers.map(singles_of, list(sampled), "learning"))
    mixture = learn_mixture(singles, sd, params.num_units, np.random.default_rng(params.seed))
    tables = [np.zeros(0, SPIKE)]
    if len(mixture.units):
        inverter = Inverter.build(*mixture, sd)

        def classify(chunk: Chunk) -> np.ndarray:
            traces = band_pass.apply(source, chunk)
            found = classify_events(traces, find_events(traces, params.detect_threshold * sd), inverter)
            spikes = np.zeros(len(found), SPIKE)
            spikes["sample_index"] = np.round((chunk.start + found[:, 0]) * grid.ratio)
            spikes["segment_index"], spikes["amplitude"] = chunk.segment, found[:, 2]
            spikes["template_index"], spikes["confidence"] = found[:, 1], np.nan
            spikes["unit_index"] = mixture.units[spikes["template_index"]]
            return spikes[(spikes["sample_index"] >= 0) & (spikes["sample_index"] < source.lengths[chunk.segment])]

        tables = workers.map(classify, chunks, "classifying")
    templates = mixture.mixing.T[mixture.units, :, None] * mixture.waveforms[:, None]
    is_good = np.ones(mixture.mixing.shape[1], bool)  # the thesis takes every cleaned cluster for a cell
    times_ms = (np.arange(_WINDOW) - _CENTRE) * 1000 / grid.rate
    return Findings(
        np.concatenate(tables),
        SparseTemplates.of(templates.swapaxes(1, 2)),
        mixture.units,
        is_good,
        times_ms,
        covariance,
    )


def find_events(traces: Floats, thresholds: Floats) -> Ints:
    """(events, 2): the first and last crossing of each event that starts in the chunk's own samples."""
    crossings = np.flatnonzero((np.abs(traces) > thresholds[:, None]).any(0))
    gaps = np.diff(crossings, prepend=-CHUNK, append=2 * CHUNK) > _GAP
    events = np.column_stack([crossings[gaps[:-1]], crossings[gaps[1:]]]) if len(crossings) else np.zeros((0, 2), int)
    return np.asarray(events[(events[:, 0] >= MARGIN) & (events[:, 0] < traces.shape[1] - MARGIN)])


def single_spikes(traces: Floats, events: Ints, covariance: Floats) -> Floats:
    """(singles, channels, samples), centred on their centre of mass (step A1)."""
    cuts = [np.zeros((0, len(traces), _WINDOW), np.float32)]
    for first, last in events[events[:, 1] - events[:, 0] + 1 < _LONG]:
        mass = (traces[:, first : last + 1] ** 2).sum(0)
        start = first + round(np.average(np.arange(len(mass)), weights=mass)) - _CENTRE
        cuts.append(traces[None, :, start : start + _WINDOW])
    waveforms = np.concatenate(cuts)
    return waveforms[are_single(waveforms, covariance)]


def learn_mixture(singles: Floats, sd: Floats, count: int | None, rng: np.random.Generator) -> Mixture:
    """Cluster single spikes by their ratios, clean the clusters and average them (steps A2 to A4)."""
    ratios = amplitude_ratios(singles)
    # One wire has no ratios, and the thesis then turns to the shape.
    labels: Ints = np.zeros(0, np.int64)
    if len(singles) >= _LEAST_SPIKES:
        height = np.quantile((np.abs(singles).max(2) / sd).max(1), 0.9)  # a ratio's noise is about its inverse
        labels = _cluster(ratios * height if len(sd) > 1 else _realigned(singles[:, 0]) / sd, count, rng)
    columns: list[Floats] = []
    shapes = []
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        rows = rows[near_centroid(ratios[rows])]
        reference = int(ratios[rows].mean(0).argmax())
        found = _waveforms(singles[rows, reference], sd[reference], rng)
        if found:
            kept = np.concatenate([members for members, _, _ in found])
            shapes += [(rank > 0, len(columns), shape, floor) for rank, (_, shape, floor) in enumerate(found)]
            columns.append(ratios[rows[kept]].mean(0))  # eq. 3.21
    shapes.sort(key=lambda entry: entry[:2])
    return Mixture(
        mixing=np.reshape(columns, (-1, len(sd))).T,
        waveforms=np.reshape([entry[2] for entry in shapes], (-1, _WINDOW)),
        units=np.array([entry[1] for entry in shapes], np.int64),
        floors=np.array([entry[3] for entry in shapes]),
    )


def near_centroid(ratios: Floats) -> np.ndarray:
    """Whether each point is within the mean Mahalanobis distance of the centroid (eq. 4.6, 4.7)."""
    centred = ratios - ratios.mean(0)
    precision = np.linalg.pinv(centred.T @ centred / len(ratios), 1e-9, hermitian=True)
    distances = np.sqrt(np.maximum(((centred @ precision) * centred).sum(1), 0))
    return np.asarray(distances <= distances.mean() + 1e-9)


def classify_events(traces: Floats, events: Ints, inverter: Inverter) -> Floats:
    """(spikes, 3): the sample of the extreme, the waveform and the amplification (step B4)."""
    extremes = np.column_stack([inverter.waveforms.argmax(1), inverter.waveforms.argmin(1)])
    stamps, found = np.abs(inverter.waveforms).argmax(1), []
    for first, last in events:
        begin = first - _GAP
        for waveform, lag, size in zip(*inverter.solve(traces[:, begin : last + _GAP + 1]), strict=True):
            peaks = begin + lag + extremes[waveform]
            if ((peaks >= first - _BORDER) & (peaks <= last + _BORDER)).any():
                found.append((begin + lag + stamps[waveform], waveform, size))
    return np.reshape(found, (-1, 3)).astype(float)


def _cluster(features: Floats, count: int | None, rng: np.random.Generator) -> Ints:
    """K-means, the best of several starts. Without a count, it is that of the clouds that valleys part."""
    if count is None:
        pieces = int(np.clip(len(features) // _PER_PIECE, 2, 30))
        count = max(len(cluster(principal_components(features, 8), pieces, 4 * _LEAST_SPIKES, 0, rng)), 1)

    def inertia(labels: Ints) -> float:
        return float(sum(features[labels == k].var(0).sum() * (labels == k).sum() for k in range(labels.max() + 1)))

    return min((kmeans(features, count, rng, 25) for _ in range(10)), key=inertia)


def _waveforms(spikes: Floats, sd: float, rng: np.random.Generator) -> list[tuple[Ints, Floats, float]]:
    """The waveforms of one cluster, commonest first: their clean spikes, their mean (eq. 3.22) and T_B."""
    if len(spikes) < _LEAST_SPIKES:
        return []
    spikes = _realigned(spikes)
    points = principal_components(spikes / sd, 4)
    found = []
    pieces, size = int(np.clip(len(spikes) // _PER_PIECE, 1, 4)), float(np.linalg.norm(spikes.mean(0)) / sd)
    for rows in cluster(points, pieces, _LEAST_SPIKES, size, rng):
        aligned = _realigned(spikes[rows])
        mean = aligned.mean(0)
        clean = aligned @ mean >= _LEAST_CORRELATION * np.linalg.norm(aligned, axis=1) * np.linalg.norm(mean)
        if clean.sum() >= _LEAST_SPIKES:
            mean = aligned[clean].mean(0)
            found.append((rows[clean], mean, float((aligned[clean] @ mean).min() / (mean @ mean))))
    return sorted(found, key=lambda entry: -len(entry[0]))


def _realigned(spikes: Floats) -> Floats:
    """Each spike at the lag where it best correlates with their mean."""
    reach = _WINDOW // 4
    shifted = np.lib.stride_tricks.sliding_window_view(np.pad(spikes, ((0, 0), (reach, reach))), _WINDOW, 1)
    return np.asarray(shifted[np.arange(len(spikes)), (shifted @ spikes.mean(0)).argmax(1)])
