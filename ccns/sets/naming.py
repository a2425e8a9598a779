"""Which image of a set each row of a user's table is about."""

import re
from pathlib import Path

import numpy as np

from ccns.sets.recipe import Recipe
from ccns_core.arrays import Ints
from ccns_core.errors import InputError
from ccns_core.tables import TextTable
from ccns_imaging.io import frame_stem

NAMING_COLUMNS = {"image": str, "sensor": int, "frame": int}
NAMING_ALIASES = {"image": ["file", "filename", "file_name", "image_name", "image_file", "path"]}
IMAGE_NAME = re.compile(r"s(\d{1,9})_f(\d{1,9})", re.IGNORECASE)


def named_images(table: TextTable, path: Path, recipe: Recipe) -> Ints | None:
    """Each row's index in the set, by its `NAMING_COLUMNS`; None if the table has none of them."""
    if "image" in table:
        names = table["image"]
    elif "frame" in table and ("sensor" in table or len(recipe.sensors) == 1):
        sensors = table["sensor"] if "sensor" in table else np.full(len(table), recipe.sensors[0])
        names = np.array([frame_stem(*place) for place in zip(sensors, table["frame"], strict=True)], str)
    elif "frame" in table or "sensor" in table:
        raise InputError(f"{path}: the columns sensor and frame go together, as the set has several images")
    else:
        return None
    distinct, firsts, members = np.unique(names, return_index=True, return_inverse=True)
    indices = [
        image_index(str(name), recipe, f"{path}: line {table.lines[first]}")
        for name, first in zip(distinct, firsts, strict=True)
    ]
    return np.array(indices, np.int64)[members]


def rows_by_image(images: Ints) -> dict[int, Ints]:
    """The rows about each image."""
    order = np.argsort(images, kind="stable")
    distinct, firsts = np.unique(images[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False))


def image_index(name: str, recipe: Recipe, where: str, advice: str = "") -> int:
    """The index of the image whose stem is part of a name. `where` leads an error, and `advice` ends it."""
    found = IMAGE_NAME.findall(name)
    if not found:
        raise InputError(
            f"{where}: {name!r} does not name an image of the set, such as {recipe.stem(0)}; "
            f"give such names in the column image, or numbers in the column frame{advice}"
        )
    sensor, frame = map(int, found[-1])
    if sensor not in recipe.sensors or frame >= recipe.frames:
        raise InputError(f"{where}: the set has no image {frame_stem(sensor, frame)}")
    return frame * len(recipe.sensors) + recipe.sensors.index(sensor)
