"""Named columns of a CSV or ECSV file, in the types and units that the caller wants."""

import io
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.errors import InputError, error_context
from ccns_core.files import check_format
from ccns_core.numerals import decimal_mark, is_blank, to_bools, to_floats, to_ints
from ccns_core.tables import layout
from ccns_core.tables.units import unit_factor
from ccns_core.tables.writer import FORMULA
from ccns_core.text import read_text

MAX_TABLE_BYTES = 256 * 2**20
MAX_TEXT_CELL = 1000

Columns = dict[str, NDArray[Any]]
Value = TypeVar("Value")
_LOG = logging.getLogger("ccns")


@dataclass(frozen=True, eq=False)
class TextTable:
    """The columns that were asked for, the line of the file that each row came from, and ECSV metadata.

    `skipped` gives, by line, the blank column for which a row was left out. `header` has all the
    file's names, and `spelling` the one that each column was found under.
    """

    columns: Columns
    lines: Ints
    meta: dict[str, Any]
    skipped: dict[int, str] = field(default_factory=dict)
    header: Sequence[str] = ()
    spelling: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __len__(self) -> int:
        return len(self.lines)

    def get(self, name: str, default: ArrayLike = np.nan) -> NDArray[Any]:
        """A column, or one filled with `default` if it is absent."""
        return self[name] if name in self else np.full(len(self), default)

    def vectors(self, names: Sequence[str]) -> Floats:
        """Columns that go together, side by side; NaN if the table has none of them."""
        if 0 < len(missing := [name for name in names if name not in self]) < len(names):
            raise InputError(f"{missing[0]}: this column is missing; {', '.join(names)} go together")
        return np.column_stack([self.get(name) for name in names])

    def parsed(self, name: str, parse: Callable[[str], Value]) -> list[Value]:
        """What `parse` makes of each cell of a column of text, such as dates. Its error gains the line."""
        values: dict[str, Value] = {}
        for text, line in zip(texts := self[name].tolist(), self.lines, strict=True):
            if text not in values:
                with error_context(f"line {line}: {name}"):
                    values[text] = parse(text)
        return [values[text] for text in texts]

    def require(self, right: Bools, cause: str) -> None:
        """Refuse the first row that is not right, by its line."""
        if not right.all():
            raise InputError(f"line {self.lines[right.argmin()]}: {cause}")

    def skipping(self, blank: Bools, name: str) -> "TextTable":
        """The table without the rows in which this column is blank."""
        columns = {key: column[~blank] for key, column in self.columns.items()}
        skipped = self.skipped | dict.fromkeys(self.lines[blank].tolist(), name)
        return replace(self, columns=columns, lines=self.lines[~blank], skipped=skipped)

    def skipped_note(self) -> str:
        """Which rows were left out, for the user."""
        count = f"{len(self.skipped):,} of {len(self.skipped) + len(self):,}"
        return f"skipped {count} rows for a blank or NaN cell: {_listed(self.skipped)}"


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
    Totals and footers are left out, with a note.

    Parameters
    ----------
    required, optional : mapping
        Each column's name and type: float (empty cells are NaN), int, bool or str.
    aliases : mapping
        Other names that a column may go by, the preferred first.
    units : mapping
        The unit wanted for a column. One that states another is converted, whether in ECSV, as
        `x [mm]`, or in a row of units under the names.
    needed : collection of str
        Columns without which a row is of no use. A row with one of them blank or NaN is skipped.
    in_order : bool
        If no line names the required columns, take them in their order from rows of as many numbers.
    kind, version : str, int
        If the file states a format, it must be this one, in this version or an earlier.

    Raises
    ------
    InputError
        Names the file, the line, the column and the cause. Nothing ambiguous is guessed.
    """
    types, units = {**required, **(optional or {})}, units or {}
    spellings = {name: [name, *(aliases or {}).get(name, ())] for name in types}
    lines = io.StringIO(read_text(path, MAX_TABLE_BYTES)).readlines()
    with error_context(path):
        preamble, meta, ecsv_units = layout.parse_ecsv_header(lines)
        if kind and "format" in meta:
            check_format(meta, kind, version)
        heading = layout.find_heading(lines, preamble, spellings, list(required), in_order)
        floats = [name for name in heading.places if types[name] is float]
        quantities = [name for name in floats if name in units] or floats
        rows, row_units = layout.split_rows(lines, heading, quantities)
        if summaries := layout.summary_rows(rows, heading, types):
            _LOG.warning("%s: left out as totals or footers: %s", path, _listed(summaries))
            rows = {line: row for line, row in rows.items() if line not in summaries}
        layout.check_widths(rows, heading)
        places = {name: place for name, place in heading.places.items() if name in needed}
        skipped = {line: name for name, k in places.items() for line, row in rows.items() if is_blank(row[k])}
        rows = {line: row for line, row in rows.items() if line not in skipped}
        columns = _columns(rows, heading, types, is_ecsv=preamble > 0)
        spelling = {name: heading.names[place] for name, place in heading.places.items()}
        for name in floats:
            headed = heading.units[heading.places[name]] or ecsv_units.get(spelling[name])
            under = row_units.get(name)
            if headed and under and unit_factor(name, under, headed) != 1:
                raise InputError(f"{name}: its unit is given as both {headed!r} and {under!r}")
            if name in units and (stated := headed or under):
                with np.errstate(over="ignore"):
                    columns[name] = columns[name] * unit_factor(name, stated, units[name])
        if not preamble and _ends_in_sums([columns[name] for name in columns if types[name] in (int, float)]):
            raise InputError(f"line {max(rows)}: is the sum of the rows above; label it Total, or delete it")
    return TextTable(columns, np.array(list(rows), np.int64), meta, skipped, heading.names, spelling)


def _columns(rows: layout.Rows, heading: layout.Heading, types: dict[str, type], is_ecsv: bool) -> Columns:
    import polars as pl

    def converted(name: str) -> Any:
        def refuse(wrong: pl.Series, cause: str) -> None:
            if wrong.any():
                row = wrong.arg_true()[0]
                raise InputError(f"line {list(rows)[row]}: {name}: {cells[name][row][:40]!r} {cause}")

        if types[name] is str:
            refuse(cells[name].str.len_chars() > MAX_TEXT_CELL, f"is over {MAX_TEXT_CELL} characters long")
            return texts[name] if is_ecsv else [_unescaped(text) for text in texts[name]]
        if types[name] is bool:
            return to_bools(cells[name], refuse)
        return (to_ints if types[name] is int else to_floats)(cells[name], mark, refuse)

    texts = {name: [row[place].strip() for row in rows.values()] for name, place in heading.places.items()}
    cells = {name: pl.Series(column, dtype=pl.String) for name, column in texts.items()}
    mark = decimal_mark([cells[name] for name in cells if types[name] in (int, float)], heading.delimiter)
    return {name: np.array(converted(name), types[name]) for name in cells}


def _unescaped(text: str) -> str:
    return text.removeprefix("'").strip() if FORMULA.match(text) else text


def _ends_in_sums(columns: list[NDArray[Any]]) -> bool:
    """Whether the last row adds up the others. In 0, 1, 2, 3 it does so by chance, so it takes more terms."""
    telling = [column for column in columns if np.count_nonzero(column[:-1]) >= 3 and np.isfinite(column[-1])]
    with np.errstate(all="ignore"):
        return len(telling) > 1 and all(np.isclose(np.nansum(c[:-1]), c[-1], 1e-4, 0) for c in telling)


def _listed(rows: dict[int, str], most: int = 5) -> str:
    places = [f"line {line} ({name:.40})" for line, name in sorted(rows.items())[:most]]
    return ", ".join(places) + (", ..." if len(rows) > most else "")
