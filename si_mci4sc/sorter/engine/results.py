"""What a sorter found, and how it is kept in a folder."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from si_mci4sc.base.arrays import Bools, Floats, Ints
from si_mci4sc.base.storage import FORMAT_VERSION, check_version, load_arrays, save_arrays, writing
from si_mci4sc.sorter.engine.sparse_templates import SparseTemplates
from si_mci4sc.sorter.traces.faults import FAULT

MODEL_FILE, TABLE_FILE, PARTS_FOLDER = "model.npz", "spike_table.npz", "parts"
QUALITY = "quality"  # the kind of label that says good, mua or noise, and that Phy calls a group
BETWEEN = "; "  # several words of one label
MANIFEST, _ARRAYS = "results.json", "results.npz"


@dataclass(frozen=True)
class Results:
    """The model and the spikes of one run. Unit ids are 0, 1, 2, ..., like their indices, until they are curated.

    Attributes
    ----------
    spikes : structured array
        In time order: `sample_index`, `segment_index`, `unit_index`, `template_index`,
        `amplitude` (the signed extreme on the template's largest channel), `collision`
        (a neighbouring unit fired within 1 ms) and `confidence` (that it is its unit's cell's).
    mixing_matrix : (channels, units)
        Each unit's amplitude ratios, 1 on its largest channel.
    templates : (templates, samples, channels)
        Band-passed mean waveforms. Template i is unit i's own; the rest are further waveforms
        of units that have several. The array is made when it is first read, and is large for a large probe.
    sparse_templates
        The same, as it is stored. Looping over it gives each template's channels and its (channels, samples) waveform.
    template_units : (templates,)
        The unit of each template.
    template_times_ms : (samples,)
        The time axis of the templates, with 0 near their peak.
    noise_covariance : (channels, channels)
        Of the band-passed noise.
    motion_um : (times, depths)
        How far the tissue had moved along y. It has no rows if no motion was undone.
    motion_times_s : (times,)
        From the start of the recording, with its segments end to end.
    motion_depths_um : (depths,)
    motion_shanks : (depths,) or None
        With several shanks: the one that each depth is on, counted in the order of their first channels.
    motion_estimates : structured array or None
        For each `shank` that seemed to move, its `shift_um` at some times, by `segment_index` and `sample_index`; the
        log likelihood that a held-out spike would `gain` by undoing that; and whether it was `used`. None before
        format 6, and from the published variant.
    sampling_frequency
        Of the recording, in Hz.
    voltage_unit
        "uV", or "raw" for a recording without gains.
    format_version
        Of the folder.
    sorter_name
    masked : structured array
        What was not sorted: `segment_index`, `start` and `stop` in samples, `cause` ("gap",
        "saturation", "artefact", "NaN", or as the user asked "stimulus" or "excluded") and on how many `channels`.
    weighed : structured array or None
        With the same fields: what was given less weight, for "noise" or for a "tone". None before format 4, and from
        the published variant, as are the next two.
    noise_levels : (times, channels) or None
        The noise of about each second, relative to the channel's usual. NaN where there was none to measure.
    noise_times_s : (times,) or None
        From the start of the recording, with its segments end to end.
    warnings
        What the run warned of.
    quality : (units,) or None
        "good" for a single cell, and "mua" for other activity. The good units come first, unless a model
        was reused. None before format 3.
    is_noise : (units,) or None
        Whether each is an artefact, and no cell's. Its `quality` is "mua", and its `sorter_label` "noise". None before
        format 6, from cut-outs, and from the published variant.
    belongs_with : (units,) or None
        For a unit that is probably a piece of another's cell, and so is mua: that other unit. -1 for the rest. None
        before format 5, and from the published variant.
    ids : (units,) or None
        Those of curated units, which `unit_ids` gives too. All else names a unit by its index.
    manual_labels : dict or None
        Of curated units: for each kind of label, such as "quality", a person's word for each unit, or "".
    cluster_numbers : structured array or None
        From cut-outs: each `number` that has been given in the files of clusters, with its `electrode` and the id of
        its `unit`. Units that curation has removed stay listed, and the newest ones may not be listed yet.
    unexplained : structured array or None
        The clear events that are in no unit: `sample_index`, `segment_index`, `channel_index`, and
        `height` in noise SDs. None where they were not counted: before format 3, and by the published variant.
    unexplained_share : float or None
        Of all clear events.
    outliers : structured array or None
        From pouzat_em: the events that it set aside, by `sample_index`, `segment_index` and `channel_index`.
    num_events : int or None
        From pouzat_em: how many events it judged, outliers and background included.
    firing_laws : (units,) structured array or None
        From ubd_lite: the `law` of each unit's intervals, its `refractory_ms`, and their `mean_ms` and `sd_ms`.
    """

    spikes: np.ndarray
    mixing_matrix: Floats
    sparse_templates: SparseTemplates
    template_units: Ints
    template_times_ms: Floats
    noise_covariance: Floats
    motion_um: Floats
    motion_times_s: Floats
    motion_depths_um: Floats
    sampling_frequency: float
    voltage_unit: str
    format_version: int = FORMAT_VERSION
    # Format 1 holds none of these.
    sorter_name: str = "mci4sc"
    masked: np.ndarray = field(default_factory=lambda: np.zeros(0, FAULT))
    warnings: Sequence[str] = ()
    outliers: np.ndarray | None = None
    num_events: int | None = None
    firing_laws: np.ndarray | None = None
    # Nor does format 2 hold these.
    quality: np.ndarray | None = None
    unexplained: np.ndarray | None = None
    unexplained_share: float | None = None
    # Nor format 3 these.
    weighed: np.ndarray | None = None
    noise_levels: Floats | None = None
    noise_times_s: Floats | None = None
    # Nor format 4 these.
    belongs_with: Ints | None = None
    ids: Ints | None = None
    manual_labels: dict[str, list[str]] | None = None
    # Nor format 5 these.
    cluster_numbers: np.ndarray | None = None
    motion_shanks: Ints | None = None
    motion_estimates: np.ndarray | None = None
    is_noise: Bools | None = None

    @cached_property
    def templates(self) -> Floats:
        """The band-passed mean waveforms, as (templates, samples, channels)."""
        return self.sparse_templates.dense()

    @property
    def unit_ids(self) -> Ints:
        """The ids of the units, as in the sorting."""
        return np.arange(self.mixing_matrix.shape[1]) if self.ids is None else self.ids

    @property
    def sorter_label(self) -> np.ndarray:
        """For each unit, "good", "mua" or "noise": its `quality`, with artefacts told from other activity."""
        quality = ["good"] * len(self.unit_ids) if self.quality is None else self.quality
        return np.where(False if self.is_noise is None else self.is_noise, "noise", np.asarray(quality, str))

    @property
    def manual_quality(self) -> np.ndarray:
        """For each unit, "good" or "mua" if a person has called it so, and else an empty text."""
        return with_manual([""] * len(self.unit_ids), (self.manual_labels or {}).get(QUALITY))

    @property
    def final_quality(self) -> np.ndarray:
        """For each unit, "good" or "mua": a person's label where there is one, and else the sorter's."""
        ours = ["good"] * len(self.unit_ids) if self.quality is None else self.quality.tolist()
        return with_manual(ours, (self.manual_labels or {}).get(QUALITY))

    def of_units(self, units: Ints) -> "Results":
        """Keep some units of an automatic result, which are numbered anew in the order given."""
        numbers = np.full(len(self.unit_ids) + 1, -1)  # the last stands for no unit
        numbers[units] = np.arange(len(units))
        owners = numbers[self.template_units]
        order = np.lexsort((owners, np.arange(len(owners)) >= len(self.unit_ids), owners < 0))
        spikes, kept = self.spikes[(numbers >= 0)[self.spikes["unit_index"]]], order[: (owners >= 0).sum()]
        spikes["unit_index"] = numbers.astype(np.int32)[spikes["unit_index"]]
        spikes["template_index"] = np.argsort(order).astype(np.int32)[spikes["template_index"]]
        return replace(
            self,
            spikes=spikes,
            mixing_matrix=self.mixing_matrix[:, units],
            sparse_templates=self.sparse_templates.select(kept),
            template_units=owners[kept],
            quality=None if self.quality is None else self.quality[units],
            is_noise=None if self.is_noise is None else self.is_noise[units],
            firing_laws=None if self.firing_laws is None else self.firing_laws[units],
            belongs_with=None if self.belongs_with is None else numbers[self.belongs_with[units]],
        )


def with_manual(quality: Sequence[str], labels: Sequence[str] | None) -> np.ndarray:
    """Replace each unit's quality by a person's label, if that says good or mua. The lower of several words counts."""
    given = [set(str(label).casefold().split(BETWEEN)) for label in ([""] * len(quality) if labels is None else labels)]
    words = ("mua" if own & {"mua", "noise"} else "good" if "good" in own else "" for own in given)
    return np.array([word or ours for word, ours in zip(words, quality, strict=True)], str)


def write_results(folder: Path, results: Results) -> None:
    """Store results. The manifest comes last, and marks the folder as complete."""
    values = {part.name: getattr(results, part.name) for part in fields(results)}
    arrays = values.pop("sparse_templates").arrays()
    arrays |= {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    save_arrays(folder / _ARRAYS, arrays)
    with writing(folder / MANIFEST) as file:
        file.write(json.dumps({name: values[name] for name in values if name not in arrays}, indent=2).encode())


def load_results(folder: Path) -> Results:
    """Read what `write_results` has stored in a `sorter_output`."""
    if not (folder / MANIFEST).is_file():
        raise FileNotFoundError(
            f"{folder} holds no finished mci4sc run ({MANIFEST} is missing). "
            "Give the folder that was passed to run_sorter; si_mci4sc.resume(folder) finishes an interrupted run."
        )
    manifest: dict[str, Any] = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
    check_version(manifest["format_version"], folder)
    manifest |= load_arrays(folder / _ARRAYS)
    templates = SparseTemplates.take_from(manifest, len(manifest["mixing_matrix"]))
    return Results(**manifest, sparse_templates=templates)
