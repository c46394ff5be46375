"""Cut each unit's events from the band-passed sample, and put them to the tests."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, robust_sd
from si_mci4sc.methods.pouzat import jitter
from si_mci4sc.methods.pouzat.noise import QUANTILES, NoiseModel
from si_mci4sc.methods.pouzat.silence import crowding, cut, quiet_sweeps
from si_mci4sc.methods.pouzat.statistics import (
    Dip,
    Projection,
    SdTest,
    chi2_test,
    dip_test,
    freedoms,
    projection_test,
    residuals,
    sd_test,
)
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.sampling.cutting import Cutter
from si_mci4sc.sorter.sampling.residual import Residual
from si_mci4sc.sorter.sampling.timeline import Events

_TESTED, _PROJECTED, _NOISE = 1000, 300, 1500  # sweeps, at most
_LEAST_NOISE = 20  # sweeps, to compare a unit with
_ENOUGH_ALONE = 100  # events without overlap: with fewer, the others are tested too, less their neighbours
_OUTLIER_SD = 6.0
_WHITENERS, _PLACES = 64, 16  # that are kept, and neighbourhoods whose noise is: the units of one share them
_NEARBY_UM = 60.0
_PEAK_SEARCH = 30  # working samples either side of the sorter's stamp


class Tests(NamedTuple):
    """The SD and χ² tests of one unit."""

    mean: Floats  # (channels, samples)
    size: float  # its distance from silence, in noise SDs
    amplitude_sd: float  # beyond noise, as a share of the size
    shape_sd: float  # likewise, of all other change
    outliers: float  # the share of events whose χ² is far beyond the rest's, and that the SD test leaves out
    sd: SdTest
    dip: Dip
    chi2: Floats  # (2, quantiles): of the events and of noise, over `freedom`
    freedom: int
    chi2_ratio: float
    chi2_p: float


class Examined(NamedTuple):
    """A unit's tests on the neighbourhood of its largest channel, and its projections with nearby units."""

    channel: int
    tests: Tests
    projections: dict[int, Projection]


class Sweeps(NamedTuple):
    """Of one block of time."""

    traces: Floats  # (n, channels, samples)
    whitener: Floats
    white: Floats  # (n, freedom)

    @classmethod
    def of(cls, traces: Floats, whitener: Floats) -> "Sweeps":
        """Whiten them."""
        return cls(traces, whitener, traces.reshape(len(traces), whitener.shape[1]) @ whitener.T)


def put_to_tests(sweeps: list[Floats], noise: list[Sweeps], strict: bool) -> tuple[Tests, Floats]:
    """Test a unit, and return the delay of each sweep too. Each list has an entry for each block of time.

    `sweeps` are (n, channels, samples) with `jitter.MARGIN` more at each end than `noise` has.
    """
    sizes = np.array([len(block) for block in sweeps])
    main = noise[int(sizes.argmax())].whitener
    events, delays = jitter.cancel_jitter(np.concatenate(sweeps), main)
    count, mean = len(events), events.mean(0)
    slope = jitter.slope(np.pad(mean, ((0, 0), (jitter.MARGIN,) * 2), "reflect", reflect_type="odd"))
    deviations = np.split((events - mean) * np.float32(np.sqrt(count / (count - 1))), np.cumsum(sizes)[:-1])
    blocks = [Sweeps.of(own, quiet.whitener) for own, quiet in zip(deviations, noise, strict=True)]

    def fit(parts: list[Sweeps], free: Floats) -> tuple[Floats, Floats, int]:
        fits = [residuals(part.traces, part.whitener, free, part.white) for part in parts]
        scaled = np.concatenate([fit.chi2 / fit.freedom for fit in fits])
        return np.concatenate([fit.traces for fit in fits]), scaled, fits[int(sizes.argmax())].freedom

    free = freedoms(mean, slope, strict)
    (traces, chi2, freedom), (noise_traces, noise_chi2, _) = fit(blocks, free), fit(noise, free)
    typical, noise_typical = _typical(chi2), _typical(noise_chi2)
    silence = np.concatenate([part.traces for part in noise])[noise_typical]

    white = main @ mean.ravel()
    energy = max(float(white @ white) - len(main) / count, 1e-6)
    matched = (main.T @ white / max(float(np.linalg.norm(white)), 1e-9)).reshape(mean.shape)
    amplitudes = np.tensordot(events[typical], matched).var() - np.tensordot(silence, matched).var()
    rigid = np.stack([slope.ravel(), mean.ravel()])
    excess = freedom * (fit(blocks, rigid)[1][typical].mean() - fit(noise, rigid)[1][noise_typical].mean())
    peak = np.unravel_index((np.abs(mean) / np.maximum(silence.std((0, 2)), 1e-30)[:, None]).argmax(), mean.shape)
    return Tests(
        mean,
        float(np.sqrt(energy)),
        float(np.sqrt(max(amplitudes, 0) / energy)),
        float(np.sqrt(max(excess, 0) / energy)),
        float(1 - typical.mean()),
        sd_test(traces[typical], noise_traces[noise_typical]),
        dip_test(events[typical, *peak], silence[:, *peak]),
        np.array([np.quantile(values, QUANTILES) for values in (chi2, noise_chi2)]),
        freedom,
        *chi2_test(chi2, noise_chi2),
    ), delays


def _typical(chi2: Floats) -> Bools:
    roots = np.cbrt(np.maximum(chi2, 0))  # nearly normal
    return np.asarray(roots <= np.median(roots) + _OUTLIER_SD * robust_sd(roots))


class Examiner:
    """Tests units in a band-passed residual. `reached` is (templates, channels)."""

    def __init__(self, residual: Residual, model: NoiseModel, reached: Bools, strict: bool) -> None:
        self._sample, self._model, self._reached, self._strict = residual.sample, model, reached, strict
        self._cutter, timeline = Cutter(residual, Window(*model.window.tolist())), residual.sample.timeline
        self._wide_cutter = Cutter(residual, Window(_PEAK_SEARCH, 2 * _PEAK_SEARCH))
        self._blocks = np.searchsorted(model.first_chunks, [chunk.number for chunk in timeline.chunks], "right") - 1
        self._whitener = lru_cache(_WHITENERS)(model.whitener)
        self._spikes_near, self._noise = lru_cache(_PLACES)(self._reaching), lru_cache(_PLACES)(self._quiet)
        self._clock = np.where(residual.labels >= 0, timeline.clock(residual.events), np.nan)

    def examine(self, trains: dict[int, Events]) -> dict[int, Examined]:
        """By unit index. A unit is left out if there is no noise to compare it with."""
        sample = self._sample
        centred = dict(zip(trains, sample.workers.map(self._centre, list(trains.values())), strict=True))

        def examine_one(unit: int) -> Examined | None:
            events, channel = centred[unit]
            near = sample.source.distances[channel] <= _NEARBY_UM
            near[self._model.neighbourhoods[self._model.homes[channel]]] = True
            return self._examine(events, channel, {u: e for u, (e, c) in centred.items() if near[c] and u != unit})

        order = sorted(trains, key=lambda unit: centred[unit][1])
        found = dict(zip(order, sample.workers.map(examine_one, order, "testing"), strict=True))
        return {unit: examined for unit in trains if (examined := found[unit])}

    def _centre(self, events: Events) -> tuple[Events, int]:
        """The events centred on the peak of their mean, and its channel."""
        mean = self._wide_cutter.mean_waveform(events.at_most(100), np.arange(len(self._model.homes)))
        sd = self._model.sd
        heights = np.abs(mean) / np.where(sd > 1e-6 * sd.max(), sd, np.inf)[:, None]
        channel, at = np.unravel_index(heights.argmax(), mean.shape)
        return events.shifted(int(at) - _PEAK_SEARCH), int(channel)

    def _reaching(self, home: int) -> tuple[Bools, Floats, Events]:
        """Which of the subtracted spikes reach a neighbourhood, their times in order, and the sweeps between them."""
        reaches = np.any(self._reached[:, self._model.neighbourhoods[home]], axis=1)
        is_near = reaches[self._cutter.residual.spikes.template] & ~np.isnan(self._clock)
        spikes, length = np.sort(self._clock[is_near]), self._cutter.window.length
        return is_near, spikes, quiet_sweeps(self._sample.timeline, spikes, length, length)

    def _quiet(self, home: int, block: int, count: int) -> Sweeps:
        """So many sweeps of a neighbourhood's noise in one block."""
        length, channels = self._cutter.window.length, self._model.neighbourhoods[home]
        quiet = self._spikes_near(home)[2]
        traces = cut(self._sample, quiet[self._blocks[quiet.chunk] == block].at_most(count), channels, length)
        return Sweeps.of(traces, self._whitener(int(np.argmax(self._model.homes == home)), block))

    def _examine(self, events: Events, channel: int, others: dict[int, Events]) -> Examined | None:
        sample, cutter, (before, length) = self._sample, self._cutter, self._cutter.window
        channels = self._model.neighbourhoods[home := int(self._model.homes[channel])]
        is_near, spikes, _ = self._spikes_near(home)
        own = np.append(is_near, False)[events.spike]
        alone = crowding(spikes, sample.timeline.clock(events) - before, length) <= own
        events = (events[alone] if alone.sum() >= _ENOUGH_ALONE else events).at_most(_TESTED)

        # Each block gives as large a share of the noise as of the events.
        blocks, counts = np.unique(self._blocks[events.chunk], return_counts=True)
        shares = np.ceil(counts * _NOISE / len(events)).astype(int)
        noise = [self._noise(home, block, share) for block, share in zip(blocks, shares, strict=True)]
        if sum(len(one.traces) for one in noise) < _LEAST_NOISE:
            return None
        if min(len(one.whitener) for one in noise) < len(channels) + 3:
            return None
        on_grid = events.shifted(np.round(events.time) - events.time)
        sweeps = np.split(cutter.waveforms(on_grid, channels, jitter.MARGIN), np.cumsum(counts)[:-1])
        tests, delays = put_to_tests(sweeps, noise, self._strict)

        whitener = noise[int(counts.argmax())].whitener

        def whiten(waveforms: Floats) -> Floats:
            return np.asarray(waveforms.reshape(len(waveforms), -1) @ whitener.T)

        first = whiten(cutter.waveforms(on_grid.shifted(delays).at_most(_PROJECTED), channels))
        silence = noise[0].white if len(noise) == 1 else whiten(np.concatenate([one.traces for one in noise]))

        def project(other: Events) -> Projection:
            other = other.at_most(_PROJECTED)
            lag = self._lag(other, channels, tests.mean, whitener)
            return projection_test(first, whiten(cutter.waveforms(other.shifted(lag), channels)), silence)

        return Examined(channel, tests, {unit: project(other) for unit, other in others.items()})

    def _lag(self, events: Events, channels: Ints, mean: Floats, whitener: Floats) -> float:
        """By how much the mean of some events comes later than another mean."""
        sweep = self._cutter.waveforms(events.at_most(100), channels, jitter.MARGIN).mean(0)
        return float(jitter.delays_from(mean, sweep[None], whitener)[0])
