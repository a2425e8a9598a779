"""The files that list a whole set. They stream to disk, and appear only when the last image is in."""

import csv
import json
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from scipy.spatial.transform import Rotation

from ccns.sets.pointings import ANGLES, QUATERNION, RATES
from ccns.sets.recipe import PlannedImage, Recipe
from ccns.sets.truth import coco_categories
from ccns_core.ecsv import ecsv_header
from ccns_core.errors import InputError, error_context
from ccns_core.files import atomic, check_format
from ccns_imaging.io import pointing_of

FORMAT, VERSION = "ccns-images", 2
VELOCITY = ("vx_m_s", "vy_m_s", "vz_m_s")
LENS = ("fx", "fy", "cx", "cy")

_TYPES = {"file": "string", "sensor": "int64", "frame": "int64", "time_s": "float64"}
_TYPES |= dict.fromkeys((*ANGLES, *QUATERNION, *RATES, *VELOCITY, "exposure_s"), "float64")
_TYPES |= {"width": "int64", "height": "int64"} | dict.fromkeys(LENS, "float64")
_TYPES |= {"projection": "string", "distortion": "string", "psf_sigma_px": "float64"}
_UNITS = {"time_s": "s", "exposure_s": "s"} | dict.fromkeys(ANGLES, "deg") | dict.fromkeys(RATES, "deg / s")
_UNITS |= dict.fromkeys(VELOCITY, "m / s") | dict.fromkeys(("width", "height", *LENS, "psf_sigma_px"), "pix")
_ECSV_TYPES = {bool: "bool", int: "int64", float: "float64"}


@dataclass(frozen=True)
class IndexEntry:
    """What a worker hands back for one image: its row of `images.ecsv` and its parts of `coco.json`."""

    row: dict[str, Any]
    coco_image: dict[str, Any]
    coco_annotations: bytes
    was_kept: bool


def image_row(planned: PlannedImage, file: str) -> dict[str, Any]:
    """The truth about an image as a whole: its time, attitude, rate and camera, and the drawn settings."""
    renderer, camera, frame = planned.renderer, planned.camera, planned.renderer_frame
    attitude, velocity = renderer.sensor_from_inertial(planned.sensor, frame), renderer.velocity(frame)
    values = [
        file,
        planned.sensor,
        planned.frame,
        round(planned.start_s + renderer.true_time(frame, planned.sensor), 9),
        *np.degrees(pointing_of(camera, attitude, velocity)).round(8).tolist(),
        *Rotation.from_matrix(attitude).as_quat(canonical=True).round(12).tolist(),
        *(np.degrees(renderer.sensor_rate(planned.sensor, frame)).round(8) + 0.0).tolist(),
        *velocity.round(2).tolist(),
        renderer.rig.readout.exposure_s,
        *(getattr(camera, name) for name in ("width", "height", *LENS, "projection")),
        " ".join(map(str, camera.distortion)),
        renderer.rig.sensors[planned.sensor].psf_sigma_px,
    ]
    return dict(zip(_TYPES, values, strict=True)) | planned.drawn


def read_index(folder: Path) -> Table:
    """A set's `images.ecsv`."""
    path = folder / "truth" / "images.ecsv"
    with error_context(path):
        try:
            table = Table.read(path, format="ascii.ecsv")
        except Exception as error:  # The header and the rows have different parsers, with no shared error.
            raise InputError(f"{getattr(error, 'strerror', None) or error}; is the set finished?") from None
        check_format(table.meta, FORMAT, VERSION)
    return table


@contextmanager
def listing(folder: Path, recipe: Recipe, coco: bool) -> Iterator[Callable[[IndexEntry], None]]:
    """Yield the function that takes each image's entry, in order."""
    drawn = {
        name: _ECSV_TYPES.get(type(attrgetter(name)(recipe.scenario)), "string") for name in recipe.draws
    }
    with (
        atomic(folder / "truth" / "images.ecsv") as partial,
        partial.open("w", encoding="utf-8", newline="") as table,
        _coco_file(folder / "truth" / "coco.json", recipe) if coco else nullcontext() as annotate,
    ):
        table.write(ecsv_header(_TYPES | drawn, _UNITS, {"format": FORMAT, "version": VERSION}))
        rows = csv.writer(table, lineterminator="\n")

        def add(entry: IndexEntry) -> None:
            rows.writerow(entry.row.values())
            if annotate:
                annotate(entry)

        yield add


@contextmanager
def _coco_file(path: Path, recipe: Recipe) -> Iterator[Callable[[IndexEntry], None]]:
    info = {"description": recipe.scenario.run.name, "format": "ccns-coco", "version": "2"}
    opening = json.dumps({"info": info, "licenses": [], "categories": coco_categories()}).removesuffix("}")
    with (
        atomic(path) as partial,
        partial.open("wb") as file,
        tempfile.TemporaryFile(dir=path.parent) as images,
    ):
        file.write(f'{opening},\n"annotations":['.encode())
        first = file.tell()

        def add(entry: IndexEntry) -> None:
            file.write(entry.coco_annotations[1:] if file.tell() == first else entry.coco_annotations)
            images.write(b",\n" + json.dumps(entry.coco_image).encode())

        yield add
        file.write(b'],\n"images":[')
        images.seek(1)
        shutil.copyfileobj(images, file)
        file.write(b"]}\n")
