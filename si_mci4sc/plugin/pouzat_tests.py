"""The `pouzat_tests` extension."""

import warnings
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from spikeinterface.core import SortingAnalyzer
from spikeinterface.core.analyzer_extension_core import BaseMetric, BaseMetricExtension

from si_mci4sc.methods.pouzat.params import TestParams
from si_mci4sc.plugin.extension import Extension, can_read, contents

if TYPE_CHECKING:
    import pandas as pd

    from si_mci4sc.methods.pouzat.verdicts import Fit

_own_fit: ContextVar["Fit | None"] = ContextVar("own_fit", default=None)
_PREFIX = "pouzat_"
_DESCRIPTIONS = {
    "verdict": "single, mixed, split, truncated, noise or too_few_spikes.",
    "expected_accuracy": "Hits over the sum of hits, misses and false spikes, by the model.",
    "false_positive_rate": "The share of the unit's spikes that are not its cell's.",
    "false_negative_rate": "The share of the cell's spikes that the unit lacks.",
    "nearest_unit": "The nearby unit whose mean is closest.",
    "nearest_distance": "The distance to it, in noise SDs.",
    "misclassification": "The share of spikes that two equally active units lose to each other at that distance.",
    "projection_sd": "The SD of the two units' events on the line between them; 1 by the model.",
    "projection_p": "Its p-value.",
    "sd_ratio": "The largest ratio of the SD of the events to that of noise.",
    "sd_p": "The p-value of the whole SD trace.",
    "sd_dip": "By what share the SD at the peak is below that of noise.",
    "sd_dip_p": "Its p-value.",
    "chi2_ratio": "The median χ² of the events over that of noise.",
    "chi2_p": "Its p-value.",
    "size": "The distance of the mean from silence, in noise SDs.",
    "amplitude_sd": "The SD of the amplitude beyond noise, as a share of the size.",
    "shape_sd": "The SD of all other change beyond noise, as a share of the size.",
    "outlier_rate": "The share of events whose χ² is far beyond that of the rest.",
    "num_spikes": "The unit's spikes in the part of the recording that was examined.",
}
_TYPES = {"verdict": str, "nearest_unit": object, "num_spikes": int}
_BY_UNIT = "unit_channels", "unit_means", "unit_sds", "unit_chi2", "unit_freedom"
_BY_PAIR = "pair_measures", "pair_edges", "pair_counts"
_OF_PAIRS = "nearest_unit", "nearest_distance", "misclassification", "projection_sd", "projection_p"
_BINS = 60
_RANKS = {"noise": 0.0, "mixed": 1.0, "split": 2.0, "truncated": 3.0, "single": 4.0}  # in the order of their tests
# Columns that the sorting holds too, and their types there. The text is as wide as the longest verdict.
_PROPERTIES = {"verdict": f"U{len('too_few_spikes')}", "expected_accuracy": "float64"}


class _Text(str):
    """Text in the table, which SpikeInterface casts whole to float to train a classifier or to use one."""

    __slots__ = ()

    def __float__(self) -> float:
        try:
            return float(str(self))
        except ValueError:
            return float("nan")

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled table opens without the plugin."""
        return str, (str(self),)


class _Verdict(_Text):
    __slots__ = ()

    def __float__(self) -> float:
        return _RANKS.get(self, float("nan"))


class _Pouzat(BaseMetric):  # type: ignore[misc]
    metric_name = "pouzat"
    metric_columns: ClassVar = {_PREFIX + name: _TYPES.get(name, float) for name in _DESCRIPTIONS}
    metric_descriptions: ClassVar = {_PREFIX + name: text for name, text in _DESCRIPTIONS.items()}
    needs_recording = True


class ComputePouzatTests(Extension, BaseMetricExtension):  # type: ignore[misc]
    """A verdict and an expected accuracy for each unit, from the tests of Pouzat, Mazor and Laurent (2002).

    Parameters
    ----------
    strict : bool, default: False
        Whether a unit's waveform must be constant, as in the paper. If not, its amplitude may vary on each channel.
    tolerance : float, default: 0.1
        The share of false or of missing spikes from which a unit is no longer `single`.
    min_spikes : int, default: 30
        The fewest that are tested.
    max_seconds : float or None, default: None
        How much of the recording is examined, spread over it. None takes up to 600 s and 2 GiB.
    correct_motion : bool, default: True
        Whether to look for motion where the geometry allows, and undo any that is found.
    """

    extension_name = "pouzat_tests"
    depend_on: ClassVar = ["noise_model"]
    metric_list: ClassVar = [_Pouzat]
    Params = TestParams

    def _set_params(
        self,
        *,
        strict: bool = False,
        tolerance: float = 0.1,
        min_spikes: int = 30,
        max_seconds: float | None = None,
        correct_motion: bool = True,
    ) -> dict[str, Any]:
        return self._checked_call(locals())

    def _run(self, **job_kwargs: Any) -> None:
        self.data = self._assess(self.sorting_analyzer, job_kwargs)

    def _get_data(self) -> "pd.DataFrame":
        import pandas as pd

        table = self.data["metrics"].copy()
        for column, kind in ((_PREFIX + "verdict", _Verdict), (_PREFIX + "nearest_unit", _Text)):
            values = [kind(value) if isinstance(value, str) else value for value in table[column]]
            table[column] = pd.Series(values, table.index, object)
        return table

    def save(self) -> None:
        """The main columns become properties too: those are copied even where the extension is unknown."""
        super().save()
        analyzer = self.sorting_analyzer
        for name, kind in _PROPERTIES.items():
            column = _PREFIX + name
            if analyzer.format == "zarr":  # which would cut new text to the width of the old
                stored = analyzer._get_zarr_root(mode="r+")["sorting"]["properties"]
                if column in stored:
                    del stored[column]
            analyzer.set_sorting_property(column, np.array(self.data["metrics"][column].tolist(), kind))

    def get_pairs(self) -> "pd.DataFrame":
        """The projection test, with a row for each pair of nearby units."""
        import pandas as pd

        from si_mci4sc.methods.pouzat.statistics import misclassification

        ids = self.sorting_analyzer.unit_ids[np.asarray(self.data["pair_units"])]
        distance, sd, p = np.asarray(self.data["pair_measures"]).T[:3]
        confused = np.array([misclassification(one) for one in distance], float)
        columns = {"distance": distance, "misclassification": confused, "sd": sd, "p": p}
        return pd.DataFrame({"unit_a": ids[:, 0], "unit_b": ids[:, 1]} | columns)

    def _assess(self, analyzer: SortingAnalyzer, job_kwargs: dict[str, Any]) -> dict[str, Any]:
        from si_mci4sc.methods.pouzat.noise import QUANTILES
        from si_mci4sc.methods.pouzat.verdicts import assess

        noise = analyzer.get_extension("noise_model")
        if noise.data["about"]["channel_ids"] != analyzer.channel_ids.tolist():
            raise ValueError('noise_model was measured on other channels. Run analyzer.compute("noise_model") again.')
        model = noise._model()
        with self._workers(job_kwargs) as workers:
            params = self.checked(self.params)
            rows, _, examined, pairs = assess(*contents(analyzer), model, params, workers, _own_fit.get())

        ids, shape = analyzer.unit_ids.tolist(), (model.neighbourhoods.shape[1], model.window[1])
        data: dict[str, Any] = {
            "unit_channels": np.zeros(len(ids), np.int64),
            "unit_means": np.zeros((len(ids), *shape), np.float32),
            "unit_sds": np.zeros((len(ids), 2, *shape), np.float32),
            "unit_chi2": np.zeros((len(ids), 2, len(QUANTILES)), np.float32),
            "unit_freedom": np.zeros(len(ids), np.int64),  # 0 for a unit that was not tested
            "pair_units": np.array(list(pairs), np.int64).reshape(-1, 2),
            "pair_measures": np.zeros((len(pairs), 3)),
            "pair_edges": np.zeros((len(pairs), _BINS + 1), np.float32),
            "pair_counts": np.zeros((len(pairs), 2, _BINS), np.int32),
        }
        for unit, (channel, tests, _) in examined.items():
            for name, value in zip(
                _BY_UNIT, (channel, tests.mean, tests.sd[:2], tests.chi2, tests.freedom), strict=True
            ):
                data[name][unit] = value
        for pair, test in enumerate(pairs.values()):
            edges = np.linspace(-1, 1, _BINS + 1) * (test.distance / 2 + 4 * max(test.sd, 1))
            counts = [np.histogram(side, edges)[0] for side in (test.first, test.second)]
            for name, part in zip(_BY_PAIR, (test[:3], edges, counts), strict=True):
                data[name][pair] = part
        for row in rows:
            row["nearest_unit"] = ids[row["nearest_unit"]] if "nearest_unit" in row else None
        return data | self._tabled([{_PREFIX + name: row[name] for name in row} for row in rows], analyzer.unit_ids)

    def _tabled(self, rows: list[dict[str, Any]], unit_ids: np.ndarray) -> dict[str, Any]:
        import pandas as pd

        nearest = [row.get(_PREFIX + "nearest_unit") for row in rows]
        table = pd.DataFrame(rows, unit_ids, list(_Pouzat.metric_columns)).astype(_Pouzat.metric_columns)
        table[_PREFIX + "nearest_unit"] = pd.Series(nearest, table.index, object)
        return {"metrics": table, "about": self._stamp() | {"nearest_units": nearest}}

    def set_data(self, ext_data_name: str, data: Any) -> None:
        self.data[ext_data_name] = data

    def _handle_backward_compatibility_on_load(self) -> None:
        super()._handle_backward_compatibility_on_load()
        if "metrics" in self.data:
            rows = self.data["metrics"].to_dict("records")
            for row, nearest in zip(rows, self.data["about"]["nearest_units"], strict=True):
                row[_PREFIX + "nearest_unit"] = nearest
            self.data["metrics"] = self._tabled(rows, self.sorting_analyzer.unit_ids)["metrics"]

    def _select_units_extension_data(self, unit_ids: Any, changed: Any = ()) -> dict[str, Any]:
        """Rows are kept as they are. Units that are new, or `changed`, get empty ones."""
        sources = self._rows_of(unit_ids, changed)
        rows = [
            *self.data["metrics"].to_dict("records"),
            {_PREFIX + "verdict": "too_few_spikes", _PREFIX + "num_spikes": 0},
        ]
        data = self._tabled([rows[source] for source in sources], np.array(unit_ids, np.asarray(unit_ids).dtype))
        data["about"]["channel_ids"] = self.data["about"]["channel_ids"]
        for name in _BY_UNIT:
            old = np.asarray(self.data[name])
            data[name] = np.concatenate([old, np.zeros((1, *old.shape[1:]), old.dtype)])[sources]
        moved = np.full(len(rows), -1)
        moved[sources] = np.arange(len(sources))
        pairs = moved[np.asarray(self.data["pair_units"])]
        kept = (pairs >= 0).all(1)
        return data | {"pair_units": pairs[kept]} | {name: np.asarray(self.data[name])[kept] for name in _BY_PAIR}

    def _after_curation(self, analyzer: SortingAnalyzer, changed: list[Any], jobs: dict[str, Any]) -> dict[str, Any]:
        """New units are judged, and so are their neighbours that share a cell with them, or did. The rest stay."""
        if can_read(analyzer):
            data = self._assess(analyzer, jobs)
            rows, old = data["metrics"].to_dict("records"), self.data["metrics"].to_dict("records")
            sources = self._rows_of(analyzer.unit_ids, changed)
            is_gone = ~np.isin(np.arange(len(old)), sources)
            was_near, is_near = _beside(is_gone, self.data["pair_units"]), _beside(sources < 0, data["pair_units"])
            for unit in np.flatnonzero(sources >= 0):
                now, then = rows[unit], old[sources[unit]]
                is_shared = "split" in (now[_PREFIX + "verdict"], then[_PREFIX + "verdict"])
                if not (is_shared and (is_near[unit] or was_near[sources[unit]])):
                    rows[unit] = then | {_PREFIX + name: now[_PREFIX + name] for name in _OF_PAIRS}
            return data | self._tabled(rows, analyzer.unit_ids)
        warnings.warn(
            "pouzat_tests cannot test the new units without the recording, and marks them too_few_spikes. "
            'Give it one with set_temporary_recording, and run analyzer.compute("pouzat_tests").',
            stacklevel=2,
        )
        return self._select_units_extension_data(analyzer.unit_ids, changed)


def _beside(is_chosen: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Which units are in a pair with a chosen one."""
    pairs = np.asarray(pairs)
    return np.isin(np.arange(len(is_chosen)), pairs[is_chosen[pairs].any(1)])


def compute_with(analyzer: SortingAnalyzer, fit: "Fit | None", **params: Any) -> None:
    """Compute the extension, from the spike table that its sorter has just made of the same recording, if any."""
    token = _own_fit.set(fit)
    try:
        analyzer.compute(ComputePouzatTests.extension_name, **params)
    finally:
        _own_fit.reset(token)
