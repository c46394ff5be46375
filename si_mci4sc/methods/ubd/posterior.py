"""Maximise the posterior (eq. 5.7) on a sample, by searching the trains and updating the rest in turn."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from si_mci4sc.base.arrays import Floats, Ints
from si_mci4sc.base.workers import Workers
from si_mci4sc.methods.ubd.decomposition import LIGHT, THOROUGH, Decomposition
from si_mci4sc.methods.ubd.dictionary import (
    IMPULSES,
    PHASES,
    RATE,
    REFRACTORY,
    STRAY_COST,
    TAPS,
    TICKS_IN_BIN,
    Dictionary,
    Trains,
    Waveforms,
    add_trains,
    correlate_trains,
)
from si_mci4sc.methods.ubd.laws import STRAY, Law, best_law, total_cost
from si_mci4sc.sorter.matching.bank import build_bank
from si_mci4sc.sorter.matching.local_noise import PEELED
from si_mci4sc.sorter.matching.templates import Template
from si_mci4sc.sorter.traces.chunks import CHUNK

_NOISE_PRIOR = 1.0, 1.0  # inverse gamma (eq. 5.9)
_TEMPLATE_PRIOR = 200.0  # a first template is a denoised mean, and weighs as much as this many spikes
_ITERATIONS = 8  # at most
_SETTLED = 0.05  # rise of the log posterior, for each spike, at which it has stopped
_REACH = 0.27  # of a template's length: its main phases, within which spikes share a segment
_HALF_PEELED = 1.0, 0.3  # shares of a rise of the noise that count, while collisions are yet to be solved
_TRACKED = 3  # waveforms along which a template changes slowly


def simplified(template: Template) -> Template:
    """A template as this model has it: one waveform, an amplitude, and slow change along a few more."""
    shape, norm = template.shape, template.norm
    left, values, right = np.linalg.svd(template.track[:, 1:], full_matrices=False)
    count = min(int((values > 1e-6).sum()), _TRACKED)
    return Template(
        channels=template.channels,
        basis=np.concatenate([[shape / norm], np.tensordot(right[:count], template.basis, 1)]).astype(np.float32),
        mean=norm * np.eye(1 + count)[0],
        covariance=np.diag([template.covariance[0, 0]] + [1.0] * count),
        delay=np.zeros(1 + count),
        rate=template.rate,
        track=np.column_stack([template.track[:, 0], np.zeros(len(left)), (left * values)[:, :count]]),
    )


@dataclass(frozen=True)
class Priors:
    """All that the search takes as given, but the waveforms."""

    owners: Ints  # the law that each template's spikes follow: its unit's, or for background its own
    stiffness: Floats  # these three are as in `Dictionary`
    costs: Floats
    laws: Floats
    variance: float  # of the whitened noise

    @classmethod
    def first(cls, templates: list[Template], owners: Ints, refractory: Floats) -> "Priors":
        """With Poisson laws. `refractory` is each owner's period, in samples."""
        rates, spreads = np.array([t.rate for t in templates]), np.array([t.covariance[0, 0] for t in templates])
        totals = np.bincount(owners, rates)
        laws = np.zeros((len(totals), 8))
        laws[:, STRAY_COST], laws[:, RATE] = -2 * np.log(STRAY * totals), totals
        laws[:, REFRACTORY] = np.ceil(PHASES * refractory)
        stiffness = np.array([t.norm**2 for t in templates]) / spreads
        return cls(owners, stiffness, np.log1p(spreads) - 2 * np.log(rates / totals[owners]), laws, 1.0).poisson()

    def following(self, laws: list[Law]) -> "Priors":
        """With other laws."""
        terms = np.reshape([law.terms for law in laws], (-1, STRAY_COST))
        return replace(self, laws=np.column_stack([terms, self.laws[:, STRAY_COST:]]))

    def poisson(self) -> "Priors":
        """With laws that say nothing, as while a train is still incomplete."""
        return self.following([Law.poisson(rate) for rate in self.laws[:, RATE]])

    def dictionary(self, waveforms: Waveforms, end: int) -> Dictionary:
        """For a chunk of `end` ticks."""
        bank = waveforms.bank
        return Dictionary(
            overlaps=waveforms.overlaps / np.float32(self.variance),
            pair=bank.pair,
            energy=waveforms.energy / self.variance,
            stiffness=self.stiffness,
            cost=self.costs,
            noise=np.ones((len(self.owners), end // TICKS_IN_BIN + 1), np.float32),
            unit=self.owners,
            laws=self.laws,
            rivals=bank.rivals,
            rival_count=bank.rival_count,
            reach=PHASES * round(_REACH * bank.basis.shape[3]),
            end=end,
        )


def decompose(waveforms: Waveforms, priors: Priors, traces: Floats) -> Decomposition:
    """The most probable spikes in a chunk, from none."""
    scores = waveforms.scores(traces, priors.variance)
    words = priors.dictionary(waveforms, scores.shape[1])
    decomposition, unbiased = Decomposition(words, scores, Trains.empty()), words._replace(laws=priors.poisson().laws)
    decomposition.start(unbiased)
    decomposition.sweep(decomposition.in_its_noise(unbiased, _HALF_PEELED), THOROUGH)
    for effort in (THOROUGH // 2, LIGHT, LIGHT):
        if not decomposition.sweep(decomposition.in_its_noise(words, PEELED), effort):
            break
    return decomposition


class Posterior:
    """The unknowns of eq. 5.10 on some chunks. `traces` are whitened, and become the residual.

    `numbers` are the chunks' times. Whitened noise is band-limited, and has `freedom` degrees of it in all.
    """

    def __init__(
        self,
        traces: list[Floats],
        numbers: list[int],
        freedom: float,
        templates: list[Template],
        priors: Priors,
        workers: Workers,
    ) -> None:
        self.traces, self.templates, self.priors = traces, list(templates), priors
        self.trains = [Trains.empty() for _ in traces]
        self.laws = [Law.poisson(rate) for rate in priors.laws[:, RATE]]
        self._numbers, self._freedom, self._workers = numbers, freedom, workers
        self._first_shapes = [template.shape for template in templates]
        self._end = (traces[0].shape[1] - templates[0].basis.shape[2] + 1) * PHASES

    def maximise(self, fitted_laws: int, regularity_limit: float) -> list[float]:
        """Iterate until the log posterior stops rising, and return its values. The first laws are fitted."""
        values: list[float] = []
        for iteration in range(_ITERATIONS):
            self.search(LIGHT, from_none=not iteration)
            self.update_templates()
            self.update_laws(fitted_laws, regularity_limit)
            self.update_noise()
            values.append(self.log_value())
            if iteration and values[-1] - values[-2] <= _SETTLED * sum(len(trains.tick) for trains in self.trains):
                break
        return values

    def search(self, effort: int, from_none: bool = False) -> None:
        """Step 4a."""
        bank = build_bank(self.templates, 0, self._workers)
        steady = None if bank.track.any() else Waveforms.of(bank)

        def search_chunk(index: int) -> Trains:
            waveforms, traces = steady or Waveforms.of(bank.at(self._numbers[index])), self.traces[index]
            if from_none:
                decomposition = decompose(waveforms, self.priors, traces)
            else:
                words = self.priors.dictionary(waveforms, self._end)
                decomposition = Decomposition(words, waveforms.scores(traces, self.priors.variance), self.trains[index])
                decomposition.sweep(decomposition.in_its_noise(words, PEELED), effort)
            waveforms.add(self.trains[index], traces, 1.0)
            waveforms.add(decomposition.trains, traces, -1.0)
            return decomposition.trains

        self.trains = self._workers.map(search_chunk, range(len(self.traces)), "searching")

    def update_templates(self) -> None:
        """Each in turn, by least squares under its normal prior (eq. 5.9)."""
        for u, template in enumerate(self.templates):
            shape, channels = template.shape, template.channels.astype(np.int64)
            own = [Trains._make(column[trains.template == u] for column in trains) for trains in self.trains]
            pull = np.zeros(shape.shape, np.float32)
            for trains, traces in zip(own, self.traces, strict=True):
                correlate_trains(channels, IMPULSES, trains, traces, pull)
            weight = _TEMPLATE_PRIOR * self.priors.variance
            normal = _autocorrelation(own, shape.shape[1]) + weight * np.eye(shape.shape[1])[0]
            step = linalg.solve(linalg.toeplitz(normal), (pull + weight * (self._first_shapes[u] - shape)).T).T
            step = np.ascontiguousarray(step[None], np.float32)
            for trains, traces in zip(own, self.traces, strict=True):
                alone = trains._replace(template=0 * trains.template)
                add_trains(step, channels[None], np.array([len(channels)]), IMPULSES, alone, traces, -1.0)
            norm = float(np.linalg.norm(shape + step[0]))
            basis = np.concatenate([(shape + step) / norm, template.basis[1:]])
            self.templates[u] = replace(template, basis=basis, mean=norm * np.eye(len(basis))[0])

    def update_laws(self, count: int, regularity_limit: float) -> None:
        """Of the first `count` owners."""
        for owner in range(count):
            rate = self.priors.laws[owner, RATE]
            self.laws[owner] = best_law(self._intervals(owner), rate, regularity_limit, self.laws[owner])
        self.priors = self.priors.following(self.laws)

    def update_noise(self) -> None:
        """The mode of its inverse gamma posterior."""
        alpha, beta = _NOISE_PRIOR
        self.priors = replace(self.priors, variance=(beta + self._energy() / 2) / (alpha + 1 + self._freedom / 2))

    def log_value(self) -> float:
        """The log of eq. 5.7, less a constant, from the residual itself."""
        (alpha, beta), priors = _NOISE_PRIOR, self.priors
        cost = (self._energy() + 2 * beta) / priors.variance + (self._freedom + 2 * alpha + 2) * np.log(priors.variance)
        for template, first in zip(self.templates, self._first_shapes, strict=True):
            cost += _TEMPLATE_PRIOR * ((template.shape - first) ** 2).sum(dtype=float)
        for trains in self.trains:
            straying = priors.stiffness[trains.template] * (trains.amplitude - 1) ** 2
            cost += (straying + priors.costs[trains.template]).sum()
        for owner, (law, rate) in enumerate(zip(self.laws, priors.laws[:, RATE], strict=True)):
            cost += total_cost(law, self._intervals(owner), rate)
            for ticks in self._ticks(owner):  # before the first spike and after the last
                inside = ticks[-1] - ticks[0] if len(ticks) else 0
                cost += 2 * rate * (self._end - inside) / PHASES - 2 * np.log(rate) * bool(len(ticks))
        return float(-cost / 2)

    def usual_variance(self) -> float:
        """That of the median chunk, which a burst of noise does not move."""
        energies = self._energies()
        return float(self.priors.variance * np.median(energies) / max(float(np.mean(energies)), 1e-30))

    def _energy(self) -> float:
        return sum(self._energies())

    def _energies(self) -> list[float]:
        return self._workers.map(lambda x: float(np.einsum("cs,cs->", x, x, dtype=float)), self.traces)

    def _ticks(self, owner: int) -> list[Ints]:
        return [trains.tick[self.priors.owners[trains.template] == owner] for trains in self.trains]

    def _intervals(self, owner: int) -> Floats:
        gaps = np.concatenate([np.diff(ticks) for ticks in self._ticks(owner)])
        return np.asarray((gaps - self.priors.laws[owner, REFRACTORY]) / PHASES + 1)


def _autocorrelation(trains: list[Trains], lags: int) -> Floats:
    """Of the impulse trains of one template, summed over chunks, from lag 0."""
    ticks = np.concatenate([one.tick + 2 * CHUNK * PHASES * index for index, one in enumerate(trains)])
    weights = IMPULSES[ticks % PHASES] * np.concatenate([one.amplitude for one in trains])[:, None]
    between, total = np.arange(TAPS) - np.arange(TAPS)[:, None], np.zeros(lags)
    for step in range(len(ticks)):
        gaps = ticks[step:] // PHASES - ticks[: len(ticks) - step] // PHASES
        near = np.flatnonzero(gaps < lags + TAPS)
        if not len(near):
            break
        at = (gaps[near, None, None] + between).ravel()
        products = (weights[near, :, None] * weights[near + step, None]).ravel()
        for side in (at, -at) if step else (at,):
            inside = (side >= 0) & (side < lags)
            total += np.bincount(side[inside], products[inside], lags)
    return total
