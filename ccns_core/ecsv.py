"""ECSV text. Polars writes the rows, many times faster than astropy."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import yaml
from numpy.typing import NDArray


def format_ecsv(
    columns: Mapping[str, NDArray[Any]], units: Mapping[str, str], meta: Mapping[str, Any]
) -> bytes:
    """A whole ECSV file, with commas between cells and every digit of each number."""
    import polars as pl

    def series(values: NDArray[Any]) -> pl.Series:
        if values.dtype == bool:  # ECSV spells them with capitals.
            return pl.Series(["False", "True"]).gather(values.astype(np.uint32))
        if values.dtype.kind in "UO":
            return pl.Series(values.tolist(), dtype=pl.String, strict=False)
        return pl.Series(values)

    table = pl.DataFrame({name: series(values) for name, values in columns.items()})
    rows = table.write_csv(include_header=False)
    if "#" in rows:  # Unquoted, it would start a comment for pandas.
        rows = table.write_csv(include_header=False, quote_style="non_numeric")
    return (ecsv_header(ecsv_types(columns), units, meta) + rows).encode()


def ecsv_types(columns: Mapping[str, NDArray[Any]]) -> dict[str, str]:
    """ECSV's name for each column's type."""
    return {name: "string" if a.dtype.kind in "UO" else a.dtype.name for name, a in columns.items()}


def ecsv_header(types: Mapping[str, str], units: Mapping[str, str], meta: Mapping[str, Any]) -> str:
    """All of an ECSV file before its rows. `types` are ECSV's names, such as "float64" or "string"."""
    lines = ["%ECSV 1.0", "---", "datatype:"]
    for name, datatype in types.items():
        unit = {"unit": units[name]} if name in units else {}
        lines.append(f"- {json.dumps({'name': name, 'datatype': datatype, **unit})}")
    plain_meta = json.loads(json.dumps(meta, default=np.generic.item))
    meta_text = yaml.safe_dump(plain_meta, default_flow_style=True, sort_keys=False, width=math.inf)
    lines += ["delimiter: ','", *f"meta: {meta_text}".splitlines()]
    return "".join(f"# {line}\n" for line in lines) + ",".join(types) + "\n"
