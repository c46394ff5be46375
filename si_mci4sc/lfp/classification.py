"""`classify_sweeps`, and what it returns."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.params import validated
from si_mci4sc.lfp.channel import LEAST_SWEEPS, Analysis, Chain
from si_mci4sc.lfp.landmarks import NAMES
from si_mci4sc.lfp.params import SweepParams
from si_mci4sc.lfp.sweeps import Sweeps, from_array, from_recording

_NO_RESPONSE, _TOO_FEW, _NOT_RECOGNIZED = (
    "no response on this channel",
    "too few sweeps on this channel",
    "not recognized",
)


@dataclass(frozen=True)
class SweepClassification:
    """The sweeps of an experiment. The dictionaries have the id of each channel that responds as their keys.

    Attributes
    ----------
    table
        A row for each sweep and channel, in the order given.
    times_ms : (samples,)
        From the stimulus, at a rate that suits the low-pass.
    sweeps : (sweeps, samples, channels)
        Low-passed, less their baseline. One that could not be used is NaN.
    templates, variances, smoothed_templates : (samples,) for each channel
        Of the aligned sweeps that hold the response.
    contours : (2, samples) for each channel
        The bounds of the contour method, from the response's onset to its end, and NaN elsewhere.
    cluster_means : (clusters, samples) for each channel
    dendrograms : for each channel
        SciPy's linkage matrix of its recognised sweeps.
    voltage_unit
        "uV", or "raw" without gains.
    """

    table: pd.DataFrame
    times_ms: Floats
    sweeps: Floats
    templates: dict[Any, Floats]
    variances: dict[Any, Floats]
    smoothed_templates: dict[Any, Floats]
    contours: dict[Any, Floats]
    cluster_means: dict[Any, Floats]
    dendrograms: dict[Any, Floats]
    voltage_unit: str

    def counts(self) -> pd.DataFrame:
        """For each channel, its sweeps in each cluster and how many each method recognises (the thesis's table III)."""
        table = self.table
        flags = {f"cluster_{label}": table.cluster == label for label in range(table.cluster.max() + 1)}
        flags |= {name: table[name] for name in ("recognized", "by_matched_filter", "by_contour")}
        return pd.DataFrame(flags).groupby(table.channel, sort=False).sum()


def classify_sweeps(
    recording: Any,
    stimulus_times: ArrayLike | None = None,
    *,
    sampling_frequency: float | None = None,
    segment_index: int | None = None,
    **params: Any,
) -> SweepClassification:
    """Recognise the evoked response in each sweep of each channel, find its landmarks, and cluster it by shape.

    Parameters
    ----------
    recording : BaseRecording, or an array of (sweeps, samples) or (sweeps, samples, channels)
        The sweeps of an array start `ms_before` their stimulus.
    stimulus_times
        In seconds, on the recording's clock.
    sampling_frequency
        Of an array, in Hz.
    segment_index
        Of a recording that has several.
    **params
        Such as `ms_before`, `ms_after`, `polarity`, `recognition`, `clustering` and `num_clusters`.
        The manual lists them.

    Returns
    -------
    SweepClassification
    """
    checked = validated(SweepParams, params, "classify_sweeps")
    if hasattr(recording, "get_traces"):
        sweeps = from_recording(recording, stimulus_times, segment_index, checked)
    elif stimulus_times is not None:
        raise ValueError(
            "An array is taken as sweeps that are cut already. Leave stimulus_times out, or give a recording."
        )
    else:
        sweeps = from_array(recording, sampling_frequency, checked)
    usable = sweeps.reasons == ""
    if usable.sum(0).max() < LEAST_SWEEPS:
        raise ValueError(
            f"Too few sweeps: {usable.sum(0).max()} of {len(usable)} can be used, and a template needs {LEAST_SWEEPS}. "
            "Give more stimuli, or a shorter window if they run off the recording."
        )
    sign, found, tables = (1 if checked.polarity == "negative" else -1), {}, []
    with threadpool_limits(1, user_api="blas"):  # the matrices are too small to share out
        for index, channel in enumerate(sweeps.channel_ids):
            rows = usable[:, index]
            chain = Chain(sign * sweeps.traces[rows, :, index], sweeps.times_ms, checked)
            if analysis := chain.run() if rows.sum() >= LEAST_SWEEPS else None:
                found[channel] = analysis
            tables.append(_rows(sweeps, index, analysis, sign))
    _tell_of_silence(sweeps.channel_ids, found, checked)

    def each(name: str, factor: int = sign) -> dict[Any, Floats]:
        return {channel: factor * getattr(analysis, name) for channel, analysis in found.items()}

    return SweepClassification(
        table=pd.concat(tables).sort_values("sweep", kind="stable", ignore_index=True),
        times_ms=sweeps.times_ms,
        sweeps=sweeps.traces,
        templates=each("template"),
        variances=each("variance", 1),
        smoothed_templates=each("smoothed"),
        contours={channel: bounds[::sign] for channel, bounds in each("contour").items()},
        cluster_means=each("cluster_means"),
        dendrograms=each("tree", 1),
        voltage_unit=sweeps.voltage_unit,
    )


def _rows(sweeps: Sweeps, index: int, analysis: Analysis | None, sign: int) -> pd.DataFrame:
    reasons = sweeps.reasons[:, index].copy()
    usable = reasons == ""

    def column(name: str, blank: Any, shape: tuple[int, ...] = ()) -> np.ndarray:
        values = np.full((len(usable), *shape), blank)
        values[usable] = getattr(analysis, name, blank)
        return values

    recognized, marks = column("recognized", False), column("marks", np.nan, (2, 4))
    reasons[usable & ~recognized] = (
        _NOT_RECOGNIZED if analysis else _NO_RESPONSE if usable.sum() >= LEAST_SWEEPS else _TOO_FEW
    )
    table = {"sweep": np.arange(len(usable)), "channel": sweeps.channel_ids[index], "stimulus_s": sweeps.stimulus_times}
    table |= {"recognized": recognized, "cluster": column("cluster", -1), "reason": reasons}
    for mark, name in enumerate(NAMES):
        table |= {f"{name}_ms": marks[:, 0, mark], f"{name}_amplitude": sign * marks[:, 1, mark]}
    table |= {
        "score": column("score", np.nan),
        "by_matched_filter": column("by_filter", False),
        "by_contour": column("by_contour", False),
    }
    return pd.DataFrame(table)


def _tell_of_silence(channels: list[Any], found: dict[Any, Analysis], params: SweepParams) -> None:
    what = f"no {params.polarity} wave from {params.valley_from_ms:g} to {params.valley_to_ms:g} ms after the stimulus"
    if not found:
        raise ValueError(
            f"No response: the mean of every channel has {what}. Check the stimulus times, polarity and valley_to_ms."
        )
    if silent := [str(channel) for channel in channels if channel not in found]:
        named = ", ".join(silent[:12]) + ", ..." * (len(silent) > 12)
        warnings.warn(
            f"No response on {len(silent)} of {len(channels)} channels ({named}): {what}, or too few sweeps.",
            stacklevel=3,
        )
