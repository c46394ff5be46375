"""Reading on several threads."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import spikeinterface.core as si
import spikeinterface.preprocessing as spre

from si_mci4sc.plugin.inputs.recordings import as_source


class OwnReader(si.NumpyRecording):
    pass


@pytest.mark.parametrize(("reader", "side_by_side"), [(si.NumpyRecording, True), (OwnReader, False)])
def test_only_readers_known_to_be_safe_are_read_side_by_side(reader, side_by_side):
    recording, both = reader(np.zeros((9000, 2), np.float32), 30_000), threading.Barrier(2)
    source, read = as_source(spre.bandpass_filter(recording)), recording.segments[0].get_traces

    def meet_then_read(*args, **kwargs):
        both.wait(30 if side_by_side else 0.2)
        return read(*args, **kwargs)

    recording.segments[0].get_traces = meet_then_read
    with ThreadPoolExecutor(2) as pool:
        errors = [task.exception() for task in [pool.submit(source.read, 0, 0, 100) for _ in range(2)]]
    assert [isinstance(error, threading.BrokenBarrierError) for error in errors] == [not side_by_side] * 2
