"""What a user should be told about a recording that was sorted."""

from dataclasses import replace

import numpy as np

from si_mci4sc.sorter.engine.results import Results
from si_mci4sc.sorter.sampling.sites import DEAD, OUTSIDE, UNUSED
from si_mci4sc.sorter.traces.faults import NOISE
from si_mci4sc.sorter.traces.motion import ESTIMATE
from si_mci4sc.sorter.traces.source import Source
from si_mci4sc.sorter.traces.wiring import is_miswired

_SHORT_SECONDS = 10.0
_LARGE_SHARE, _FEW = 0.05, 12  # of the clear events, and events
_OFTEN_LOUD = 0.1  # share of the recording
_NAMED = 10  # channels, at most
_LEFT_OUT = {  # the last stands for all that the others do not
    UNUSED: "the rig's reference or unused sites",
    OUTSIDE: "outside the brain, with a loud noise and no spikes",
    DEAD: "dead, or often stuck or NaN",
}
_CAUSES = {
    "NaN": "NaN or infinity",
    "gap": "zero-filled gaps or lost packets",
    "saturation": "saturation",
    "artefact": "artefacts",
}


def handed_over(results: Results, source: Source, keep_mua: bool) -> Results:
    """Add the remarks to a sorter's results, and leave out the mua units if that is wanted.

    The other units keep their numbers, so one that a reused model has lost may stay, with no spikes.
    """
    is_kept = (results.final_quality == "good") | keep_mua
    if not is_kept.all():
        results = replace(results, spikes=results.spikes[is_kept[results.spikes["unit_index"]]])
        results = results.of_units(np.arange(np.flatnonzero(is_kept).max(initial=-1) + 1))
    return replace(results, warnings=(*results.warnings, *_remarks(source, results, int((~is_kept).sum()))))


def _remarks(source: Source, results: Results, mua_left_out: int) -> tuple[str, ...]:
    """Remark on what was masked, left out or unexplained, and on why a sorting is empty."""
    notes, seconds, masked = [], sum(source.lengths) / source.rate, results.masked
    for cause, name in _CAUSES.items():
        if len(spans := masked[masked["cause"] == cause]):
            lost = (spans["stop"] - spans["start"]).sum() / source.rate
            notes.append(
                f"Masked for {name}: {len(spans)} stretch{'es' * (len(spans) > 1)}, {lost:.3g} s in all "
                f"({lost / seconds:.1%} of the recording), first at {spans['start'][0] / source.rate:.3f} s of segment "
                f"{spans['segment_index'][0]}. Spikes there are lost; read_results(folder).masked lists them."
                + " If these are spikes, set mask_artefacts=False."
                * (cause == "artefact")
            )
    if results.weighed is not None and len(spans := results.weighed[results.weighed["cause"] == NOISE]):
        share = (spans["stop"] - spans["start"]) @ (spans["channels"] / source.channels) / sum(source.lengths)
        if share >= _OFTEN_LOUD:
            notes.append(
                f"Given less weight for bursts of noise: {share:.0%} of the recording. Small spikes there may be lost; "
                "read_results(folder).weighed lists the stretches."
            )
    if len(repeats := source.repeats):
        notes.append(
            f"{(repeats['stop'] - repeats['start']).sum() / source.rate:.3g} s of the recording repeat earlier samples "
            f"exactly, first from {repeats['start'][0] / source.rate:.3f} s of segment {repeats['segment_index'][0]}, "
            "as in a looped clip. Their spikes are listed, but count only once in finding and judging the units."
        )
    notes += _on_channels(source)
    if source.stated_motion:
        tried = np.zeros(0, ESTIMATE) if results.motion_estimates is None else results.motion_estimates
        if len(refused := np.unique(tried["shank"][~tried["used"]])):
            notes.append(
                f"The given motion explains held-out spikes no better than none on shanks {refused.tolist()}, "
                "and was not undone there. read_results(folder).motion_estimates has its gain."
            )
        elif not len(tried):
            notes.append(
                "The given motion was not undone: the recording is too short, or its contacts too few or sparse."
            )
    events, share = results.unexplained, results.unexplained_share or 0
    if events is not None and share >= _LARGE_SHARE and len(events) >= _FEW:
        when = (source.origins[events["segment_index"]] + events["sample_index"]) / source.rate
        first, last = np.quantile(when, [0.1, 0.9])
        notes.append(
            f"No unit explains {len(events)} clear events, {share:.0%} of all. Channel index "
            f"{np.bincount(events['channel_index']).argmax()} has the most, and most lie "
            f"from {first:.1f} to {last:.1f} s. They may be artefacts, or cells that were missed: "
            "read_results(folder).unexplained lists them."
        )
    if not len(results.spikes):
        if mua_left_out:
            reason = f"Its {mua_left_out} units are all mua. Set keep_mua=True to get them."
        elif not source.survey.noise.any():
            reason = "The traces are flat. Check the stream and how it was loaded."
        elif seconds < _SHORT_SECONDS:
            reason = f"A cell must fire a dozen times, and the recording lasts {seconds:.3g} s. Give a longer one."
        else:
            reason = (
                "No waveform stands out of the noise a dozen times. "
                "Check that this is the spike band, or lower detect_threshold."
            )
        notes.append(f"{results.sorter_name} found no spikes of single neurons, so the sorting is empty. {reason}")
    return tuple(notes)


def _on_channels(source: Source) -> list[str]:
    """Remark on the channels that were left out, on their places, and on their gain."""
    notes, is_left = [], source.survey.broken.copy()
    for cause, why in _LEFT_OUT.items():
        if len(channels := np.flatnonzero(is_left & (cause == DEAD or source.left_out.get(cause, False)))):
            named = ", ".join(map(str, channels[:_NAMED])) + ", ..." * (len(channels) > _NAMED)
            notes.append(f"Left out as {why}: {len(channels)} of the channels, at index {named}.")
            is_left[channels] = False
    if not source.has_positions:
        notes.append(
            "The channels have no positions, so those that see the same spikes were taken for neighbours. "
            "If you know the probe or the tetrodes, give them, and sort again."
        )
    elif is_miswired(source):
        notes.append(
            "The channel map contradicts the traces: channels that see the same spikes lie far apart in it. "
            "Cells may be counted more than once. Check the probe's wiring, or sort without a probe."
        )
    if len(steps := source.gain_steps):
        notes.append(
            f"The gain steps to {steps['factor'][0]:.3g} times the first at {steps['start'][0] / source.rate:.3f} s of "
            f"segment {steps['segment_index'][0]}. Every step was undone, so amplitudes are at the first gain."
        )
    return notes
