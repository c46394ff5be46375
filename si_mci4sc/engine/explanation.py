"""How any of the sorters explains a chunk, and how that is done again where the noise is loud."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.matching.bank import Bank, Matches
from si_mci4sc.matching.confidence import confidences
from si_mci4sc.matching.peeling import Fit, add_spikes, spikes_of
from si_mci4sc.matching.templates import Window
from si_mci4sc.matching.weighing import Rooms, chance_of_right, room_at, take_out_spikes
from si_mci4sc.traces.bursts import Burst, find_bursts, weighed

_CLEAR = 12.0  # SDs of its moment's noise: so large a spike was rightly matched without weighing, collisions and all


class Explanation(NamedTuple):
    """How a sorter explains a chunk, whose traces it has made the residual."""

    spikes: Matches
    confidences: Floats
    is_trusted: Bools  # those that it would report
    put_back: Callable[[Bools, Floats], None]  # adds some of them to traces
    extras: dict[str, np.ndarray]  # tables of its own


NOTHING = Explanation(Matches.empty(0), np.zeros(0), np.zeros(0, bool), lambda *_: None, {})


def by_matching(bank: Bank, fit: Fit, units: Ints) -> Explanation:
    """From what `explain` found."""
    spikes = spikes_of(bank, fit)

    def put_back(chosen: Bools, traces: Floats) -> None:
        add_spikes(bank, Matches._make(column[chosen] for column in spikes), traces)

    return Explanation(spikes, confidences(bank, fit, units), np.ones(len(spikes.start), bool), put_back, {})


def explain_in_noise(
    explain: Callable[[Floats], Explanation],
    bank: Bank,
    window: Window,
    units: Ints,
    traces: Floats,
    patches: list[Ints],
) -> tuple[Explanation, list[Burst], Floats]:
    """Explain some traces, which become the residual. Also returns its bursts, and the room of each spike in them."""
    found, rooms = explain(traces), Rooms(bank, traces.shape)
    bursts = find_bursts(traces, patches)  # in the residual, so that a crowd of known spikes is none

    def room_of(spikes: Matches, bursts: list[Burst], power: float = 1.0) -> Floats:
        return room_at(rooms.by_frame(bursts, power), spikes.template, spikes.peak_times(bank, window))

    if uneven := [burst for burst in bursts if not burst.is_even and burst.variances.max() > 1]:
        variances = room_of(found.spikes, uneven, -1)
        is_doubted = variances > np.maximum((bank.size[found.spikes.template] / _CLEAR) ** 2, 1)
        found.put_back(is_doubted, traces)
        whole = traces.copy()
        found.put_back(~is_doubted, whole)
        uneven = take_out_spikes(bank, window, traces, uneven, rooms)
        noise = traces - weighed(traces, uneven)
        np.subtract(whole, noise, out=traces)
        found = explain(traces)
        traces += noise
        doubt = chance_of_right(bank, units, found.spikes.template, room_of(found.spikes, uneven))
        found = found._replace(confidences=found.confidences * doubt)
        bursts = uneven + [burst for burst in bursts if burst.is_even]
    return found, bursts, room_of(found.spikes, bursts)
