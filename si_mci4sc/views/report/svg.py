"""Small plots as inline SVG. A report holds over a thousand, which Matplotlib would take minutes to draw."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from markupsafe import Markup, escape
from numpy.typing import ArrayLike

PALETTE = "#1f6fb2", "#d9730d", "#2a9d6a", "#c2417e", "#7a5cc0", "#8a6d3b", "#14a3b8", "#b5a300", "#d43d3d", "#4b5563"
BLUE, ORANGE, GREY, INK = PALETTE[0], PALETTE[1], "#9ca3af", "#111827"
_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 16, 8, 34  # margins
_FINE = 4  # steps of a path in one pixel, so that its numbers are short integers


def colour(index: int) -> str:
    """The palette, over and over."""
    return PALETTE[index % len(PALETTE)]


@dataclass
class Plot:
    """Marks in the units of the data. An axis without a label has no ticks."""

    title: str
    x_label: str = ""
    y_label: str = ""
    width: int = 270
    height: int = 180
    x_range: tuple[float, float] | None = None
    y_range: tuple[float, float] | None = None
    is_log: bool = False  # whether x is the logarithm of what its ticks say
    _marks: list[tuple[str, np.ndarray, str]] = field(default_factory=list)
    _legend: dict[str, str] = field(default_factory=dict)

    def _add(self, kind: str, x: ArrayLike, y: ArrayLike, style: str, paint: str, name: str) -> None:
        self._marks.append((kind, np.stack(np.broadcast_arrays(*map(np.atleast_2d, (x, y))), -1).astype(float), style))
        if name:
            self._legend[name] = paint

    def lines(
        self,
        x: ArrayLike,
        y: ArrayLike,
        paint: str = BLUE,
        width: float = 1.2,
        name: str = "",
        opacity: float = 1,
        dashed: bool = False,
    ) -> None:
        """One line, or one for each row."""
        dashes = f' stroke-dasharray="{4 * _FINE}"' * dashed
        style = f'fill="none" stroke="{paint}" stroke-width="{width * _FINE:g}" opacity="{opacity:g}"{dashes}'
        self._add("line", x, y, style, paint, name)

    def dots(
        self, x: ArrayLike, y: ArrayLike, paint: str = BLUE, size: float = 2.5, name: str = "", opacity: float = 0.7
    ) -> None:
        """A dot at each point."""
        style = f'stroke="{paint}" stroke-width="{size * _FINE:g}" stroke-linecap="round" opacity="{opacity:g}"'
        self._add("dots", x, y, style, paint, name)

    def bars(
        self, edges: ArrayLike, counts: ArrayLike, paint: str = BLUE, name: str = "", opacity: float = 0.8
    ) -> None:
        """A histogram."""
        self._add(
            "line",
            np.repeat(edges, 2),
            np.pad(np.repeat(counts, 2), 1),
            f'fill="{paint}" opacity="{opacity:g}"',
            paint,
            name,
        )

    def boxes(
        self, left: ArrayLike, right: ArrayLike, low: ArrayLike, high: ArrayLike, paint: str, name: str = ""
    ) -> None:
        """Filled rectangles."""
        x, y = np.column_stack([left, right, right, left]), np.column_stack([low, low, high, high])
        self._add("line", x, y, f'fill="{paint}"', paint, name)

    def labels(self, x: ArrayLike, y: ArrayLike, texts: Sequence[object], paint: str = INK) -> None:
        """A word to the right of each point."""
        for left, height, text in zip(np.ravel(x), np.ravel(y), texts, strict=True):
            self._add("text", left, height, f'fill="{paint}">{escape(str(text)[:24])}', paint, "")

    def _ranges(self) -> np.ndarray:
        points = np.concatenate([np.zeros((0, 2)), *(points.reshape(-1, 2) for _, points, _ in self._marks)])
        points = points[np.isfinite(points).all(1)]
        low, high = (points.min(0), points.max(0)) if len(points) else (np.zeros(2), np.ones(2))
        spare = np.where(high > low, 0.04 * (high - low), 1)
        return np.array(
            [
                self.x_range or (low[0] - spare[0], high[0] + spare[0]),
                self.y_range or (low[1] - spare[1], high[1] + spare[1]),
            ]
        )

    def svg(self) -> Markup:
        """The picture alone."""
        ranges = self._ranges()
        left, bottom = _LEFT if self.y_label else _RIGHT, self.height - (_BOTTOM if self.x_label else _TOP)
        frame = np.array([[left, self.width - _RIGHT], [bottom, _TOP]])

        spans, sizes = np.diff(ranges)[:, 0], np.diff(frame)[:, 0]

        def placed(points: np.ndarray) -> np.ndarray:
            return np.asarray(frame[:, 0] + ((points - ranges[:, 0]) / spans).clip(0, 1) * sizes)

        parts = []
        for axis, label in enumerate((self.x_label, self.y_label)):
            is_log = self.is_log and not axis
            for tick in (
                _ticks(ranges[axis].min(), ranges[axis].max(), 5 if self.width > 400 or is_log else 4) if label else []
            ):
                at = frame[axis, 0] + (tick - ranges[axis, 0]) / spans[axis] * sizes[axis]
                grid = f"M{left} {at:.0f}H{frame[0, 1]}" if axis else f"M{at:.0f} {_TOP}V{bottom}"
                where = (
                    f'x="{left - 4}" y="{at + 3:.0f}" text-anchor="end"' if axis else f'x="{at:.0f}" y="{bottom + 13}"'
                )
                parts.append(
                    f'<path d="{grid}" stroke="#e5e7eb"/><text {where}>{10**tick if is_log else tick + 0:.6g}</text>'
                )
        parts.append(f'<text x="{frame[0].mean():.0f}" y="{self.height - 5}">{escape(self.x_label)}</text>')
        parts.append(f'<text transform="translate(10 {frame[1].mean():.0f}) rotate(-90)">{escape(self.y_label)}</text>')
        for kind, points, style in self._marks:
            rows = [placed(row[np.isfinite(row).all(1)]) for row in points]
            if kind == "text":
                parts += [
                    f'<text x="{x + 4:.0f}" y="{y + 3:.0f}" text-anchor="start" {style}</text>' for x, y in rows[0]
                ]
            else:
                path = "".join(_path(np.rint(_FINE * row).astype(int), kind) for row in rows if len(row))
                parts.append(f'<path transform="scale({1 / _FINE})" d="{path}" {style}/>')
        return Markup(
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{self.width}" viewBox="0 0 {self.width} {self.height}" '
            f'role="img" aria-label="{escape(self.title)}" font-family="sans-serif" font-size="10" fill="#4b5563" '
            f'text-anchor="middle">{"".join(parts)}</svg>'
        )

    def __html__(self) -> Markup:
        keys = Markup(" ").join(
            Markup('<span><i style="background:{}"></i>{}</span>').format(paint, name)
            for name, paint in self._legend.items()
        )
        return Markup(
            '<figure style="width:{}px"><figcaption>{}</figcaption>{}<div class="keys">{}</div></figure>'
        ).format(self.width, self.title, self.svg(), keys)


def _ticks(low: float, high: float, most: int) -> list[float]:
    """Round numbers within a range, which cut it into at most so many steps."""
    if not 0 < high - low < math.inf:
        return []
    decade = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(decade * factor for factor in (1, 2, 5, 10, 20) if decade * factor * most >= high - low)
    return [step * count for count in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]


def _path(points: np.ndarray, kind: str) -> str:
    steps = np.diff(points, axis=0).tolist()
    rest = (
        "h0" + "".join(f"m{x} {y}h0" for x, y in steps)
        if kind == "dots"
        else "l" + " ".join(f"{x} {y}" for x, y in steps or [(0, 0)])
    )
    return f"M{points[0, 0]} {points[0, 1]}{rest}"
