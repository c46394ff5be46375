"""The default method, step by step as in docs/method.md. `pouzat_em` and `ubd_lite` borrow its steps."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from si_mci4sc.base.arrays import Floats, spread
from si_mci4sc.base.params import SharedParams
from si_mci4sc.base.workers import Workers
from si_mci4sc.engine.findings import Findings
from si_mci4sc.engine.model import Model, freeze
from si_mci4sc.engine.pipeline import sort_with_model
from si_mci4sc.learning.cutting import Cutter
from si_mci4sc.learning.detection import BUMP, find_peaks
from si_mci4sc.learning.drift import hold_still
from si_mci4sc.learning.estimation import Estimator, Group, common_shapes
from si_mci4sc.learning.grouping import merge
from si_mci4sc.learning.residual import Residual, peel
from si_mci4sc.learning.rounds import (
    Learned,
    Method,
    audit,
    discover,
    grow,
    templates_to_peel,
    without_collisions,
    without_rare,
)
from si_mci4sc.learning.sample import Sample, read_sample, sample_chunks
from si_mci4sc.learning.units import find_units
from si_mci4sc.matching.bank import DEAD_MS, build_bank
from si_mci4sc.matching.templates import Template, Window
from si_mci4sc.traces.motion import Motion
from si_mci4sc.traces.noise import measure_noise
from si_mci4sc.traces.source import Source

DEFAULT = Method()
_STRIDES = 2, 2, 1, 1  # between the chunks of each round: the first ones learn the common cells, for which half will do
_LONG, _PLENTY = 40, 15_000  # chunks and events, from which a sample is halved so
_GLANCED = 8  # chunks, in which those events are counted


class Conditioned(NamedTuple):
    """A sample that is whitened and held still, with the covariance of the band-passed noise."""

    sample: Sample
    noise_covariance: Floats
    motion: Motion | None


def sort_extended(source: Source, params: SharedParams, workers: Workers, folder: Path) -> Findings:
    """Condition, learn, group templates into units, and then classify, revise and judge by `sort_with_model`."""

    def learn_model() -> Model:
        sample, noise_covariance, motion = condition(source, params, workers)
        window = Window.of(sample.timeline.grid, params.ms_before, params.ms_after)
        learned = learn(sample, window, params)
        return freeze(learned, find_units(learned), noise_covariance, motion)

    return sort_with_model(Model, learn_model, source, params, workers, folder)


def condition(source: Source, params: SharedParams, workers: Workers) -> Conditioned:
    """Measure the noise, whiten a sample from all over the recording, and undo its motion."""
    whitener, noise_covariance = measure_noise(source, params.band, workers)
    sample = read_sample(source, whitener, sample_chunks(source, whitener.grid, params.learning_seconds), workers)
    sample, motion = hold_still(sample) if params.correct_motion else (sample, None)
    return Conditioned(sample, noise_covariance, motion)


def learn(sample: Sample, window: Window, params: SharedParams, method: Method = DEFAULT) -> Learned:
    """Detect events and group them (step 1), then refine the groups."""
    cutter = Cutter(Residual.of(sample.every(_strides(sample, params)[0])), window)
    estimator = method.estimator(cutter, common_shapes(window), params.radius_um)
    return refine(estimator, discover(estimator, BUMP, params, method), params, method)


def _strides(sample: Sample, params: SharedParams) -> tuple[int, ...]:
    count, traces = len(sample.traces), sample.traces
    peaks = (find_peaks(sample.source, traces[i], BUMP, params.detect_threshold) for i in spread(count, _GLANCED))
    has_plenty = count >= _LONG and sum(map(len, peaks)) * count / _GLANCED >= _PLENTY
    return _STRIDES if has_plenty else (1,) * len(_STRIDES)


def refine(estimator: Estimator, guesses: Sequence[Group], params: SharedParams, method: Method = DEFAULT) -> Learned:
    """From first guesses at the groups, peel and learn again in turn (steps 2 to 5)."""
    window, workers, timeline = estimator.cutter.window, estimator.sample.workers, estimator.sample.timeline
    groups = without_rare(merge(estimator, guesses))
    strides, is_changed = _strides(estimator.sample, params), True
    for round_, stride in enumerate(strides, 1):
        if not groups:
            break
        # A template for each group (step 4), less those of collisions (step 3).
        estimator = estimator.tuned_to(groups)
        bank = build_bank(templates_to_peel(estimator, groups), timeline.grid.samples(DEAD_MS), workers)
        if round_ == 1:
            bank = without_collisions(estimator.cutter, bank, groups)

        # Classify the sample. Each spike can then be cut out with its neighbours subtracted (step 5).
        stride = stride if is_changed else 1
        label, weighs = f"learning, round {round_}", any(group.events.are_in_noise for group in groups)
        residual = peel(estimator.cutter.residual, bank, window, method.matcher, label, stride, weighs)
        estimator = replace(estimator, cutter=Cutter(residual, window))

        # Drop needless templates, split the rest, and look for new ones in the residual.
        kept, spare = audit(estimator)
        if round_ < len(strides):
            groups, is_changed = grow(estimator, kept, spare, params, method)
        if round_ == len(strides) or (round_ > 1 and stride == 1 and not is_changed):
            groups = merge(estimator, kept, spare)
            break
    return Learned.of(estimator, groups)


def refit(estimator: Estimator, templates: list[Template]) -> Learned:
    """The last round alone, from templates that were learned on the same recording."""
    window, sample = estimator.cutter.window, estimator.sample
    bank = build_bank(templates, sample.timeline.grid.samples(DEAD_MS), sample.workers)
    residual = peel(estimator.cutter.residual, bank, window, DEFAULT.matcher, "subtracting spikes", weighs=True)
    estimator = replace(estimator, cutter=Cutter(residual, window))
    kept, spare = audit(estimator)
    return Learned.of(estimator.tuned_to(kept), kept + spare)
