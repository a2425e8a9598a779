"""Tables as text: read as people save them, written so that astropy, pandas and spreadsheets open them.

The csv module splits the rows. Left to guess, astropy's and pandas's readers each get 2 of the 11
forms in our tests right.
"""

import csv
import io
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic_core import to_json

from ccns_core.arrays import Bools, Ints
from ccns_core.ecsv import format_ecsv
from ccns_core.errors import InputError
from ccns_core.files import write_bytes, write_text
from ccns_core.inputs import check_format, check_size, error_context, plain_yaml
from ccns_core.numerals import CellError, decimal_mark, is_blank, to_bools, to_floats, to_ints
from ccns_core.table_units import are_units, bare_unit, unit_factor
from ccns_core.text import read_text

MAX_TABLE_BYTES = 256 * 2**20
MAX_HEADER_BYTES = 2**18
MAX_TITLE_LINES = 100
MAX_COLUMNS = 2000
MAX_TEXT_CELL = 1000

_MAX_QUOTED = 200  # characters of a line, in an error
_MAX_LISTED_ROWS = 5
_DELIMITERS = (",", ";", "\t", "|", " ")
_FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")
_STARTS_WITH_NUMBER = re.compile(r'\s*"?[-+]?[.,]?\d')
_NAME_AND_UNIT = re.compile(r"([^(\[]+)[(\[]([^)\]]*)[)\]]")


@dataclass(frozen=True, eq=False)
class TextTable:
    """The columns that were asked for, the line of the file that each row came from, and ECSV metadata.

    `skipped` gives, by line, the blank column for which a row was left out.
    """

    columns: dict[str, NDArray[Any]]
    lines: Ints
    meta: dict[str, Any]
    skipped: dict[int, str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __len__(self) -> int:
        return len(self.lines)

    def skipping(self, blank: Bools, name: str) -> "TextTable":
        """The table without the rows in which this column is blank."""
        columns = {key: column[~blank] for key, column in self.columns.items()}
        skipped = self.skipped | dict.fromkeys(self.lines[blank].tolist(), name)
        return TextTable(columns, self.lines[~blank], self.meta, skipped)

    def skipped_note(self) -> str:
        """Which rows were left out, for the user."""
        places = [f"line {line} ({name})" for line, name in sorted(self.skipped.items())[:_MAX_LISTED_ROWS]]
        listed = ", ".join(places) + (", ..." if len(self.skipped) > _MAX_LISTED_ROWS else "")
        count = f"{len(self.skipped):,} of {len(self.skipped) + len(self):,}"
        return f"skipped {count} rows for a blank or NaN cell: {listed}"


@dataclass(frozen=True)
class _Heading:
    """The line of column names: where it is, how it is split, and the place and unit of each known column."""

    line: int
    delimiter: str
    width: int
    places: dict[str, int]
    units: dict[str, str]
    names_row: str | None = None
    units_row: str | None = None


def read_table(
    path: Path | str,
    required: Mapping[str, type],
    optional: Mapping[str, type] | None = None,
    *,
    aliases: Mapping[str, Sequence[str]] | None = None,
    units: Mapping[str, str] | None = None,
    needed: Collection[str] = (),
    in_order: bool = False,
    kind: str | None = None,
    version: int = 1,
) -> TextTable:
    """Read named columns of a CSV or ECSV file, whatever its encoding, delimiter and decimal mark.

    Letter case and order of the columns, other columns, titles, comments and empty rows do not matter.

    Parameters
    ----------
    required, optional : each column's name and type: float (empty cells are NaN), int, bool or str.
    aliases : other names that a column may go by, the preferred first.
    units : the unit wanted for a column. One that states another is converted, whether in ECSV, as
        `x [mm]`, or in a row of units under the names.
    needed : columns without which a row is of no use. A row with one of them blank or NaN is skipped.
    in_order : if no line names the required columns, take them in their order from rows of as many numbers.
    kind, version : if the file states a format, it must be this one, in this version or an earlier.

    Raises
    ------
    InputError
        Names the file, the line, the column and the cause. Nothing ambiguous is guessed.
    """
    types = {**required, **(optional or {})}
    lines, is_unicode = _read_lines(path)
    with error_context(path):
        preamble, meta, stated_units = _parse_ecsv_header(lines)
        if kind and "format" in meta:
            check_format(meta, kind, version)
        spellings = {name: [name, *(aliases or {}).get(name, ())] for name in types}
        try:
            heading = _find_heading(lines, preamble, spellings, list(required), stated_units)
        except InputError:
            if not (in_order and (unnamed := _unnamed_columns(lines, preamble, list(required)))):
                raise
            heading = unnamed
        quantities = [name for name in heading.places if types[name] is float]
        heading = _with_units_row(lines, heading, [n for n in quantities if n in (units or ())] or quantities)
        rows = _rows(lines, heading)
        skipped = _incomplete(rows, heading, needed)
        rows = {number: row for number, row in rows.items() if number not in skipped}
        if not is_unicode:
            _require_ascii(rows, {name: k for name, k in heading.places.items() if types[name] is str})
        columns = _columns(rows, heading, types, is_ecsv=preamble > 0)
        for name, wanted in (units or {}).items():
            if heading.units.get(name) and (factor := unit_factor(name, heading.units[name], wanted)) != 1:
                with np.errstate(over="ignore"):
                    columns[name] = columns[name] * factor
    return TextTable(columns, np.array(list(rows), np.int64), meta, skipped)


def _read_lines(path: Path | str) -> tuple[list[str], bool]:
    """The lines, and whether their encoding is certain. Spreadsheets on Windows save in a code page."""
    try:
        return io.StringIO(read_text(path, MAX_TABLE_BYTES)).readlines(), True
    except InputError:
        return io.StringIO(read_text(path, MAX_TABLE_BYTES)).readlines(), False


def _require_ascii(rows: dict[int, list[str]], places: dict[str, int]) -> None:
    """A wrong guess of the code page cannot change a number, but it would change a name."""
    for name, place in places.items():
        if line := next((line for line, row in rows.items() if not row[place].isascii()), None):
            raise InputError(f"line {line}: {name}: not valid UTF-8; save it as UTF-8")


def _parse_ecsv_header(lines: list[str]) -> tuple[int, dict[str, Any], dict[str, str]]:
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
        units = {_plain(column["name"]): str(column.get("unit", "")) for column in header["datatype"]}
        return end, dict(header.get("meta") or {}), units
    except (YamlParseError, LookupError, TypeError, ValueError, AttributeError):
        raise InputError(
            "the ECSV header is damaged or too long; mend it, or delete the lines led by #"
        ) from None


def _plain(name: str) -> str:
    return re.sub(r"[\s_\-]+", "_", name.strip().strip("'\"\ufeff").casefold())


def _split(lines: Sequence[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _heading_candidates(lines: list[str], first: int) -> Iterator[tuple[int, str, list[str]]]:
    """Plain lines come before comments, one of which NumPy's `savetxt` uses for the names."""
    top = list(enumerate(lines[first : first + MAX_TITLE_LINES], first))
    plain = [(i, line) for i, line in top if not line.startswith("#")]
    comments = [(i, line.lstrip("# ")) for i, line in reversed(top) if line.startswith("#")]
    for delimiters in (_DELIMITERS[:-1], _DELIMITERS[-1:]):  # Spaces last, for a title has them too.
        for index, line in plain + comments:
            for delimiter in sorted(delimiters, key=line.count, reverse=True):
                if line.strip() and len(line) < csv.field_size_limit():
                    yield index, delimiter, next(_split([line], delimiter))[:MAX_COLUMNS]


def _find_heading(
    lines: list[str], first: int, spellings: dict[str, list[str]], required: list[str], units: dict[str, str]
) -> _Heading:
    """The first line that names every required column. Without one, the error quotes the nearest."""
    failures: list[tuple[int, str]] = []  # How many known columns a line has, and what is wrong with it.
    for index, delimiter, cells in _heading_candidates(lines, first):
        parts = [_NAME_AND_UNIT.fullmatch(cell.strip()) for cell in cells]
        names = [_plain(part[1] if part else cell) for part, cell in zip(parts, cells, strict=True)]
        places = {}
        for name, options in spellings.items():
            if found := next((_plain(option) for option in options if _plain(option) in names), None):
                places[name] = names.index(found)
        missing = [name for name in required if name not in places]
        if missing or not places:
            seen = ", ".join(cell.strip() for cell in cells)[:_MAX_QUOTED]
            cause = f"no column named {', '.join(missing or spellings)}; line {index + 1} has: {seen!r}"
            failures.append((len(places), cause))
            continue
        for place in places.values():
            if names.count(names[place]) > 1:
                raise InputError(f"line {index + 1}: two columns are named {names[place]!r}")
        stated = [part[2] if part else units.get(n, "") for part, n in zip(parts, names, strict=True)]
        width = max(k for k, name in enumerate(names) if name) + 1
        own_units = {name: stated[k] for name, k in places.items()}
        return _Heading(index, delimiter, width, places, own_units, lines[index])
    if not failures:
        raise InputError(f"holds no table; expected the columns {', '.join(required)}")
    raise InputError(max(failures, key=lambda failure: failure[0])[1])


def _unnamed_columns(lines: list[str], first: int, names: list[str]) -> _Heading | None:
    """The heading that the first row of numbers lacks, if it has one cell for each name."""
    for index, line in enumerate(lines[first : first + MAX_TITLE_LINES], first):
        if _STARTS_WITH_NUMBER.match(line) and len(line) < csv.field_size_limit():
            for delimiter in ";\t|, ":  # Beside the first three, a comma is a decimal comma.
                cells = next(_split([line.rstrip(" \t\n,;")], delimiter))
                if len(cells) == len(names) and all(map(_STARTS_WITH_NUMBER.match, cells)):
                    places = {name: place for place, name in enumerate(names)}
                    return _Heading(index - 1, delimiter, len(names), places, dict.fromkeys(names, ""))
            return None
    return None


def _with_units_row(lines: list[str], heading: _Heading, quantities: list[str]) -> _Heading:
    """Take the units of these columns from the line under the names, if that is what it holds."""
    line = next((line for line in lines[heading.line + 1 :] if not _is_empty(line)), "")
    if not line or len(line) >= csv.field_size_limit():
        return heading
    cells = next(_split([line.removeprefix("#")], heading.delimiter))
    if len(cells) < heading.width or "".join(cells[heading.width :]).strip():
        return heading
    stated = {name: bare_unit(cells[heading.places[name]]) for name in quantities}
    if not are_units(stated.values(), strict=line.startswith("#")):
        return heading
    for name, unit in stated.items():
        if unit and heading.units[name] and unit_factor(name, unit, heading.units[name]) != 1:
            raise InputError(f"{name}: its unit is given as both {heading.units[name]!r} and {unit!r}")
    units = heading.units | {name: unit for name, unit in stated.items() if unit}
    return replace(heading, units=units, units_row=line)


def _is_empty(line: str) -> bool:
    """Delimiters and dashes alone, or a rule drawn under the names."""
    return not line.strip(' \t\n,;|"-') or ("---" in line and not line.strip(" \t\n,;|-:+"))


def _rows(lines: list[str], heading: _Heading) -> dict[int, list[str]]:
    """The cells of each row, by the number of its line."""
    rows = {}
    body = lines[heading.line + 1 :]
    reader = _split(body, heading.delimiter)
    start = 0
    try:
        for row in reader:
            line, number = body[start], heading.line + 2 + start
            if reader.line_num > start + 1 and "".join(body[start : reader.line_num]).count('"') % 2:
                raise InputError(f"line {number}: a quotation mark is never closed")
            start = reader.line_num
            is_comment = line.startswith("#") and (len(row) < heading.width or line.startswith("# "))
            if is_comment or _is_empty(line) or line in (heading.names_row, heading.units_row):
                continue
            if len(row) < heading.width or "".join(row[heading.width :]).strip():
                surplus_commas = heading.delimiter == "," and len(row) > heading.width
                hint = "; are there decimal commas?" if surplus_commas else ""
                raise InputError(f"line {number}: expected {heading.width} cells, found {len(row)}{hint}")
            rows[number] = row
    except csv.Error as error:
        raise InputError(f"line {heading.line + 2 + start}: {error}") from None
    return rows


def _incomplete(rows: dict[int, list[str]], heading: _Heading, needed: Collection[str]) -> dict[int, str]:
    places = {name: place for name, place in heading.places.items() if name in needed}
    return {
        line: name for name, place in places.items() for line, row in rows.items() if is_blank(row[place])
    }


def _columns(
    rows: dict[int, list[str]], heading: _Heading, types: dict[str, type], is_ecsv: bool
) -> dict[str, NDArray[Any]]:
    cells = {name: [row[place] for row in rows.values()] for name, place in heading.places.items()}
    mark = decimal_mark((cells[name] for name in cells if types[name] in (int, float)), heading.delimiter)
    columns: dict[str, NDArray[Any]] = {}
    for name, column in cells.items():
        try:
            if types[name] is str:
                columns[name] = _to_text(column, is_ecsv)
            elif types[name] is bool:
                columns[name] = to_bools(column)
            else:
                columns[name] = to_ints(column, mark) if types[name] is int else to_floats(column, mark)
        except CellError as error:
            raise InputError(f"line {list(rows)[error.row]}: {name}: {error}") from None
    return columns


def _to_text(cells: list[str], is_ecsv: bool) -> NDArray[np.str_]:
    for row, cell in enumerate(cells):
        if len(cell) > MAX_TEXT_CELL:
            raise CellError(row, f"longer than the limit of {MAX_TEXT_CELL} characters")
    if not is_ecsv:
        cells = [cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell for cell in cells]
    return np.array([cell.strip() for cell in cells], str)


def write_table(
    path: Path | str,
    columns: Mapping[str, ArrayLike],
    *,
    units: Mapping[str, str] | None = None,
    kind: str | None = None,
    version: int = 1,
    meta: Mapping[str, Any] | None = None,
) -> None:
    """Write equally long columns atomically: as ECSV if the name ends in `.ecsv`, and otherwise as CSV.

    ECSV carries `units`, `meta`, and the format's `kind` and `version`; pandas reads it with
    `comment="#"`. In CSV, NaN and None are empty cells, and text that a spreadsheet would run as a
    formula is led by an apostrophe, which `read_table` takes off again.
    """
    path = Path(path)
    arrays = {name: _as_column(values) for name, values in columns.items()}
    if path.suffix.lower() == ".ecsv":
        stated = {} if kind is None else {"format": kind, "version": version}
        write_bytes(path, format_ecsv(arrays, units or {}, {**stated, **(meta or {})}))
        return
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_csv_cell, arrays))
    writer.writerows(zip(*map(_csv_cells, arrays.values()), strict=True))
    write_text(path, text.getvalue())


def _as_column(values: ArrayLike) -> NDArray[Any]:
    """Numbers mixed with None become floats; numbers mixed with text stay numbers."""
    array = np.asarray(values)
    if array.dtype.kind == "U" and not isinstance(values, np.ndarray):
        return np.array(values, object)
    if array.dtype == object and not any(isinstance(value, str) for value in array):
        return array.astype(float)
    return array


def _csv_cells(values: NDArray[Any]) -> list[object]:
    if values.dtype.kind != "f" or not len(values):
        return [_csv_cell(value) for value in values.tolist()]
    # The same digits as Python's own, in a tenth of the time.
    text = to_json(values.tolist(), inf_nan_mode="constants").decode()
    return list(text[1:-1].replace("NaN", "").replace("Infinity", "inf").split(","))


def _csv_cell(value: object) -> object:
    if isinstance(value, str):
        value = value.replace("\r\n", "\n").replace("\r", "\n")
        return f"'{value}" if _FORMULA.match(value) else value
    return None if value != value else value
