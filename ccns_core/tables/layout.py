"""Where a table lies in a text: an ECSV header, its line of names, its rows, and what people add under them.

The csv module splits the rows. Polars cannot tell a row that is cut short from one with empty cells.
"""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile
from typing import Any, NamedTuple

from ccns_core.errors import InputError
from ccns_core.files import check_size
from ccns_core.tables.units import units_of_row
from ccns_core.text import plain_yaml

MAX_HEADER_BYTES = 2**18
MAX_TITLE_LINES = 100
MAX_COLUMNS = 2000

Rows = dict[int, list[str]]
"""The cells of each row, by the number of its line."""

_NUMBER = re.compile(r'\s*"?[-+]?[.,]?\d')
_NAME_AND_UNIT = re.compile(r"([^(\[]+)[(\[]([^)\]]*)[)\]]")
_WORDS = re.compile(r"[a-z]{2}:? | [a-z]{2}")
_TOTAL = re.compile(r"(grand |sub-?)?total[es]?|sum|summe|somme|suma|gesamt(ergebnis)?|ergebnis")
_STATISTIC = re.compile(r"average|avg|mean|median|min(imum)?|max(imum)?|count|std ?(dev)?|stdev|rms")


class Heading(NamedTuple):
    """The line of names: its number, how it is split, its names and units, and each known column's place."""

    line: int
    delimiter: str
    names: list[str]
    units: list[str]
    places: dict[str, int]


def parse_ecsv_header(lines: list[str]) -> tuple[int, dict[str, Any], dict[str, str]]:
    """The number of header lines, the metadata, and the units by column; nothing for plain CSV."""
    first = next((i for i, line in enumerate(lines) if line.strip()), 0)
    if not lines or not lines[first].startswith("# %ECSV"):
        return 0, {}, {}
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    end = next((i for i in range(first, len(lines)) if lines[i].strip() and lines[i][0] != "#"), len(lines))
    yaml_lines = [line[2:].rstrip("\n") for line in lines[first + 1 : end] if line[1:2] != "#"]
    try:
        text = "\n".join(yaml_lines)
        check_size(len(text), MAX_HEADER_BYTES)
        plain_yaml(text)  # Refuses what the loader could not survive.
        header = get_header_from_yaml(yaml_lines)
        units = {column["name"].strip(): str(column.get("unit", "")) for column in header["datatype"]}
        return end, dict(header.get("meta") or {}), units
    except (YamlParseError, LookupError, TypeError, ValueError, AttributeError):
        raise InputError(
            "the ECSV header is damaged or too long; mend it, or delete the lines led by #"
        ) from None


def find_heading(
    lines: list[str], first: int, spellings: dict[str, list[str]], required: list[str], in_order: bool
) -> Heading:
    """The first line that names every required column. Without one, the error quotes the nearest."""
    top = list(enumerate(lines[first : first + MAX_TITLE_LINES], first + 1))
    top = [(number, line) for number, line in top if line.strip() and len(line) < csv.field_size_limit()]
    most_known, failure = -1, f"holds no table; expected the columns {', '.join(required)}"
    for number, delimiter, cells in _candidates(top):
        parts = [_NAME_AND_UNIT.fullmatch(cell) for cell in cells]
        names = [part[1].strip() if part else cell for part, cell in zip(parts, cells, strict=True)]
        matches = _matches(names, spellings)
        missing = [name for name in required if name not in matches]
        if matches and not missing:
            if twice := [names[places[0]] for places in matches.values() if len(places) > 1]:
                raise InputError(f"line {number}: two columns are named {twice[0]!r}")
            places = {name: place for name, (place,) in matches.items()}
            width = max(k for k, name in enumerate(names) if name) + 1
            return Heading(number, delimiter, names[:width], [p[2] if p else "" for p in parts], places)
        if len(matches) > most_known:
            most_known, seen = len(matches), ", ".join(cells)[:200]
            failure = f"no column named {', '.join(missing or spellings)}; line {number} has: {seen!r}"
    number, line = next(((number, line) for number, line in top if _NUMBER.match(line)), (0, ""))
    for delimiter in ";\t|, ":  # Beside the first three, a comma is a decimal comma.
        cells = next(_split([line.rstrip(" \t\n,;")], delimiter))
        if in_order and len(cells) == len(required) and all(map(_NUMBER.match, cells)):
            places = {name: place for place, name in enumerate(required)}
            return Heading(number - 1, delimiter, required, [""] * len(required), places)
    raise InputError(failure)


def _candidates(top: list[tuple[int, str]]) -> Iterator[tuple[int, str, list[str]]]:
    """Plain lines come before comments, one of which NumPy's `savetxt` uses for the names."""
    plain = [(number, line) for number, line in top if not line.startswith("#")]
    comments = [(number, line.lstrip("# ")) for number, line in reversed(top) if line.startswith("#")]
    for delimiters in (",;\t|", " "):  # Spaces last, for a title has them too.
        for number, line in plain + comments:
            for delimiter in sorted(delimiters, key=line.count, reverse=True):
                yield number, delimiter, [c.strip() for c in next(_split([line], delimiter))[:MAX_COLUMNS]]


def _matches(names: list[str], spellings: dict[str, list[str]]) -> dict[str, list[int]]:
    """The places that bear each column's preferred name. Capitals in it decide between `Gmag` and `gmag`."""
    plain, matches = [_plain(name) for name in names], {}
    for column, options in spellings.items():
        if option := next((option for option in options if _plain(option) in plain), None):
            exact = [k for k, name in enumerate(names) if name == option != option.lower()]
            matches[column] = exact or [k for k, name in enumerate(plain) if name == _plain(option)]
    return matches


def _plain(name: str) -> str:
    return re.sub(r"[\s_\-]+", "_", name.strip("'\"\ufeff").casefold())


def _split(lines: Sequence[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def split_rows(lines: list[str], heading: Heading, quantities: list[str]) -> tuple[Rows, dict[str, str]]:
    """The rows under the heading, and the units that the first of them gives for `quantities`, if any."""
    body, width, rows = lines[heading.line :], len(heading.names), {}
    repeats = lines[heading.line - 1 : heading.line]  # Files that were joined have their headings again.
    reader, end, units = _split(body, heading.delimiter), 0, None
    try:
        for row in reader:
            start, end = end, reader.line_num
            line, number = body[start], heading.line + start + 1
            if end > start + 1 and "".join(body[start:end]).count('"') % 2:
                raise InputError(f"line {number}: a quotation mark is never closed")
            if line in repeats or _is_empty(line):
                continue
            if units is None:
                cells = next(_split([line.removeprefix("#")], heading.delimiter))
                stated = {name: cells[heading.places[name]] for name in quantities if _fits(cells, width)}
                if units := units_of_row(stated, strict=line.startswith("#")):
                    repeats.append(line)
                    continue
            if not (line.startswith("#") and (len(row) < width or line.startswith("# "))):
                rows[number] = row
    except csv.Error as error:
        raise InputError(f"line {heading.line + end + 1}: {error}") from None
    return rows, units or {}


def _is_empty(line: str) -> bool:
    """Delimiters and dashes alone, a code fence, or a rule drawn under the names."""
    return not line.strip(' \t\n,;|"-`') or ("---" in line and not line.strip(" \t\n,;|-:+"))


def _fits(row: list[str], width: int) -> bool:
    return len(row) >= width and not "".join(row[width:]).strip()


def check_widths(rows: Rows, heading: Heading) -> None:
    """Refuse a row that has too few cells or too many."""
    for number, row in rows.items():
        if not _fits(row, width := len(heading.names)):
            hint = "; are there decimal commas?" if heading.delimiter == "," and len(row) > width else ""
            raise InputError(f"line {number}: expected {width} cells, found {len(row)}{hint}")


def summary_rows(rows: Rows, heading: Heading, types: Mapping[str, type]) -> dict[int, str]:
    """The label of each row that is not data: a total anywhere, and statistics or remarks at the foot."""
    labels = {number: next(filter(str.strip, row), "").strip(" :").lower() for number, row in rows.items()}
    numeric = [place for name, place in heading.places.items() if types[name] is not str]

    def is_footer(number: int) -> bool:
        row, label = rows[number], labels[number]
        if _TOTAL.fullmatch(label) or _STATISTIC.fullmatch(label):
            return True
        is_lone_phrase = sum(map(bool, row)) == 1 and bool(_WORDS.search(label))
        return is_lone_phrase and (len(row) < len(heading.names) or any(row[place] for place in numeric))

    foot = set(takewhile(is_footer, reversed(rows)))
    names = {label for number, label in labels.items() if number not in foot}  # A method may be "median".
    return {
        number: label
        for number, label in labels.items()
        if _TOTAL.fullmatch(label) or (number in foot and names and label not in names)
    }
