import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import pandas as pd
import psutil
import pytest

from si_mci4sc import LiveSorter
from si_mci4sc.commands import live as live_command
from si_mci4sc.files.feeds import loopback
from si_mci4sc.files.feeds.lsl_library import lsl
from si_mci4sc.files.feeds.outlet import Sending, open_outlet
from tests.helpers import command


@pytest.fixture
def name():
    lsl().resolve_streams(0.01)  # so that this process has taken its settings before a test writes others
    return f"test-{time.time_ns()}"


@pytest.fixture
def lab(name, tmp_path, monkeypatch):
    """A user's settings, with a session and ports of their own. Gives the port that all outlets share."""
    ports = "[ports]\nMulticastPort = 17571\n  BasePort = 17572\nPortRange = 8\n"
    others = "; ours\n[multicast]\nResolveScope = machine\n[lab]\nSessionID = ours\nKnownPeers = {127.0.0.1}\n"
    (tmp_path / "lsl_api.cfg").write_text(ports + others + "ResolveOverTCP = 1\n")
    monkeypatch.setenv("LSLAPICFG", str(tmp_path / "lsl_api.cfg"))
    return 17571


@pytest.fixture
def replay(tetrode, sorted_tetrode, name, tmp_path, monkeypatch):
    """Run the command on a file, and call a function once its outlet is open, before the first sample."""
    tetrode[0].get_traces()[:81_000].astype(np.float32).tofile(tmp_path / "raw.dat")
    source = tmp_path / "raw.dat", "--rate", 30_000, "--channels", 4, "--dtype", "float32", "--gain", 1

    def run(once_open, *flags):
        receiving = live_command.receiving
        monkeypatch.setattr(live_command, "receiving", lambda *given: once_open() or receiving(*given))
        ran = command("live", *source, "--model", sorted_tetrode[0], "--outlet", name, "-o", tmp_path / "out", *flags)
        assert ran.exit_code == 0, ran.output
        return ran.output

    return run


def outlet_of(name):
    return open_outlet(Sending(name, False, 50), np.array([3, 5]), 30_000)


def inlet_of(name):
    inlet = lsl().StreamInlet(lsl().resolve_byprop("name", name, timeout=30)[0])
    inlet.open_stream(30)
    return inlet


def bound():
    return {(one.type, one.laddr) for one in psutil.Process().net_connections("inet") if not one.raddr}


@pytest.mark.parametrize(("flags", "address"), [((), "127.0.0.1"), (("--share-outlet",), "0.0.0.0")])
def test_the_outlet_listens_on_this_machine_alone_unless_it_is_shared(replay, flags, address):
    before, opened = bound(), set()
    replay(lambda: opened.update(bound() - before), "--seconds", 0.01, *flags)
    assert {(kind, at.ip) for kind, at in opened} == {(socket.SOCK_STREAM, address), (socket.SOCK_DGRAM, address)}
    assert not opened & bound()


def test_the_library_reads_the_description_the_clock_and_the_spikes(name):
    with outlet_of(name) as outlet:
        gone, inlet = inlet_of(name), inlet_of(name)
        described = inlet.info(30)
        assert described.get_channel_labels() == ["unit", "sample", "confidence"]
        assert described.desc().child_value("good_units") == "3 5"
        correction, _, uncertainty = inlet.time_correction_ex(30)
        assert abs(correction) <= uncertainty
        del gone
        for sample in range(3):
            before = lsl().local_clock()
            outlet.send(np.array([[5, 0, 0.25], [3, 2**40 + sample, 0.75]]), np.array([0.051, 0.049]), 2.0)
            after, (row, stamp) = lsl().local_clock(), inlet.pull_sample(30)
            assert row == [3, 2**40 + sample, 0.75] and before <= stamp + 2.049 <= after
        assert outlet.withheld == 3 and not lsl().resolve_byprop("name", f"{name}-other", timeout=0.2)


def test_a_reader_cannot_take_the_next_run_for_its_own(name):
    with outlet_of(name):
        first = inlet_of(name).info(30).source_id()
    with outlet_of(name):
        assert inlet_of(name).info(30).source_id() not in (first, "")  # by which LSL reconnects a reader


def test_an_older_reader_finds_every_outlet_through_the_one_port_that_it_asks(name, lab):
    with outlet_of(f"{name}-a"), outlet_of(f"{name}-b"), socket.socket(type=socket.SOCK_DGRAM) as reader:
        reader.bind(("127.0.0.1", 0))
        reader.settimeout(30)
        query = f"LSL:shortinfo\r\nsession_id='ours' and type='Spikes'\r\n{reader.getsockname()[1]} 7\r\n"
        for request in ("", "LSL:shortinfo\r\n", query):
            reader.sendto(request.encode(), ("127.0.0.1", lab))
        found = {re.search(r"^7\r\n.*<name>(.*)</name>", reader.recv(9999).decode(), re.DOTALL)[1] for _ in "ab"}
    assert found == {f"{name}-a", f"{name}-b"}


@pytest.mark.skipif(sys.platform == "darwin", reason="Its loopback has one address")
def test_a_host_alone_is_asked_and_with_the_users_settings(lab, monkeypatch):
    program = (
        "from si_mci4sc.files.feeds.lsl import open_lsl\n"
        "print(open_lsl('both@127.0.0.2', 30).channels)\n"
        "open_lsl('here@127.0.0.2', 1)"
    )
    with ExitStack() as stack:
        for host, stream, channels in (("127.0.0.1", "both", 2), ("127.0.0.1", "here", 2), ("127.0.0.2", "both", 7)):
            monkeypatch.setattr(loopback, "LOOPBACK", host)
            loopback.LoopbackOutlet(lsl().StreamInfo(stream, "EEG", channels, 30_000, "double64", host), stack)
        run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout == "7\n" and "no LSL stream called 'here' on 127.0.0.2" in run.stderr, run.stderr


def test_settings_that_cannot_be_read_are_named(lab, tmp_path):
    (tmp_path / "lsl_api.cfg").write_text("[lab]\nSessionID ours\n")
    with pytest.raises(ValueError, match=r"Mend or remove .*lsl_api\.cfg"):
        lsl()


def test_spikes_that_a_stall_has_made_late_go_to_the_table_alone(replay, name, tmp_path, monkeypatch):
    push, inlets = LiveSorter.push, []

    def stalling(sorter, traces):
        time.sleep(0.9 * (sorter.num_samples == 15_000))
        return push(sorter, traces)

    monkeypatch.setattr(LiveSorter, "push", stalling)
    told = replay(lambda: inlets.append(inlet_of(name)), "--max-latency", 500)
    written = pd.read_csv(tmp_path / "out" / "spikes.csv")["sample"]
    withheld = int(re.search(r"(\d+) were over 500 ms late", told)[1])
    sent = [inlets[0].pull_sample(30)[0][1] for _ in range(len(written) - withheld)]
    late = written[written.between(15_000, 26_000)]
    assert len(late) > 10 and not late.isin(sent).any() and not inlets[0].samples_available()
    assert sent and set(sent) < set(written) and "raise --max-latency" in told
