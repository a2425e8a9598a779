"""What a star tracker answered, read from its user's files."""

from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table, vstack
from scipy.spatial import KDTree

from ccns.sets.index import read_index
from ccns.sets.naming import IMAGE_NAME, NAMING_ALIASES, NAMING_COLUMNS, named_images
from ccns.sets.pointings import ANGLE_ALIASES, ANGLES, QUATERNION, UNIT_TOLERANCE, seconds_after
from ccns.sets.recipe import Recipe
from ccns.studies.attitude.identifications import read_identifications
from ccns.studies.centroiding.scoring import POSITION_ALIASES, image_of_table
from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.errors import InputError, error_context
from ccns_core.files import legible
from ccns_core.tables import TextTable, read_table
from ccns_core.text import read_text
from ccns_nav import Epoch
from ccns_nav.files import parse_aem

MATRIX = tuple(f"r{row}{column}" for row in "123" for column in "123")

# A quaternion's columns are listed as x, y, z, w. The first form that a table has in full is the one scored.
_FORMS = (QUATERNION, ("q1", "q2", "q3", "q0"), ("q1", "q2", "q3", "q4"), MATRIX, ANGLES)
_SIGMAS = ("sigma_x_arcsec", "sigma_y_arcsec", "sigma_roll_arcsec")
_VARIANCES = ("cov_xx_arcsec2", "cov_yy_arcsec2", "cov_zz_arcsec2")
_UNITS = dict.fromkeys((*ANGLES, "star_ra_deg", "star_dec_deg"), "deg") | dict.fromkeys(_SIGMAS, "arcsec")
_UNITS |= {"time_s": "s", "x": "pix", "y": "pix"}
_COLUMNS: dict[str, Any] = dict.fromkeys(chain(*_FORMS, _VARIANCES, _UNITS), float) | {"solved": bool}
_COLUMNS |= dict.fromkeys(("mirrored", "time_utc", "star_id", "hip", "id"), str) | NAMING_COLUMNS
_ALIASES = {
    **NAMING_ALIASES,
    **POSITION_ALIASES,
    **ANGLE_ALIASES,
    **{f"q{axis}": [f"q_{axis}", f"quat_{axis}", f"quaternion_{axis}"] for axis in "xyzw"},
    **{f"q{number}": [f"q_{number}", f"quat{number}", f"quat_{number}"] for number in "0123"},
    **{name: [start + name[1:] for start in ("a", "c", "m", "dcm", "dcm_")] for name in MATRIX},
    "q4": ["q_4", "quat4", "quat_4", "qc"],
    "roll_deg": ["roll", "orientation", "position_angle", "pa_deg", "pa"],
    "sigma_x_arcsec": ["sigma_arcsec"],
    "sigma_y_arcsec": ["sigma_arcsec"],
    "sigma_roll_arcsec": ["roll_sigma_arcsec", "sigma_z_arcsec"],
    "solved": ["valid", "success", "ok"],
    **{f"star_{name}_deg": [f"star_{name}", f"catalog_{name}", f"cat_{name}"] for name in ("ra", "dec")},
    "star_id": ["star_ids", "source_id", "gaia_id", "catalog_id"],
    "hip": ["hip_id", "hip_ids", "hipparcos"],
}
_EXPECTED = (
    "an attitude is qx, qy, qz, qw; q0 to q3; q1 to q4; r11 to r33; or ra_deg, dec_deg, roll_deg. "
    "An identification is star_id or hip, or x and y with star_ra_deg and star_dec_deg"
)


def read_answers(
    paths: Sequence[Path], folder: Path, recipe: Recipe, notes: list[str]
) -> tuple[Table | None, Table | None]:
    """The attitudes and the identifications in tables and CCSDS AEMs. `notes` gains what had to be assumed.

    An attitude's row has its `image` in the set, its `values`, which are NaN where the tracker gave up, and
    its `sigmas` in arcseconds. The table's meta names the values' `form`, and the `axes` that it implies.
    """
    attitudes, stars = {}, []
    epoch = Epoch.parse(recipe.scenario.run.epoch_utc)
    for path in paths:
        text = read_text(path)
        if "CCSDS_AEM_VERS" in text.upper():
            with error_context(path):
                attitudes[path] = _aem_attitudes(text, epoch, folder, recipe)
            continue
        table = read_table(path, {}, _COLUMNS, aliases=_ALIASES, units=_UNITS)
        form = next((form for form in _FORMS if all(name in table for name in form)), None)
        images = _images(table, path, folder, recipe, notes if form else None)
        with error_context(path):
            named = read_identifications(table, images, epoch.julian_year, has_pointing=form == ANGLES)
            if form is None and named is None:
                raise InputError(f"has {', '.join(table.header)}, but {_EXPECTED}")
            if form:
                attitudes[path] = _table_attitudes(table, form, images)
        stars += [named] if named else []
    if not (attitudes or stars):
        raise InputError(f"{paths[0]}: identifies no star")
    return _joined(attitudes, recipe) if attitudes else None, vstack(stars) if stars else None


def _images(table: TextTable, path: Path, folder: Path, recipe: Recipe, notes: list[str] | None) -> Ints:
    """Each row's image. Only with `notes`, in which to say so, may the rows' order decide."""
    if not len(table):
        raise InputError(f"{path}: holds no rows")
    if ("time_s" in table or "time_utc" in table) and "image" not in table and "frame" not in table:
        with error_context(path):
            epoch = Epoch.parse(recipe.scenario.run.epoch_utc)
            times = table["time_s"] if "time_s" in table else seconds_after(epoch, table)
            return _images_at(times, table.columns.get("sensor"), folder, recipe)
    if (named := named_images(table, path, recipe)) is not None:
        return named
    if notes is not None and len(table) == len(recipe) > 1 and not IMAGE_NAME.search(path.name):
        notes.append(f"{legible(path.name)} names no images, so its rows are taken in the set's order")
        return np.arange(len(table))
    return np.full(len(table), image_of_table(path, recipe))


def _images_at(times: Floats, sensors: Ints | None, folder: Path, recipe: Recipe) -> Ints:
    """The image in whose frame period each time lies; of the first sensor, unless others are given."""
    index, rate_hz = read_index(folder), recipe.scenario.sensor.frame_rate_hz
    sensors = np.full(len(times), recipe.sensors[0]) if sensors is None else sensors
    if len(absent := np.setdiff1d(sensors, index["sensor"])):
        raise InputError(f"sensor: the set has no images of sensor {absent[0]}")
    taken = np.column_stack([index["time_s"], index["sensor"] / rate_hz])  # Sensors lie a period apart.
    if len(np.unique(taken, axis=0)) < len(taken):
        raise InputError("the set's images share one time, so name each in the column image")
    gaps_s, rows = KDTree(taken).query(np.column_stack([np.nan_to_num(times, nan=1e99), sensors / rate_hz]))
    if (far := gaps_s > 0.501 / rate_hz).any():
        raise InputError(
            f"no image was taken at {times[far][0]:g} s; the set's are from {taken[:, 0].min():g} to "
            f"{taken[:, 0].max():g} s after {recipe.scenario.run.epoch_utc}"
        )
    return np.array(index["frame"])[rows] * len(recipe.sensors) + [*map(recipe.sensors.index, sensors)]


def _aem_attitudes(text: str, epoch: Epoch, folder: Path, recipe: Recipe) -> Table:
    segments = [(segment, segment.times(epoch)) for segment in parse_aem(text)]
    if not segments:
        raise InputError("it holds no attitudes")
    values = np.vstack([segment.body_from_inertial(epoch, times).as_quat() for segment, times in segments])
    images = _images_at(np.concatenate([times for _, times in segments]), None, folder, recipe)
    columns = {"image": images, "values": values, "sigmas": np.full((len(images), 3), np.nan)}
    return Table(columns, meta={"form": QUATERNION, "axes": "body"})


def _table_attitudes(table: TextTable, form: tuple[str, ...], images: Ints) -> Table:
    def refuse(wrong: Bools, cause: str) -> None:
        table.require(~(wrong & solved), f"{', '.join(form)}: {cause}")

    values, variances, sigmas = (np.transpose([*map(table.get, own)]) for own in (form, _VARIANCES, _SIGMAS))
    # Flight code often marks a failure with zeros, which are a valid pointing but no rotation.
    solved = ~np.isnan(values).all(axis=1) & (values.any(axis=1) | (form == ANGLES))
    solved &= table.get("solved", True)
    refuse(~(np.abs(values).max(axis=1) < 1e4), "needs all of them, or none for an image that is not solved")
    values[~solved] = np.nan
    if form == ANGLES:
        refuse(np.abs(values[:, 0]) > 360, "the right ascension is beyond 360°")
        refuse(np.abs(values[:, 1]) > 90, "the declination is beyond 90°")
    elif form == MATRIX:
        matrices = np.nan_to_num(values).reshape(-1, 3, 3)
        refuse(np.abs(matrices @ matrices.mT - np.eye(3)).max(axis=(1, 2)) > UNIT_TOLERANCE, "not a rotation")
        refuse(np.linalg.det(matrices) < 0, "a reflection: its axes are left-handed")
    else:
        refuse(np.abs(np.linalg.norm(values, axis=1) - 1) > UNIT_TOLERANCE, "not a unit quaternion")
    sigmas = np.where(variances > 0, np.sqrt(np.abs(variances)), sigmas)
    axes = "image" if "mirrored" in table and _VARIANCES[0] in table else "sensor"  # as `ccns solve` writes
    return Table({"image": images, "values": values, "sigmas": sigmas}, meta={"form": form, "axes": axes})


def _joined(files: dict[Path, Table], recipe: Recipe) -> Table:
    """One row for each image. A table with a row for each star repeats its attitude."""
    first = next(iter(files))
    for path, part in files.items():
        if part.meta != files[first].meta:
            raise InputError(f"{first} and {path} give attitudes in different forms: score them one by one")
    rows = vstack(list(files.values()))
    rows.meta = files[first].meta
    rows = rows[np.argsort(np.isnan(rows["values"][:, 0]), kind="stable")]  # so that no blank hides an answer
    _, firsts, members = np.unique(rows["image"].value, return_index=True, return_inverse=True)
    if (differs := (np.abs(rows["values"] - rows["values"][firsts][members]) > 0).any(axis=1)).any():
        image = rows["image"][differs.argmax()]
        names = ", ".join(str(path) for path, part in files.items() if image in part["image"])
        raise InputError(f"{names}: the rows give {recipe.stem(image)} two different attitudes")
    return rows[firsts]
