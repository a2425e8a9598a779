"""The files that list a whole set. They stream to disk, and appear only when the last image is in."""

import json
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from scipy.spatial.transform import Rotation

from ccns.scenario.reading import setting_value
from ccns.sets.annotations import coco_categories
from ccns.sets.pointings import ANGLES, QUATERNION, RATES
from ccns.sets.recipe import PlannedImage
from ccns.sets.truth import read_ecsv
from ccns_core.errors import InputError
from ccns_core.files import atomic
from ccns_core.tables import format_ecsv
from ccns_imaging.io import pointing_of

FORMAT, VERSION = "ccns-images", 2
VELOCITY = ("vx_m_s", "vy_m_s", "vz_m_s")
LENS = ("fx", "fy", "cx", "cy")

_UNITS = {"time_s": "s", "exposure_s": "s"} | dict.fromkeys(ANGLES, "deg") | dict.fromkeys(RATES, "deg / s")
_UNITS |= dict.fromkeys(VELOCITY, "m / s") | dict.fromkeys(("width", "height", *LENS, "psf_sigma_px"), "pix")


@dataclass(frozen=True)
class IndexEntry:
    """What a worker hands back for one image: an `images.ecsv` of its own, and its share of the COCO file."""

    table: bytes
    part: str
    coco_image: dict[str, Any]
    coco_annotations: bytes
    was_kept: bool


def image_row(planned: PlannedImage, file: str) -> dict[str, Any]:
    """The truth about an image as a whole: its time, attitude, rate and camera, and the drawn settings."""
    renderer, camera, frame = planned.renderer, planned.camera, planned.renderer_frame
    attitude, velocity = renderer.sensor_from_inertial(planned.sensor, frame), renderer.velocity(frame)
    angles = np.degrees(pointing_of(camera, attitude, velocity)).round(8)
    quaternion = Rotation.from_matrix(attitude).as_quat(canonical=True).round(12)
    rates = np.degrees(renderer.sensor_rate(planned.sensor, frame)).round(8) + 0.0
    motion = np.concatenate([angles, quaternion, rates, velocity.round(2)]).tolist()
    return {
        "file": file,
        "sensor": planned.sensor,
        "frame": planned.frame,
        **({"part": planned.part} if planned.part else {}),
        "time_s": round(planned.start_s + renderer.true_time(frame, planned.sensor), 9),
        **dict(zip((*ANGLES, *QUATERNION, *RATES, *VELOCITY), motion, strict=True)),
        "exposure_s": renderer.rig.readout.exposure_s,
        **{name: getattr(camera, name) for name in ("width", "height", *LENS, "projection")},
        "distortion": " ".join(map(str, camera.distortion)),
        "psf_sigma_px": renderer.rig.sensors[planned.sensor].psf_sigma_px,
        **planned.drawn,
    }


def image_table(planned: PlannedImage, file: str) -> bytes:
    """The `image_row` as an ECSV file. A drawn column has its setting's type, however a value was spelt."""
    row = image_row(planned, file)
    for name in planned.drawn:
        value = setting_value(planned.scenario, name)
        row[name] = value if isinstance(value, int | float) else str(row[name])
    columns = {name: np.array([value]) for name, value in row.items()}
    return format_ecsv(columns, _UNITS, {"format": FORMAT, "version": VERSION})


def read_index(folder: Path) -> Table:
    """A set's `images.ecsv`."""
    return read_ecsv(folder / "truth" / "images.ecsv", FORMAT, VERSION, InputError)


@contextmanager
def listing(
    folder: Path, coco_names: Mapping[str, str], title: str, kinds: Sequence[str]
) -> Iterator[Callable[[IndexEntry], None]]:
    """Yield the function that takes each image's entry, in order. `coco_names` has a file for each part."""
    with ExitStack() as stack:
        partial = stack.enter_context(atomic(folder / "truth" / "images.ecsv"))
        table = stack.enter_context(partial.open("wb"))
        coco = {p: stack.enter_context(_coco_file(folder / n, title, kinds)) for p, n in coco_names.items()}

        def add(entry: IndexEntry) -> None:
            row = entry.table.partition(b"\nfile,")[2].partition(b"\n")[2]
            table.write(row if table.tell() else entry.table)
            if coco:
                coco[entry.part](entry)

        yield add


@contextmanager
def _coco_file(path: Path, title: str, kinds: Sequence[str]) -> Iterator[Callable[[IndexEntry], None]]:
    info = {"description": title, "format": "ccns-coco", "version": "3"}
    opening = json.dumps({"info": info, "licenses": [], "categories": coco_categories(kinds)})[:-1]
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
