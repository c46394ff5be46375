"""A state as plain JSON, unit by unit, and the difference between two such listings.

A unit's `spikes` name the automatic units that it has spikes from. Each has "all", or else one bit for each of its
spikes in time order, which is packed, compressed with zlib and written in Base64.
"""

import base64
import zlib
from functools import cached_property
from typing import Any

import numpy as np

from si_mci4sc.analysis.curation.state import REMOVED, State
from si_mci4sc.base.arrays import Ints

Listing = dict[str, dict[str, Any]]  # the `spikes` and the `labels` of each unit, by its id
Change = dict[str, dict[str, Any] | None]  # what is new of each unit, or None for one that is gone
_ALL = "all"


class Lister:
    """This lists any state of the spikes of one automatic state, and reads such listings back."""

    def __init__(self, automatic: State) -> None:
        self.automatic = automatic

    @cached_property
    def _spikes(self) -> dict[int, Ints]:
        return self.automatic.spikes()

    def listing(self, state: State) -> Listing:
        """List a state."""
        pieces: dict[int, dict[str, str]] = {unit: {} for unit in (REMOVED, *state.units)}
        for source, own in self._spikes.items():
            owners = state.owners[own]
            if len(own) and (owners == owners[0]).all():
                pieces[int(owners[0])][str(source)] = _ALL
                continue
            for unit in np.unique(owners).tolist():
                pieces[unit][str(source)] = base64.b64encode(zlib.compress(np.packbits(owners == unit).data)).decode()
        return {str(unit): {"spikes": pieces[unit], "labels": labels} for unit, labels in state.units.items()}

    def state(self, listing: Listing) -> State:
        """Read a listing back."""
        owners = np.full(len(self.automatic.owners), REMOVED)
        for unit, described in listing.items():
            for source, bits in described["spikes"].items():
                own = self._spikes[int(source)]
                if bits != _ALL:
                    packed = np.frombuffer(zlib.decompress(base64.b64decode(bits)), np.uint8)
                    own = own[np.unpackbits(packed, count=len(own)) > 0]
                owners[own] = int(unit)
        return State(owners, dict(sorted((int(unit), own["labels"]) for unit, own in listing.items())))


def change_between(before: Listing, after: Listing) -> Change:
    """Describe what makes one listing into another."""
    change: Change = {unit: None for unit in before if unit not in after}
    for unit, own in after.items():
        if new := {part: value for part, value in own.items() if value != before.get(unit, {}).get(part)}:
            change[unit] = new
    return change


def changed(listing: Listing, change: Change) -> Listing:
    """Apply a change to a listing."""
    kept = {unit: own for unit, own in listing.items() if unit not in change}
    return kept | {unit: listing.get(unit, {}) | new for unit, new in change.items() if new is not None}
