"""ubd_lite: first templates from clustering, then the most probable spike trains."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, robust_sd, spread
from si_mci4sc.base.workers import Workers
from si_mci4sc.methods.mci4sc.extended import in_units, learn, residuals_of
from si_mci4sc.methods.ubd.dictionary import PHASES, Trains, Waveforms
from si_mci4sc.methods.ubd.laws import Law, best_law
from si_mci4sc.methods.ubd.params import UbdParams
from si_mci4sc.methods.ubd.posterior import Posterior, Priors, decompose, simplified
from si_mci4sc.sorter.engine.findings import Findings
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.pipeline import sort_with_model
from si_mci4sc.sorter.matching import confidence
from si_mci4sc.sorter.matching.bank import DEAD_MS, Bank, Matches
from si_mci4sc.sorter.matching.explanation import Explanation
from si_mci4sc.sorter.matching.templates import Template, make_template
from si_mci4sc.sorter.sampling.sample import Reader
from si_mci4sc.sorter.traces.chunks import STEP, WORKING_RATE, Chunk
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.units.grouping import BACKGROUND, Units

_CHUNKS, _SPIKES = 16, 3000  # the posterior is maximised on so many chunks, or more that hold so many spikes
_NOISE_STEP = 29  # one sample in so many suffices to measure the noise
_TIMING_ERROR, _SHADOW = 0.07, 10  # share of a spike's size, and samples either side of it
_LAW = np.dtype([("law", "<U9"), ("refractory_ms", "<f8"), ("mean_ms", "<f8"), ("sd_ms", "<f8")])


@dataclass(frozen=True)
class UbdModel(Model):
    """With the fields of `Priors`."""

    sorter_name: ClassVar[str] = "ubd_lite"
    can_be_spliced: ClassVar[bool] = False  # it follows the intervals within a chunk
    can_be_refitted: ClassVar[bool] = False
    by_template: ClassVar[tuple[str, ...]] = *Model.by_template, "owners", "stiffness", "costs"

    owners: Ints
    stiffness: Floats
    costs: Floats
    laws: Floats
    variance: float
    refractory_ms: float

    def explain(self, bank: Bank, traces: Floats, source: Source, chunk: Chunk) -> Explanation:
        """The most probable spikes, given the firing laws."""
        waveforms, priors = Waveforms.of(bank), Priors(*(getattr(self, part.name) for part in fields(Priors)))
        decomposition = decompose(waveforms, priors, traces)
        ticks, templates, _ = trains = decomposition.trains
        amplitudes = decomposition.amplitudes(waveforms.energy / self.variance)
        waveforms.add(trains, traces, -1.0)

        def put_back(chosen: Bools, traces: Floats) -> None:
            waveforms.add(Trains._make(column[chosen] for column in trains), traces, 1.0)

        amplitudes = amplitudes * (np.linalg.norm(waveforms.shapes, axis=(1, 2)) / bank.size)[templates]
        found = Matches(
            np.rint(ticks / PHASES).astype(np.int64),
            templates.astype(np.int64),
            trains[2][:, None] * bank.mean[templates],
            amplitudes,
        )
        times, posterior = (
            ticks / PHASES + self.window.before,
            confidence.Posterior.unrivalled(decomposition.confidences, templates),
        )
        return Explanation(found, times, posterior, ~_in_shadow(bank, ticks, templates), put_back, {})

    def for_matching(self, index: int) -> Template:
        """Give a template back its offsets from the sampling grid, for which this sorter has a finer grid instead."""
        one = self.templates[index]
        return make_template(one.channels, one.shape, one.covariance[0, 0] ** 0.5 * one.basis[:1], one.rate)

    @classmethod
    def of_groups(cls, groups: Sequence[Self]) -> dict[str, Any]:
        """Join the firing laws of several channel groups, and average the variance of their whitened noise."""
        firsts = np.cumsum([0, *(len(one.laws) for one in groups)])
        return {
            "owners": np.concatenate([one.owners + first for one, first in zip(groups, firsts, strict=False)]),
            "laws": np.concatenate([one.laws for one in groups]),
            "variance": float(np.mean([one.variance for one in groups])),
        }

    def with_templates(self, templates: list[Template], sizes: list[Floats]) -> Self:
        """They get their priors from `with_units`."""
        model = super().with_templates([simplified(one) for one in templates], sizes)
        blank = np.full(len(templates), -1)
        owners, stiffness, costs = (np.append(old, blank) for old in (self.owners, self.stiffness, self.costs))
        return replace(model, owners=owners, stiffness=stiffness, costs=costs)

    def with_units(self, units: Units) -> tuple[Self, Ints]:
        """A unit keeps its law if it keeps its templates, and is otherwise Poisson."""
        model, order = super().with_units(units)
        if not model.templates:
            return model, order
        priors = _poisson_priors(model, self.refractory_ms)
        for owner, law in enumerate(priors.laws):
            old = model.owners[priors.owners == owner]
            if old[0] >= 0 and (old == old[0]).all() and len(old) == (model.owners == old[0]).sum():
                law[:] = self.laws[old[0]]
        kept = np.where(model.owners >= 0, model.stiffness, priors.stiffness)
        return replace(model, owners=priors.owners, stiffness=kept, costs=priors.costs, laws=priors.laws), order


def _poisson_priors(model: Model, refractory_ms: float) -> Priors:
    """With a law for each unit, and for each template of the background."""
    owners, is_background = model.units.copy(), model.units == BACKGROUND
    owners[is_background] = owners.max() + 1 + np.arange(is_background.sum())
    periods = np.where(np.arange(owners.max() + 1) <= model.units.max(), refractory_ms, DEAD_MS)
    return Priors.first(model.templates, owners, periods * model.whitener.grid.rate / 1000)


def _in_shadow(bank: Bank, ticks: Ints, templates: Ints) -> Bools:
    """Which spikes are no larger than the error of a giant one that they lie on, since that is timed only to a tick."""
    sizes, hidden = bank.size[templates], np.zeros(len(ticks), bool)
    for giant in np.flatnonzero(_TIMING_ERROR * sizes > sizes.min(initial=np.inf)):
        is_on_it = (np.abs(ticks - ticks[giant]) <= _SHADOW * PHASES) & (bank.pair[templates[giant], templates] >= 0)
        hidden |= is_on_it & (sizes < _TIMING_ERROR * sizes[giant])
    return hidden


def first_posterior(
    model: Model, sample: list[Chunk], read: Reader, refractory_ms: float, workers: Workers
) -> Posterior:
    """Steps 1 to 3 of section 5.2.2, on part of the sample that a model was learned from."""
    in_a_chunk = STEP * sum(template.rate for template in model.templates)
    chunks = [sample[i] for i in spread(len(sample), max(_CHUNKS, int(_SPIKES / in_a_chunk)))]
    some = np.hstack([traces[:, ::_NOISE_STEP] for traces in residuals_of(model, read, chunks, workers)])
    recorded = some[:, some.any(0)]  # neither masked nor past the end
    freedom = float(_NOISE_STEP * recorded.shape[1] * (robust_sd(recorded) ** 2).sum())

    templates = [simplified(template) for template in model.templates]
    priors = _poisson_priors(replace(model, templates=templates), refractory_ms)
    return Posterior([read(one) for one in chunks], [one.number for one in chunks], freedom, templates, priors, workers)


def _learn_model(source: Source, params: UbdParams, workers: Workers, parts: Path) -> tuple[UbdModel, Reader]:
    model, (read, sample, *_) = learn(source, params, workers, parts)
    model = in_units(model, read, sample, params, workers)[0]  # firing laws belong to units
    priors = Priors(model.units, np.zeros(0), np.zeros(0), np.zeros((0, 8)), 1.0)
    if model.templates:
        posterior = first_posterior(model, sample, read, params.refractory_ms, workers)
        posterior.maximise(int(model.units.max() + 1) * params.firing_prior, params.regularity_limit)
        # Noise-free data would make every flaw of a template a spike, and the whitener has allowed for it.
        priors = replace(posterior.priors, variance=float(np.clip(posterior.usual_variance(), 1, 2)))
        model = replace(model, templates=posterior.templates)
    return UbdModel(**model.parts(), **vars(priors), refractory_ms=params.refractory_ms), read


def sort_ubd(source: Source, params: UbdParams, workers: Workers, folder: Path) -> Findings:
    """Sort a recording, keeping the model and the finished parts in `folder`."""
    findings = sort_with_model(
        UbdModel, partial(_learn_model, source, params, workers), source, params, workers, folder
    )
    trains = (findings.spikes[findings.spikes["unit_index"] == unit] for unit in np.unique(findings.units))
    laws = [_law_of(train, source.rate, params) for train in trains]
    return findings._replace(extras=(findings.extras or {}) | {"firing_laws": np.array(laws, _LAW)})


def _law_of(spikes: np.ndarray, rate: float, params: UbdParams) -> tuple[str, float, float, float]:
    """A unit's law on its whole train, whose long intervals no chunk can hold."""
    spikes, per_ms = np.sort(spikes, order=["segment_index", "sample_index"]), WORKING_RATE / 1000
    gaps = np.diff(spikes["sample_index"])[np.diff(spikes["segment_index"]) == 0] * 1000 / rate - params.refractory_ms
    intervals = gaps[gaps >= 0] * per_ms + 1
    if not len(intervals):
        return "none", params.refractory_ms, np.nan, np.nan
    law = best_law(intervals, 1 / intervals.mean(), params.regularity_limit, Law.poisson(1 / intervals.mean()))
    mean_ms = (law.mean - 1) / per_ms + params.refractory_ms
    return law.name, params.refractory_ms, mean_ms, np.sqrt(law.variance) / per_ms
