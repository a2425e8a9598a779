"""The files that list a whole set. They stream to disk, and appear only when the last image is in."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.table import Table
from scipy.spatial.transform import Rotation

from ccns.scenario.reading import setting_value
from ccns.sets.pointings import ANGLES, QUATERNION, RATES
from ccns.sets.recipe import PlannedImage
from ccns.sets.truth import KINDS, read_ecsv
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
    """What a worker hands back for one image: its `image_row`, and its share of the COCO file."""

    row: dict[str, Any]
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
        **{name: _as_stored(planned, name) for name in planned.drawn},
    }


def _as_stored(planned: PlannedImage, name: str) -> float | str:
    """A drawn column has its setting's type, however a value was spelt."""
    value = setting_value(planned.scenario, name)
    return value if isinstance(value, int | float) else str(planned.drawn[name])


def read_index(folder: Path) -> Table:
    return read_ecsv(folder / "truth" / "images.ecsv", FORMAT, VERSION, InputError)


def write_lists(
    folder: Path,
    batches: Iterable[list[IndexEntry]],
    coco_names: Mapping[str, str],
    title: str,
    kinds: Sequence[str],
) -> None:
    """Write `images.ecsv` and each part's COCO file, from the images' entries in order."""
    info = {"description": title, "format": "ccns-coco", "version": "3"}
    shared = {"supercategory": "source", "keypoints": ["centre"], "skeleton": []}
    # A kind has the same ID whichever others are chosen.
    categories = [{"id": KINDS.index(kind) + 1, "name": kind, **shared} for kind in kinds]
    heading = json.dumps({"info": info, "licenses": [], "categories": categories})[:-1]
    opening = f'{heading},\n"annotations":['.encode()
    with ExitStack() as stack:

        def begun(name: str, start: bytes = b"") -> BinaryIO:
            file = stack.enter_context(stack.enter_context(atomic(folder / name)).open("wb"))
            file.write(start)
            return file

        table, coco = begun("truth/images.ecsv"), {part: begun(n, opening) for part, n in coco_names.items()}
        images: dict[str, list[str]] = {part: [] for part in coco}
        for entries in filter(None, batches):
            columns = {name: np.array([entry.row[name] for entry in entries]) for name in entries[0].row}
            text = format_ecsv(columns, _UNITS, {"format": FORMAT, "version": VERSION})
            table.write(text.partition(b"\nfile,")[2].partition(b"\n")[2] if table.tell() else text)
            for entry in entries if coco else ():
                file = coco[part := entry.row.get("part", "")]
                is_first = file.tell() == len(opening)
                file.write(entry.coco_annotations[1:] if is_first else entry.coco_annotations)
                images[part].append(json.dumps(entry.coco_image))
        for part, file in coco.items():
            file.write(b'],\n"images":[\n' + ",\n".join(images[part]).encode() + b"]}\n")
