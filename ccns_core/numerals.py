"""Numbers and truth values as people and spreadsheets spell them. Polars parses whole columns."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from polars import Series

Refusal = Callable[["Series", str], None]
"""Takes which cells are wrong and why, and raises if any is."""

_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "--", "nan", "-nan", "nat"}
_MISSING |= {"#num!", "#div/0!", "#value!"}
_TRUE, _FALSE = ["true", "yes", "y", "t", "1"], ["false", "no", "n", "f", "0"]
_TYPOGRAPHIC = list("−．０１２３４５６７８９"), list("-.0123456789")
_MAX_EXACT_FLOAT = 2**53
_ONE_GROUP = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_GROUPED = r"^[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?$"
_SPACED_GROUP = r"\b[\s'’](\d{3})\b"
_ENDS_IN_DECIMALS = r"^([^.]*\.|[^,]*,)[^.,]*$"


def is_blank(cell: str) -> bool:
    """Whether a cell is empty, or holds NaN or one of the other marks for a missing value."""
    return cell.strip().lower() in _MISSING


def decimal_mark(columns: Sequence["Series"], delimiter: str) -> str | None:
    """The decimal mark of a table's numeric columns, or None if `1,234` could be read either way."""
    if not any(cells.str.contains(",").any() for cells in columns):
        return "."
    for cells in columns:
        telling = cells.filter(cells.str.contains(_ENDS_IN_DECIMALS) & ~cells.str.contains(_ONE_GROUP))
        if len(telling):
            return max(".,", key=telling[0].rfind)
    return "," if delimiter == ";" else None


def to_floats(cells: "Series", mark: str | None, refuse: Refusal) -> "Series":
    """Blank cells become NaN. Digits may be grouped in threes where that cannot be misread."""
    if mark != "," and not (plain := cells.cast(float, strict=False)).has_nulls():
        return plain
    text = cells.str.replace_many(*_TYPOGRAPHIC).str.replace_all(_SPACED_GROUP, "$1")
    if mark == ",":
        text = text.str.replace_many([",", "."], [".", ","])
    if mark is None or not text.str.contains(r"\.").any():
        doubtful = text.str.contains(_ONE_GROUP) & text.str.contains(",")
        refuse(doubtful, "could hold decimals or thousands; save it without digit grouping")
    misplaced = text.str.contains(",") & ~text.str.contains(_GROUPED)
    refuse(misplaced, f"is not a number with the decimal mark {mark or '.'!r}")
    values = text.str.replace_all(",", "").cast(float, strict=False)
    refuse(values.is_null() & ~text.str.to_lowercase().is_in(list(_MISSING)), "is not a number")
    return values.fill_null(math.nan)


def to_ints(cells: "Series", mark: str | None, refuse: Refusal) -> "Series":
    """Whole numbers, exact to 64 bits; `3.0` is accepted."""
    if not (exact := cells.cast(int, strict=False)).has_nulls():
        return exact
    values = to_floats(cells, mark, refuse)
    refuse(values % 1 != 0, "is not a whole number")
    refuse(exact.is_null() & (values.abs() > _MAX_EXACT_FLOAT), "has lost digits")
    return exact.fill_null(values.cast(int, strict=False))


def to_bools(cells: "Series", refuse: Refusal) -> "Series":
    """True, yes or 1, and their opposites, in any case."""
    words = cells.str.to_lowercase()
    refuse(~words.is_in(_TRUE + _FALSE), "is neither true nor false")
    return words.is_in(_TRUE)
