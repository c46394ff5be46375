"""`si-mci4sc live`: sort a stream as it comes, with a model or with one that is learned from its start."""

import gc
import re
import signal
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BinaryRecordingExtractor, NumpyRecording
from spikeinterface.sorters import run_sorter

from si_mci4sc.base.arrays import Floats
from si_mci4sc.base.progress import say
from si_mci4sc.base.storage import disk_space
from si_mci4sc.commands.live_output import MASKED, SPIKES, UNITS, LiveOutput, live_output
from si_mci4sc.commands.notices import noting
from si_mci4sc.commands.selection import Geometry
from si_mci4sc.files.feeds.backlog import Backlog, receiving
from si_mci4sc.files.feeds.feed import Feed
from si_mci4sc.files.feeds.lsl import open_lsl
from si_mci4sc.files.feeds.open_ephys import open_zmq
from si_mci4sc.files.feeds.outlet import Outlet, Sending, open_outlet
from si_mci4sc.files.feeds.replay import replayed
from si_mci4sc.files.output import check_output, held, new_result
from si_mci4sc.files.recordings import Reading, open_recording
from si_mci4sc.plugin.inputs.link import repoint
from si_mci4sc.plugin.inputs.recordings import check_recording
from si_mci4sc.plugin.live import LiveSorter
from si_mci4sc.plugin.sorting.sorters import SORTERS
from si_mci4sc.sorter.engine.folders import output_folder

_MODEL, _LEARNED = "model", "learned-from.raw"
_ADDRESS = re.compile(r"(lsl|zmq|openephys|tcp):(?://)?(.*)", re.IGNORECASE)
_SAME_RATE = 1e-3


@dataclass(frozen=True)
class Learning:
    """The flags that say from how many seconds of a stream's start the units are learned, and how."""

    seconds: float
    geometry: Geometry
    params: Mapping[str, Any]


@dataclass(frozen=True)
class Running:
    """The flags that say how long a run lasts, and where its spikes go."""

    output: Path
    overwrite: bool
    outlet: Sending | None
    seconds: float | None
    patience: float
    jobs: int


def run_live(source: str, reading: Reading, units: Path | Learning, running: Running) -> None:
    """Sort a stream by the `units` of a folder, or by learned ones. What has been found is kept, however the run ends.

    An earlier run is replaced only once this one has its units and its first samples.
    """
    output, learning = running.output, units if isinstance(units, Learning) else None
    entries = [SPIKES, UNITS, MASKED, *[_MODEL, _LEARNED] * bool(learning)]
    inputs = [Path(source)] * Path(source).exists() + ([output_folder(units)] if isinstance(units, Path) else [])
    check_output(output, entries, running.overwrite, inputs)
    if reading.gain is not None and not 0 < reading.gain < np.inf:
        raise ValueError(f"--gain {reading.gain} is out of range. Give a number above 0.")
    with noting(), ExitStack() as stack:
        if isinstance(units, Path):  # before the source is opened, whose samples would pile up meanwhile
            say("Preparing the model. The first time, that includes compiling.")
            sorter = LiveSorter(units, running.jobs)
        feed = _open(source, reading, running.patience, None if learning else sorter.num_channels)
        if learning:
            SORTERS["mci4sc"].checked(dict(learning.params))
            check_recording(_described(NumpyRecording(np.zeros((1, feed.channels)), feed.rate), feed, learning))
        else:
            _check_same(feed, sorter)
        output.mkdir(parents=True, exist_ok=True)
        stack.enter_context(held(output))
        with new_result(output, entries, running.overwrite, inputs) as draft:
            draft.record |= {"source": source, "model": str(units.resolve()) if isinstance(units, Path) else _MODEL}
            draft.superseded += [SPIKES, UNITS, MASKED]  # which are written as the run goes, and so are not listed
            if learning:
                backlog = stack.enter_context(receiving(feed, running.patience, output))
                sorter = LiveSorter(model := _learn(feed, backlog, learning, draft.folder), running.jobs)
                repoint(model, model, output / _MODEL, moved=(draft.folder, output))
                backlog.catch_up()
            outlet, scale = _outlet(running.outlet, sorter, stack), _scale(feed, sorter)
            gc.freeze()  # or a search for garbage among all that is loaded would stall a block by some 30 ms
            stack.callback(gc.unfreeze)
            if not learning:
                backlog = stack.enter_context(receiving(feed, running.patience))
            if draft.folder != output and not backlog.wait_for_samples():
                raise ValueError(f"{backlog.failure or f'{feed.name} has ended.'} The earlier run stays in {output}.")
        say(f"Sorting {feed.channels} channels at {feed.rate:g} Hz into {len(sorter.unit_ids)} units. Ctrl-C ends it.")
        wanted = (running.seconds or np.inf) * feed.rate
        with _stopping() as is_stopped, live_output(output, sorter, backlog, outlet) as out:
            _sort(sorter, backlog, scale, out, wanted, is_stopped)
    if backlog.failure and backlog.is_over and sorter.num_samples < wanted:
        raise ValueError(f"{backlog.failure} All that was found until then is in {output}.") from backlog.failure


def _open(source: str, reading: Reading, patience: float, modelled: int | None) -> Feed:
    if address := _ADDRESS.fullmatch(source):
        if address[1].lower() == "lsl":
            feed = open_lsl(address[2], patience)
        else:
            feed = open_zmq(address[2], reading.stream, patience, reading.channels, modelled)
        return feed._replace(gains=np.full(feed.channels, reading.gain)) if reading.gain else feed
    if not Path(source).exists():
        raise ValueError(f"There is no {source}. Give a recording to replay, lsl:NAME, or zmq://HOST:PORT.")
    return replayed(open_recording(Path(source), reading), source)


def _check_same(feed: Feed, sorter: LiveSorter) -> None:
    """Refuse a stream that the model cannot describe."""
    remedy = "Send what the model was sorted from"
    if feed.channels != sorter.num_channels:
        fault = f"has {feed.channels} channels, and the model {sorter.num_channels}"
    elif abs(feed.rate / sorter.sampling_frequency - 1) > _SAME_RATE:
        fault = f"is sampled at {feed.rate:g} Hz, and the model at {sorter.sampling_frequency:g} Hz"
    elif feed.gains is not None and sorter.gains is None:
        fault = "has a known scale in µV, and the model has no gain"
        remedy = "Sort the model's recording again with --gain, the µV for one unit of its samples"
    else:
        return
    raise ValueError(f"{feed.name} {fault}. {remedy}, or --learn a new model.")


def _scale(feed: Feed, sorter: LiveSorter) -> Floats | None:
    """Return the factors from the stream's units to the model's, if those differ."""
    if feed.gains is None or sorter.gains is None or np.allclose(feed.gains, sorter.gains):
        return None
    return np.asarray(feed.gains / sorter.gains, np.float32)


def _outlet(sending: Sending | None, sorter: LiveSorter, stack: ExitStack) -> Outlet | None:
    if sending and not find_spec("pylsl"):
        warnings.warn('The spikes go only to the CSV. For LSL too: pip install "si-mci4sc[live]"', stacklevel=1)
    elif sending:
        good = sorter.unit_ids[sorter.quality == "good"]
        outlet = stack.enter_context(open_outlet(sending, good, sorter.sampling_frequency))
        readers = "any machine that can reach this one" if sending.is_shared else "this machine alone"
        say(f"The spikes go out on the LSL stream {sending.name!r}, to {readers}.")
        return outlet
    return None


def _described(recording: BaseRecording, feed: Feed, learning: Learning) -> BaseRecording:
    """Return the recording with what is known of the stream's channels."""
    if feed.recording:
        recording = recording.rename_channels(feed.recording.channel_ids)
        feed.recording.copy_metadata(recording)
    elif feed.gains is not None:
        recording.set_channel_gains(feed.gains)
        recording.set_channel_offsets(0.0)
    described = learning.geometry.of(recording)
    if not np.array_equal(described.channel_ids, recording.channel_ids):
        raise ValueError("The probe must have all the stream's channels, in its order. Send only the probe's.")
    return described


def _learn(feed: Feed, backlog: Backlog, learning: Learning, output: Path) -> Path:
    """Sort the stream's start, in which lost samples are NaN, and return that sorting's folder."""
    say(f"Taking in {learning.seconds:g} s to learn from. All that comes is kept, and is sorted afterwards.")
    wanted, written = round(learning.seconds * feed.rate), 0
    with disk_space(output / _LEARNED), (output / _LEARNED).open("wb") as file:
        while written < wanted and not backlog.is_over:
            if block := backlog.take():
                np.full((min(block.first, wanted) - written, feed.channels), np.nan, np.float32).tofile(file)
                block.traces[: max(wanted - block.first, 0)].astype(np.float32).tofile(file)
                written = block.first + len(block.traces)
    if written < wanted:
        ended = backlog.failure or f"{feed.name} has ended."
        raise ValueError(f"{ended} It gave {written / feed.rate:.1f} s, and --learn needs {learning.seconds:g}.")
    recording = BinaryRecordingExtractor((output / _LEARNED).absolute(), feed.rate, "float32", feed.channels)
    params = {"progress_bar": True, **learning.params}
    run_sorter("mci4sc", _described(recording, feed, learning), folder=output / _MODEL, **params)
    return output / _MODEL


@contextmanager
def _stopping() -> Iterator[threading.Event]:
    """Ctrl-C and its like set an event, so that they never fall between finding a spike and writing it."""
    is_stopped, is_main = threading.Event(), threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name) and is_main]
    handlers = {number: signal.getsignal(number) for number in numbers if signal.getsignal(number) != signal.SIG_IGN}
    for number in handlers:
        signal.signal(number, lambda *_: is_stopped.set())
    try:
        yield is_stopped
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _sort(
    sorter: LiveSorter, backlog: Backlog, scale: Floats | None, out: LiveOutput, most: float, stop: threading.Event
) -> None:
    while not (stop.is_set() or backlog.is_over or sorter.num_samples >= most):
        if block := backlog.take():
            if block.first > sorter.num_samples:
                out.write(sorter.skip(block.first - sorter.num_samples))
            out.block = block
            out.write(sorter.push(block.traces if scale is None else block.traces * scale))
        out.show(time.perf_counter())
    out.write(sorter.finish())
