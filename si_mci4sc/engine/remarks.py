"""What a user should be told about a recording that was sorted."""

import numpy as np

from si_mci4sc.traces.source import Source

_SHORT_SECONDS = 10.0
_NAMED = 10  # channels, at most
_CAUSES = {"NaN": "NaN or infinity", "gap": "zero-filled gaps", "saturation": "saturation", "artefact": "artefacts"}


def remarks(source: Source, masked: np.ndarray, spikes: int, sorter_name: str) -> tuple[str, ...]:
    """On what was masked or left out, and on why a sorting is empty."""
    notes, seconds = [], sum(source.lengths) / source.rate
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
    if len(broken := np.flatnonzero(source.survey.broken)):
        named = ", ".join(map(str, broken[:_NAMED])) + ", ..." * (len(broken) > _NAMED)
        notes.append(f"Left out as dead, or often stuck or NaN: {len(broken)} of the channels, at index {named}.")
    if not spikes:
        if not source.survey.noise.any():
            reason = "The traces are flat. Check the stream and how it was loaded."
        elif seconds < _SHORT_SECONDS:
            reason = f"A cell must fire a dozen times, and the recording lasts {seconds:.3g} s. Give a longer one."
        else:
            reason = (
                "No waveform stands out of the noise a dozen times. "
                "Check that this is the spike band, or lower detect_threshold."
            )
        notes.append(f"{sorter_name} found no spikes of single neurons, so the sorting is empty. {reason}")
    return tuple(notes)
