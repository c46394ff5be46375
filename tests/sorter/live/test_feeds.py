import io
import json
import threading
import time
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
import pytest
import zmq
from spikeinterface.core import NumpyRecording

from si_mci4sc import LiveSorter
from si_mci4sc.analysis.hybrid.scores import to_nearest
from si_mci4sc.commands import live as live_command
from si_mci4sc.files.feeds.backlog import Backlog
from si_mci4sc.files.feeds.feed import Block, Feed
from si_mci4sc.files.feeds.lsl import Losses
from si_mci4sc.files.feeds.lsl_library import lsl
from si_mci4sc.files.feeds.open_ephys import open_zmq
from si_mci4sc.simulation import simulate, tetrode_cells
from tests.helpers import command

RATE = 30_000


@pytest.fixture(scope="module")
def traces():
    return simulate(tetrode_cells(15), seconds=4, seed=1)[0].get_traces()


def expected(folder, traces):
    live = LiveSorter(folder)
    return np.append(live.push(traces), live.finish())


@contextmanager
def meanwhile(task):
    done = threading.Event()
    thread = threading.Thread(target=task, args=[done], daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def message(channel, first, samples, name=None, stream="example_data", rate=RATE):
    content = {"stream": stream, "channel_num": channel, "channel_name": name or f"CH{channel + 1}"}
    if name == "":  # as an older plugin sends it
        del content["channel_name"]
    content |= {"num_samples": len(samples), "sample_num": first, "sample_rate": rate}
    header = {"message_num": 0, "type": "data", "content": content}
    return [b"DATA\0", json.dumps(header).encode(), samples.astype("<f4").tobytes()]


def messages_of(traces, origin=900_000, size=600):
    for first in range(0, len(traces), size):
        yield from (message(c, origin + first, own) for c, own in enumerate(traces[first : first + size].T))
        yield message(7, origin + first, np.zeros(size), "ADC1")
        yield [b"EVENT\0", b'{"type": "event"}', b""]


@contextmanager
def open_ephys(messages):
    """A mock on the loopback, which sends them once it has a subscriber. Gives its address."""
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger = socket.sndhwm = 0
        port = socket.bind_to_random_port("tcp://127.0.0.1")

        def send(done):
            while not (done.is_set() or socket.poll(50)):
                pass
            for frames in messages:
                socket.send_multipart(frames)

        with meanwhile(send):
            yield f"127.0.0.1:{port}"


def test_open_ephys_with_a_lost_block_and_a_lost_message(sorted_tetrode, traces, tmp_path):
    sent = list(messages_of(traces / 2))
    del sent[6 * 100 + 1], sent[6 * 50 : 6 * 52]
    with open_ephys(sent) as address:
        flags = "--gain", 2, "--timeout", 1, "--outlet", "none", "-o", tmp_path
        run = command("live", f"zmq://{address}", "--model", sorted_tetrode[0], *flags)
    assert run.exit_code == 1 and "has stopped: nothing came for 1 s. All that was found" in run.output
    assert "left out: ADC1" in run.output and "first gap" in run.output
    masked, spikes = (pd.read_csv(tmp_path / name, na_filter=False) for name in ("masked.csv", "spikes.csv"))
    assert masked.to_numpy().tolist() == [[29_985, 31_215, "gap", 4], [59_985, 60_615, "NaN", 4]]
    whole = expected(sorted_tetrode[0], traces)["sample_index"]
    assert (np.abs(to_nearest(spikes["sample"].to_numpy(), whole)) <= 1).all() and len(spikes) > 0.95 * len(whole)
    assert np.allclose(spikes.clock_s, 30 + spikes["sample"] / RATE, atol=1e-6)


def test_a_source_may_stop_once_it_has_given_the_seconds_asked_for(sorted_tetrode, traces, tmp_path, monkeypatch):
    sort = live_command._sort

    def sort_after_it_has_stopped(sorter, backlog, *rest):
        while not backlog.failure:
            time.sleep(0.05)
        sort(sorter, backlog, *rest)

    monkeypatch.setattr(live_command, "_sort", sort_after_it_has_stopped)
    with open_ephys(messages_of(traces[:RATE])) as address:
        flags = "--seconds", 1, "--timeout", 1, "--outlet", "none", "-o", tmp_path
        run = command("live", f"zmq://{address}", "--model", sorted_tetrode[0], *flags)
    assert run.exit_code == 0 and "spikes of 1.0 s are in" in run.output, run.output


def test_it_learns_from_the_start_and_loses_nothing_meanwhile(tetrode, tmp_path):
    traces, name = tetrode[0].get_traces()[: 12 * RATE], f"test-{time.time_ns()}"
    with open_ephys(messages_of(traces)) as address:
        run = command("live", f"zmq://{address}", "--learn", 6, "--seconds", 12, "--outlet", name, "-o", tmp_path)
    assert run.exit_code == 0, run.output
    spikes, whole = pd.read_csv(tmp_path / "spikes.csv"), expected(tmp_path / "model", traces)
    assert np.array_equal(spikes["sample"], whole["sample_index"]) and np.array_equal(spikes.unit, whole["unit_index"])
    assert pd.read_csv(tmp_path / "units.csv").quality.tolist() == ["good"] * 6 and len(spikes) > 900
    assert f"{len(spikes)} were over 50 ms late, and were withheld" in run.output


@pytest.mark.parametrize(
    ("sent", "told"),
    [
        ([], "No samples come from Open Ephys"),
        ([[b"DATA\0", b'{"content": {"n_channels": 4}}', b""]], "plugin of GUI 0.6 or later"),
        (list(messages_of(np.zeros((3000, 3)))), "has 3 channels, and the model 4"),
        ([message(c, 10 * i, np.zeros(10), rate=20_000) for i in range(5) for c in range(4)], "at 20000 Hz"),
        ([message(0, 10 * i, np.zeros(10), stream=name) for i in range(5) for name in "AB"], "several streams: A, B"),
        ([message(c, 10 * i, np.zeros(10), "") for i in range(5) for c in range(6)], "Give --channels N"),
    ],
)
def test_a_wrong_source_is_named_and_nothing_is_written(sorted_tetrode, tmp_path, sent, told):
    with open_ephys(sent) as address:
        run = command("live", f"zmq://{address}", "--model", sorted_tetrode[0], "--timeout", 1, "-o", tmp_path / "out")
    assert run.exit_code == 1 and told in run.output and not (tmp_path / "out").exists()


def test_a_block_that_came_in_part_is_skipped_and_a_new_acquisition_ends_it():
    sent = list(messages_of(np.arange(12_000.0).reshape(-1, 4)))
    with open_ephys(sent[2:] + sent) as address:
        blocks = filter(None, open_zmq(address, "example", 5).blocks)
        first = [next(blocks) for _ in range(4)]
        assert [one.first for one in first] == [0, 600, 1200, 1800] and first[0].traces[0, 1] == 2401
        with pytest.raises(ValueError, match="new acquisition"):
            next(blocks)


@pytest.mark.parametrize(("inputs", "flags"), [(0, ()), (2, ("--channels", 4))])
def test_channels_without_names_are_the_models_or_the_first(sorted_tetrode, traces, tmp_path, inputs, flags):
    every = np.pad(traces[:RATE], [(0, 0), (0, inputs)])
    sent = [message(c, at, own, "") for at in range(0, RATE, 600) for c, own in enumerate(every[at : at + 600].T)]
    with open_ephys(sent) as address:
        flags = *flags, "--seconds", 1, "--outlet", "none", "-o", tmp_path
        run = command("live", f"zmq://{address}", "--model", sorted_tetrode[0], *flags)
    assert run.exit_code == 0, run.output
    whole = expected(sorted_tetrode[0], traces[:RATE])["sample_index"]
    assert len(whole) > 50 and np.array_equal(pd.read_csv(tmp_path / "spikes.csv")["sample"], whole)


@pytest.mark.parametrize("flags", [(), ("--channels", 7)])
def test_nothing_is_learned_from_channels_that_may_be_no_electrodes(tmp_path, flags):
    with open_ephys([message(c, 10 * i, np.zeros(10), "") for i in range(5) for c in range(6)]) as address:
        run = command("live", f"zmq://{address}", "--learn", 5, *flags, "-o", tmp_path / "out")
    assert run.exit_code == 1 and "6 channels without names" in run.output and not (tmp_path / "out").exists()


def test_a_model_without_a_gain_is_refused_for_microvolts(sort, traces, tmp_path):
    sort(NumpyRecording(np.rint(traces / 0.195).astype(np.int16), RATE), folder=tmp_path / "model")
    with open_ephys(messages_of(traces[:3000])) as address:
        run = command("live", f"zmq://{address}", "--model", tmp_path / "model", "-o", tmp_path / "out")
    assert run.exit_code == 1 and "recording again with --gain" in run.output and not (tmp_path / "out").exists()


def test_time_in_the_queue_counts_as_latency():
    with open_ephys(messages_of(np.zeros((3000, 4)))) as address:
        blocks, opened = filter(None, open_zmq(address, None, 5).blocks), time.perf_counter()
        time.sleep(0.2)
        dues = [next(blocks).due for _ in range(5)]
    assert max(dues) <= opened + 4 * 600 / RATE


def test_lsl_in_and_out_on_the_loopback(sorted_tetrode, traces, tmp_path):
    pylsl, name, received = lsl(), f"test-{time.time_ns()}", []
    described = pylsl.StreamInfo(name, "EEG", 4, RATE, "float32", name)
    channels = described.desc().append_child("channels")
    for _ in range(4):
        channels.append_child("channel").append_child_value("unit", "millivolts")
    outlet, origin = pylsl.StreamOutlet(described), pylsl.local_clock()

    def send_and_read(done):
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"{name}-out", timeout=120)[0], recover=False)
        inlet.open_stream(10)
        outlet.wait_for_consumers(10)
        for first in (first for first in range(0, len(traces), 300) if first != 60_000):
            outlet.push_chunk(traces[first : first + 300] / 1000, origin + (first + 299) / RATE)
        with suppress(RuntimeError):  # once the command has closed its stream
            while not done.is_set():
                rows, stamps = inlet.pull_chunk(0.05)
                received.extend([*row, stamp] for row, stamp in zip(rows, stamps, strict=True))

    with meanwhile(send_and_read):
        flags = "--timeout", 3, "--outlet", f"{name}-out", "--max-latency", "inf", "-o", tmp_path
        run = command("live", f"lsl:{name}", "--model", sorted_tetrode[0], *flags)
    assert "has stopped" in run.output
    spikes, whole = pd.read_csv(tmp_path / "spikes.csv"), expected(sorted_tetrode[0], traces)["sample_index"]
    assert (np.abs(to_nearest(spikes["sample"].to_numpy(), whole)) <= 1).all() and len(spikes) > 0.97 * len(whole)
    assert pd.read_csv(tmp_path / "masked.csv").to_numpy().tolist() == [[59_985, 60_315, "gap", 4]]
    units, samples, _, stamps = np.array(received).T
    assert len(units) >= len(spikes) - 2 and np.array_equal(
        [units, samples], spikes[["unit", "sample"]][: len(units)].T
    )
    assert np.median(np.abs(stamps - origin - samples / RATE)) < 0.002

    run = command("live", "lsl:absent", "--model", sorted_tetrode[0], "--timeout", 0.3, "-o", tmp_path / "other")
    assert run.exit_code == 1 and "no LSL stream called 'absent'" in run.output and name in run.output


def test_only_exact_stamps_show_a_small_loss():
    exact, jittery, counts = Losses(RATE), Losses(RATE), np.array([0, 1, 2, 5, 6, 30_007])
    assert exact.before(100 + counts / RATE).tolist() == [0, 0, 0, 2, 0, 30_000]
    counts = np.append(counts, np.arange(30_008, 60_000))  # whose steady lag shows that it was no stall
    lost = jittery.before(100 + (counts + 0.4 * (counts > 0)) / RATE)
    assert lost[:6].tolist() == [0, 0, 0, 0, 0, 30_000] and not lost[6:].any()


def seconds_of_blocks(first, last):
    return (Block(100 * i, np.full((100, 2), i, np.int16), i, 0) for i in range(first, last))


def test_a_backlog_is_bounded_and_goes_on_from_the_present():
    backlog = Backlog(Feed("", 100, 2, None, seconds_of_blocks(0, 25)), 1, None)
    backlog.fill()
    assert (backlog.dropped, backlog.samples) == (2200, 300)
    assert [backlog.take().first for _ in range(3)] == [2200, 2300, 2400] and backlog.is_over


def test_while_learning_all_waits_on_disk_and_comes_again():
    backlog = Backlog(Feed("", 100, 2, None, seconds_of_blocks(0, 25)), 1, spool := io.BytesIO())
    backlog.fill()
    assert [backlog.take().first for _ in range(5)] == [0, 100, 200, 300, 400] and len(spool.getvalue()) == 10_000
    backlog.catch_up()
    assert backlog.is_catching_up and [backlog.take().traces[-1, 1] for _ in range(25)] == list(range(25))
    assert backlog.is_over and not (backlog.is_catching_up or backlog.dropped)
