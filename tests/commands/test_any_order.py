"""Edits from every tool, undos, exports and kills in any order leave what a plain model says that they should."""

import shutil

import numpy as np
import pytest

from si_mci4sc import read_results
from tests.commands.curating import curate, run, units_of, written
from tests.helpers import kills
from tests.programs import Gui, Phy, labels

pytestmark = pytest.mark.filterwarnings("ignore")


class Model:
    """A state is a person's label for each set of spikes, and `waiting` has the edit that a program has saved."""

    def __init__(self, folder, rng):
        self.folder, self.rng, self.first = folder, rng, read_results(folder / "sorting").spikes
        self.done, self.undone, self.waiting, self.phy, self.ids = [self.found()[0]], [], None, Phy(folder), {}

    def found(self):
        """Return the folder's state, and the id of each set of spikes."""
        results = read_results(self.folder)
        keys = self.first["sample_index"] + 1j * self.first["amplitude"]
        index = {key: row for row, key in enumerate(keys.tolist())}
        rows = np.array(
            [index[key] for key in (results.spikes["sample_index"] + 1j * results.spikes["amplitude"]).tolist()]
        )
        sets = [frozenset(rows[results.spikes["unit_index"] == unit].tolist()) for unit in range(len(results.unit_ids))]
        return dict(zip(sets, results.manual_quality.tolist(), strict=True)), dict(
            zip(sets, results.unit_ids.tolist(), strict=True)
        )

    def any_edit(self, among, kinds=("merge", "split", "noise", "mua", "mua")):
        """Return the kind of an edit, the sets that it takes and those that it gives."""
        state = self.done[-1]
        free = [one for one in state if one in among and not (self.waiting and one in self.waiting[1])]
        if len(free) < 2:
            return None
        kind, (a, b) = self.rng.choice(kinds), (free[one] for one in self.rng.permutation(len(free))[:2])
        if kind == "merge" and state[a] == state[b]:
            return kind, [a, b], {a | b: state[a]}
        if kind == "split" and len(a) > 3:
            return kind, [a], {frozenset(sorted(a)[half::2]): state[a] for half in (0, 1)}
        if kind == "noise" and len(state) > 3:
            return kind, [a], {}
        return ("mua", [a], {a: "mua"}) if not state[a] else None

    def as_json(self, edit):
        kind, ids = edit[0], [self.found()[1][one] for one in edit[1]]
        if kind == "merge":
            return {"merges": [{"unit_ids": ids}]}
        if kind == "split":
            return {"splits": [{"unit_id": ids[0], "indices": [list(range(0, len(edit[1][0]), 2))]}]}
        return labels(**{kind.upper() if kind == "mua" else kind: ids[0]})

    def edited(self, edit):
        return [*self.done, {one: word for one, word in self.done[-1].items() if one not in edit[1]} | edit[2]], []

    def save_in_a_program(self):
        if (
            self.rng.random() < 0.3
            and not (self.folder / "analyzer" / "spikeinterface_gui" / "curation_data.json").exists()
        ):
            if edit := self.any_edit(self.done[-1]):
                Gui(self.folder).save(**{k: v for k, v in self.as_json(edit).items() if k != "label_definitions"})
        else:
            if self.rng.random() < 0.5:  # or else it has been open all the while
                shutil.rmtree(self.folder / "phy" / ".phy", ignore_errors=True)
                self.phy = Phy(self.folder)
            clusters = {
                own: one
                for one, own in self.phy.spikes().items()
                if self.phy.columns["group"].get(one, "noise") != "noise"
            }
            if edit := self.any_edit(clusters):
                kind, numbers = edit[0], [clusters[one] for one in edit[1]]
                if kind == "mua" and self.phy.columns["group"][numbers[0]] == "mua":
                    return
                if kind in ("merge", "split"):
                    getattr(self.phy, kind)(*numbers)
                else:
                    self.phy.label(numbers[0], kind)
                self.phy.save()
        self.waiting = edit

    def any_command(self):
        """Return the words of a command, and the stacks and the waiting edit that it leaves."""
        plain, choice = ("curate", self.folder, "--jobs", 1), self.rng.random()
        needed = set(self.waiting[1] if self.waiting else ())

        def keeps(state):
            return all(state.get(one) == self.done[-1][one] for one in needed)

        if choice < 0.2 and len(self.done) > 1 and keeps(self.done[-2]):
            return (*plain, "--undo"), self.done[:-1], [*self.undone, self.done[-1]], self.waiting
        if choice < 0.3 and self.undone and keeps(self.undone[-1]):
            return (*plain, "--redo"), [*self.done, self.undone[-1]], self.undone[:-1], self.waiting
        if choice < 0.6 and (edit := self.any_edit(self.done[-1])):
            return written(self.folder, **self.as_json(edit)), *self.edited(edit), self.waiting
        if choice < 0.7:
            return (*plain, "--nwb"), self.done, self.undone, self.waiting
        return plain, *(self.edited(self.waiting) if self.waiting else (self.done, self.undone)), None

    def step(self, scratch):
        if not self.waiting and self.rng.random() < 0.6:
            self.save_in_a_program()
        (words, *after), ids = self.any_command(), self.found()[1]
        log = self.folder / "edits.jsonl"
        before, chosen = (
            log.read_bytes() if log.exists() else b"",
            int(self.rng.integers(150)) if self.rng.random() < 0.6 else -1,
        )
        with kills(self.folder, scratch, chosen) as left:
            run(*words)
        if left:
            shutil.rmtree(self.folder)
            left[0].rename(self.folder)
        state, new_ids = self.found()
        if not left or state != self.done[-1]:
            self.done, self.undone, self.waiting = after
        assert state == self.done[-1], words
        assert all(new_ids[one] == unit for one, unit in ids.items() if one in new_ids)
        assert all(self.ids.setdefault(unit, one) == one for one, unit in new_ids.items())
        if left:
            run("report", self.folder, "-o", scratch / "any.html")  # any command finishes what was left half done
        assert list(units_of(self.folder).values()) == list(state.values())
        assert (log.read_bytes() if log.exists() else b"").startswith(before)


@pytest.mark.parametrize("seed", range(3))
def test_what_remains_is_what_the_model_says(folder, tmp_path, seed):
    model = Model(folder, np.random.default_rng(seed))
    for number in range(14):
        model.step(tmp_path / f"killed-{number}")
    curate(folder)
    assert model.found()[0] == (model.edited(model.waiting)[0] if model.waiting else model.done)[-1]
