"""The whole chain on one channel, whose first valley points down."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.lfp import recognition
from si_mci4sc.lfp.alignment import Fit, Noise, shifted
from si_mci4sc.lfp.clustering import Clusterer, landmark_features, waveform_features
from si_mci4sc.lfp.landmarks import landmarks, valley_of, width_of
from si_mci4sc.lfp.params import SweepParams
from si_mci4sc.lfp.smoothing import smooth

LEAST_SWEEPS = 10
_LEAST_RECOGNIZED = 3


class Analysis(NamedTuple):
    """Of one channel. Waveforms are aligned on the template, and span the sweep.

    Attributes
    ----------
    template, variance, smoothed : (samples,)
    contour : (2, samples)
    cluster_means : (clusters, samples)
    tree
        The dendrogram of the recognised sweeps.
    score, by_filter, by_contour, recognized, cluster : (sweeps,)
    marks : (sweeps, 2, 4)
        The times of the landmarks in ms, and their amplitudes.
    """

    template: Floats
    variance: Floats
    smoothed: Floats
    contour: Floats
    cluster_means: Floats
    tree: Floats
    score: Floats
    by_filter: Bools
    by_contour: Bools
    recognized: Bools
    cluster: Ints
    marks: Floats


class Chain:
    """For (sweeps, samples) at some times."""

    def __init__(self, sweeps: Floats, times_ms: Floats, params: SweepParams) -> None:
        self._sweeps, self._times, self._params = sweeps, times_ms, params
        step = float(times_ms[1] - times_ms[0])
        self._stimulus = int(np.searchsorted(times_ms, 0))
        first, last = np.searchsorted(times_ms, [params.valley_from_ms, params.valley_to_ms]).tolist()
        first = min(first, len(times_ms) - 1)
        self._window = slice(first, max(last, first + 1))
        self._reach, self._peak_reach = round(params.max_shift_ms / step), max(round(params.peak_ms / step), 1)
        self._band = min(2 * params.freq_max * step / 1000, 0.8)

    def run(self) -> Analysis | None:
        """None if the channel does not respond."""
        sweeps, params = self._sweeps, self._params
        if not recognition.responds(sweeps, self._window):
            return None
        self._noise = Noise.of(sweeps - sweeps.mean(0), sweeps, self._band)
        templates, chosen = self._noise.average(sweeps)[None], np.ones(len(sweeps), bool)
        for _ in range(3):
            fit, chosen = self._match(templates)
            templates = self._averages(fit, chosen, np.zeros(chosen.sum(), np.int64))

        # One template fits some shapes poorly, and their misfit passes for noise. So each cluster gets its own.
        whole, shapes = templates, templates
        for _ in range(2):
            common = self._noise.fit(sweeps, whole, self._reach)
            labels = self._clusterer(common, chosen, whole, by_default=True).labels()
            shapes = self._averages(common, chosen, labels)
            fit, chosen = self._match(shapes)
        common = self._noise.fit(sweeps, whole, self._reach)
        aligned = shifted(sweeps, -common.delay)
        template, variance = aligned[chosen].mean(0), aligned[chosen].var(0)
        smoothed = np.zeros(len(template))
        after = slice(self._stimulus, None)
        smoothed[after] = getattr(smooth(template[after], np.sqrt(variance[after] / chosen.sum())), params.smoothing)
        blanks = recognition.noise_sweeps(sweeps - fit.waveforms(shapes))

        bank = np.vstack([smoothed, shapes])
        score, blank_score = (self._noise.fit(some, bank, self._reach).score for some in (sweeps, blanks))
        by_filter = score > recognition.best_threshold(score, blank_score)
        by_contour, contour = self._contour(aligned, blanks, smoothed, variance)
        recognized = by_filter if params.recognition == "matched_filter" else by_contour
        if recognized.sum() < _LEAST_RECOGNIZED:
            return None

        clusterer, cluster = self._clusterer(common, recognized, whole), np.full(len(sweeps), -1)
        cluster[recognized] = labels = clusterer.labels()
        means = np.array([aligned[cluster == label].mean(0) for label in range(labels.max() + 1)])
        marks = np.full((len(sweeps), 2, 4), np.nan)
        marks[recognized] = self._marks(fit, shapes)[recognized]
        return Analysis(
            template,
            variance,
            smoothed,
            contour,
            means,
            clusterer.tree,
            score,
            by_filter,
            by_contour,
            recognized,
            cluster,
            marks,
        )

    def _match(self, templates: Floats) -> tuple[Fit, Bools]:
        """Fit templates, measure the noise again in what they leave, and say which sweeps hold one."""
        residuals = self._sweeps - self._noise.fit(self._sweeps, templates, self._reach).waveforms(templates)
        self._noise = Noise.of(residuals, self._sweeps, self._band)
        fit, blank = (
            self._noise.fit(some, templates, self._reach)
            for some in (self._sweeps, recognition.noise_sweeps(residuals))
        )
        threshold = recognition.best_threshold(fit.score, blank.score)
        return fit, fit.score >= min(threshold, np.sort(fit.score)[-_LEAST_RECOGNIZED])

    def _averages(self, fit: Fit, chosen: Bools, labels: Ints) -> Floats:
        """Of each cluster of the chosen sweeps, once aligned. One of too few sweeps would only fit their noise."""
        aligned = shifted(self._sweeps[chosen], np.median(fit.delay[chosen]) - fit.delay[chosen])
        common = np.flatnonzero(np.bincount(labels) >= min(5, np.bincount(labels).max()))
        return np.array([self._noise.average(aligned[labels == label]) for label in common])

    def _clusterer(self, fit: Fit, chosen: Bools, templates: Floats, by_default: bool = False) -> Clusterer:
        params = SweepParams(seed=self._params.seed) if by_default else self._params
        if params.features == "landmarks":
            return Clusterer(landmark_features(self._marks(fit, templates)[chosen].reshape(-1, 8)), params)
        return Clusterer(
            waveform_features(self._noise.whiten(shifted(self._sweeps[chosen], -fit.delay[chosen]))), params
        )

    def _contour(self, aligned: Floats, blanks: Floats, smoothed: Floats, variance: Floats) -> tuple[Bools, Floats]:
        """Which sweeps lie within the contour from the response's onset to its end, and that contour."""
        onset, *_, end = landmarks(smoothed, self._stimulus, valley_of(smoothed, self._window), self._peak_reach)
        span, contour = slice(int(onset), int(end) + 1), np.full((2, len(smoothed)), np.nan)
        baseline = (self._times >= -self._params.baseline_ms) & (self._times <= 0)
        blanks = blanks - blanks[:, baseline].mean(1, keepdims=True)
        needed, blank_needed = (
            recognition.contour_needed(some[:, span], smoothed[span], variance[span]) for some in (aligned, blanks)
        )
        width = -recognition.best_threshold(-needed, -blank_needed)
        contour[:, span] = smoothed[span] + np.outer([-width, width], recognition.contour_unit(variance[span]))
        return needed < width, contour

    def _marks(self, fit: Fit, templates: Floats) -> Floats:
        """The valley is timed by the matched filter, since the lowest sample of a broad one is mostly noise.

        The others are sought in the fitted template plus what is slower than its valley of the rest.
        """
        valleys = np.array([valley_of(template, self._window) for template in templates])
        widths = [width_of(template, valley) for template, valley in zip(templates, valleys, strict=True)]
        samples, marks = np.arange(len(self._times)), []
        for sweep, fitted, template, delay in zip(
            self._sweeps, fit.waveforms(templates), fit.template, fit.delay, strict=True
        ):
            calm = fitted + ndimage.gaussian_filter1d(sweep - fitted, widths[template] / 4)
            at = landmarks(calm, self._stimulus, valleys[template] + delay, self._peak_reach)
            marks.append([np.interp(at, samples, self._times), np.interp(at, samples, calm)])
        return np.array(marks)
