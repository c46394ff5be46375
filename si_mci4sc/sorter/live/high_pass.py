"""Find the faults of raw samples as they come, hold the trace still across them, and high-pass it."""

from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.kernels import kernel
from si_mci4sc.sorter.traces.faults import GAP, NAN, SATURATION
from si_mci4sc.sorter.traces.gaps import NO_CHANCE

CAUSES = "", NAN, GAP, SATURATION
_NONE, _NAN, _GAP, _SATURATION = range(4)
_HUGE = 1e12  # a larger sample counts as NaN, since its square would overflow further on
_FIRST_REPEATS = 1, 10  # one sample in ten is taken to equal the last, until the stream shows better


class HighPass(NamedTuple):
    """What is remembered of each channel."""

    section: Floats  # see `CausalFilter`
    least_flat: int  # equal samples that may be a fault
    recovery: int  # samples for which a channel is still held after that
    is_used: Bools
    last: Floats  # its last sample
    run: Ints  # how often that has been repeated
    repeats: Floats  # (channels, 2): samples that equalled the last by chance, and all
    held: Ints  # samples to come whose changes are ignored
    memory: Floats  # (channels, 4), of the two sections

    @classmethod
    def of(cls, section: Floats, least_flat: int, recovery: int, is_used: Bools) -> "HighPass":
        """Before the first sample."""
        count = len(is_used)
        repeats = np.tile(np.array(_FIRST_REPEATS, float), (count, 1))
        run, held = np.zeros(count, np.int64), np.ones(count, np.int64)
        return cls(section, least_flat, recovery, is_used, np.zeros(count), run, repeats, held, np.zeros((count, 4)))


@kernel
def high_pass(state: HighPass, raw: Floats, passed: Floats, kept: int, faults: Ints) -> int:
    """Move (channels, samples) `passed` on by the (samples, channels) `raw`, which follow the `kept` older ones.

    Returns how many channels have a fault. `faults` gets each one's cause, and its start and stop among these samples.
    The filter is fed the changes from sample to sample, so an offset does not ring, and no change holds the trace.
    """
    gain, a1, a2, faulty = state.section[0], state.section[1], state.section[2], 0
    for c in range(len(passed)):
        faults[c, 0] = _NONE
        if not state.is_used[c]:
            continue
        for t in range(kept):
            passed[c, t] = passed[c, t + len(raw)]
        last, run, held, repeats = state.last[c], state.run[c], state.held[c], state.repeats[c]
        s1, s2, s3, s4 = state.memory[c, 0], state.memory[c, 1], state.memory[c, 2], state.memory[c, 3]
        for t in range(len(raw)):
            sample, cause = np.float64(raw[t, c]), _NONE
            if not abs(sample) < _HUGE:
                sample, cause, run, held = last, _NAN, 0, max(held, 2)
            elif sample != last:
                if not held:
                    repeats[0], repeats[1] = repeats[0] + run, repeats[1] + run + 1
                run = 0
            else:
                run += 1
                if run >= state.least_flat and (repeats[0] / repeats[1]) ** run < NO_CHANCE:
                    cause = _GAP if sample == 0 else _SATURATION
                    if not held:  # the leap to the plateau has entered the filter, and would ring
                        s1 = s2 = s3 = s4 = 0.0
                        for earlier in range(kept + t):
                            passed[c, earlier] = 0
                    held = state.recovery
            if cause != _NONE:
                if faults[c, 0] == _NONE:
                    faults[c, 0], faults[c, 1], faulty = cause, t - run, faulty + 1
                faults[c, 2] = t + 1
            change, last, held = 0.0 if held else gain * (sample - last), sample, max(held - 1, 0)
            once = change + s1
            s1, s2 = s2 - change - a1 * once, -a2 * once
            twice = gain * once + s3
            s3, s4 = s4 - 2 * gain * once - a1 * twice, gain * once - a2 * twice
            passed[c, kept + t] = twice
        state.last[c], state.run[c], state.held[c] = last, run, held
        state.memory[c, 0], state.memory[c, 1], state.memory[c, 2], state.memory[c, 3] = s1, s2, s3, s4
    return faulty
