"""pouzat_em: units by EM, then single spikes, superpositions and outliers by χ²."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Bools, Floats, Ints, robust_sd, spread, sweeps_at
from si_mci4sc.base.trains import LEAST_SPIKES, close_pairs
from si_mci4sc.base.workers import Workers
from si_mci4sc.methods.mci4sc.extended import learn, residuals_of
from si_mci4sc.methods.pouzat.mixture import OUTLIER, best_mixture
from si_mci4sc.methods.pouzat.params import EmParams
from si_mci4sc.methods.pouzat.superposition import explain_by_pairs
from si_mci4sc.sorter.engine.findings import Findings
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.pipeline import sort_with_model
from si_mci4sc.sorter.engine.spikes import EVENT
from si_mci4sc.sorter.learning.clusters import CORE, Cluster, features_of
from si_mci4sc.sorter.learning.regrouping import split
from si_mci4sc.sorter.learning.rounds import Method
from si_mci4sc.sorter.learning.score import principal_axes
from si_mci4sc.sorter.matching.bank import Bank
from si_mci4sc.sorter.matching.explanation import Explanation, by_matching
from si_mci4sc.sorter.sampling.detection import BUMP, find_peaks
from si_mci4sc.sorter.sampling.sample import Reader
from si_mci4sc.sorter.sampling.timeline import Timeline
from si_mci4sc.sorter.traces.chunks import CHUNK, MARGIN, Chunk
from si_mci4sc.sorter.traces.source import Source

_DIMENSIONS = 12  # principal axes of the whitened space, on which the mixture is fitted
_CHANNELS, _BEFORE, _LENGTH = 4, 20, 60  # the paper's sweep: a tetrode for 3 ms
_ONE_EVENT, _ONE_EVENT_UM = 20, 50.0  # spikes this close are one event
_MISFIT = 0.15  # of an event's size: what templates may leave of it, unless only noise is allowed for
# Samples from an event; where noise is raised, the limit over its χ².
_BESIDE, _ABOVE_BESIDE = (-180, -90, 90, 180), 1.4
_PLACE = np.dtype(EVENT.descr[:3])


@dataclass(frozen=True)
class EmModel(Model):
    """With the test for outliers."""

    sorter_name: ClassVar[str] = "pouzat_em"
    can_be_spliced: ClassVar[bool] = False  # it counts the events of each chunk
    by_channel: ClassVar[tuple[str, ...]] = *Model.by_channel, "limits"

    limits: Floats  # the χ² of a sweep around each channel that noise seldom exceeds
    misfit: float  # the share of a spike's size that is allowed on top; twice that of a superposition
    threshold: float  # in noise SDs, of events that no unit explains

    def explain(self, bank: Bank, traces: Floats, source: Source, chunk: Chunk) -> Explanation:
        """Outliers are not trusted. Their places, and the number of events, are tables of their own."""
        explanation = by_matching(bank, explain_by_pairs(bank, traces), self.window, self.units)
        found, count = explanation.spikes, len(explanation.is_trusted)
        peaks = find_peaks(source, traces, BUMP, self.threshold)
        times = np.concatenate([explanation.times, peaks[:, 0]])
        channels = np.concatenate([bank.channels[found.template, 0], peaks[:, 1].astype(np.int64)])

        order = np.argsort(times, kind="stable")
        close = np.hstack(list(close_pairs(times[order], _ONE_EVENT)))
        close = close[:, source.distances[*channels[order][close]] <= _ONE_EVENT_UM]
        sizes = np.append(bank.size[found.template], np.zeros(len(peaks)))
        together, members = (
            own + np.bincount(close.ravel(), own[close[::-1].ravel()], len(order))
            for own in (sizes[order], 1.0 * (order < count))
        )
        misfit = self.misfit * np.minimum(members, 2)  # after a median reference, spikes do not quite add up
        beside = [sweep_chi2(source, traces, times[order] + lag, channels[order]) for lag in _BESIDE]
        limits = np.maximum(self.limits[channels[order]], _ABOVE_BESIDE * np.median(beside, axis=0))
        allowed = limits + (misfit * together) ** 2
        is_outlier = sweep_chi2(source, traces, times[order], channels[order]) > allowed

        owned = (times[order] >= MARGIN) & (times[order] < CHUNK - MARGIN)
        outliers = np.column_stack([times, channels, sizes])[order][owned & _first(is_outlier, close)]
        extras = {
            "outliers": self.events(outliers, source, chunk)[list(_PLACE.names or ())].astype(_PLACE),
            "num_events": np.array([(owned & _first(is_outlier | (order < count), close)).sum()]),
        }
        return explanation._replace(is_trusted=~is_outlier[np.argsort(order)][:count], extras=extras)


def _first(chosen: Bools, close: Ints) -> Bools:
    """The chosen points that follow no other in their event."""
    first = chosen.copy()
    first[close[1, chosen[close[0]]]] = False
    return first


def sweep_chi2(source: Source, traces: Floats, times: Floats, channels: Ints) -> Floats:
    """The energy of whitened traces in a sweep around each point."""
    firsts = np.clip(np.round(times).astype(np.int64) - _BEFORE, 0, traces.shape[1] - _LENGTH)
    return np.asarray((sweeps_at(traces, source.nearest(_CHANNELS)[channels], firsts, _LENGTH) ** 2).sum((1, 2)))


def _allowed(found: Floats, mean: Floats, covariance: str) -> Floats:
    """Those variations of a mean that the chosen covariance allows."""
    if covariance == "amplitude":
        gains = np.einsum("kcs,cs->kc", found, mean) / np.maximum((mean**2).sum(1), 1e-9)
        return np.asarray(gains[:, :, None] * mean)
    return found if covariance == "cluster" else 0 * found[:1]


def _divide(cluster: Cluster, variability: float, least: int, covariance: str) -> list[Cluster]:
    """The components of a cluster's best mixture. The score divides its outliers, or all if it has but one."""
    if len(cluster) < 2 * LEAST_SPIKES:
        return [cluster]
    features, mean = features_of(cluster.snippets, cluster.channels[:CORE], cluster)
    features += mean
    labels = best_mixture(
        features @ principal_axes(features, min(_DIMENSIONS, len(cluster) // 8))[1].T, covariance
    ).labels
    parts = [rows for label in set(labels) - {OUTLIER} if len(rows := np.flatnonzero(labels == label)) >= least]
    if len(parts) <= 1:
        return split(cluster, variability, least)
    rest = np.setdiff1d(np.arange(len(cluster)), np.concatenate(parts))
    return [*map(cluster.part, parts), *(split(cluster.part(rest), variability, least) if len(rest) >= least else [])]


def _limits(model: Model, sample: list[Chunk], read: Reader, probability: float, workers: Workers) -> Floats:
    """Whitened noise is band-limited, so its χ² law is fitted: a cube root of it is nearly normal."""
    source, chosen = read.source, spread(len(sample), 10)
    timeline = Timeline.of(source, model.whitener.grid, sample)
    residuals = residuals_of(model, read, [timeline.chunks[i] for i in chosen], workers)
    points = [
        (traces, np.linspace(MARGIN, timeline.owned[i], 100)) for i, traces in zip(chosen, residuals, strict=True)
    ]

    def limit(channel: int) -> float:
        chi2 = [sweep_chi2(source, traces, times, np.full(len(times), channel)) for traces, times in points]
        roots = np.cbrt(np.concatenate(chi2))
        roots = roots[roots > 0] if roots.any() else roots  # masked stretches hold no noise
        return float(np.median(roots) - special.ndtri(probability) * max(float(robust_sd(roots)), 0.1)) ** 3

    return np.array(workers.map(limit, range(source.channels)))


def sort_em(source: Source, params: EmParams, workers: Workers, folder: Path) -> Findings:
    """Sort a recording, keeping the model and the finished parts in `folder`."""

    covariance = params.covariance
    method = Method(partial(_divide, covariance=covariance), partial(_allowed, covariance=covariance), explain_by_pairs)

    def learn_model(parts: Path) -> tuple[EmModel, Reader]:
        model, (read, sample, *_) = learn(source, params, workers, parts, method)
        limits, misfit = (
            _limits(model, sample, read, params.outlier_probability, workers),
            _MISFIT * (covariance != "noise"),
        )
        return EmModel(**model.parts(), limits=limits, misfit=misfit, threshold=params.detect_threshold), read

    findings = sort_with_model(EmModel, learn_model, source, params, workers, folder, method)
    extras: dict[str, Any] = {"outliers": np.zeros(0, _PLACE), "num_events": 0} | (findings.extras or {})
    return findings._replace(extras=extras | {"num_events": int(np.sum(extras["num_events"]))})
