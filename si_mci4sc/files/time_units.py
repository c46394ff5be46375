"""The unit of a column of times, wherever its heading or the titles above it put one."""

import re

from si_mci4sc.base.text import Table

SAMPLES = 0.0  # in place of the seconds in a unit
UNITS = {
    word: seconds
    for seconds, words in {
        1.0: "s sec secs second seconds",
        1e-3: "ms msec msecs millis millisec millisecond milliseconds",
        1e-6: "us usec usecs micros microsec microsecond microseconds",
        1e-9: "ns nsec nanosecond nanoseconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        SAMPLES: "sample samples samp samps smp samplenumber samplenumbers sampleindex",
    }.items()
    for word in words.split()
}
# Counts of something that only the user knows the rate of.
_COUNTS = {word + end for word in ("tick", "frame", "count", "cycle", "bin", "point") for end in ("", "s")}
_COUNTS |= {"index", "indices", "idx", "pts"}
_STATED = re.compile(r"\b(?:in|units?[:= ]+)\s*([a-z]+)|[(\[]\s*([a-z]+)\s*[)\]]")


def _words(text: str) -> list[str]:
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).casefold().replace("\u03bc", "u")
    return re.findall(r"[^\W_]+", re.sub(r"['\u2019]s\b", "", text))


def _named_in(heading: str) -> set[str]:
    """The words of a heading that are units, or should be. One that follows a number is not the column's own."""
    words, bracket = _words(heading), re.search(r"[(\[]\s*([^\W\d_]+)\s*[)\]]\s*$", heading)
    found = {
        f"{before} {word}" if before.isdecimal() else word
        for before, word in zip(["", *words], words, strict=False)
        if word in UNITS
    }
    return found or (_COUNTS & set(words)) or set(_words(bracket[1]) if bracket else [])


def seconds_in(table: Table, name: str) -> float:
    """What one of a column's numbers is worth, or SAMPLES. Times are in seconds unless something says otherwise."""
    titles = list(table.titles)
    heading = table.headings[table.columns[name]] if table.columns else titles.pop() if titles else ""
    named = {unit} if (unit := table.units.get(name)) in UNITS else _named_in(heading) | ({unit} if unit else set())
    for title in () if named else titles:
        stated = _STATED.findall(title.casefold().replace("\u03bc", "u").replace("\xb5", "u"))
        named |= {word for pair in stated for word in pair if word in UNITS or word in _COUNTS}
    if len({UNITS.get(str(one)) for one in named}) > 1 or not named <= UNITS.keys():
        raise ValueError(
            f"{table.path}: it is unclear whether the times are in {' or '.join(map(repr, sorted(map(str, named))))}, "
            f"or what that is. Head the column {name} (s), (ms), (us) or (samples)."
        )
    return UNITS[str(named.pop())] if named else 1.0
