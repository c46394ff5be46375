"""Stand-ins for Phy and spikeinterface-gui, which read and save a folder as those do."""

import json
import pickle

import numpy as np
import spikeinterface.core as si
from phylib.io.model import load_metadata, save_metadata
from spikeinterface.curation.curation_model import Curation


class Phy:
    """Phy holds all in memory from its start, passes labels on to new clusters, and saves every column."""

    def __init__(self, folder, logs=True):
        self.folder, self.logs, self.columns = folder / "phy", logs, {}
        self.clusters = np.load(self.folder / "spike_clusters.npy").ravel().copy()
        for path in (*self.folder.glob("*.csv"), *self.folder.glob("*.tsv")):
            self.columns |= {} if path.stem == "cluster_info" else load_metadata(path)
        cache = self.folder / ".phy" / "spikes_per_cluster.pkl"
        assert not cache.exists() or pickle.loads(cache.read_bytes()) == self.spikes(), "Phy would show wrong spikes"
        self.next = int(self.clusters.max()) + 1
        self._cache()

    def spikes(self):
        return {int(one): frozenset(np.flatnonzero(self.clusters == one).tolist()) for one in np.unique(self.clusters)}

    def _cache(self):
        (self.folder / ".phy").mkdir(exist_ok=True)
        (self.folder / ".phy" / "spikes_per_cluster.pkl").write_bytes(pickle.dumps(self.spikes()))

    def _assign(self, old, parts):
        largest = max(old, key=lambda one: (self.clusters == one).sum())
        new = list(range(self.next, self.next + len(parts)))
        self.next += len(parts)
        for cluster, part in zip(new, parts, strict=True):
            self.clusters[part] = cluster
            for column in self.columns.values():
                values = {column[one] for one in old if one in column}
                if (value := values.pop() if len(values) == 1 else column.get(largest)) is not None:
                    column[cluster] = value
        return new

    def merge(self, *old):
        self._assign(old, [np.isin(self.clusters, old)])
        return self

    def split(self, cluster):
        own = np.flatnonzero(self.clusters == cluster)
        self._assign([cluster], [own[::2], own[1::2]])
        return self

    def label(self, cluster, word, column="group"):
        self.columns.setdefault(column, {})[cluster] = word
        if self.logs:
            with (self.folder / "phy.log").open("a") as log:
                log.write(
                    f"10:00:00.000 [I] supervisor:749 Change metadata_{column} for clusters {cluster} to {word}.\n"
                )
        return self

    def save(self):
        np.save(self.folder / "spike_clusters.npy", self.clusters)
        present = self.spikes()
        for name, column in self.columns.items():
            save_metadata(self.folder / f"cluster_{name}.tsv", name, {c: v for c, v in column.items() if c in present})
        save_metadata(self.folder / "cluster_info.tsv", "n_spikes", {c: len(own) for c, own in present.items()})
        self._cache()
        return self


class Gui:
    """spikeinterface-gui saves all edits since it was first opened, in terms of the units that it was opened on."""

    def __init__(self, folder):
        self.path = folder / "analyzer" / "spikeinterface_gui" / "curation_data.json"
        ids = si.load(folder / "analyzer" / "sorting").unit_ids.tolist()
        kinds = {"quality": {"label_options": ["good", "noise", "MUA"], "exclusive": True}}
        self.data = {"format_version": "2", "unit_ids": ids, "label_definitions": kinds}
        self.data = json.loads(self.path.read_text()) if self.path.exists() else self.data
        assert self.data["unit_ids"] == ids, "The program would show another sorting's edits"

    def save(self, **edits):
        self.data |= {key: [*self.data.get(key, []), *own] for key, own in edits.items()}
        self.path.parent.mkdir(exist_ok=True)
        self.path.write_text(Curation(**self.data).model_dump_json())
        return self


def labels(kind="quality", **words):
    """Return the part of a curation that gives each of some words to a unit."""
    return {
        "label_definitions": {kind: {"label_options": ["", "none", *words], "exclusive": False}},
        "manual_labels": [{"unit_id": unit, "labels": {kind: [word]}} for word, unit in words.items()],
    }
