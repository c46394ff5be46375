"""Follow the noise and the cells' slow changes, and notice when the model no longer fits."""

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, middle
from si_mci4sc.sorter.engine.changes import MANY, has_moved
from si_mci4sc.sorter.live.drift import Drift
from si_mci4sc.sorter.live.filtering import WIDE
from si_mci4sc.sorter.live.window import Watch
from si_mci4sc.sorter.matching.bank import Bank
from si_mci4sc.sorter.matching.slopes import SEEN
from si_mci4sc.sorter.matching.templates import CLEAR_OF_NOISE
from si_mci4sc.sorter.traces.conditioning import Conditioner
from si_mci4sc.sorter.traces.noise_bursts import BIN, bin_powers, levels_of
from si_mci4sc.sorter.units.quality import discount_weights

ROUND = 128  # steps, after which all this is done
_SURE = 0.9  # the confidence of a spike that a template follows
_FOLLOWED, _FORGOTTEN, _MOST_FOLLOWED = 80, 200, 0.25  # it moves by one in so many spikes or rounds, and at most so far
_FARTHEST = 0.6  # of its size, from where it was learned
_RATES = 1.6  # the factor by which a rate must have changed, for a waveform that was followed to count as changed
_JUDGED = 40  # rounds, about 5 s, after which the fit is judged,
_REMEMBERED = 0.75  # and the share of the evidence that then stays
_LEAST_JUDGED = 12  # spikes of a template, or events
_UNEXPLAINED_SD, _UNEXPLAINED = 6.0, 0.25  # a sample of the residual that is a clear event, and a share of all such
_NOISE_RANGE = 0.4, 2.5  # times the SD of a noise that fills the pass band, which a rig's filters may not
_EXPECTED, _SILENT, _MOST = 30, 0.1, 0.75  # spikes, of which most templates may not give so small a share


class Following:
    """Changes a bank's means and a watch's levels, in place. `misfit` says why the model does not fit, if so."""

    def __init__(
        self, bank: Bank, watch: Watch, is_good: Bools, rates: Floats, usual: Floats, whitener: Conditioner
    ) -> None:
        is_used, self._usual_sd = whitener.channel_gains > 0, np.sqrt(np.mean(whitener.pass_band**2))
        self._bank, self._watch, self._is_good, self._rates, self._is_used = bank, watch, is_good, rates, is_used
        self._learned, self._shares = bank.mean.copy(), (bank.basis[:, 0] ** 2).sum(2)
        self._past, self._filled, self.steps = np.zeros((len(is_used), ROUND * WIDE), np.float32), 0, 0
        self._spikes: list[tuple[Ints, Floats, Floats]] = []
        self._is_masked, self._unseen = False, np.zeros(len(rates))
        self._counts = np.zeros(len(rates))  # like the next three, only of the rounds without a mask
        self._samples = self._unexplained = self._noise = 0.0
        self._usual, self._sums = usual, np.zeros((3, len(usual)))
        self.discounts = np.zeros(len(usual))  # for each unit: times `discount_weights`, what its confidences lose
        self.misfit = ""
        self.drift: Drift | None = None  # of a probe that has moved before

    def add_spikes(self, templates: Ints, coefficients: Floats, confidences: Floats) -> None:
        """That were reported."""
        self._spikes.append((templates, coefficients, confidences))

    def add_step(self, residual: Floats, is_masked: bool) -> None:
        """With the residual that it has left for good."""
        self._past[:, self._filled : self._filled + residual.shape[1]] = residual
        self._filled, self.steps = self._filled + residual.shape[1], self.steps + 1
        self._is_masked |= is_masked
        if self.steps % ROUND == 0:
            counts = self._follow_spikes(*map(np.concatenate, zip(*self._spikes, strict=True))) if self._spikes else 0
            self._follow_noise(self._past[:, : self._filled // BIN * BIN], counts)
            self._spikes, self._filled, self._is_masked, self._unseen = [], 0, False, self._unseen + 1
            if self.drift:
                self.drift.follow()
            if self.steps % (ROUND * _JUDGED) == 0:
                self._judge()
            if self.drift:
                self.drift.mark()

    def _follow_spikes(self, templates: Ints, coefficients: Floats, confidences: Floats) -> Ints:
        """Only clear templates follow: a faint one shows only its luckier spikes. Returns each one's count."""
        bank, units = self._bank, self._watch.reported[templates]
        for row, weights in zip(self._sums, (None, confidences, discount_weights(confidences)), strict=True):
            row += np.bincount(units, weights, len(row))
        excess = np.maximum(self._sums[1] - self._usual * self._sums[0], 0)
        self.discounts = excess / np.maximum(self._sums[2], 1e-9) * self._sums[0] / (self._sums[0] + _LEAST_JUDGED)

        is_telling = (confidences > _SURE) & (bank.size[templates] > CLEAR_OF_NOISE)
        seen, places, counts = np.unique(templates[is_telling], return_inverse=True, return_counts=True)
        means = np.zeros((len(seen), coefficients.shape[1]))
        np.add.at(means, places, coefficients[is_telling] / counts[places, None])
        shares = np.minimum(np.maximum(counts / _FOLLOWED, self._unseen[seen] / _FORGOTTEN), _MOST_FOLLOWED)
        changes = bank.mean[seen] + shares[:, None] * (means - bank.mean[seen]) - self._learned[seen]
        beyond = np.maximum(np.linalg.norm(changes, axis=1) / (_FARTHEST * bank.size[seen]), 1)
        bank.mean[seen] = self._learned[seen] + changes / beyond[:, None]
        bank.filter_prior[seen, 0], self._unseen[seen] = bank.mean[seen, 0], 0
        return np.bincount(templates, minlength=len(self._counts))

    def _follow_noise(self, residual: Floats, counts: Ints | int) -> None:
        powers = bin_powers(residual)
        levels = levels_of(powers)
        self._watch.levels[:] = 1 + ((levels - 1)[self._bank.channels] * self._shares).sum(1)
        if not self._is_masked:
            is_clear = (np.abs(residual) > _UNEXPLAINED_SD * np.sqrt(levels)[:, None]).any(0)
            self._unexplained += np.count_nonzero(np.diff(np.flatnonzero(is_clear), prepend=-SEEN) >= SEEN)
            self._noise += residual.shape[1] * np.sqrt(middle(middle(powers[self._is_used])))
            self._samples, self._counts = self._samples + residual.shape[1], self._counts + counts

    def _judge(self) -> None:
        if self._samples:
            self.misfit = self._wrong_noise() or self._changed() or self._silent() or self._many_unexplained()
        for sums in (self._counts, self._watch.left, self._sums):
            sums *= _REMEMBERED
        self._watch.weights[:] *= _REMEMBERED, _REMEMBERED**2, _REMEMBERED**2
        self._samples, self._unexplained, self._noise = (
            _REMEMBERED * one for one in (self._samples, self._unexplained, self._noise)
        )

    def _wrong_noise(self) -> str:
        noise = self._noise / self._samples / self._usual_sd
        return "" if _NOISE_RANGE[0] < noise < _NOISE_RANGE[1] else f"the noise is {noise:.2g} times the model's"

    def _changed(self) -> str:
        """By the mean of what their spikes leave. What was followed counts too, if the rate has changed with it."""
        weights, squares, own = self._watch.weights.T
        judged = np.flatnonzero(self._is_good & (weights**2 > _LEAST_JUDGED * squares))
        # Only products between two spikes count, which noise leaves at 0 on average.
        energies = ((self._watch.left**2).sum((1, 2)) - own)[judged] / (weights**2 - squares)[judged]
        followed = ((self._bank.mean - self._learned)[judged] ** 2).sum(1)
        ratios = self._counts[judged] / (self._rates[judged] * self._samples)
        energies += followed * ((ratios > _RATES) | (ratios < 1 / _RATES))
        changed = int(has_moved(np.sqrt(np.maximum(energies, 0)), self._bank.size[judged]).sum())
        is_many = changed >= max(MANY * len(judged), min(2, self._is_good.sum()), 1)
        return f"{changed} of {len(judged)} good waveforms have changed" if is_many else ""

    def _silent(self) -> str:
        expected = self._rates * self._samples
        is_judged = self._is_good & (expected >= _EXPECTED)
        silent = int((self._counts < _SILENT * expected)[is_judged].sum())
        return f"{silent} of {is_judged.sum()} good waveforms are gone" if silent > _MOST * is_judged.sum() else ""

    def _many_unexplained(self) -> str:
        explained = self._counts[self._bank.size > CLEAR_OF_NOISE].sum()
        share = self._unexplained / max(self._unexplained + explained, 1)
        is_many = self._unexplained >= _LEAST_JUDGED and share > _UNEXPLAINED
        return f"{share:.0%} of the clear events are like no unit" if is_many else ""
