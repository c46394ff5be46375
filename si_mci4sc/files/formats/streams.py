"""What the user asks of a file, the streams that it offers, and the choice between them."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from spikeinterface.core import BaseRecording

from si_mci4sc.plugin.inputs.recordings import LEAST_RATE

_Item = TypeVar("_Item")
_Read = TypeVar("_Read")
# A boolean property, for the formats that tell such channels by something other than their names.
NO_ELECTRODE = "no_electrode"
# What rigs call their streams of inputs, outputs and sensors. NI cards and the OneBox record those beside a probe.
_NOT_NEURAL = re.compile(
    r"(?<![a-z])((sync|obx|adc|dac|aux|stim|anin)(?![a-z])"  # as a word of its own: LdACC is in the cingulate cortex
    r"|nidq|ni-daq|auxiliary|digital|supply|stimul|dc amp|analog input|accelerometer|user defined)",
    re.IGNORECASE,
)
_LFP = re.compile(r"lfp|field potential|\.lf$", re.IGNORECASE)
# Plexon and AlphaOmega save a high-passed copy beside the wide band, which has lost nothing and is preferred.
_FILTERED_COPY = re.compile(r"^(spkc|spike train$)", re.IGNORECASE)


@dataclass(frozen=True)
class Reading:
    """The flags that say how to read a file. `spikes` is False where field potentials are wanted."""

    format: str | None = None
    stream: str | None = None
    block: int | None = None
    rate: float | None = None
    channels: int | None = None
    dtype: str | None = None
    header_bytes: int = 0
    gain: float | None = None
    spikes: bool = True
    insist: bool = False  # on flags that the samples contradict
    cut_outs: bool = False  # though there may be a trace


class Stream(NamedTuple):
    """Channels that are read together. A format without streams has one, with no name and no need of a rate."""

    name: str
    open: Callable[[], BaseRecording]
    rate: float = 0.0
    is_auxiliary: bool = False  # though its name does not say so
    is_named: bool = False  # the user gave its own file


class Refusal(ValueError):
    """A message of ours, as against whatever a reader raises."""


class SeveralStreams(Refusal):
    """Any of several `streams` could be meant, or of several `blocks` (their number, or else 0)."""

    are_slow = False  # whether all are, for spikes

    def __init__(self, message: str, format: str = "", streams: list[str] | None = None, blocks: int = 0) -> None:
        super().__init__(message)
        self.format, self.streams, self.blocks = format, streams or [], blocks


_LONGEST_CAUSE = 300  # characters of a reader's own message: some are whole tables


def cause_of(error: Exception) -> str:
    """Put what a reader raised on one short line."""
    return " ".join(str(error).split())[:_LONGEST_CAUSE] or type(error).__name__


def leave_out(what: object, why: str) -> None:
    """Say that an odd file, channel or stream is passed over."""
    warnings.warn(f"Left out {what}: {why}.", stacklevel=2)


def readable(items: list[_Item], read: Callable[[_Item], _Read]) -> dict[_Item, _Read]:
    """Read each item that can be read. If none can, the first one's error stands."""
    found, errors = {}, {}
    for item in items:
        try:
            found[item] = read(item)
        except Exception as error:
            errors[item] = error
    for item, failure in errors.items():
        if not found:
            raise failure
        leave_out(getattr(item, "name", item), f"it cannot be read ({cause_of(failure)})")
    return found


class NoTraces(Refusal):
    """A file holds none, though it may hold cut-outs."""


def only_cut_outs(path: object) -> Refusal:
    """Make the error for a file of spikes or events without the traces that they were cut from."""
    return NoTraces(
        f"{path} holds only cut-out spikes or events, and this needs continuous traces. Give the continuous recording. "
        "`sort` takes the cut-outs of Axona, Blackrock, Neuralynx, Open Ephys, Plexon, Spike2, TDT and Wave_clus."
    )


def choose_block(path: object, count: int, reading: Reading, called: str = "blocks") -> int:
    """Return the index of the block that was asked for, or of the only one."""
    if count <= 1:
        return 0
    if reading.block is None or reading.block not in range(count):
        message = f"{path} holds {count} {called}. Choose one with --block, from 0 to {count - 1}."
        raise SeveralStreams(message, blocks=count) if reading.block is None else Refusal(message)
    return reading.block


def _neural(streams: list[Stream]) -> list[Stream]:
    """Return the streams from electrodes, or all where there are none."""
    return [one for one in streams if not (one.is_auxiliary or _NOT_NEURAL.search(one.name.split("#")[-1]))] or streams


def choose_stream(streams: list[Stream], reading: Reading) -> Stream:
    """Return the stream that was asked for, or the only one in the wanted band."""
    names = [one.name for one in streams]
    listed = ", ".join(map(repr, names))
    if not streams:
        raise NoTraces("The file holds no voltage traces. Check that it is the right one.")
    if reading.stream is not None and any(names):
        wanted = reading.stream.casefold()
        chosen = [one for one in streams if one.name.casefold() == wanted]
        chosen = chosen or _neural([one for one in streams if wanted in one.name.casefold()])
        if len(chosen) != 1:
            raise Refusal(f"--stream {reading.stream} does not name one stream. Choose from {listed}.")
        return chosen[0]
    chosen = _neural([one for one in streams if one.is_named] or streams)
    chosen = [
        one for one in chosen if (bool(_LFP.search(one.name)) or one.rate < LEAST_RATE) != reading.spikes
    ] or chosen
    chosen = [one for one in chosen if not _FILTERED_COPY.search(one.name)] or chosen
    if len(chosen) > 1:
        several = SeveralStreams(f"There are several streams: {listed}. Choose one with --stream.", streams=names)
        several.are_slow = all(0 < one.rate < LEAST_RATE for one in chosen)
        raise several
    return chosen[0]
