"""The fitted answers to the questions about units: sums of shallow trees, stored as plain numbers.

`python -m benchmarks.decisions` fits them again, which new evidence needs before it counts.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from si_mci4sc.base.arrays import Floats, Ints

FOLDER = Path(__file__).parent
Evidence = dict[str, Any]  # numbers by their names


class Trees(NamedTuple):
    """Complete binary trees. Node n leads to 2n + 2 if its evidence is above its cut, and else to 2n + 1."""

    names: list[str]  # of the evidence
    base: float
    columns: Ints  # (trees, nodes): the evidence that each node looks at
    cuts: Floats  # (trees, nodes)
    leaves: Floats  # (trees, nodes + 1)

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read what `save` wrote."""
        stored = json.loads(path.read_bytes())
        return cls(stored["names"], stored["base"], *(np.array(stored[name]) for name in cls._fields[2:]))

    def save(self, path: Path) -> None:
        """Write the numbers as JSON."""
        plain = {name: np.asarray(values).tolist() for name, values in self._asdict().items()}
        path.write_text(json.dumps(plain, separators=(",", ":")) + "\n", encoding="utf-8")

    def __call__(self, evidence: Floats) -> Floats:
        """Return the sum of the leaves that each row of evidence reaches."""
        rows, trees = np.arange(len(evidence))[:, None], np.arange(len(self.cuts))
        nodes = np.zeros((len(rows), len(trees)), np.int64)
        for _ in range(self.cuts.shape[1].bit_length()):
            nodes = 2 * nodes + 1 + (evidence[rows, self.columns[trees, nodes]] > self.cuts[trees, nodes])
        return np.asarray(self.base + self.leaves[trees, nodes - self.cuts.shape[1]].sum(1))


MODELS = {path.stem: Trees.load(path) for path in FOLDER.glob("*.json")}


def ask(question: str, evidence: Sequence[Evidence]) -> Floats:
    """Return a model's answer to each of some cases. Most answers are log odds. With no evidence, one is -inf."""
    trees, answers = MODELS[question], np.full(len(evidence), -np.inf)
    if known := [index for index, one in enumerate(evidence) if one]:
        answers[known] = trees(np.array([[evidence[index][name] for name in trees.names] for index in known], float))
    return answers
