"""The base of widgets that draw one panel for each of several things."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from spikeinterface.core import SortingAnalyzer
from spikeinterface.widgets.base import BaseWidget
from spikeinterface.widgets.utils_matplotlib import make_mpl_figure

BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#6b7280"


class PanelWidget(BaseWidget):  # type: ignore[misc]
    """A subclass gives the things to `__init__`, and draws one. `figure` and `axes` hold the result."""

    def __init__(self, things: Sequence[Any], backend: str | None, **backend_kwargs: Any) -> None:
        super().__init__({"things": list(things)}, backend=backend, **backend_kwargs)

    def draw(self, axes: Axes, thing: Any) -> None:
        """One panel."""
        raise NotImplementedError

    def extension(self, analyzer: SortingAnalyzer, name: str) -> Any:
        """An extension that must have been computed."""
        analyzer = self.ensure_sorting_analyzer(analyzer)
        self.check_extensions(analyzer, name)
        return analyzer.get_extension(name)

    def plot_matplotlib(self, data_plot: dict[str, Any], **backend_kwargs: Any) -> None:
        things = data_plot["things"]
        count, is_new = max(len(things), 1), all(backend_kwargs[name] is None for name in ("figure", "ax", "axes"))
        columns = min(count, backend_kwargs["ncols"])
        if is_new and backend_kwargs["figsize"] is None:
            backend_kwargs["figsize"] = 3.6 * columns, 2.8 * -(-count // columns)
        self.figure, self.axes, self.ax = make_mpl_figure(**backend_kwargs | {"num_axes": count, "ncols": columns})
        if self.axes.size < len(things):
            raise ValueError(f"There are {len(things)} panels to draw. Give as many axes, or a figure.")
        for axes, thing in zip(self.axes.flat, things, strict=False):
            self.draw(axes, thing)
        if not things:
            say(self.axes.flat[0], "nothing to show")
        if is_new:
            self.figure.set_layout_engine("constrained")


def say(axes: Axes, text: str) -> None:
    """Fill a panel with the reason why it is empty."""
    axes.text(0.5, 0.5, text, ha="center", va="center", color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def plain(name: object) -> str:
    """A user's name for something, which Matplotlib must not read as mathematics."""
    return str(name).replace("$", r"\$")
