"""Tell what a person has saved in spikeinterface-gui, which keeps all their edits of an analyzer in one file."""

import json
from pathlib import Path

from si_mci4sc.analysis.curation.log import Log, View
from si_mci4sc.analysis.curation.merging import Saved, taken_in
from si_mci4sc.analysis.curation.state import State
from si_mci4sc.base.switching import keeping_place, move
from si_mci4sc.plugin.inputs.curations import OtherUnits, curated_by, steps_in
from si_mci4sc.sorter.engine.folders import ANALYZER

GUI = "spikeinterface-gui"
GUI_FILE = f"{ANALYZER}/spikeinterface_gui/curation_data.json"


class Gui:
    """The file of a folder's analyzer, beside the log. The program may have been opened on an earlier state."""

    def __init__(self, home: Path, log: Log) -> None:
        self.home, self.log, path = home, log, home / GUI_FILE
        try:
            given = json.loads(path.read_bytes())
            self.ids = sorted(str(unit) for unit in steps_in(given)[0]["unit_ids"])
        except (ValueError, LookupError, TypeError):
            raise ValueError(f"{path} is no curation. Save again in {GUI}, or move it away.") from None
        listing = next((one for one in log.listings[::-1] if sorted(one) == self.ids), None)
        if listing is None:
            raise OtherUnits(f"{path} is a curation of another sorting: the units differ. Move it away.")
        opened = log.lister.state({unit: own | {"labels": {}} for unit, own in listing.items()})
        self.saved, self.base = curated_by(given, str(path), opened, highest=max(log.ids(), default=0)), opened
        for number, shown, notes in list(log.views(GUI))[-1:]:
            # If the analyzer has had these units again since the file was put away, the program has started afresh.
            is_afresh = notes["is_put_away"] and any(sorted(one) == self.ids for one in log.listings[number:])
            if notes["ids"] == self.ids and not is_afresh:
                self.base = log.lister.state(shown)

    @property
    def fits_analyzer(self) -> bool:
        """Whether the file lists the present units. The program opens it without asking."""
        return self.ids == sorted(self.log.listings[-1])

    def taken_in(self) -> Log:
        """Add to the log what the person has done."""
        same, changes = self.saved.same_units(self.base), {}
        for unit, labels in self.saved.units.items():
            old = self.base.units[same[unit]] if unit in same else {}
            changes[unit] = {kind: labels.get(kind, []) for kind in old | labels if labels.get(kind) != old.get(kind)}
        if len(same) == len(self.saved.units) == len(self.base.units) and not any(changes.values()):
            return self.log
        state = taken_in(self.log, Saved(self.base, State(self.saved.owners, changes)))
        return self.log.with_edit(GUI, state, View(self.saved, {"ids": self.ids, "is_put_away": False}))

    def put_away(self) -> Log:
        """Move the file, whose edits have all been taken in, to `kept/`. Return the log, in which that is saved."""
        log = self.log.with_edit(GUI, self.log.state, View(self.saved, {"ids": self.ids, "is_put_away": True}))
        log.save(self.home)
        move(self.home / GUI_FILE, keeping_place(self.home) / GUI_FILE)
        return log
