"""The figures of Randazzo's thesis, from the `ica` extension."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from spikeinterface.core import SortingAnalyzer

from si_mci4sc.views.report.panels import BLUE, GREY, ORANGE, PanelWidget

_SHOWN = 20


class MixingMapsWidget(PanelWidget):
    """The mixing column of some sources over the probe, each with its centre of mass.

    Parameters
    ----------
    sorting_analyzer : SortingAnalyzer
        With `ica`.
    sources : list of int or None
        By default the 20 most skewed.
    """

    def __init__(
        self,
        sorting_analyzer: SortingAnalyzer,
        sources: Sequence[int] | None = None,
        backend: str | None = None,
        **backend_kwargs: Any,
    ) -> None:
        self._tables = self.extension(sorting_analyzer, "ica").get_data()
        self._places, table = sorting_analyzer.get_channel_locations(), self._tables["sources"]
        if sources is None:
            sources = table.skewness.abs().nlargest(_SHOWN).index
        if unknown := [source for source in sources if source not in table.index]:
            raise ValueError(f"There is no source {unknown[0]!r}. Give numbers from 0 to {len(table) - 1}.")
        super().__init__(sources, backend, **backend_kwargs)

    def draw(self, axes: Axes, thing: int) -> None:
        source, weights = self._tables["sources"].loc[thing], self._tables["mixing"][thing]
        x, y = self._places.T
        axes.scatter(x, y, c=weights, cmap="RdBu_r", vmin=-1, vmax=1, s=40, edgecolors=GREY, linewidths=0.3)
        axes.plot(source.x, source.y, "k+", markersize=10)
        axes.set_title(
            f"source {thing}, {'kept' if source.kept else 'dropped'}: skewness {source.skewness:.2f}", fontsize="medium"
        )
        axes.set(xlabel="x, µm", ylabel="y, µm")


class SnrChangeWidget(PanelWidget):
    """The SNR of each channel and each unit after back-projection, against that before.

    Parameters
    ----------
    sorting_analyzer : SortingAnalyzer
        With `ica`.
    """

    def __init__(self, sorting_analyzer: SortingAnalyzer, backend: str | None = None, **backend_kwargs: Any) -> None:
        self._tables = self.extension(sorting_analyzer, "ica").get_data()
        super().__init__(["channels", "units"], backend, **backend_kwargs)

    def draw(self, axes: Axes, thing: str) -> None:
        table = self._tables[thing].dropna()
        rose = table.snr_after > table.snr_before
        axes.axline((0, 0), slope=1, color=GREY, lw=0.8)
        axes.scatter(table.snr_before, table.snr_after, c=np.where(rose, BLUE, ORANGE), s=14)
        axes.set(title=f"{rose.sum()} of {len(table)} {thing} rose", xlabel="SNR before", ylabel="SNR after")
