"""One self-contained HTML page. Every name and value is escaped."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from si_mci4sc.base.storage import writing
from si_mci4sc.views.report.svg import Plot


class Section(NamedTuple):
    """A heading, and under it any of a text, a table that can be sorted, plots and smaller sections.

    With `links`, the first cell of row i of the table leads to the section whose `anchor` is `links[i]`. Without a
    table they follow the text. `notes` are further paragraphs.
    """

    title: str
    text: str = ""
    table: pd.DataFrame | None = None
    plots: Sequence[Plot | Markup] = ()
    parts: Sequence["Section"] = ()
    anchor: str = ""
    links: Sequence[str] = ()
    badge: str = ""
    notes: Sequence[str] = ()


def shown(value: Any) -> str:
    """A cell as text. What was not measured is a dash."""
    if pd.isna(value):
        return "–"
    return f"{value:.{3 if abs(value) < 10 else 1}f}" if isinstance(value, float) else str(value)


def heading(name: object) -> str:
    """A column's name in words, unless it is a sorter's."""
    return str(name) if str(name).startswith(("pouzat_em", "ubd_lite")) else str(name).replace("_", " ")


def write_page(
    path: Path,
    title: str,
    facts: Mapping[str, object],
    warnings: Sequence[str],
    sections: Sequence[Section],
    curation: Mapping[str, Any] | None = None,
) -> None:
    """With some facts and the warnings at the top. `curation` is for the script by which a reader decides."""
    environment = Environment(
        loader=PackageLoader(__package__, "pages"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"shown": shown, "heading": heading}
    text = environment.get_template("page.html").render(
        title=title, facts=facts, warnings=warnings, sections=sections, curation=curation, version=version("si-mci4sc")
    )
    with writing(path) as file:
        file.write(text.encode("utf-8", "replace"))
