"""An image's truth as a table and as ECSV text."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from astropy.units import Unit
from numpy.typing import NDArray

from ccns_core.errors import InputError, error_context
from ccns_core.files import check_format
from ccns_core.tables import format_ecsv
from ccns_imaging.errors import MissingFrameError
from ccns_imaging.render import SourceLabels
from ccns_imaging.sky import ra_dec_of

FORMAT, VERSION = "ccns-truth", 2
KINDS = ("star", "beacon", "satellite", "cosmic_ray", "planet", "target")
FLAGS = ("blended", "saturated", "edge")
_AS_LABELLED = ("kind", "id", "x", "y", "electrons", "snr", *FLAGS, "magnitude")
_POINTS = ("x", "y", "x_light", "y_light", "x_start", "y_start", "x_end", "y_end")
BOX = ("x_min", "y_min", "x_max", "y_max")
_UNITS = dict.fromkeys((*_POINTS, *BOX), "pix") | {"electrons": "electron", "magnitude": "mag"}
_UNITS |= {"ra_deg": "deg", "dec_deg": "deg"}
_PARSED_UNITS = {name: Unit(text) for name, text in _UNITS.items()}
_DECIMALS = dict.fromkeys(_POINTS, 4) | {"x": 5, "y": 5, "electrons": 2, "snr": 2, "magnitude": 3}
_DECIMALS |= {"ra_deg": 8, "dec_deg": 8}
_SOURCE_COUNT = re.compile(rb'sources"?: (\d{1,18})}\nkind,id,.*\n')

Labels = dict[str, NDArray[Any]]


def columns_of(sources: SourceLabels) -> Labels:
    """Every source on an image, rounded as its truth file holds it."""
    ra, dec = np.degrees(ra_dec_of(sources.direction))
    points = (*sources.light.T, *sources.start.T, *sources.end.T)
    columns = {
        **{name: getattr(sources, name) for name in _AS_LABELLED},
        "ra_deg": ra,
        "dec_deg": dec,
        **dict(zip(_POINTS[2:], points, strict=True)),
        **dict(zip(BOX, sources.box.T.copy(), strict=True)),
    }
    return columns | {name: columns[name].round(decimals) for name, decimals in _DECIMALS.items()}


def labels_table(labels: Labels) -> Table:
    table = Table(labels, meta=_meta(labels), copy=False)
    for name in labels.keys() & _PARSED_UNITS:  # Afterwards, or astropy builds each column twice.
        table.columns[name].unit = _PARSED_UNITS[name]
    return table


def ecsv_text(labels: Labels) -> bytes:
    return format_ecsv(labels, _UNITS, _meta(labels))


def is_whole(path: Path) -> bool:
    """Whether a truth file has as many rows as its header says, told without parsing them."""
    text = path.read_bytes() if path.is_file() else b""
    stated = _SOURCE_COUNT.search(text)
    return stated is not None and int(stated[1]) == text.count(b"\n", stated.end())


def read_ecsv(path: Path, kind: str, version: int, error_type: type[InputError]) -> Table:
    """One of a set's tables. Raises `error_type` if it is missing or damaged."""
    with error_context(path, error_type):
        try:
            table = Table.read(path, format="ascii.ecsv")
        except Exception as error:  # The header and the rows have different parsers, with no shared error.
            raise error_type(f"{getattr(error, 'strerror', None) or error}; is the set finished?") from None
        check_format(table.meta, kind, version)
    return table


def read_labels(path: Path) -> Table:
    """A truth file. Raises `MissingFrameError` if it is missing, cut short or damaged."""
    table = read_ecsv(path, FORMAT, VERSION, MissingFrameError)
    if len(table) != table.meta.get("sources") or table.has_masked_values:
        raise MissingFrameError(f"{path}: truncated: {len(table)} of {table.meta.get('sources')} sources")
    return table


def _meta(labels: Labels) -> dict[str, str | int]:
    return {"format": FORMAT, "version": VERSION, "sources": len(labels["id"])}
