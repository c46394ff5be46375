"""The parameters with which other sorters are run."""

from typing import Any

from spikeinterface.core import BaseRecording

_SLOW_RATE = 14_000.0  # Hz, below which the peers' pass bands reach past half the sampling rate
_FEW_FOR_KILOSORT = 64  # channels, up to which its documentation advises against drift correction


def advised(sorter: str, recording: BaseRecording, drifts: bool) -> dict[str, Any]:
    """What a peer's documentation says to change from its defaults for such a recording."""
    channels = recording.get_num_channels()
    if sorter == "kilosort4" and channels <= 4:
        near = dict.fromkeys(("nearest_chans", "nearest_templates", "whitening_range"), channels)
        return {"nblocks": 0, "do_CAR": False} | near
    if sorter == "kilosort4" and channels <= _FEW_FOR_KILOSORT:
        return {"nblocks": 0}
    band = {"freq_max": 0.45 * recording.sampling_frequency} if recording.sampling_frequency < _SLOW_RATE else {}
    if sorter == "mountainsort5":
        return band
    if sorter in ("lupin", "tridesclous2", "spykingcircus2"):
        return {"apply_motion_correction": drifts} | (band if sorter != "spykingcircus2" else {})
    if sorter == "kilosort2" and channels <= 4:
        return {"car": False, "minfr_goodchannels": 0}
    return {}
