"""Columns as CSV or ECSV. Polars writes the rows, many times faster than astropy."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ccns_core.ecsv import ecsv_header
from ccns_core.files import write_bytes
from ccns_core.names import legible

FORMULA = re.compile(r"'*\s*[=+\-@]|'*[\t\r]")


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
    arrays = {name: _as_column(values) for name, values in columns.items()}
    if Path(path).suffix.lower() == ".ecsv":
        stated = {} if kind is None else {"format": kind, "version": version}
        content = format_ecsv(arrays, units or {}, {**stated, **(meta or {})})
    else:
        inert = {
            _inert(name): np.frompyfunc(_inert, 1, 1)(values) if values.dtype.kind in "UO" else values
            for name, values in arrays.items()
        }
        content = _frame(inert).fill_nan(None).write_csv().encode()
    write_bytes(Path(path), content)


def format_ecsv(
    columns: Mapping[str, NDArray[Any]], units: Mapping[str, str], meta: Mapping[str, Any]
) -> bytes:
    """A whole ECSV file, with commas between cells and every digit of each number."""
    frame = _frame(columns)
    rows = frame.write_csv(include_header=False)
    if "#" in rows:  # Unquoted, it would start a comment for pandas.
        rows = frame.write_csv(include_header=False, quote_style="non_numeric")
    types = {name: "string" if a.dtype.kind in "UO" else a.dtype.name for name, a in columns.items()}
    return (ecsv_header(types, units, meta) + rows).encode()


def _as_column(values: ArrayLike) -> NDArray[Any]:
    """Numbers mixed with None become floats; numbers mixed with text stay numbers."""
    array = np.asarray(values)
    if array.dtype.kind == "U" and not isinstance(values, np.ndarray):
        return np.array(values, object)
    if array.dtype == object and not any(isinstance(value, str) for value in array):
        return array.astype(float)
    return array


def _frame(columns: Mapping[str, NDArray[Any]]) -> Any:
    import polars as pl

    def series(values: NDArray[Any]) -> pl.Series:
        if values.dtype == bool:  # ECSV spells them with capitals.
            return pl.Series(["False", "True"]).gather(values.astype(np.uint32))
        if values.dtype.kind in "UO":
            return pl.Series(
                [cell if cell is None else legible(str(cell)) for cell in values.tolist()], dtype=str
            )
        return pl.Series(values)

    return pl.DataFrame({name: series(values) for name, values in columns.items()})


def _inert(cell: Any) -> Any:
    """A cell that no spreadsheet runs; None for an empty one."""
    if not isinstance(cell, str):
        return None if cell != cell else cell
    text = cell.replace("\r\n", "\n").replace("\r", "\n")
    return f"'{text}" if FORMULA.match(text) else text or None
