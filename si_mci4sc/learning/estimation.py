"""From groups of events to their features and templates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft

from si_mci4sc.base.arrays import Bools, Floats, Ints, middle, robust_sd, spread
from si_mci4sc.learning.cutting import Cutter
from si_mci4sc.learning.sample import Sample
from si_mci4sc.learning.timeline import Events
from si_mci4sc.matching.templates import MAX_RANK, Template, Window

_FEATURES = 96  # of an event: its channels times the shapes that each is projected on
_SHAPES = 12, 28  # least and most
_GROUP_CHANNELS = 36  # nearest its peak, on which a group is averaged
_CORE = 12  # channels that features are taken from
_GLIMPSED, _AVERAGED = 100, 1000  # events, at most, in the mean of a group and in a template
_KNOTS, _PER_KNOT = 24, 30  # of a template's track through time, at most, and events for each
_LEFT_OUT = 1.5  # energy, in noise variances, that a small template may leave on other channels
_LEAST_VARIANCE = 0.3  # of the noise: a smaller variation is not worth a waveform
_AMPLITUDE_SD = 0.03  # no cell is steadier than this
_CUT_OFF, _HIDDEN_SD = 6.0, 0.7  # noise SDs: the threshold hides how much a fainter group's amplitudes vary
_VARIABILITY = 0.04, 0.12  # of a cell's size: the least and the most that its shape is allowed to vary
_LARGE, _TELLING = 12.0, 7e6  # noise SDs, and events times their fourth power: from here a variation of 6 % shows
_MOST_TELLING, _SOME_VARY_MORE = 15, 1.3  # such groups that are measured, and the allowance on their median
_TETRODE_SPREAD, _MOST_LEEWAY = 3, 1.8  # channels over which a tetrode's spike is spread; see `leeway`
_RISE, _FALL, _SMOOTH = 10, 14, 2.5  # samples over which any spike grows, fades and stays correlated
_STRONGEST = 6  # channels that suffice to align an event, or to see that it is an outlier
_CLEARLY_HIGHER = 1.2  # than the centre, for another peak to take its place: a spike's two phases may be about equal
_FARTHEST_STEP, _LEAST_AMPLITUDE = 1.5, 0.5  # in samples, and relative: beyond them Newton's step is not trusted
_OUTLIER_SD = 4
_BESIDE, _CALMER = (-200, -120, 120, 200), 0.7  # samples from events at which their noise is cut, and the share used
_FAR_LARGER = 3.0  # times a group's usual event: a few such artefacts would make its mean their own
_WILD = 2.0  # times a group's size and its usual scatter together, which no collision reaches
_BEYOND_CHANCE = 3  # times the variance that noise would give a track
_TRACK_ERROR = 0.1  # share of a track's variance that stays in the covariance, since a changing cell is known less well
_EIGEN_MARGIN, _WIENER_MARGIN, _FOLLOWING_MARGIN = 1.1, 1.3, 1.5  # on what noise alone gives each of these estimates
_LEAST_SPREAD, _LEAST_RELATIVE_SPREAD = 0.02, 1e-5  # variances that keep a covariance invertible
_LARGE_ENERGY, _LARGE_ALLOWANCE = 1000, 3  # a larger template may leave out more, up to so many times more


@dataclass(frozen=True, eq=False)
class Group:
    """Events, aligned on their mean waveform."""

    events: Events
    channels: Ints  # (c,) where the mean stands out of its own noise, strongest first
    shape: Floats  # (c, samples): that mean

    @property
    def core(self) -> Ints:
        """The channels that tell this waveform from others."""
        return self.channels[:_CORE]

    @property
    def norm(self) -> float:
        """Of the mean waveform, in noise SDs."""
        return float(np.linalg.norm(self.shape))


def leeway(shape: Floats) -> float:
    """How much further than on a tetrode a waveform may stray and still be the same cell's.

    On many channels two cells are seldom close, and one has many ways to vary.
    """
    energy = (shape.astype(float) ** 2).sum(1)
    channels = energy.sum() ** 2 / max(energy @ energy, 1e-300)  # as many equal ones would be as spread out
    return float(np.clip(np.sqrt(channels / _TETRODE_SPREAD), 1, _MOST_LEEWAY)) if len(shape) > 4 else 1.0


def derivative(waveforms: Floats) -> Floats:
    """Along the last axis, per sample, exact up to about a third of the sampling rate."""
    padded = np.zeros((*waveforms.shape[:-1], waveforms.shape[-1] + 6), waveforms.dtype)
    padded[..., 3:-3] = waveforms
    steps = [padded[..., 3 + k :][..., : waveforms.shape[-1]] for k in range(-3, 4)]
    return np.asarray(0.8 * (steps[4] - steps[2]) - 0.2 * (steps[5] - steps[1]) + (steps[6] - steps[0]) / 30)


def common_shapes(window: Window, groups: Sequence[Group] = ()) -> Floats:
    """(shapes, samples): orthonormal waveforms that span spikes, the most useful first.

    They span the groups' means at nearby lags, and then any brief, smooth waveform.
    """
    lags = np.arange(window.length) - window.before
    envelope = 1 / (1 + np.abs(lags / np.where(lags < 0, _RISE, _FALL)) ** 1.5)
    moment = np.outer(envelope, envelope) / (1 + ((lags[:, None] - lags) / _SMOOTH) ** 2)
    moment /= np.trace(moment)
    if groups:
        rows = np.concatenate([group.shape[:4] / group.norm for group in groups])
        seen = rows.T @ rows / len(groups)
        moment = moment + sum(np.roll(seen, (lag, lag), (0, 1)) for lag in range(-2, 3))
    return np.ascontiguousarray(np.linalg.eigh(moment)[1][:, : -_SHAPES[1] - 1 : -1].T, np.float32)


@dataclass(frozen=True)
class Estimator:
    """Measures groups of events in a sample, on the channels within `radius_um` of their peak."""

    cutter: Cutter
    shapes: Floats
    radius_um: float
    variability: float = _VARIABILITY[1]  # the most that one cell's shape varies here, as a share of its size

    @property
    def sample(self) -> Sample:
        """Less the spikes that are known."""
        return self.cutter.residual.sample

    @cached_property
    def _reach(self) -> Bools:
        return self.sample.reach(self.radius_um)

    @property
    def usual_shape(self) -> Floats:
        """The commonest waveform, centred on its peak: what to look for in the traces."""
        before, length = self.cutter.window
        half = min(before, length - before - 1, 20)
        return self.shapes[0, before - half : before + half + 1]

    def tuned_to(self, groups: Sequence[Group]) -> Self:
        """With the shapes of some groups, and the variability that the largest of them show."""
        tuned = replace(self, shapes=common_shapes(self.cutter.window, groups))
        large = [group for group in groups if group.norm > _LARGE and len(group.events) * group.norm**4 > _TELLING]

        def variability(group: Group) -> float:
            features = tuned.features(group.events.at_most(_AVERAGED), group.core)
            changes = Estimator.variations(tuned, features, group.shape)  # all of them, whatever a subclass allows
            return float(np.linalg.norm(changes[1:], axis=(1, 2)).max(initial=0)) / group.norm

        if not large:
            return tuned
        seen = self.sample.workers.map(variability, [large[i] for i in spread(len(large), _MOST_TELLING)])
        return replace(tuned, variability=float(np.clip(_SOME_VARY_MORE * np.median(seen), *_VARIABILITY)))

    def group(self, events: Events, channel: int) -> Group:
        """Average events that peak near a channel, and centre them on the peak of that average."""
        channels = self.around(channel)[:_GROUP_CHANNELS]
        averaged = events.at_most(_GLIMPSED)
        sizes = np.linalg.norm(self.cutter.waveforms(averaged, channels[:_STRONGEST]), axis=(1, 2))
        averaged = averaged[sizes <= _FAR_LARGER * np.median(sizes)]
        mean = self._mean(averaged, channels)
        before = self.cutter.window.before
        shift = int(np.abs(mean).max(0).argmax()) - before
        if np.abs(mean).max() > _CLEARLY_HIGHER * np.abs(mean[:, before]).max():
            events, averaged = events.shifted(shift), averaged.shifted(shift)
            mean = self._mean(averaged, channels)
        order, mean = _denoise(mean, len(averaged))
        return Group(events, channels[order], mean)

    def _mean(self, events: Events, channels: Ints) -> Floats:
        """The mean waveform. In a crowd, less the level that the residual has there anyway.

        Each of many overlapping spikes would else take that whole level for its own, and overshoot more in every round.
        """
        mean = self.cutter.mean_waveform(events, channels)
        if events.are_in_noise:
            mean -= self.cutter.mean_waveform(_beside(events), channels).mean(1, keepdims=True)
        return mean

    def around(self, channel: int) -> Ints:
        """The channels that a spike can reach from one, nearest first."""
        channels = np.flatnonzero(self._reach[channel])
        return channels[np.argsort(self.sample.source.distances[channel, channels], kind="stable")]

    def aligned(self, events: Events, channels: Ints) -> Events:
        """Move each event onto the mean of them all, by one Newton step."""
        waveforms = self.cutter.waveforms(events, channels[:_STRONGEST])
        mean = waveforms.mean(0)
        slope, flat = derivative(mean).ravel(), waveforms.reshape(len(events), -1)
        amplitude = np.maximum(flat @ mean.ravel() / max(np.vdot(mean, mean), 1e-9), _LEAST_AMPLITUDE)
        delays = -(flat @ slope) / (amplitude * (slope @ slope + 1))
        return events.shifted(np.clip(delays, -_FARTHEST_STEP, _FARTHEST_STEP))

    def features(self, events: Events, channels: Ints) -> Floats:
        """(events, channels * shapes), in noise SDs, blind to small errors of alignment."""
        waveforms, shapes = self.cutter.waveforms(events, channels), self._shapes_for(len(channels))
        features = _reined_in((waveforms.reshape(-1, waveforms.shape[2]) @ shapes.T).reshape(len(events), -1))
        if events.are_in_noise:
            noise = self.cutter.waveforms(_beside(events), channels) @ shapes.T
            features = _whitened_again(features, noise.reshape(len(noise), -1))
        slope = (derivative(waveforms.mean(0)) @ shapes.T).ravel()
        slope /= max(float(np.linalg.norm(slope)), 1e-9)
        delays = features @ slope
        return np.asarray(features - np.outer(delays - delays.mean(), slope))

    def sizes(self, group: Group) -> Floats:
        """The projections of some of a group's events on its mean, in noise SDs."""
        waveforms, mean = self.cutter.waveforms(group.events.at_most(400), group.core), group.shape[:_CORE]
        return np.asarray(np.tensordot(waveforms, mean) * group.norm / np.vdot(mean, mean))

    def template(self, group: Group) -> Template:
        """Clean a group of its outliers, and fit the mean and variations of the rest (step A4)."""
        events = group.events.at_most(_AVERAGED)
        features = self.features(events, group.channels[:_STRONGEST])
        distance = np.sqrt(np.linalg.norm(features - middle(features.T), axis=1))
        typical = distance <= np.median(distance) + _OUTLIER_SD * robust_sd(distance)
        channels = self.around(group.channels[0])
        order, mean = _denoise(self._mean(events[typical], channels), typical.sum())
        channels = channels[order]
        variations = self.variations(self.features(events[typical], channels[:_CORE]), mean)
        template = make_template(channels, mean, variations, len(group.events) / self.sample.timeline.duration)
        return self._tracked(template, events[typical])

    def _tracked(self, template: Template, events: Events) -> Template:
        """Move what changes slowly out of a template's covariance and into its track."""
        knots = min(len(events) // _PER_KNOT, _KNOTS)
        if knots < 3:
            return template
        times = self.sample.timeline.epochs(events)
        core = template.basis[:, :_CORE].reshape(len(template.mean), -1)
        coefficients = self.cutter.waveforms(events, template.channels[:_CORE]).reshape(len(events), -1) @ core.T
        coefficients -= coefficients.mean(0)
        at = np.quantile(times, np.linspace(0, 1, knots))
        hats = np.column_stack([np.interp(times, at, row) for row in np.eye(knots)])
        offsets = np.linalg.solve(hats.T @ hats + np.eye(knots), hats.T @ coefficients)
        slow = hats @ offsets
        by_chance = (coefficients - slow).var(0) * knots / len(events)
        offsets *= slow.var(0) > _BEYOND_CHANCE * by_chance + _LEAST_VARIANCE
        if not offsets.any():
            return template
        slow = hats @ offsets
        values, vectors = np.linalg.eigh(template.covariance - slow.T @ slow / len(slow))
        covariance = (vectors * np.maximum(values, _TRACK_ERROR)) @ vectors.T + _TRACK_ERROR * slow.T @ slow / len(slow)
        covariance[0, 0] = max(covariance[0, 0], (_AMPLITUDE_SD * template.norm) ** 2)
        return replace(template, covariance=covariance, track=np.column_stack([at, offsets]))

    def _shapes_for(self, channels: int) -> Floats:
        return self.shapes[: max(_FEATURES // channels, _SHAPES[0])]

    def variations(self, features: Floats, mean: Floats) -> Floats:
        """(k, c, samples): independent changes of the waveform by one SD, beyond what noise would show."""
        count, size = features.shape
        centred, core = features - features.mean(0), min(len(mean), _CORE)
        shapes = self._shapes_for(core)
        axis = (mean[:core] @ shapes.T).ravel()
        scale = float(np.linalg.norm(axis))
        along = centred @ axis / scale
        amplitude_sd = np.sqrt(max(along.var() - 1, 0))
        centred = centred - np.outer(along, axis / scale)
        # The part of the shape that follows the amplitude, as in a burst.
        follows = along @ centred / (count * max(amplitude_sd, 1))
        noise = size * along.var() / (count * max(amplitude_sd, 1) ** 2)
        follows *= max(1 - _FOLLOWING_MARGIN * noise / max(follows @ follows, 1e-9), 0)
        centred -= np.outer(along, follows * amplitude_sd / max(along.var(), 1))

        values, vectors = np.linalg.eigh(centred.T @ centred / count)
        ratio = size / count
        clear = np.flatnonzero(values > _EIGEN_MARGIN * (1 + np.sqrt(ratio)) ** 2)[-MAX_RANK:]  # Marchenko-Pastur edge
        excess = values[clear] - 1 - ratio
        variances = (excess + np.sqrt(excess**2 - 4 * ratio)) / 2
        variances *= (1 - ratio / variances**2) / (1 + ratio / variances)  # the share that points the right way
        changes = np.vstack([follows, (vectors[:, clear] * np.sqrt(variances)).T])
        variations = np.zeros((len(changes), *mean.shape))
        variations[:, :core] = changes.reshape(len(changes), core, -1) @ shapes
        if scale < _CUT_OFF:
            amplitude_sd = max(amplitude_sd, _HIDDEN_SD)
        variations[0] += max(amplitude_sd / scale, _AMPLITUDE_SD) * mean
        return variations


def _beside(events: Events) -> Events:
    """Points just before and after some of them, which no spike is part of."""
    some = Events.join([events.at_most(_GLIMPSED).shifted(lag) for lag in _BESIDE])
    return Events.at(some.chunk, some.time)


def _reined_in(features: Floats) -> Floats:
    """With wild events drawn towards the rest, since a few artefacts would otherwise take up all the widest axes."""
    centre = middle(features[spread(len(features), _GLIMPSED)].T)
    offsets = features - centre
    distances = np.sqrt(np.einsum("nf,nf->n", offsets, offsets))
    farthest = _WILD * (middle(distances) + np.linalg.norm(centre)) + 1e-9
    wild = np.flatnonzero(distances > farthest)
    features[wild] = centre + offsets[wild] * (farthest / distances[wild, None])
    return features


def _whitened_again(features: Floats, noise: Floats) -> Floats:
    """With their mean, and with their scatter shrunk along the axes on which some sweeps of noise are loud."""
    energies = (noise**2).sum(1)
    noise = noise[energies <= np.quantile(energies, _CALMER)]  # the others hold spikes
    values, vectors = np.linalg.eigh(noise.T @ noise / len(noise))
    is_loud = values > (1 + np.sqrt(noise.shape[1] / len(noise))) ** 2  # Marchenko-Pastur edge
    along = (features - features.mean(0)) @ vectors[:, is_loud]
    return np.asarray(features - (along * (1 - values[is_loud] ** -0.5)) @ vectors[:, is_loud].T)


def make_template(channels: Ints, mean: Floats, variations: Floats, rate: float) -> Template:
    """The template of spikes `mean + z @ variations`, z standard normal, that fall anywhere between samples."""
    mean = mean.astype(float)
    slope = derivative(mean)
    bend = derivative(slope)
    # An offset d, uniform on (-1/2, 1/2), adds -d * slope + d**2 / 2 * bend.
    centre = mean + bend / 24
    changes = np.concatenate([variations, [slope / np.sqrt(12), bend / np.sqrt(720)]]).reshape(-1, mean.size)

    norm = np.linalg.norm(centre)
    first = centre.ravel() / norm
    rest = changes - np.outer(changes @ first, first)
    variances, mixtures = np.linalg.eigh(rest @ rest.T)
    kept = np.argsort(-variances)[: int(np.clip((variances > _LEAST_VARIANCE).sum(), 1, MAX_RANK - 1))]
    basis = np.vstack([first, (mixtures[:, kept] / np.sqrt(variances[kept])).T @ rest])

    loadings = basis @ changes.T
    slope_seen = basis @ slope.ravel()
    covariance = loadings @ loadings.T + (_LEAST_SPREAD + _LEAST_RELATIVE_SPREAD * norm**2) * np.eye(len(basis))
    delay = -slope_seen / max(slope_seen @ slope_seen, 1e-9)
    return Template(
        channels=channels,
        basis=basis.reshape(-1, *mean.shape).astype(np.float32),
        mean=basis @ centre.ravel(),
        covariance=covariance,
        delay=delay,
        rate=rate,
        track=np.zeros((0, 1 + len(basis))),
    )


def _denoise(mean: Floats, count: int) -> tuple[Ints, Floats]:
    """The rows of an average of `count` events that hold signal, strongest first, with less noise."""
    length = mean.shape[1]
    spectra = fft.rfft(mean)
    power = np.abs(spectra) ** 2 / length
    top = np.argsort(-power.sum(1), kind="stable")[:3]
    smooth = np.convolve(power[top].mean(0), np.hanning(7) / 3, "same")
    passed = np.maximum(1 - _WIENER_MARGIN / (count * np.maximum(smooth, 1e-30)), 0)  # a Wiener filter
    if not passed.any():
        passed[:] = 1
    mean = fft.irfft(spectra * passed, length)
    freedom = 2 * (passed**2).sum()
    energy = (mean**2).sum(1) - freedom / count
    order = np.argsort(-energy, kind="stable")
    seen = np.where(energy > 2 * np.sqrt(2 * freedom) / count, energy, 0)[order]
    left_out = np.cumsum(seen[::-1])[::-1]
    allowed = _LEFT_OUT * (1 + min(left_out[0] / _LARGE_ENERGY, _LARGE_ALLOWANCE))
    order = order[: max((left_out > allowed).sum(), 4)]  # a tetrode is kept whole
    left, values, right = np.linalg.svd(mean[order], full_matrices=False)
    count = max(int((values > (np.sqrt(len(order)) + np.sqrt(freedom)) / np.sqrt(count)).sum()), 1)
    return order, ((left[:, :count] * values[:count]) @ right[:count]).astype(np.float32)
