import numpy as np
import pytest

from si_mci4sc.files.feeds.lsl import _blocks, _Pull
from si_mci4sc.files.feeds.pace import Pace

RATE, SIZE = 30_000, 300
TAKEN = 100 + np.arange(1, 1501) * SIZE / RATE  # when the last sample of each block was
JITTER = np.random.default_rng(0).exponential(0.001, len(TAKEN))


def stalled(seconds, speed):
    """When each block is sent by a source that stalls after 2 s, and then catches up at so many times its rate."""
    return np.where(TAKEN > 102, np.maximum(TAKEN, 102 + seconds + (TAKEN - 102) / speed), TAKEN)


def dues(came, apart=SIZE):
    pace = Pace(RATE)
    return np.array([pace.due(apart * number, SIZE, one) for number, one in enumerate(came)])


@pytest.mark.parametrize("came", [stalled(0.6, 1000), stalled(8, 1000), stalled(3, 1.2), 100 + 1.05 * (TAKEN - 100)])
def test_samples_that_wait_in_a_queue_were_due_when_they_were_taken(came):
    assert np.abs(dues(came + JITTER) - TAKEN).max() < 0.003


def test_a_queue_that_overflows_is_no_pause():
    taken = 100 + 2 * (TAKEN - 100)  # since every other block is lost
    assert np.abs(dues(taken + 3 * (taken > 102), 2 * SIZE) - taken).max() < 1e-9


@pytest.mark.parametrize("came", [TAKEN + 0.6 * (TAKEN > 102), 100 + 1.002 * (TAKEN - 100), 100 + 0.99 * (TAKEN - 100)])
def test_neither_a_pause_nor_another_clock_makes_samples_late_for_good(came):
    assert np.abs(dues(came + JITTER) - came)[TAKEN > 105.5].max() < 0.007


def blocks_with_default_stamps(sent):
    """LSL stamps a chunk's last sample with the time of sending, and counts back from it."""
    blocks = []
    pulls = (_Pull(np.full((SIZE, 1), i), at - np.arange(SIZE)[::-1] / RATE, at, at) for i, at in enumerate(sent))
    with pytest.raises(ValueError, match="has stopped"):
        blocks.extend(_blocks(pulls, RATE))
    assert [one.traces[0, 0] for one in blocks] == list(range(len(sent)))
    return blocks


@pytest.mark.parametrize(("seconds", "speed"), [(0.6, 1000), (0.6, 1.1), (4, 1000), (4, 2)])
@pytest.mark.parametrize("count", [len(TAKEN), 203])
def test_a_stall_of_default_stamps_is_no_loss(seconds, speed, count):
    blocks = blocks_with_default_stamps((stalled(seconds, speed) + JITTER)[:count])
    assert [one.first for one in blocks] == list(range(0, SIZE * count, SIZE))
    assert np.abs([one.due for one in blocks] - TAKEN[:count]).max() < 0.003


@pytest.mark.parametrize("sent", [TAKEN, stalled(1.5, 1000)])
def test_a_loss_still_shows_in_default_stamps(sent):
    kept = np.r_[:200, 280:1500]
    firsts = [one.first for one in blocks_with_default_stamps((sent + JITTER)[kept])]
    assert np.abs(firsts - SIZE * kept).max() < 0.003 * RATE
