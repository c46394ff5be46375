"""The figures of Pouzat, Mazor and Laurent (2002), from the `noise_model` and `pouzat_tests` extensions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special
from spikeinterface.core import SortingAnalyzer

from si_mci4sc.methods.pouzat.noise import QUANTILES
from si_mci4sc.views.report.panels import BLUE, GREY, ORANGE, PanelWidget, plain, say


def _indices(analyzer: SortingAnalyzer, unit_ids: Sequence[Any] | None) -> list[int]:
    ids = analyzer.unit_ids.tolist()
    if unknown := [unit for unit in ([] if unit_ids is None else unit_ids) if unit not in ids]:
        raise ValueError(f"There is no unit {unknown[0]!r}. Give some of the analyzer's unit_ids.")
    return [ids.index(unit) for unit in (ids if unit_ids is None else unit_ids)]


def _chi2_law(freedom: int) -> np.ndarray:
    return np.asarray(special.chdtri(freedom, 1 - QUANTILES))


class _UnitWidget(PanelWidget):
    def __init__(
        self,
        sorting_analyzer: SortingAnalyzer,
        unit_ids: Sequence[Any] | None = None,
        backend: str | None = None,
        **backend_kwargs: Any,
    ) -> None:
        self._data = self.extension(sorting_analyzer, "pouzat_tests").data
        self._noise = self.extension(sorting_analyzer, "noise_model").data
        super().__init__(_indices(sorting_analyzer, unit_ids), backend, **backend_kwargs)

    def draw(self, axes: Axes, thing: int) -> None:
        table = self._data["metrics"]
        axes.set_title(f"unit {plain(table.index[thing])}: {table['pouzat_verdict'].iloc[thing]}")
        if self._data["unit_freedom"][thing]:
            self.draw_tested(axes, thing)
        else:
            say(axes, "not tested")

    def draw_tested(self, axes: Axes, unit: int) -> None:
        raise NotImplementedError


class SdTestWidget(_UnitWidget):
    """The SD of each unit's residuals along its waveform, one channel after another, against that of noise.

    A bump means that the waveform varies there. With `strict`, a dip at the peak means that the smallest
    spikes were missed; otherwise amplitudes are fitted, and noise dips there too.

    Parameters
    ----------
    sorting_analyzer : SortingAnalyzer
        With `pouzat_tests`.
    unit_ids : list or None
        All by default.
    """

    def draw_tested(self, axes: Axes, unit: int) -> None:
        (sd, expected), mean = self._data["unit_sds"][unit], self._data["unit_means"][unit]
        channels = self._noise["neighbourhoods"][self._noise["homes"][self._data["unit_channels"][unit]]]

        def line(rows: np.ndarray) -> np.ndarray:
            return np.pad(rows, ((0, 0), (0, 4)), constant_values=np.nan).ravel()

        top = max(float(sd.max()), 1.3 * float(expected.max()))
        axes.plot(line(0.25 * top * (1 + mean / np.abs(mean).max())), color=ORANGE, lw=0.8, label="mean, scaled")
        axes.plot(line(expected), color=GREY, lw=0.8, label="noise")
        axes.plot(line(sd), color=BLUE, lw=1, label="unit")
        names = [plain(self._noise["about"]["channel_ids"][channel]) for channel in channels]
        axes.set_xticks((np.arange(len(sd)) + 0.5) * (sd.shape[1] + 4), names)
        axes.set(xlabel="channel", ylabel="SD", ylim=(0, 1.25 * top))
        axes.legend(ncols=3, loc="upper center", fontsize="x-small", frameon=False, columnspacing=0.8)


class Chi2TestWidget(_UnitWidget):
    """The distribution of each unit's χ², against that of noise and the χ² law. A second cell moves it right.

    Parameters
    ----------
    sorting_analyzer : SortingAnalyzer
        With `pouzat_tests`.
    unit_ids : list or None
        All by default.
    """

    def draw_tested(self, axes: Axes, unit: int) -> None:
        freedom = int(self._data["unit_freedom"][unit])
        events, noise = freedom * np.asarray(self._data["unit_chi2"][unit])
        axes.plot(_chi2_law(freedom), QUANTILES, "k--", lw=0.8, label="χ² law")
        axes.plot(noise, QUANTILES, color=GREY, lw=0.8, label="noise")
        axes.plot(events, QUANTILES, color=BLUE, label="unit")
        axes.set(xlabel=f"χ², {freedom} degrees of freedom", ylabel="share of events")
        axes.legend(loc="lower right", fontsize="x-small", frameon=False)


class ProjectionTestWidget(PanelWidget):
    """The events of two units on the line between their means, with the Gaussians that the model expects.

    Parameters
    ----------
    sorting_analyzer : SortingAnalyzer
        With `pouzat_tests`.
    unit_ids : list or None
        Each of these is shown with its nearest unit. All by default.
    unit_pairs : list of pairs or None
        Pairs from `get_pairs()` to show instead.
    """

    def __init__(
        self,
        sorting_analyzer: SortingAnalyzer,
        unit_ids: Sequence[Any] | None = None,
        unit_pairs: Sequence[Sequence[Any]] | None = None,
        backend: str | None = None,
        **backend_kwargs: Any,
    ) -> None:
        self._data = self.extension(sorting_analyzer, "pouzat_tests").data
        units, distances = np.asarray(self._data["pair_units"]), np.asarray(self._data["pair_measures"])[:, 0]
        wanted = [_indices(sorting_analyzer, pair) for pair in unit_pairs or []]
        rows = [np.flatnonzero(np.isin(units, pair).all(1)) for pair in wanted]
        if not all(map(len, rows)):
            raise ValueError("Only nearby units are projected. Choose from the extension's get_pairs().")
        if unit_pairs is None:
            rows = [np.flatnonzero((units == unit).any(1)) for unit in _indices(sorting_analyzer, unit_ids)]
        nearest = dict.fromkeys(int(some[distances[some].argmin()]) for some in rows if len(some))
        super().__init__(list(nearest), backend, **backend_kwargs)

    def draw(self, axes: Axes, thing: int) -> None:
        edges, distance = np.asarray(self._data["pair_edges"][thing]), self._data["pair_measures"][thing][0]
        points = np.linspace(edges[0], edges[-1], 400)
        for side, colour in enumerate((BLUE, ORANGE)):
            counts, name = self._data["pair_counts"][thing][side], self._data["pair_units"][thing][side]
            name = self._data["metrics"].index[name]
            axes.stairs(counts, edges, fill=True, color=colour, alpha=0.45, label=f"unit {plain(name)}")
            density = np.exp(-((points - (side - 0.5) * distance) ** 2) / 2) / np.sqrt(2 * np.pi)
            axes.plot(points, counts.sum() * (edges[1] - edges[0]) * density, color=colour, lw=1)
        axes.set(title=f"{distance:.1f} SD apart", xlabel="projection, noise SDs", ylabel="events")
        axes.legend(fontsize="x-small", frameon=False)


class NoiseChecksWidget(PanelWidget):
    """Whitened noise that the model was not fitted on: its χ² and its third moments, against their laws.

    Parameters
    ----------
    sorting_analyzer : SortingAnalyzer
        With `noise_model`.
    channel_id : optional
        Around which to look. By default, where the model fits worst.
    block : int
        Of time.
    """

    def __init__(
        self,
        sorting_analyzer: SortingAnalyzer,
        channel_id: Any = None,
        block: int = 0,
        backend: str | None = None,
        **backend_kwargs: Any,
    ) -> None:
        extension = self.extension(sorting_analyzer, "noise_model")
        self._data, ids = extension.data, extension.data["about"]["channel_ids"]
        channel = extension._index(ids[0] if channel_id is None else channel_id, block)
        if channel_id is None:
            channel = int(np.nan_to_num(self._data["chi2_gap"][block])[self._data["homes"]].argmax())
        self._at, self._name = (block, self._data["homes"][channel]), plain(ids[channel])
        super().__init__(["chi2", "moments"], backend, **backend_kwargs)

    def draw(self, axes: Axes, thing: str) -> None:
        freedom, measured = int(self._data["freedom"][self._at]), self._data[thing][self._at]
        axes.set_title(f"noise around channel {self._name}")
        if np.isnan(measured).any():
            say(axes, "no noise to check")
            return
        is_chi2 = thing == "chi2"
        axes.plot(_chi2_law(freedom) if is_chi2 else special.ndtri(QUANTILES), QUANTILES, "k--", lw=0.8, label="law")
        axes.plot(measured, QUANTILES, color=BLUE, label="held out")
        axes.set_xlabel(f"χ², {freedom} degrees of freedom" if is_chi2 else "third moment × √sweeps")
        axes.set_ylabel("share of sweeps" if is_chi2 else "share of triplets")
        axes.legend(loc="lower right", fontsize="x-small", frameon=False)
