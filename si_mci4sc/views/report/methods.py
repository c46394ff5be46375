"""A paragraph for a paper, made from a run's own parameters and versions."""

import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from spikeinterface.core import SortingAnalyzer

from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.views.report.page import Section
from si_mci4sc.views.report.units import sorted_seconds

_WORKS = {
    "Camarda": "Camarda M. Neural spikes classification in multichannel recordings. PhD thesis, University of Padova.",
    "Pouzat et al., 2002": (
        "Pouzat C, Mazor O, Laurent G (2002). Using noise signature to optimize spike-sorting and to assess neuronal "
        "classification quality. Journal of Neuroscience Methods 122, 43–57."
    ),
    "Nielsen, 2009": (
        "Nielsen MN (2009). Spike sorting algorithm for intra-cortical recordings using unsupervised Bayesian "
        "decomposition. MSc thesis, Aalborg University."
    ),
    "Buccino et al., 2020": (
        "Buccino AP, Hurwitz CL, Garcia S, Magland J, Siegle JH, Hurwitz R, Hennig MH (2020). SpikeInterface, a "
        "unified framework for spike sorting. eLife 9, e61834."
    ),
}
_SORTERS = {
    "mci4sc": "template matching that resolves overlapping spikes by multi-channel inversion (Camarda)",
    "pouzat_em": "a Gaussian mixture in whitened noise (Pouzat et al., 2002)",
    "ubd_lite": "unsupervised Bayesian decomposition (Nielsen, 2009)",
}


def run_of(folder: Path) -> dict[str, Any]:
    """The name, the parameters and the versions of the run in any sorter's folder."""
    run: dict[str, Any] = {}
    for name in ("params", "log", "recording"):
        if (path := folder / f"spikeinterface_{name}.json").is_file():
            stored = json.loads(path.read_bytes())
            run |= {key: stored[key] for key in ("sorter_name", "sorter_params", "sorter_version") if key in stored}
            if str(stored.get("class")).startswith("spikeinterface."):
                run["spikeinterface"] = stored.get("version")
    return run


def _ours(params: dict[str, Any], results: Results) -> str:
    if params.get("model"):
        return "The filter and the templates were those of an earlier sorting, and its units were judged anew."
    high, is_published = min(params["freq_max"], results.sampling_frequency / 2), params.get("variant") == "published"
    text = f"The traces were band-passed from {params['freq_min']:g} to {high:g} Hz" + " and whitened" * (
        not is_published
    )
    text += f", and waveforms of {np.ptp(results.template_times_ms):.1f} ms were learned from events over "
    text += f"{params['detect_threshold']:g} noise SDs (seed {params['seed']})."
    return f"{text} {on_motion(results)}".strip()


def on_motion(results: Results) -> str:
    """Say for each shank what motion was estimated, whether it was undone, and what that gains."""
    if (estimates := results.motion_estimates) is None or not len(estimates):
        return (
            f"Motion of {np.ptp(results.motion_um, axis=0).max():.0f} µm was undone." if len(results.motion_um) else ""
        )
    sentences, shanks = [], np.unique(estimates["shank"])
    for shank in shanks:
        own, where = estimates[estimates["shank"] == shank], f" on shank {shank}" * bool(shanks.any())
        sentences.append(
            f"Motion over {np.ptp(own['shift_um']):.0f} µm was estimated{where}. Undoing it changes the log likelihood "
            f"of a held-out spike by {own['gain'][0]:+.2f}, "
            + ("so it was undone." if own["used"][0] else "which is no clear gain, so it was not undone.")
        )
    return " ".join(sentences)


def section(
    analyzer: SortingAnalyzer, table: pd.DataFrame, run: dict[str, Any], results: Results | None, curation: str = ""
) -> Section:
    """`curation` is a sentence on that, if there was any."""
    rate, seconds = analyzer.sampling_frequency, analyzer.get_total_samples() / analyzer.sampling_frequency
    name, params = run.get("sorter_name"), run.get("sorter_params", {})
    what = f"{seconds:.1f} s of {analyzer.get_num_channels()} channels, sampled at {rate / 1000:g} kHz, were sorted"
    within = f"SpikeInterface {run.get('spikeinterface') or version('spikeinterface')} (Buccino et al., 2020)"
    if results and "cutout_index" in (results.spikes.dtype.names or ()):
        text = [
            f"Waveforms, cut out at {rate / 1000:g} kHz around the threshold crossings of {seconds:.1f} s, "
            f"were sorted with mci4sc of si-mci4sc {run.get('sorter_version')} (Camarda), in {within}.",
            "They were whitened by their own noise, and each was given to its likeliest template.",
        ]
        text += [_ours(params, results)] if params.get("model") else []
    elif name in _SORTERS and results:
        variant = ", as published" * (params.get("variant") == "published")
        text = [f"{what} with {name} of si-mci4sc {run.get('sorter_version')}{variant}, in {within}: {_SORTERS[name]}."]
        text.append(_ours(params, results))
    else:
        text = [
            f"{what} with {name} {run.get('sorter_version')}, in {within}."
            if name
            else f"{what}, and analysed in {within}."
        ]
    if (lost := seconds - sorted_seconds(analyzer, results)) > 0:
        text.append(f"{lost:.3g} s were excluded or masked, and count for no rate.")
    text += [curation] * bool(curation)
    text.append(f"The sorting has {len(table)} units and {table.spikes.sum()} spikes.")
    if results and results.quality is not None and params.get("variant") != "published":
        words = results.manual_quality
        raised, lowered = (((words == word) & (results.quality != word)).sum() for word in ("good", "mua"))
        text.append(
            f"Of these units, {(results.final_quality == 'good').sum()} were marked good. The sorter does so if, by "
            "its spikes' confidences and its refractory period, a unit is likely one cell and at least 0.8 accurate."
        )
        if raised or lowered:
            text.append(f"Manual labels overruled it, and made {raised} units good and {lowered} multi-unit activity.")
    if "pouzat_verdict" in table:
        text.append(
            f"Tests against a model of the noise (Pouzat et al., 2002), by si-mci4sc {version('si-mci4sc')}, found "
            f"{(table.pouzat_verdict == 'single').sum()} of the {len(table)} to be single cells."
        )
    if "hybrid_accuracy" in table and len(copies := table.hybrid_accuracy.dropna()):
        text.append(
            f"Moved copies of {len(copies)} units were added to the recording at known times, and were sorted with a "
            f"median accuracy of {copies.median():.2f}."
        )
    paragraph = " ".join(text)
    return Section("Methods", paragraph, notes=[work for cited, work in _WORKS.items() if f"({cited})" in paragraph])
