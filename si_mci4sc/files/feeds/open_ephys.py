"""The ZMQ Interface of the Open Ephys GUI, which publishes a message for each channel of each block, in µV."""

import itertools
import json
import re
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Floats
from si_mci4sc.files.feeds.feed import POLL_S, Block, Feed, check_installed
from si_mci4sc.files.feeds.pace import Pace
from si_mci4sc.plugin.inputs.channels import is_auxiliary

_HOST, _PORT = "127.0.0.1", 5556
_QUEUED = 100_000  # messages
_TELLING = 3  # blocks, after which every channel has been seen, though the first may have come in part


class _Message(NamedTuple):
    stream: str
    channel: int
    name: str  # which older plugins leave empty
    first: int
    rate: float
    samples: Floats
    came: float  # by `time.perf_counter`


def open_zmq(
    address: str, stream: str | None, patience: float, electrodes: int | None = None, modelled: int | None = None
) -> Feed:
    """Open the source at HOST:PORT, either of which may be left out.

    `stream` is a part of the name of the one that is wanted. Channels without names are all electrodes if they are as
    many as the `modelled` ones. Otherwise `electrodes` must say how many of the first are.
    """
    check_installed("zmq", "Open Ephys's ZMQ Interface")
    if not (parts := re.fullmatch(r"([\w.-]*?)(?:(?:^|:)(\d+))?", address)) or int(parts[2] or 0) >= 2**16:
        raise ValueError(f"{address} is no address. Give a host and a port, as in zmq://127.0.0.1:{_PORT}.")
    place = f"{parts[1] or _HOST}:{parts[2] or _PORT}"
    everything, seen, deadline = _messages(place), list[_Message](), time.monotonic() + patience
    messages = (one if one and (stream or "").casefold() in one.stream.casefold() else None for one in everything)
    while len({one.first for one in seen}) < _TELLING:
        seen += filter(None, [next(messages)])
        if time.monotonic() > deadline:
            raise ValueError(
                f"No samples{f' of a stream {stream!r}' * bool(stream)} come from Open Ephys at {place}. Put a ZMQ "
                "Interface in its signal chain, check its port and its stream, and start the acquisition."
            )
    if len(streams := sorted({one.stream for one in seen})) > 1:
        raise ValueError(f"Open Ephys at {place} sends several streams: {', '.join(streams)}. Choose with --stream.")
    names = dict(sorted({one.channel: one.name for one in seen}.items()))
    if not all(names.values()):
        if not (electrodes <= len(names) if electrodes else modelled == len(names)):
            raise ValueError(
                f"Open Ephys at {place} sends {len(names)} channels without names, as older plugins do, so electrodes "
                "cannot be told from AUX and ADC inputs. Give --channels N to take the first N, or update the plugin."
            )
        channels = list(names)[:electrodes]
    else:
        channels = [channel for channel, name in names.items() if not is_auxiliary(name)] or list(names)
        if others := [name for channel, name in names.items() if channel not in channels]:
            warnings.warn(f"These channels are not electrodes, and are left out: {', '.join(others)}.", stacklevel=2)
    if not {one.channel for one in seen if one.first == seen[0].first}.issuperset(channels):
        seen = [one for one in seen if one.first != seen[0].first]
    blocks = _blocks(itertools.chain(seen, messages), seen[0], channels, set(names))
    return Feed(f"Open Ephys at {place}", seen[0].rate, len(channels), np.ones(len(channels)), blocks)


def _messages(place: str) -> Iterator[_Message | None]:
    import zmq

    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        for option, value in ((zmq.RCVHWM, _QUEUED), (zmq.RCVTIMEO, round(1000 * POLL_S)), (zmq.LINGER, 0)):
            socket.setsockopt(option, value)
        socket.subscribe(b"DATA")
        socket.connect(f"tcp://{place}")
        while True:
            try:
                yield _parsed(socket.recv_multipart(), place)
            except zmq.Again:
                yield None


def _parsed(frames: list[bytes], place: str) -> _Message:
    try:
        content = json.loads(frames[1])["content"]
        channel, samples = int(content["channel_num"]), np.frombuffer(frames[2], "<f4", int(content["num_samples"]))
        name, first, rate = content.get("channel_name") or "", content["sample_num"], content["sample_rate"]
        stream = str(content.get("stream", ""))
        return _Message(stream, channel, str(name), int(first), float(rate), samples, time.perf_counter())
    except (ValueError, KeyError, IndexError, TypeError) as error:
        raise ValueError(
            f"{place} sends messages that are not those of Open Ephys's ZMQ Interface ({error!r}). "
            "Check the port, and use the plugin of GUI 0.6 or later."
        ) from None


def _blocks(
    messages: Iterator[_Message | None], origin: _Message, channels: list[int], known: set[int]
) -> Iterator[Block | None]:
    """Give each block as soon as it is whole. A channel whose message was lost is NaN."""
    columns, missing = {channel: column for column, channel in enumerate(channels)}, set[int]()
    first, traces, pace = origin.first - 1, np.zeros((0, len(channels)), np.float32), Pace(origin.rate)

    def block(came: float) -> Block:
        since = first - origin.first
        return Block(since, traces, first / origin.rate, pace.due(since, len(traces), came))

    for message in messages:
        if message is None:
            yield None
            continue
        if message.channel not in known or (message.stream, message.rate) != (origin.stream, origin.rate):
            raise ValueError("Open Ephys now sends other channels. Choose the model's, and start again.")
        if message.channel not in columns or not len(message.samples):
            continue
        if message.first != first:
            if missing:
                yield block(message.came)
            if message.first < first + len(traces):
                raise ValueError("Open Ephys has stopped, and begun a new acquisition. Start again for that one.")
            first, missing = message.first, set(columns)
            traces = np.full((len(message.samples), len(columns)), np.nan, np.float32)
        if message.channel in missing and len(message.samples) == len(traces):
            traces[:, columns[message.channel]] = message.samples
            missing.remove(message.channel)
            if not missing:
                yield block(message.came)
