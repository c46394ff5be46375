"""The driver: cut the stream into steps; filter, mask and match each; and follow what changes slowly."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.live.causal import causal_filter, causal_template, causal_window
from si_mci4sc.sorter.live.drift import Drift
from si_mci4sc.sorter.live.filtering import FLAT_MS, RECOVERY_MS, STEP_MS, WIDE, Filtering, Step
from si_mci4sc.sorter.live.following import ROUND, Following
from si_mci4sc.sorter.live.high_pass import CAUSES
from si_mci4sc.sorter.live.masks import Masks
from si_mci4sc.sorter.live.window import CORE, Watch, new_window, take_step, wipe
from si_mci4sc.sorter.matching.bank import DEAD_MS, build_bank
from si_mci4sc.sorter.matching.confidence import HEAVY_TAILS
from si_mci4sc.sorter.matching.inversion import new_search
from si_mci4sc.sorter.matching.peeling import budget_for
from si_mci4sc.sorter.matching.slopes import SEEN
from si_mci4sc.sorter.matching.templates import MAX_RANK
from si_mci4sc.sorter.sampling.extent import USUAL_MS
from si_mci4sc.sorter.traces.chunks import CHUNK
from si_mci4sc.sorter.traces.faults import GAP, NAN
from si_mci4sc.sorter.units.parts import SPIKELET, TAIL
from si_mci4sc.sorter.units.quality import discount_weights

LIVE_SPIKE = np.dtype([("sample_index", "<i8"), ("unit_index", "<i4"), ("confidence", "<f4")])
# After its trough, from which a spike is due. With a step, that leaves half a ms of five for the work.
# It waits longer by as much as the templates last longer than usual.
_WAIT_MS = 3.5
_GUARD_MS = 0.5  # either side of a fault, where it cuts into a spike
_SOLVED_AGAIN = 2  # times the budget of a chunk, since a spike is peeled off in several steps
_EMPTIED = 32  # steps without samples, after which filters and window hold nothing


class Live:
    """Sorts one stream by a model. Of its units, the first are reported, with these `usual` mean confidences."""

    def __init__(self, model: Model, usual: Floats, threads: int = 1) -> None:
        grid, causal, channels = model.whitener.grid, causal_filter(model.whitener), len(model.positions)
        templates = [causal_template(one.untracked(), model.window, causal.all_pass) for one in model.templates]
        model = replace(model, templates=templates)
        self._bank = bank = build_bank(templates, grid.samples(DEAD_MS), Workers())
        self._filtering, self._ahead = Filtering(model, causal, bank), ThreadPoolExecutor(1) if threads > 1 else None
        self._ratio, self._per_ms = grid.ratio, grid.recording_rate / 1000

        after_ms = (model.window.length - model.window.before) * 1000 / grid.rate
        self._wait = int((_WAIT_MS + max(np.round(after_ms - USUAL_MS[1]), 0)) * self._per_ms)
        self.latency = self._wait + self._filtering.step  # samples, at most, from a trough to the end of its step
        window, count = causal_window(model.window), len(templates)
        is_reported = (model.units < len(usual)) & (model.roles != TAIL) & (model.roles < SPIKELET)
        self._watch = watch = Watch(
            units=np.ascontiguousarray(model.units, np.int64),
            reported=np.where(is_reported, model.units, -1).astype(np.int64),
            peaks=window.before + model.peak_lags.astype(float),
            floors=model.floors.astype(float),
            masked=np.full((count, 2), -np.inf),
            levels=np.ones(count),
            log_power=np.zeros(count),
            last=np.full(len(usual), -np.inf),
            left=np.zeros((count, CORE, SEEN), np.float32),
            weights=np.zeros((count, 3)),
        )
        budget = _SOLVED_AGAIN * budget_for(channels) * grid.samples(STEP_MS) // CHUNK
        oldest = self._wait / grid.ratio + watch.peaks.max()
        (self._fit, self._sliding), self._search = new_window(bank, window, channels, oldest, budget), new_search(bank)
        self.masks = Masks(model, watch.masked, self._wait)
        is_good, rates = model.is_good & (watch.reported >= 0), np.array([one.rate for one in templates])
        self.following = Following(bank, watch, is_good, rates, usual, model.whitener)
        if model.motion:
            self.following.drift = Drift(model.motion, model.positions, templates, watch)
        self._waiting = np.zeros((0, channels), np.float32)  # samples that do not fill a step yet
        self._lost = 0, 0  # the latest samples that never came
        self.samples = 0  # so far

    def push(self, traces: Floats) -> np.ndarray:
        """The spikes that some more (samples, channels) float32 make due."""
        self.samples += len(traces)
        traces, step = np.ascontiguousarray(np.concatenate([self._waiting, traces])), self._filtering.step
        whole = len(traces) // step * step
        steps, self._waiting = traces[:whole].reshape(-1, step, traces.shape[1]), traces[whole:].copy()
        found = [np.zeros(0, LIVE_SPIKE)]
        while len(steps):  # no filtering runs ahead of a round's end, at which the probe may be found to have moved
            if self.following.drift:
                self._filtering.undo_motion(*self.following.drift.undoing)
            due = ROUND - self.following.steps % ROUND
            found += filter(len, map(self._take, self._filtered(steps[:due])))
            steps = steps[due:]
        return found[-1] if len(found) <= 2 else np.concatenate(found)

    def _filtered(self, steps: Floats) -> Iterable[Step]:
        return (self._ahead.map if self._ahead and len(steps) > 1 else map)(self._filtering, steps)

    def skip(self, samples: int) -> np.ndarray:
        """The same for samples that were lost. However many they are, that takes no longer than a few steps."""
        step, first = self._filtering.step, self.samples
        jumped = max(samples // step - _EMPTIED, 0)
        self._lost = first, first + samples
        found = self.push(np.full((samples - jumped * step, self._waiting.shape[1]), np.nan, np.float32))
        self._filtering.jump(jumped)
        self.samples += jumped * step
        if samples:
            guard = round(_GUARD_MS * self._per_ms)
            self.masks.add(first - guard, self.samples + guard, GAP, np.arange(self._waiting.shape[1]))
        return found

    def finish(self) -> np.ndarray:
        """The spikes of the last samples, as if the trace then stood still."""
        length, step = self.samples, self._filtering.step
        traces = np.full((-(-self.latency // step) * step + step, self._waiting.shape[1]), np.nan, np.float32)
        traces[: len(self._waiting)] = self._waiting
        steps = (self._filtering(raw)._replace(faults=None) for raw in traces.reshape(-1, step, traces.shape[1]))
        spikes = np.concatenate([self._take(one) for one in steps])
        return spikes[spikes["sample_index"] < length]

    def _take(self, step: Step) -> np.ndarray:
        first, last = step.stop - self.latency, step.stop - self._wait
        fit, sliding, due = self._fit, self._sliding, (first / self._ratio, last / self._ratio)
        if step.faults is not None:
            self._mask(step, first)
        given = step.traces, step.scores, step.new, step.now
        count = take_step(self._bank, fit, self._search, sliding, self._watch, *given, due)
        spikes = np.empty(count, LIVE_SPIKE)
        if count:
            order = np.argsort(sliding.times[:count], kind="stable")
            rows, confidences = sliding.rows[order], sliding.posterior.confidences[order] ** HEAVY_TAILS
            templates = fit.spikes.template[rows]
            self.following.add_spikes(templates, fit.spikes.coefficients[rows], confidences)
            # One that solving has moved back among those reported stays after them.
            spikes["sample_index"] = np.maximum(np.rint(sliding.times[order] * self._ratio), max(first, 0))
            spikes["unit_index"] = units = self._watch.reported[templates]
            discounts = self.following.discounts[units] * discount_weights(confidences)
            spikes["confidence"] = np.maximum(confidences - discounts, 0)
        self.following.add_step(fit.residual[:, WIDE - step.new : WIDE], self.masks.stop > first)
        return spikes

    def _mask(self, step: Step, undecided: int) -> None:
        """A plateau shows only once its leap is in the window. If it masks all, so much of that is given up."""
        assert step.faults is not None
        channels, origin = np.flatnonzero(step.faults[:, 0]), step.stop - self._filtering.step
        causes, starts, stops = step.faults[channels].T
        cause, start, stop = CAUSES[causes.max()], origin + int(starts.min()), origin + int(stops.max())
        before = after = round(_GUARD_MS * self._per_ms)
        if cause != NAN:
            before, after = round(FLAT_MS * self._per_ms), after + round(RECOVERY_MS * self._per_ms)
            if self.masks.are_all(channels):
                wipe(self._fit)
                step.traces[:] = step.scores[:] = 0
                before = max(before, start - undecided)
        elif self._lost[0] < stop and start < self._lost[1]:
            cause = GAP
        self.masks.add(max(start - before, undecided), stop + after, cause, channels)


def warm_up(model: Model, usual: Floats, threads: int) -> None:
    """Compile or load the kernels, and take every path once, with a sorter of one template that is then dropped."""
    live, rng = Live(model.select(np.arange(1)), usual, threads), np.random.default_rng(0)
    samples = round(ROUND * STEP_MS * model.whitener.grid.recording_rate / 1000)
    noise = rng.standard_normal((samples, len(model.positions))) * np.sqrt(np.diag(model.noise_covariance))
    live.following.add_spikes(np.zeros(1, np.int64), np.ones((1, MAX_RANK)), np.ones(1))
    live.push(noise.astype(np.float32))
    live.skip(samples)
