"""Cut-outs of a simulated tetrode, taken as a rig would."""

from functools import cache

import numpy as np

from benchmarks.cutouts import cut_out
from si_mci4sc.simulation import simulate, tetrode_cells


@cache
def recorded(seed=0, seconds=30):
    return simulate(tetrode_cells()[:4], seconds=seconds, seed=seed)


@cache
def cutouts(seed=0, on_peak=False):
    return cut_out(*recorded(seed), on_peak=on_peak)


def quantised(waveforms, clipped=0.001):
    """To 8 bits, with such a share of the cut-outs on a rail."""
    top = np.quantile(np.abs(waveforms).max((1, 2)), 1 - clipped)
    return np.clip(np.round(waveforms / top * 128), -128, 127).astype(np.int8)


def some(count=None, seed=0):
    """As a rig's file holds them: whole numbers, seconds, and clusters from 1."""
    cut = cutouts(seed)
    return quantised(cut.waveforms)[:count], cut.times[:count], cut.cells[:count] + 1
