"""Text, tables and numbers, however they were saved. What could mean two things is refused."""

import csv
import re
import unicodedata
from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import chardet
import numpy as np

from si_mci4sc.base.arrays import Floats

MOST_BYTES = 32 * 2**20
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252"
_BLANKED = bytes.maketrans(b"\x1a\x1b", b"  ")  # DOS's end of file and a terminal's colours occur in text too
_SPACES = " "
_TITLE_LINES = 50
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*")
# A quote opens a cell only at the cell's start, and closes it only at its end. Any other is a letter, as in 2".
_RECORD = re.compile(r'(?:(?<![^\n,;\t|]) *"(?:[^"]|"")*+"(?= *(?:[\n,;\t|]|\Z))|[^\n])*+\n?')
_NO_UNIT = "", "-"
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # a spreadsheet's #DIV/0! is a cell


def read_text(path: Path, most_bytes: int = MOST_BYTES) -> str:
    """Read a file in UTF-8, UTF-16, UTF-32 or Windows-1252, and make its line ends plain."""
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Check the path.")
    with path.open("rb") as file:
        data = file.read(min(most_bytes, path.stat().st_size) + 1)
    if len(data) > most_bytes:
        raise ValueError(f"{path} is over {most_bytes >> 20} MiB, the limit for text. Check that it is the right file.")
    encoding = chardet.detect(data.translate(_BLANKED), max_bytes=most_bytes, include_encodings=_ENCODINGS)["encoding"]
    if not encoding or "\0" in (text := data.decode(encoding, "replace")):
        raise ValueError(f"{path} is not text. Save it as plain text or CSV, in UTF-8.")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("−", "-").replace("\u2019", "'").replace("\u200b", "").strip()


def _decimal_mark(cell: str) -> str | None:
    """Return the decimal mark of a number, or None if the number does not show which it is."""
    if "." in cell and "," in cell:
        return max(".,", key=cell.rfind)
    if cell.count(".") > 1 or cell.count(",") > 1:
        return "," if "." in cell else "."
    return None if _GROUPED.fullmatch(cell) else next((mark for mark in ".," if mark in cell), None)


def _number(cell: str, mark: str) -> float | None:
    whole, point, fraction = cell.partition(mark)
    if _GROUPED.fullmatch(whole):
        whole = re.sub(r"[.,' ]", "", whole)
    plain = whole + "." * bool(point) + fraction
    return float(plain) if _PLAIN.fullmatch(plain) and np.isfinite(float(plain)) else None


def _is_number(cell: str) -> bool:
    return any(_number(cell, mark) is not None for mark in ".,")


def lone_number(text: str) -> float | None:
    """Read a number with a decimal point or comma. Return None for other text, and for the ambiguous 1,500."""
    cell = _tidy(text)
    return None if "," in cell and not _decimal_mark(cell) else _number(cell, _decimal_mark(cell) or ".")


class NoHeader(ValueError):
    """No line of a file names the columns that are needed."""


class Table(NamedTuple):
    """A table holds the rows under a header, each with its line number.

    `columns` says where each known name is, and `units` what its heading adds to it. Both are empty without a header.
    """

    path: Path
    delimiter: str
    columns: dict[str, int]
    units: dict[str, str]
    rows: list[tuple[int, list[str]]]
    headings: Sequence[str] = ()  # as they were written
    titles: Sequence[str] = ()  # the lines above the header, or else above the numbers

    def cells(self, column: int) -> list[str]:
        """Return the cells of one column."""
        return [row[column] if column < len(row) else "" for _, row in self.rows]

    def numbers(self, columns: Sequence[int]) -> Floats:
        """Read some columns as a (rows, columns) array. All their numbers must have the same decimal mark."""
        cells = [(line, cell) for c in columns for (line, _), cell in zip(self.rows, self.cells(c), strict=True)]
        shown = {mark: (line, cell) for line, cell in cells[::-1] if _is_number(cell) and (mark := _decimal_mark(cell))}
        if len(shown) > 1:
            (line, cell), (other_line, other) = shown.values()
            raise self.fault(line, f"{cell} and {other} on line {other_line} have different decimal marks. Use one.")
        mark = next(iter(shown), "," if self.delimiter == ";" else ".")
        values = []
        for line, cell in cells:
            if ("." if mark == "," else ",") in cell and _GROUPED.fullmatch(cell) and (not shown or mark == ","):
                raise self.fault(
                    line,
                    f"{cell} could be a decimal or have a thousands mark. Leave such marks out, or add a decimal 0.",
                )
            if (value := _number(cell, mark)) is None:
                raise self.fault(line, f"{cell[:40]!r} is not a number. Correct it, or remove the row.")
            values.append(value)
        return np.reshape(values, (len(columns), -1)).T

    def scale(self, name: str, factors: Mapping[str, float]) -> float:
        """Return the factor that belongs to a column's unit, and refuse an unknown unit."""
        unit = self.units.get(name, "")
        if unit and unit not in factors:
            raise ValueError(f"{self.path}: the column {name} is in {unit!r}. Give it in {', '.join(factors)}.")
        return factors.get(unit, 1.0)

    def fault(self, line: int, message: str) -> ValueError:
        """Make an error that names the file and the line."""
        return ValueError(f"{self.path}, line {line}: {message}")


def _split(line: str, delimiter: str) -> list[str]:
    try:
        cells = (
            line.split()
            if delimiter == _SPACES
            else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
    except csv.Error:
        cells = [line]
    tidy = [_tidy(cell) for cell in cells]
    while tidy and not tidy[-1]:
        tidy.pop()
    return tidy


def _heading(cell: str, names: Mapping[str, Container[str]], units: Sequence[str]) -> tuple[str, str] | None:
    """Return the known name that a heading spells, and its unit."""
    text = cell.casefold().replace("\u03bc", "u").lstrip("#% ")
    bracket = re.fullmatch(r"(.*?)[(\[](.*)[)\]]", text)
    words, unit = re.findall(r"[^\W_]+", bracket[1] if bracket else text), bracket[2].strip() if bracket else ""
    if len(words) > 1 and words[-1] in units:
        unit = words.pop()
    return next(((name, unit) for name, spellings in names.items() if "".join(words) in spellings), None)


def _records(text: str) -> list[tuple[int, str]]:
    """List each line with its number. A line that breaks inside a quoted cell goes on, after a space."""
    records, number = [], 1
    for match in _RECORD.finditer(text):
        records.append((number, match[0].rstrip("\n").replace("\n", " ")))
        number += match[0].count("\n")
    return records


def _with_row_of_units(table: Table, units: Sequence[str]) -> Table:
    """If the first row gives units in place of values, make those the units of the columns."""
    if not table.columns or not table.rows:
        return table
    line, row = table.rows[0]
    spelled = [cell.casefold().replace("\u03bc", "u").strip("()[] ") for cell in row]
    given = {name: spelled[place] for name, place in table.columns.items() if place < len(row)}
    given = {name: unit for name, unit in given.items() if unit in units}
    if not (given or set(spelled) <= set(_NO_UNIT)) or any(map(_is_number, row)):
        return table
    for name, place in table.columns.items():
        unit = spelled[place] if place < len(row) else ""
        if name in given and table.units[name] not in ("", unit):
            raise table.fault(line, f"the column {name} is in {table.units[name]} and in {unit}. Remove one of them.")
        if name not in given and unit not in _NO_UNIT and not table.units[name]:
            given[name] = unit  # an unknown one is refused if the column is scaled
    return table._replace(units=table.units | given, rows=table.rows[1:])


def read_table(
    path: Path,
    names: Mapping[str, Container[str]],
    needed: Sequence[str],
    units: Sequence[str],
    may_be_empty: bool = False,
) -> Table:
    """Read a table of numbers alone, or one whose header has the `needed` names. `names` gives their spellings."""
    lines = [(n, line) for n, line in _records(read_text(path)) if line.strip(',;\t"| \xa0')]
    lines = [(n, line) for n, line in lines if not line.casefold().strip('"').startswith("sep=")]

    def table(start: int, delimiter: str, headings: list[tuple[str, str] | None]) -> Table:
        known = [(heading, place) for place, heading in enumerate(headings) if heading]
        rows = [(n, _split(line, delimiter)) for n, line in lines[start:] if not _COMMENT.match(line)]
        above = [line for _, line in lines[:start]]
        written = _split(above.pop().lstrip("#% "), delimiter) if headings else []
        found = Table(path, delimiter, {h[0]: at for h, at in known}, dict(h for h, _ in known), rows, written, above)
        found = _with_row_of_units(found, units)
        rows = found.rows
        if len(found.columns) < len(known):
            raise found.fault(lines[start - 1][0], "two columns mean the same. Rename or remove one.")
        if not (rows or may_be_empty):
            raise ValueError(f"{path} has a header and no rows. Check that it is the right file.")
        for line, row in rows:
            if len(row) > len(headings or rows[0][1]):
                raise found.fault(line, "it has too many cells. With decimal commas, separate the cells by semicolons.")
        return found

    for index, (_, line) in enumerate(lines[:_TITLE_LINES]):
        if _is_number(_tidy(line)):
            break
        for delimiter in [mark for mark in ";\t,|" if mark in line] + ["\x1f", _SPACES]:  # \x1f splits nothing
            headings = [_heading(cell, names, units) for cell in _split(line.lstrip("#% "), delimiter)]
            is_title = delimiter == _SPACES and not all(headings)
            if set(needed) <= {heading[0] for heading in headings if heading} and not is_title:
                return table(index + 1, delimiter, headings)
    for index, (_, line) in enumerate(lines[:_TITLE_LINES]):
        delimiter = next(
            (mark for mark in ";\t" if mark in line),
            "," if re.search(r",\s|,\S*$", line) and not re.search(r"\d\s+[-\d]", line) else _SPACES,
        )
        if all(map(_is_number, cells := _split(line, delimiter))):
            if index and len(cells) > 1 and len(_split(lines[index - 1][1], delimiter)) == len(cells):
                break  # a header that names other things
            return table(index, delimiter, [])
    raise NoHeader(f"{path} has no header that names {' and '.join(needed)}. Put one above the numbers.")
