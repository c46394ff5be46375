"""pouzat_em: units by EM, then single spikes, superpositions and outliers by χ²."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from scipy import special

from si_mci4sc.base.arrays import Bools, Floats, Ints, robust_sd, spread, sweeps_at
from si_mci4sc.base.trains import close_pairs
from si_mci4sc.base.workers import Workers
from si_mci4sc.engine.explanation import Explanation, by_matching
from si_mci4sc.engine.findings import Findings
from si_mci4sc.engine.model import Model, freeze
from si_mci4sc.engine.pipeline import sort_with_model
from si_mci4sc.engine.spikes import EVENT
from si_mci4sc.learning.detection import BUMP, find_peaks
from si_mci4sc.learning.estimation import Estimator, Group
from si_mci4sc.learning.grouping import LEAST_EVENTS, split
from si_mci4sc.learning.rounds import Method
from si_mci4sc.learning.sample import Sample
from si_mci4sc.learning.units import find_units
from si_mci4sc.matching.bank import Bank
from si_mci4sc.matching.templates import Window
from si_mci4sc.mci4sc.extended import condition, learn
from si_mci4sc.pouzat.mixture import OUTLIER, best_mixture
from si_mci4sc.pouzat.params import EmParams
from si_mci4sc.pouzat.superposition import explain_by_pairs
from si_mci4sc.traces.chunks import CHUNK, MARGIN, Chunk
from si_mci4sc.traces.source import Source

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

    limits: Floats  # the χ² of a sweep around each channel that noise seldom exceeds
    misfit: float  # the share of a spike's size that is allowed on top; twice that of a superposition
    threshold: float  # in noise SDs, of events that no unit explains

    def explain(self, bank: Bank, traces: Floats, source: Source, chunk: Chunk) -> Explanation:
        """Outliers are not trusted. Their places, and the number of events, are tables of their own."""
        explanation = by_matching(bank, explain_by_pairs(bank, traces), self.units)
        found, count = explanation.spikes, len(explanation.is_trusted)
        peaks = find_peaks(source, traces, BUMP, self.threshold)
        times = np.concatenate([found.peak_times(bank, self.window), peaks[:, 0]])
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


@dataclass(frozen=True)
class _Estimator(Estimator):
    covariance: str = "amplitude"

    def variations(self, features: Floats, mean: Floats) -> Floats:
        """Those that the chosen covariance allows."""
        found = super().variations(features, mean)
        if self.covariance == "amplitude":
            gains = np.einsum("kcs,cs->kc", found, mean) / np.maximum((mean**2).sum(1), 1e-9)
            return np.asarray(gains[:, :, None] * mean)
        return found if self.covariance == "cluster" else 0 * found[:1]


def _divide(estimator: Estimator, group: Group, seed: int, pieces: int, covariance: str) -> list[Group]:
    """The components of a group's best mixture, without its outliers. If that is one, the default's tests decide."""
    events = group.events
    if len(events) < 2 * LEAST_EVENTS:
        return [group]
    features = estimator.features(events, group.core)
    points = features @ np.linalg.eigh(features.T @ features)[1][:, -min(_DIMENSIONS, len(events) // 8) :]
    labels = best_mixture(points, covariance).labels
    parts = [rows for label in set(labels) - {OUTLIER} if len(rows := np.flatnonzero(labels == label)) >= LEAST_EVENTS]
    if len(parts) <= 1:
        return split(estimator, group, seed, pieces, depth=1)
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
            partial(_divide, covariance=covariance), partial(_Estimator, covariance=covariance), explain_by_pairs
        )
        learned = learn(sample, Window.of(sample.timeline.grid, params.ms_before, params.ms_after), params, method)
        return EmModel(
            **freeze(learned, find_units(learned), noise_covariance, motion).parts(),
            limits=_limits(learned.cutter.residual.sample, params.outlier_probability),
            misfit=_MISFIT * (covariance != "noise"),
            threshold=params.detect_threshold,
        )

    findings = sort_with_model(EmModel, learn_model, source, params, workers, folder)
    extras: dict[str, Any] = {"outliers": np.zeros(0, _PLACE), "num_events": 0} | (findings.extras or {})
    return findings._replace(extras=extras | {"num_events": int(np.sum(extras["num_events"]))})
