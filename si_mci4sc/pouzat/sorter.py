"""pouzat_em: units by EM, then single spikes, superpositions and outliers by χ²."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Bools, Floats, Ints, robust_sd, spread, sweeps_at
from si_mci4sc.base.trains import close_pairs
from si_mci4sc.base.workers import Workers
from si_mci4sc.engine.findings import Findings
from si_mci4sc.engine.model import Model, freeze
from si_mci4sc.engine.pipeline import sort_with_model
from si_mci4sc.engine.spikes import SPIKE
from si_mci4sc.learning.detection import BUMP, find_peaks
from si_mci4sc.learning.estimation import Estimator, Group
from si_mci4sc.learning.grouping import LEAST_EVENTS
from si_mci4sc.learning.rounds import Method
from si_mci4sc.learning.sample import Sample
from si_mci4sc.learning.units import BACKGROUND, find_units
from si_mci4sc.matching.bank import Bank
from si_mci4sc.matching.templates import Window
from si_mci4sc.mci4sc.extended import condition, learn
from si_mci4sc.pouzat.mixture import OUTLIER, best_mixture
from si_mci4sc.pouzat.params import EmParams
from si_mci4sc.pouzat.superposition import match_pairs
from si_mci4sc.traces.chunks import CHUNK, MARGIN, Chunk
from si_mci4sc.traces.source import Source

_DIMENSIONS = 12  # principal axes of the whitened space, on which the mixture is fitted
_CHANNELS, _BEFORE, _LENGTH = 4, 20, 60  # the paper's sweep: a tetrode for 3 ms
_ONE_EVENT, _ONE_EVENT_UM = 20, 50.0  # spikes this close are one event
_MISFIT = 0.15  # of an event's size: what templates may leave of it, unless only noise is allowed for
_ROW = np.dtype([*SPIKE.descr, ("channel_index", "<i4"), ("opens_event", "?"), ("opens_outlier", "?")])


@dataclass(frozen=True)
class EmModel(Model):
    """With the test for outliers."""

    sorter_name: ClassVar[str] = "pouzat_em"

    limits: Floats  # the χ² of a sweep around each channel that noise seldom exceeds
    misfit: float  # the share of a spike's size that is allowed on top; twice that of a superposition
    threshold: float  # in noise SDs, of events that no unit explains

    def classify(self, bank: Bank, source: Source, chunk: Chunk) -> np.ndarray:
        """A row for each spike and unexplained peak. Those that are not reported have no unit."""
        now, traces = bank.at(chunk.number), self.condition(source, chunk)
        found = match_pairs(now, traces)
        spikes, reported = self.tabulate(now, found, source, chunk)
        peaks = find_peaks(source, traces, BUMP, self.threshold)
        times = np.concatenate([found.peak_times(now, self.window), peaks[:, 0]])
        channels = np.concatenate([bank.channels[found.template, 0], peaks[:, 1].astype(np.int64)])

        order = np.argsort(times, kind="stable")
        close = np.hstack(list(close_pairs(times[order], _ONE_EVENT)))
        close = close[:, source.distances[*channels[order][close]] <= _ONE_EVENT_UM]
        sizes = np.append(bank.size[found.template], np.zeros(len(peaks)))
        together, members = (
            own + np.bincount(close.ravel(), own[close[::-1].ravel()], len(order))
            for own in (sizes[order], 1.0 * (order < len(spikes)))
        )
        misfit = self.misfit * np.minimum(members, 2)  # after a median reference, spikes do not quite add up
        allowed = self.limits[channels[order]] + (misfit * together) ** 2
        is_outlier = sweep_chi2(source, traces, times[order], channels[order]) > allowed

        rows = np.zeros(len(times), _ROW)
        rows[list(SPIKE.names or ())][: len(spikes)] = spikes
        rows["sample_index"][len(spikes) :] = np.round((chunk.start + peaks[:, 0]) * self.whitener.grid.ratio)
        rows["segment_index"], rows["channel_index"] = chunk.segment, channels
        rows["unit_index"][~np.append(reported, np.zeros(len(peaks), bool))] = BACKGROUND
        rows = rows[order]
        rows["unit_index"][is_outlier] = BACKGROUND
        owned = (times[order] >= MARGIN) & (times[order] < CHUNK - MARGIN)
        owned &= (rows["sample_index"] >= 0) & (rows["sample_index"] < source.lengths[chunk.segment])
        rows["opens_event"] = owned & _first(is_outlier | (order < len(spikes)), close)
        rows["opens_outlier"] = owned & _first(is_outlier, close)
        return rows


def _first(chosen: Bools, close: Ints) -> Bools:
    """The chosen points that follow no other in their event."""
    first = chosen.copy()
    first[close[1, chosen[close[0]]]] = False
    return first


def sweep_chi2(source: Source, traces: Floats, times: Floats, channels: Ints) -> Floats:
    """The energy of whitened traces in a sweep around each point."""
    firsts = np.clip(np.round(times).astype(np.int64) - _BEFORE, 0, traces.shape[1] - _LENGTH)
    return np.asarray((sweeps_at(traces, source.nearest(_CHANNELS)[channels], firsts, _LENGTH) ** 2).sum((1, 2)))


@dataclass(frozen=True)
class _Estimator(Estimator):
    covariance: str

    def variations(self, features: Floats, mean: Floats) -> Floats:
        """Those that the chosen covariance allows."""
        found = super().variations(features, mean)
        if self.covariance == "amplitude":
            gains = np.einsum("kcs,cs->kc", found, mean) / np.maximum((mean**2).sum(1), 1e-9)
            return np.asarray(gains[:, :, None] * mean)
        return found if self.covariance == "cluster" else 0 * found[:1]


def _divide(estimator: Estimator, group: Group, _seed: int, _pieces: int, covariance: str) -> list[Group]:
    """The components of a group's best mixture, without its outliers."""
    events = group.events
    if len(events) < 2 * LEAST_EVENTS:
        return [group]
    features = estimator.features(events, group.core)
    points = features @ np.linalg.eigh(features.T @ features)[1][:, -min(_DIMENSIONS, len(events) // 8) :]
    labels = best_mixture(points, covariance).labels
    parts = [rows for label in set(labels) - {OUTLIER} if len(rows := np.flatnonzero(labels == label)) >= LEAST_EVENTS]
    if len(parts) <= 1 and (labels != OUTLIER).mean() > 0.9:
        return [group]
    return [estimator.group(estimator.aligned(events[rows], group.core), group.channels[0]) for rows in parts]


def _limits(sample: Sample, probability: float) -> Floats:
    """Whitened noise is band-limited, so its χ² law is fitted: a cube root of it is nearly normal."""
    source = sample.source
    points = [(i, np.linspace(MARGIN, sample.timeline.owned[i], 100)) for i in spread(len(sample.traces), 10)]

    def limit(channel: int) -> float:
        chi2 = [sweep_chi2(source, sample.traces[i], times, np.full(len(times), channel)) for i, times in points]
        roots = np.cbrt(np.concatenate(chi2))
        roots = roots[roots > 0] if roots.any() else roots  # masked stretches hold no noise
        return float(np.median(roots) - special.ndtri(probability) * max(float(robust_sd(roots)), 0.1)) ** 3

    return np.array(sample.workers.map(limit, range(source.channels)))


def sort_em(source: Source, params: EmParams, workers: Workers, folder: Path) -> Findings:
    """Sort a recording, keeping the model and the finished parts in `folder`."""

    def learn_model() -> EmModel:
        sample, noise_covariance, motion = condition(source, params, workers)
        covariance = params.covariance
        method = Method(
            partial(_divide, covariance=covariance), partial(_Estimator, covariance=covariance), match_pairs
        )
        learned = learn(sample, Window.of(sample.timeline.grid, params.ms_before, params.ms_after), params, method)
        return EmModel(
            **freeze(learned, find_units(learned), noise_covariance, motion).parts(),
            limits=_limits(learned.cutter.residual.sample, params.outlier_probability),
            misfit=_MISFIT * (covariance != "noise"),
            threshold=params.detect_threshold,
        )

    findings = sort_with_model(EmModel, learn_model, source, params, workers, folder)
    rows = np.concatenate([np.zeros(0, _ROW), *findings.tables])
    places = np.dtype([(name, _ROW[name]) for name in ("sample_index", "segment_index", "channel_index")])
    return findings._replace(
        tables=[rows[rows["unit_index"] != BACKGROUND][list(SPIKE.names or ())].astype(SPIKE)],
        extras={
            "outliers": rows[rows["opens_outlier"]][list(places.names or ())].astype(places),
            "num_events": int(rows["opens_event"].sum()),
        },
    )
