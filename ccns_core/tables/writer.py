"""Columns as CSV or ECSV. Polars writes the rows, many times faster than astropy."""

import io
import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from numpy.typing import ArrayLike, NDArray

from ccns_core.files import legible, write_bytes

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
    is_ecsv = Path(path).suffix.lower() == ".ecsv"
    arrays = {name: _as_column(values, is_ecsv) for name, values in columns.items()}
    if is_ecsv:
        stated = {} if kind is None else {"format": kind, "version": version}
        content = format_ecsv(arrays, units or {}, {**stated, **(meta or {})})
    else:
        content = _frame(arrays).rename(_inert).fill_nan(None).write_csv().encode()
    write_bytes(Path(path), content)


def format_ecsv(
    columns: Mapping[str, NDArray[Any]], units: Mapping[str, str], meta: Mapping[str, Any]
) -> bytes:
    """A whole ECSV file, with commas between cells and every digit of each number."""
    frame = _frame(columns)
    frame.write_csv(rows := io.BytesIO(), include_header=False)
    if b"#" in rows.getvalue():  # Unquoted, it would start a comment for pandas.
        frame.write_csv(rows := io.BytesIO(), include_header=False, quote_style="non_numeric")

    lines = ["%ECSV 1.0", "---", "datatype:"]
    for name, values in columns.items():
        datatype = "string" if values.dtype.kind in "UO" else values.dtype.name
        unit = {"unit": units[name]} if name in units else {}
        lines.append(f"- {json.dumps({'name': name, 'datatype': datatype, **unit})}")
    plain_meta = json.loads(json.dumps(meta, default=np.generic.item))
    meta_text = yaml.safe_dump(plain_meta, default_flow_style=True, sort_keys=False, width=math.inf)
    lines += ["delimiter: ','", *f"meta: {meta_text}".splitlines()]
    header = "".join(f"# {line}\n" for line in lines) + ",".join(columns) + "\n"
    return header.encode() + rows.getvalue()


def _as_column(values: ArrayLike, is_ecsv: bool) -> NDArray[Any]:
    """Numbers mixed with None become floats, and anything mixed with text becomes text."""
    array = np.asarray(values)
    if array.dtype == object and not any(isinstance(value, str) for value in array):
        return array.astype(float)
    if array.dtype.kind not in "UO":
        return array
    return np.array([_as_text(cell, is_ecsv) for cell in np.array(values, object)], object)


def _as_text(cell: Any, is_ecsv: bool) -> str | None:
    if not isinstance(cell, str):
        return None if cell is None or cell != cell else str(cell)
    return legible(cell) if is_ecsv else _inert(legible(cell)) or None


def _inert(text: str) -> str:
    """Text that no spreadsheet runs."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return f"'{text}" if FORMULA.match(text) else text


def _frame(columns: Mapping[str, NDArray[Any]]) -> Any:
    import polars as pl

    def series(values: NDArray[Any]) -> pl.Series:
        if values.dtype == bool:  # ECSV spells truth values with capitals.
            return pl.Series(["False", "True"])[pl.Series(values).cast(pl.UInt32)]
        return pl.Series(values.tolist(), dtype=pl.String) if values.dtype.kind in "UO" else pl.Series(values)

    return pl.DataFrame({name: series(values) for name, values in columns.items()})
