"""A subtraction as it is stored: small, and with enough of its recording to know that again."""

import base64
import io
from typing import Any

import numpy as np

from si_mci4sc.base.arrays import Floats, spread
from si_mci4sc.methods.ica.subtraction import Subtraction
from si_mci4sc.sorter.traces.source import Recording

_PIECES, _PIECE_SAMPLES = 8, 8  # of the traces that are kept, each on the peak of a spike
_MARGIN_MS = 20.0  # read on either side of a piece, so that a lazy filter gives what it gave when it was saved
_TOLERANCE = 0.05  # of the change from sample to sample: more than rounding, less than any filter or reference does
_ROUNDING = 0.5  # steps by which whole numbers may differ on average, once filtered in other chunks
_TRIED, _LEAST_TRIED = 32, 10  # spikes that are sought for a fit of format 1, and the fewest that can refuse it
_LEAST_FOUND = 0.3  # of their fitted size: the fit's own recording has about 1, and another about 0


def packed(model: Subtraction, recording: Recording) -> dict[str, Any]:
    """For JSON. Half precision keeps an amplitude to a two-thousandth, and a delay to that share of a sample."""
    arrays: dict[str, Any] = {f"template{unit}": template for unit, template in enumerate(model.templates)} | {
        "first_channels": model.first_channels,
        "segments": _narrowed(model.segments),
        "steps": _narrowed(np.diff(model.starts, prepend=0)),
        "units": _narrowed(model.units),
        "amplitudes": model.amplitudes.astype(np.float16),
        "delays": model.delays.astype(np.float16),
    }
    places = np.array([_peak_of(model, n) for n in _some_spikes(model, recording, _PIECES)], np.int64)
    file = io.BytesIO()
    np.savez_compressed(file, places=places, pieces=_pieces(recording, places), **arrays)
    return _shape_of(recording) | {"arrays": base64.b64encode(file.getvalue()).decode()}


def unpacked(fit: dict[str, Any], recording: Recording) -> Subtraction:
    """The model in a fit of any format, or an error if it was not made from this recording."""
    if fit["format_version"] == 1:
        model = Subtraction.of(fit)
        fault = _missing_spikes(model, recording)
    else:
        with np.load(io.BytesIO(base64.b64decode(fit["arrays"]))) as arrays:
            model = Subtraction(
                [arrays[f"template{unit}"] for unit in range(len(arrays["first_channels"]))],
                arrays["first_channels"],
                arrays["segments"].astype(np.int64),
                np.cumsum(arrays["steps"], dtype=np.int64),
                arrays["units"].astype(np.int64),
                arrays["amplitudes"].astype(float),
                arrays["delays"].astype(float),
            )
            fault = _other_shape(fit, recording) or _other_traces(arrays["places"], arrays["pieces"], recording)
    if fault:
        raise ValueError(
            f"The fit of subtract_templates was made from another recording: {fault}. Give the recording that it was "
            "made from, preprocessed in the same way, or fit anew: give this one's sorting, and leave fit out."
        )
    return model


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Whole numbers in the smallest signed type that holds them."""
    return values.astype(np.min_scalar_type(-int(np.abs(values).max(initial=0)) - 1))


def _shape_of(recording: Recording) -> dict[str, Any]:
    return {
        "rate": float(recording.get_sampling_frequency()),
        "channels": int(recording.get_num_channels()),
        "lengths": [int(recording.get_num_samples(segment)) for segment in range(recording.get_num_segments())],
    }


def _some_spikes(model: Subtraction, recording: Recording, most: int) -> np.ndarray:
    """Rows of spikes from all over the fit, of which something is subtracted and which lie whole in the recording."""
    length, ends = len(model.templates[0]) if model.templates else 0, np.array(_shape_of(recording)["lengths"])
    is_whole = (model.starts >= 0) & (model.starts + length <= ends[model.segments.astype(np.int64)])
    rows = np.flatnonzero(is_whole & (model.amplitudes > 0))
    return np.asarray(rows[spread(len(rows), most)])


def _peak_of(model: Subtraction, row: int) -> tuple[int, int]:
    """The segment and the first sample of a piece on a spike's peak."""
    template = model.templates[model.units[row]]
    at = np.abs(template).max(1).argmax() - _PIECE_SAMPLES // 2
    return model.segments[row], model.starts[row] + max(min(at, len(template) - _PIECE_SAMPLES), 0)


def _read(recording: Recording, segment: int, first: int, length: int) -> np.ndarray:
    margin = round(_MARGIN_MS * recording.get_sampling_frequency() / 1000)
    start, stop = max(first - margin, 0), min(first + length + margin, recording.get_num_samples(segment))
    traces = recording.get_traces(segment_index=int(segment), start_frame=int(start), end_frame=int(stop))
    return np.asarray(np.nan_to_num(traces[first - start :][:length], posinf=0, neginf=0))


def _pieces(recording: Recording, places: np.ndarray) -> np.ndarray:
    """(samples, channels), end to end and in the recording's own type."""
    pieces = [_read(recording, segment, first, _PIECE_SAMPLES) for segment, first in places]
    return np.concatenate(pieces) if pieces else np.zeros((0, recording.get_num_channels()))


def _other_shape(fit: dict[str, Any], recording: Recording) -> str:
    def described(shape: dict[str, Any]) -> str:
        return (
            f"{shape['channels']} channels of {' + '.join(map(str, shape['lengths']))} samples at {shape['rate']:g} Hz"
        )

    shape = _shape_of(recording)
    is_same = (shape["channels"], shape["lengths"]) == (fit["channels"], list(fit["lengths"]))
    if is_same and np.isclose(shape["rate"], fit["rate"]):
        return ""
    return f"that had {described(fit)}, and this has {described(shape)}"


def _other_traces(places: np.ndarray, pieces: np.ndarray, recording: Recording) -> str:
    if not len(places):
        return ""
    old, new = pieces.astype(float), _pieces(recording, places).astype(float)
    steps = np.median([np.diff(piece, axis=0).std(0) for piece in np.array_split(old, len(places))], axis=0)
    allowed = _TOLERANCE * np.maximum(steps, np.median(steps)) + np.finfo(np.float32).eps * np.abs(old).max()
    if pieces.dtype.kind in "iu":
        allowed = np.maximum(allowed, _ROUNDING)
    return "the traces differ" if (np.abs(new - old).mean(0) > allowed).any() else ""


def _missing_spikes(model: Subtraction, recording: Recording) -> str:
    """Format 1 holds nothing of its recording, which is known only by having the fit's spikes."""
    if not len(model.starts):
        return ""
    shape = _shape_of(recording)
    channels = max(first + wave.shape[1] for first, wave in zip(model.first_channels, model.templates, strict=True))
    if channels > shape["channels"] or model.segments.max() >= len(shape["lengths"]):
        return "that had more channels or more segments"
    if (model.starts > np.take(shape["lengths"], model.segments)).any():
        return "that was longer"

    def found(row: int) -> float:
        spike: Floats = model.waveform(model.units[row], model.amplitudes[row], model.delays[row])
        channel = model.first_channels[model.units[row]]
        traces = _read(recording, model.segments[row], model.starts[row], len(spike)).astype(float)
        expected, seen = np.diff(spike, axis=0), np.diff(traces[:, channel : channel + spike.shape[1]], axis=0)
        return float((expected * seen).sum() / (expected**2).sum()) if expected.any() else 1.0

    shares = [found(row) for row in _some_spikes(model, recording, _TRIED)]
    return "its spikes are not in this one" if len(shares) >= _LEAST_TRIED and np.median(shares) < _LEAST_FOUND else ""
