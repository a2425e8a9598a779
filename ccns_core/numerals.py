"""Numbers and truth values as people and spreadsheets spell them."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from ccns_core.arrays import Bools, Floats, Ints

_MAX_EXACT_FLOAT = 2**53
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "--", "nan", "-nan", "nat"}
_MISSING |= {"#num!", "#div/0!", "#value!"}
_TRUTHS = {"true": True, "yes": True, "y": True, "t": True, "1": True}
_TRUTHS |= {"false": False, "no": False, "n": False, "f": False, "0": False}
_ONE_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")


class CellError(ValueError):
    """The cell in this row of a column cannot be read."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


def is_blank(cell: str) -> bool:
    """Whether a cell is empty, or holds NaN or one of the other marks for a missing value."""
    return cell.strip().lower() in _MISSING


def decimal_mark(columns: Iterable[Sequence[str]], delimiter: str) -> str | None:
    """The decimal mark of a table's numeric columns, or None if `1,234` could be read either way."""
    columns = list(columns)
    if not any("," in "".join(cells) for cells in columns):
        return "."
    for cells in columns:
        for cell in cells:
            last = max(cell.rfind(","), cell.rfind("."))
            if last >= 0 and cell.count(cell[last]) == 1 and not _ONE_GROUP.fullmatch(cell.strip()):
                return cell[last]
    return "," if delimiter == ";" else None


def to_floats(cells: Sequence[str], mark: str | None) -> Floats:
    """Empty cells become NaN. Digits may be grouped in threes where that cannot be misread."""
    text = " ".join(cells)
    other = "." if mark == "," else ","
    if other not in text and "_" not in text:
        try:
            return np.array([cell.replace(",", ".") for cell in cells] if mark == "," else cells, float)
        except ValueError:
            pass
    shows_mark = mark is not None and mark in text
    return np.array([_to_float(row, cell, mark, shows_mark) for row, cell in enumerate(cells)])


def _to_float(row: int, cell: str, mark: str | None, column_shows_mark: bool) -> float:
    text = _SPACED.sub("", cell.strip().replace("−", "-"))
    if is_blank(text):
        return np.nan
    other = "." if mark == "," else ","
    if other in text:
        if _ONE_GROUP.fullmatch(text) and not column_shows_mark:
            raise CellError(row, f"{cell!r} could hold decimals or thousands; save it without digit grouping")
        if not re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark or '.'}]\d*)?", text):
            raise CellError(row, f"{_quoted(cell)} is not a number with the decimal mark {mark or '.'!r}")
        text = text.replace(other, "")
    try:
        return float(text.replace(",", ".").replace("_", "?"))
    except ValueError:
        raise CellError(row, f"{_quoted(cell)} is not a number") from None


def to_ints(cells: Sequence[str], mark: str | None) -> Ints:
    """Whole numbers, exact to 64 bits; `3.0` is accepted."""
    try:
        return np.array(cells, np.int64)
    except (ValueError, OverflowError):
        values = to_floats(cells, mark)
    bad = ~((np.abs(values) <= _MAX_EXACT_FLOAT) & (values == np.rint(values)))
    if bad.any():
        row = int(bad.argmax())
        cause = "has lost digits" if abs(values[row]) > _MAX_EXACT_FLOAT else "is not a whole number"
        raise CellError(row, f"{_quoted(cells[row])} {cause}")
    return values.astype(np.int64)


def to_bools(cells: Sequence[str]) -> Bools:
    """True, yes or 1, and their opposites, in any case."""
    values = [_TRUTHS.get(cell.strip().lower()) for cell in cells]
    if None in values:
        row = values.index(None)
        raise CellError(row, f"{_quoted(cells[row])} is neither true nor false")
    return np.array(values, bool)


def format_number(value: float | None) -> str:
    """A number for a reader: four significant digits, thousands grouped, and a dash for None or NaN."""
    if value is None or math.isnan(value):
        return "–"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def _quoted(cell: str) -> str:
    return repr(cell[:40])
