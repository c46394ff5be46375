"""Find the sites that record no tissue: dead ones, and those at a shank's end that lie outside the brain.

Their noise makes them suspects. A suspect is left out only if it shows no spikes, so that no cell is lost with it.
"""

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints, spread
from si_mci4sc.base.workers import Workers
from si_mci4sc.sorter.sampling.detection import BUMP, find_peaks
from si_mci4sc.sorter.traces.chunks import Chunk
from si_mci4sc.sorter.traces.motion import followed_shanks
from si_mci4sc.sorter.traces.noise import measure_noise
from si_mci4sc.sorter.traces.source import Source

DEAD, OUTSIDE, UNUSED = "dead", "outside", "unused"
_QUIET, _LOUD = 1 / 3, 1.5  # times the noise of the other sites: of a dead one, and of those in the air or in saline
_LEAST_RUN = 4  # sites at an end, and those around a cell that are kept with it
_CHUNKS, _CLEAR_SD = 60, 6.0  # in which spikes are sought, and their least height
_LEAST_SPIKES, _ONE_SIDED = 3, 3.5  # of a cell; and the SDs by which one sign must be the commoner


def _events(source: Source, channels: Ints, band: tuple[float, float], workers: Workers) -> Floats:
    """Count the (channels, 2) clear events that are largest on each of some channels, by their sign."""
    part = source.of_channels(channels)
    whitener = measure_noise(part, band, workers)[0]

    def count(chunk: Chunk) -> Ints:
        times, homes = (
            find_peaks(part, traces := whitener.apply(part, chunk), BUMP, _CLEAR_SD)[:, :2].round().astype(int).T
        )
        return np.bincount(2 * homes + (traces[homes, times] > 0), minlength=2 * len(channels))

    chunks = whitener.grid.chunks_to_learn_from(part)
    return np.asarray(np.sum(workers.map(count, [chunks[i] for i in spread(len(chunks), _CHUNKS)]), 0).reshape(-1, 2))


def _are_one_sided(counts: Floats) -> Bools:
    """Tell which (..., 2) counts of events are mostly of one sign, as a cell's spikes are. Pops have either."""
    return np.asarray((counts[..., 0] - counts[..., 1]) ** 2 > _ONE_SIDED**2 * counts.sum(-1))


def _loud_end(levels: Floats) -> slice:
    """Return the run, outward to either end of some sites, whose log noise is clearly above the rest's, if any."""
    cuts = np.arange(_LEAST_RUN, len(levels) - _LEAST_RUN + 1)
    if not len(cuts):
        return slice(0)
    cut = cuts[(np.cumsum(levels - levels.mean())[cuts - 1] ** 2 / (cuts * (len(levels) - cuts))).argmax()]
    step = np.median(levels[cut:]) - np.median(levels[:cut])
    return slice(0) if abs(step) < np.log(_LOUD) else slice(cut, None) if step > 0 else slice(cut - 1, None, -1)


def sites_without_tissue(source: Source, band: tuple[float, float], workers: Workers) -> dict[str, Bools]:
    """Tell for each channel whether it is DEAD, and whether it lies OUTSIDE the brain."""
    noise, (is_dead, is_outside) = source.survey.noise * np.abs(source.gains), np.zeros((2, source.channels), bool)
    if noise.any() and len(quiet := np.flatnonzero((noise > 0) & (noise < _QUIET * np.median(noise[noise > 0])))):
        is_dead[quiet] = _events(source, quiet, band, workers).sum(1) < _LEAST_SPIKES
    for channels in followed_shanks(source.positions).values():
        channels = channels[(noise[channels] > 0) & ~is_dead[channels]]
        channels = channels[np.argsort(source.positions[channels, 1], kind="stable")]
        if len(run := channels[_loud_end(np.log(noise[channels]))]):
            counts = _events(source, np.sort(run), band, workers)[np.argsort(np.argsort(run))]
            has_cell = np.convolve(_are_one_sided(counts), np.ones(_LEAST_RUN + 1))[_LEAST_RUN // 2 :][: len(run)] > 0
            beyond = slice(np.flatnonzero(has_cell).max(initial=-1) + 1, None)
            is_outside[run[beyond]] = not _are_one_sided(counts[beyond].sum(0))
    return {DEAD: is_dead, OUTSIDE: is_outside}
