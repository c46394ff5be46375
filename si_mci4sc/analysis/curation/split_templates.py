"""Give the parts of a split unit templates of their own, so that a curated model finds each of them again."""

from dataclasses import replace

import numpy as np

from si_mci4sc.analysis.curation.evidence import Evidence
from si_mci4sc.analysis.curation.state import REMOVED
from si_mci4sc.base.arrays import Floats, Ints, rows_by_label
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.engine.model import Model
from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.sorter.learning.clusters import denoised
from si_mci4sc.sorter.learning.templates import Fitted, fit_template
from si_mci4sc.sorter.matching.templates import Template, make_template

_MOSTLY = 0.9  # of a template's spikes: a unit that has so many keeps it as it is
_FITTED = 3000  # waveforms of a new template, at most
_PRIOR = 2  # spikes, as which the old template's covariance counts beside a part's own
Fits = dict[tuple[int, int], Fitted]  # by the old template, and the index of the curated unit


def _of_weights(old: Template, weights: Floats, beyond: Floats | float = 0.0) -> Fitted:
    """Fit a template to the weights that some spikes have in an old one, and to what their mean has `beyond` it."""
    deviations = weights - weights.mean(0)
    values, axes = np.linalg.eigh((deviations.T @ deviations + _PRIOR * old.covariance) / (len(weights) + _PRIOR))
    variations = np.tensordot((axes * np.sqrt(np.maximum(values, 0))).T, old.basis, 1)
    template = make_template(old.channels, np.tensordot(weights.mean(0), old.basis, 1) + beyond, variations, old.rate)
    sizes = weights[:, 0] * template.norm / weights[:, 0].mean()
    return Fitted(replace(template, noise=old.noise), sizes, np.nan)


def _of_few_waveforms(evidence: Evidence, old: Template, part: Ints) -> Fitted:
    """Every spike has its weights in the table. The few that have a waveform show how the part differs otherwise."""
    rows, beyond = evidence.rows[part], np.zeros(old.shape.shape)
    if len(snippets := evidence.snippets[np.isin(evidence.snippets.records["row"], rows)]):
        order, mean = denoised(snippets.mean(old.channels), len(snippets))
        beyond[order] = mean @ snippets.layout.components - old.shape[order]
        beyond -= np.tensordot(np.tensordot(old.basis, beyond, 2), old.basis, 1)
        noise = mean.size / len(snippets)  # the energy that chance would give it
        beyond *= max(1 - noise / max((beyond**2).sum(), noise), 0)
    return _of_weights(old, evidence.table.rows["coefficients"][rows, : len(old.mean)].astype(float), beyond)


def split_templates(results: Results, model: Model, evidence: Evidence | None, units: Ints, workers: Workers) -> Fits:
    """Fit the parts of each template whose spikes are now in several `units`. Without a table, only their sizes differ.

    A part with too few waveforms for a fit gets a template only if it is the largest that its unit has.
    """
    templates = evidence.templates if evidence else results.spikes["unit_index"]
    parts, largest = dict[tuple[int, int], tuple[Ints, Ints]](), dict[int, int]()
    for template, own in enumerate(rows_by_label(templates, len(model.templates))):
        for unit in np.unique(units[own]).tolist():
            part = own[units[own] == unit]
            largest[unit] = max(largest.get(unit, 0), len(part))
            if len(part) < _MOSTLY * len(own):
                parts[template, unit] = part, own

    def fit(key: tuple[int, int]) -> Fitted | None:
        old, (part, own) = model.templates[key[0]], parts[key]
        if evidence and (cluster := evidence.cluster(part, _FITTED)):
            fitted = fit_template(cluster, evidence.setting.timeline.duration)
        elif key[1] == REMOVED or len(part) < largest[key[1]]:
            return None
        elif evidence:
            fitted = _of_few_waveforms(evidence, old, part)
        else:
            sizes = np.abs(results.spikes["amplitude"])
            fitted = _of_weights(old, np.outer(sizes[part] / sizes[own].mean(), old.mean))
        rate = len(part) / evidence.setting.timeline.duration if evidence else old.rate * len(part) / len(own)
        return fitted._replace(template=replace(fitted.template, rate=rate))

    return {key: fitted for key, fitted in zip(parts, workers.map(fit, list(parts)), strict=True) if fitted}
