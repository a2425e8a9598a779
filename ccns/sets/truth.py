"""An image's truth as a table, as ECSV text and as COCO annotations."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from ccns.sets.recipe import Shot
from ccns.sets.rows import Field, format_rows
from ccns_imaging.errors import MissingFrameError

FORMAT, VERSION = "ccns-truth", 1
KINDS = ("star", "beacon", "satellite", "cosmic_ray")
FLAGS = ("blended", "saturated", "edge")
_DECIMALS = {"x": 5, "y": 5, "electrons": 2, "snr": 2}
_UNITS = {"x": "pix", "y": "pix", "electrons": "electron"}
_TYPES = (
    {"kind": "string", "id": "int64"} | dict.fromkeys(_DECIMALS, "float64") | dict.fromkeys(FLAGS, "bool")
)
_ANNOTATIONS_PER_IMAGE = 10**7
_BOX_SIGMAS = 3.0

Labels = dict[str, NDArray[Any]]


def labels_of(shot: Shot) -> Labels:
    """Every source on the image, rounded as the files hold it."""
    sources = vars(shot.renderer.sources(shot.sensor, shot.moment))
    return {
        name: np.round(sources[name].astype(float), _DECIMALS[name]) if name in _DECIMALS else sources[name]
        for name in _TYPES
    }


def labels_table(labels: Labels) -> Table:
    return Table(labels, units=_UNITS, meta=_meta(labels))


def ecsv_header(types: Mapping[str, str], units: Mapping[str, str], meta: Mapping[str, str | int]) -> bytes:
    """All of an ECSV file before its comma-separated rows. JSON serves as the header's YAML."""
    columns = [
        {"name": name, "datatype": kind} | ({"unit": units[name]} if name in units else {})
        for name, kind in types.items()
    ]
    lines = ["%ECSV 1.0", "---", "datatype:", *(f"- {json.dumps(column)}" for column in columns)]
    lines += ["delimiter: ','", f"meta: {json.dumps(meta)}"]
    return "".join([*(f"# {line}\n" for line in lines), ",".join(types), "\n"]).encode()


def ecsv_text(labels: Labels) -> bytes:
    fields = [Field("", _kind_numbers(labels), words=KINDS), Field(",", labels["id"])]
    fields += [Field(",", labels[name], decimals) for name, decimals in _DECIMALS.items()]
    fields += [Field(",", labels[name], words=("False", "True")) for name in FLAGS]
    return ecsv_header(_TYPES, _UNITS, _meta(labels)) + format_rows(fields, "\n")


def is_whole(path: Path) -> bool:
    """Whether a truth file has as many rows as its header says, told without parsing them."""
    text = path.read_bytes() if path.is_file() else b""
    header, names, rows = text.partition(f"\n{','.join(_TYPES)}\n".encode())
    return bool(names) and header.endswith(b'"sources": %d}' % rows.count(b"\n"))


def read_labels(path: Path) -> Table:
    """A truth file. Raises `MissingFrameError` if it is missing, cut short or damaged."""
    try:
        table = Table.read(path, format="ascii.ecsv")
    except Exception as error:  # The header and the rows have different parsers, with no shared error.
        raise MissingFrameError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    if (table.meta.get("format"), table.meta.get("version")) != (FORMAT, VERSION):
        raise MissingFrameError(f"{path}: format: expected version {VERSION} of {FORMAT!r}")
    if len(table) != table.meta.get("sources") or table.has_masked_values:
        raise MissingFrameError(f"{path}: truncated: {len(table)} of {table.meta.get('sources')} sources")
    return table


def coco_categories() -> list[dict[str, Any]]:
    return [
        {"id": number, "name": kind, "supercategory": "source", "keypoints": ["centre"], "skeleton": []}
        for number, kind in enumerate(KINDS, start=1)
    ]


def coco_annotations(labels: Labels, shot: Shot, image_id: int) -> bytes:
    """The image's annotations, each led by a comma.

    The keypoint is the position, with the first pixel's centre at 0. A box counts from that pixel's
    outer corner, as COCO's do, and spans 3 sigma of the PSF each way, clipped to the frame.
    """
    sensor, count = shot.renderer.rig.sensors[shot.sensor], len(labels["id"])
    centres, reach = np.stack([labels["x"], labels["y"]]) + 0.5, max(_BOX_SIGMAS * sensor.psf_sigma_px, 1.0)
    low = np.round(np.maximum(centres - reach, 0.0), 2)
    size = np.round(np.minimum(centres + reach, [[sensor.camera.width], [sensor.camera.height]]), 2) - low
    fields = [
        Field(',\n{"id":', image_id * _ANNOTATIONS_PER_IMAGE + np.arange(count)),
        Field(f',"image_id":{image_id},"category_id":', _kind_numbers(labels) + 1),
        Field(',"bbox":[', low[0], 2),
        *(Field(",", values, 2) for values in (low[1], *size)),
        Field('],"area":', size.prod(axis=0), 2),
        Field(',"iscrowd":0,"num_keypoints":1,"keypoints":[', labels["x"], _DECIMALS["x"]),
        Field(",", labels["y"], _DECIMALS["y"]),
        Field(',2],"source_id":"', labels["id"]),  # As text: a Gaia ID does not fit a JavaScript number.
        Field('","electrons":', labels["electrons"], _DECIMALS["electrons"]),
        Field(',"snr":', labels["snr"], _DECIMALS["snr"]),
        *(Field(f',"{name}":', labels[name], words=("false", "true")) for name in FLAGS),
    ]
    return format_rows(fields, "}")


def _meta(labels: Labels) -> dict[str, str | int]:
    return {"format": FORMAT, "version": VERSION, "sources": len(labels["id"])}


def _kind_numbers(labels: Labels) -> NDArray[np.int64]:
    numbers = np.zeros(len(labels["kind"]), np.int64)
    others = np.flatnonzero(labels["kind"] != KINDS[0])
    numbers[others] = [KINDS.index(kind) for kind in labels["kind"][others]]
    return numbers
