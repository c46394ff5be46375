"""Take in and give back motion as SpikeInterface's `Motion`, whose times are on the recording's clock."""

from typing import TYPE_CHECKING, Any

import numpy as np
from spikeinterface.core import BaseRecording, Motion

from si_mci4sc.plugin.inputs.periods import samples_at, spans_of
from si_mci4sc.sorter.engine.results import Results

if TYPE_CHECKING:
    from si_mci4sc.sorter.traces.source import StatedMotion

_REMEDY = "Give a SpikeInterface Motion of this recording, or a folder that its `save` has written."


def stated(recording: BaseRecording, given: str | dict[str, Any]) -> "StatedMotion":
    """Convert the parameter `motion`, or raise an error if it cannot be this recording's."""
    from si_mci4sc.sorter.traces.source import StatedMotion

    try:
        motion = Motion.load(given) if isinstance(given, str) else Motion.from_dict(given)
    except (OSError, KeyError, AssertionError, ValueError) as error:
        raise ValueError(f"motion cannot be read: {error!r}. {_REMEDY}") from error
    clocks, times, order = spans_of(recording), motion.temporal_bins_s, np.argsort(motion.spatial_bins_um)
    if motion.direction != "y":
        raise ValueError(f"motion is along {motion.direction}, and only that along y can be undone. Leave it out.")
    if motion.num_segments != len(clocks):
        raise ValueError(f"motion has {motion.num_segments} segments, and the recording {len(clocks)}. {_REMEDY}")
    for own, shifts, (start, end) in zip(times, motion.displacement, clocks, strict=True):
        if len(own) != len(shifts) or not np.isfinite(shifts).all() or not (np.diff(own) > 0).all():
            raise ValueError(f"motion must have one finite displacement at each of its rising times. {_REMEDY}")
        if own[0] > end or own[-1] < start:
            raise ValueError(
                f"motion runs from {own[0]:g} to {own[-1]:g} s, and the recording from {start:g} to {end:g}. {_REMEDY}"
            )
    samples = [samples_at(recording, segment, own) for segment, own in enumerate(times)]
    return StatedMotion(motion.spatial_bins_um[order], samples, [own[:, order] for own in motion.displacement])


def get_motion(results: Results, recording: BaseRecording, shank: int | None = None) -> Motion:
    """Return the motion that a sorter has undone, as a SpikeInterface `Motion`. It is 0 if there was none.

    Parameters
    ----------
    results : Results
        From `read_results`.
    recording : BaseRecording
        The one that was sorted, on whose clock the times are.
    shank : int or None, default: None
        Which of the `motion_shanks`. It is needed where shanks have moved apart.
    """
    shanks, rate = results.motion_shanks, recording.sampling_frequency
    if shanks is not None and shank is None:
        raise ValueError(
            f"Each shank has its own motion. Give `shank`; those that moved are {np.unique(shanks).tolist()}."
        )
    is_own = np.full(len(results.motion_depths_um), not shank) if shanks is None else shanks == shank
    samples, displacement, times, origin = results.motion_times_s * rate, [], [], 0
    for segment in range(recording.get_num_segments()):
        length = recording.get_num_samples(segment)
        own = np.unique(
            [0, length - 1, *np.round(samples[(samples >= origin) & (samples < origin + length - 1)] - origin)]
        )
        columns = [np.interp(origin + own, samples, column) for column in results.motion_um.T[is_own]]
        displacement.append(np.column_stack(columns or [0 * own]))
        times.append(recording.sample_index_to_time(own.astype(np.int64), segment))
        origin += length
    return Motion(displacement, times, results.motion_depths_um[is_own] if is_own.any() else np.zeros(1))
