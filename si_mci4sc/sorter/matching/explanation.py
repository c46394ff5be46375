"""How any of the sorters explains a chunk, and how that is done again where the noise is loud."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.sorter.matching.bank import Bank, Matches
from si_mci4sc.sorter.matching.confidence import Posterior, weigh_spikes
from si_mci4sc.sorter.matching.peeling import add_chosen, spikes_of
from si_mci4sc.sorter.matching.stretches import Fit
from si_mci4sc.sorter.matching.templates import Window
from si_mci4sc.sorter.matching.weighing import Weigher, chance_of_right
from si_mci4sc.sorter.traces.noise_bursts import NoiseBurst, find_noise_bursts


class Explanation(NamedTuple):
    """How a sorter explains a chunk, whose traces it has made the residual."""

    spikes: Matches
    times: Floats  # of their peaks, in fractional samples
    posterior: Posterior
    is_trusted: Bools  # those that it would report
    put_back: Callable[[Bools, Floats], None]  # adds some of them to traces
    extras: dict[str, np.ndarray]  # tables of its own


NOTHING = Explanation(
    Matches.empty(0),
    np.zeros(0),
    Posterior.unrivalled(np.zeros(0), np.zeros(0, np.int64)),
    np.zeros(0, bool),
    lambda *_: None,
    {},
)


def by_matching(bank: Bank, fit: Fit, window: Window, units: Ints) -> Explanation:
    """From what `explain` found."""
    spikes = spikes_of(bank, fit)
    put_back = partial(add_chosen, bank, spikes)
    return Explanation(
        spikes,
        spikes.peak_times(bank, window),
        weigh_spikes(bank, fit, units),
        np.ones(len(spikes.start), bool),
        put_back,
        {},
    )


def explain_in_noise(
    explain: Callable[[Floats], Explanation],
    bank: Bank,
    window: Window,
    units: Ints,
    traces: Floats,
    patches: list[Ints],
) -> tuple[Explanation, list[NoiseBurst]]:
    """Explain some traces, which become the residual. Also returns the bursts of noise in that."""
    found, weigher = explain(traces), Weigher(bank, window, traces.shape)
    bursts = find_noise_bursts(traces, patches)  # in the residual, so that a crowd of known spikes is none
    if uneven := [burst for burst in bursts if burst.is_uneven]:
        noise, uneven = weigher.calm(traces, uneven, found.spikes, found.put_back)
        found = explain(traces)
        traces += noise
        doubt = chance_of_right(bank, units, found.spikes.template, weigher.weight_of(found.spikes, uneven))
        found = found._replace(posterior=found.posterior._replace(confidences=found.posterior.confidences * doubt))
        bursts = uneven + [burst for burst in bursts if not burst.is_uneven]
    return found, bursts
