"""What a star tracker answered, read from its user's files."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ccns.sets.index import read_index
from ccns.sets.naming import IMAGE_NAME, NAMING_ALIASES, NAMING_COLUMNS, image_index, named_images
from ccns.sets.pointings import ANGLES, QUATERNION, UNIT_TOLERANCE, seconds_after
from ccns.sets.recipe import Recipe
from ccns.studies.attitude.identifications import (
    STAR_ALIASES,
    STAR_COLUMNS,
    STAR_UNITS,
    Identifications,
    read_identifications,
)
from ccns.world.aem import parse_aem
from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.errors import InputError, error_context
from ccns_core.tables import TextTable, read_table
from ccns_core.text import read_text
from ccns_nav import Epoch

MATRIX = tuple(f"r{row}{column}" for row in "123" for column in "123")

# A quaternion's columns are listed as x, y, z, w. The first form that a table has in full is the one scored.
_FORMS = (QUATERNION, ("q1", "q2", "q3", "q0"), ("q1", "q2", "q3", "q4"), MATRIX, ANGLES)
_SIGMAS = ("sigma_x_arcsec", "sigma_y_arcsec", "sigma_roll_arcsec")
_VARIANCES = ("cov_xx_arcsec2", "cov_yy_arcsec2", "cov_zz_arcsec2")
_NUMBERS = (*(name for form in _FORMS for name in form), *_SIGMAS, *_VARIANCES, "time_s")
_COLUMNS = dict.fromkeys(_NUMBERS, float) | {"solved": bool, "mirrored": str, "time_utc": str}
_UNITS = dict.fromkeys(ANGLES, "deg") | dict.fromkeys(_SIGMAS, "arcsec") | {"time_s": "s"}
_ALIASES = {
    **{f"q{axis}": [f"q_{axis}", f"quat_{axis}", f"quaternion_{axis}"] for axis in "xyzw"},
    **{f"q{number}": [f"q_{number}", f"quat{number}", f"quat_{number}"] for number in "0123"},
    **{name: [start + name[1:] for start in ("a", "c", "m", "dcm", "dcm_")] for name in MATRIX},
    "q4": ["q_4", "quat4", "quat_4", "qc"],
    "ra_deg": ["ra"],
    "dec_deg": ["dec"],
    "roll_deg": ["roll", "orientation", "position_angle", "pa_deg", "pa"],
    "sigma_x_arcsec": ["sigma_arcsec"],
    "sigma_y_arcsec": ["sigma_arcsec"],
    "sigma_roll_arcsec": ["roll_sigma_arcsec", "sigma_z_arcsec"],
    "solved": ["valid", "success", "ok"],
}
_EXPECTED = (
    "an attitude is qx, qy, qz, qw; q0 to q3; q1 to q4; r11 to r33; or ra_deg, dec_deg, roll_deg. "
    "An identification is star_id or hip, or x and y with star_ra_deg and star_dec_deg"
)


@dataclass(frozen=True, eq=False)
class ReportedAttitudes:
    """A row for each image that was answered.

    Attributes
    ----------
    columns : the names of `values`: four for a quaternion, whose scalar is last, `MATRIX` or `ANGLES`.
    images : (n,) indices in the set.
    values : (n, k) NaN where the tracker gave up.
    sigmas : (n, 3) its standard errors about x, y and z, in arcseconds; NaN where it gave none.
    axes : those that the file's format implies: "sensor", "image" or "body".
    """

    columns: tuple[str, ...]
    images: Ints
    values: Floats
    sigmas: Floats
    axes: str


@dataclass
class Answers:
    """All that the files hold, and what had to be assumed about them."""

    attitudes: ReportedAttitudes | None = None
    identifications: list[Identifications] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_answers(paths: Sequence[Path], folder: Path, recipe: Recipe) -> Answers:
    """Read tables of attitudes, of identifications or of both, and CCSDS AEMs."""
    answers = Answers()
    parts: dict[Path, ReportedAttitudes] = {}
    epoch = Epoch.parse(recipe.scenario.run.epoch_utc)
    for path in paths:
        text = read_text(path)
        if "CCSDS_AEM_VERS" in text.upper():
            with error_context(path):
                parts[path] = _aem_attitudes(text, epoch, folder, recipe)
            continue
        table = read_table(
            path,
            {},
            _COLUMNS | STAR_COLUMNS | NAMING_COLUMNS,
            aliases=_ALIASES | STAR_ALIASES | NAMING_ALIASES,
            units=_UNITS | STAR_UNITS,
        )
        form = next((form for form in _FORMS if all(name in table for name in form)), None)
        images = _images(table, path, folder, recipe, answers.notes if form else None)
        with error_context(path):
            stars = read_identifications(table, images, epoch.julian_year, has_pointing=form == ANGLES)
            if form is None and stars is None:
                raise InputError(f"has {', '.join(table.columns)}, but {_EXPECTED}")
            if form:
                parts[path] = _table_attitudes(table, form, images)
        answers.identifications += [stars] if stars else []
    answers.attitudes = _joined(parts, recipe) if parts else None
    return answers


def _images(table: TextTable, path: Path, folder: Path, recipe: Recipe, notes: list[str] | None) -> Ints:
    """Each row's image. Only with `notes`, in which to say so, may the rows' order decide."""
    if not len(table):
        raise InputError(f"{path}: holds no rows")
    is_timed = "time_s" in table or "time_utc" in table
    if is_timed and "image" not in table and "frame" not in table:
        with error_context(path):
            epoch = Epoch.parse(recipe.scenario.run.epoch_utc)
            times = table["time_s"] if "time_s" in table else seconds_after(epoch, table)
            return _images_at(times, table.columns.get("sensor"), folder, recipe)
    if (named := named_images(table, path, recipe)) is not None:
        return named
    if len(recipe) == 1 and not IMAGE_NAME.search(path.name):
        return np.zeros(len(table), np.int64)
    if notes is not None and len(table) == len(recipe) and not IMAGE_NAME.search(path.name):
        notes.append(f"{path} names no images, so its rows are taken to be in the set's order")
        return np.arange(len(table))
    return np.full(len(table), image_index(path.name, recipe, str(path)))


def _images_at(times: Floats, sensors: Ints | None, folder: Path, recipe: Recipe) -> Ints:
    """The image in whose frame period each time lies; of the first sensor, unless others are given."""
    index = read_index(folder)
    sensors = np.full(len(times), recipe.sensors[0]) if sensors is None else sensors
    images = np.zeros(len(times), np.int64)
    for sensor in np.unique(sensors):
        own = index[index["sensor"] == sensor]
        own.sort("time_s")
        middles, chosen = np.array(own["time_s"]), sensors == sensor
        if not len(own):
            raise InputError(f"sensor: the set has no images of sensor {sensor}")
        if not np.diff(middles).all():
            raise InputError("the set's images share one time, so name each in the column image")
        nearest = np.searchsorted((middles[1:] + middles[:-1]) / 2, times[chosen])
        gaps = np.abs(times[chosen] - middles[nearest]) * recipe.scenario.sensor.frame_rate_hz
        if (far := ~(gaps < 0.5 + 1e-3)).any():
            raise InputError(
                f"no image was taken at {times[chosen][far][0]:g} s; the set's are from {middles[0]:g} to "
                f"{middles[-1]:g} s after {recipe.scenario.run.epoch_utc}"
            )
        images[chosen] = own["frame"][nearest] * len(recipe.sensors) + recipe.sensors.index(sensor)
    return images


def _aem_attitudes(text: str, epoch: Epoch, folder: Path, recipe: Recipe) -> ReportedAttitudes:
    segments = [(segment, segment.times(epoch)) for segment in parse_aem(text)]
    if not segments:
        raise InputError("it holds no attitudes")
    values = np.vstack([segment.body_from_inertial(epoch, times).as_quat() for segment, times in segments])
    images = _images_at(np.concatenate([times for _, times in segments]), None, folder, recipe)
    return ReportedAttitudes(QUATERNION, images, values, np.full((len(images), 3), np.nan), "body")


def _table_attitudes(table: TextTable, form: tuple[str, ...], images: Ints) -> ReportedAttitudes:
    def stacked(names: Sequence[str]) -> Floats:
        return np.column_stack([table.columns.get(name, np.full(len(table), np.nan)) for name in names])

    def refuse(wrong: Bools, cause: str) -> None:
        if (wrong := wrong & solved).any():
            raise InputError(f"line {table.lines[wrong.argmax()]}: {', '.join(form)}: {cause}")

    values = stacked(form)
    # Flight code often marks a failure with zeros, which are a valid pointing but no rotation.
    solved = ~np.isnan(values).all(axis=1) & (values.any(axis=1) | (form == ANGLES))
    solved &= table.columns.get("solved", True)
    refuse(~(np.abs(values).max(axis=1) < 1e4), "needs all of them, or none for an image that is not solved")
    values[~solved] = np.nan
    if form == ANGLES:
        refuse(np.abs(values[:, 1]) > 90, "the declination is beyond 90°")
    elif form == MATRIX:
        matrices = np.nan_to_num(values).reshape(-1, 3, 3)
        refuse(np.abs(matrices @ matrices.mT - np.eye(3)).max(axis=(1, 2)) > UNIT_TOLERANCE, "not a rotation")
        refuse(np.linalg.det(matrices) < 0, "a reflection: its axes are left-handed")
    else:
        refuse(np.abs(np.linalg.norm(values, axis=1) - 1) > UNIT_TOLERANCE, "not a unit quaternion")
    variances = stacked(_VARIANCES)
    sigmas = np.where(variances > 0, np.sqrt(np.abs(variances)), stacked(_SIGMAS))
    is_from_solve = "mirrored" in table and _VARIANCES[0] in table
    return ReportedAttitudes(form, images, values, sigmas, "image" if is_from_solve else "sensor")


def _joined(files: dict[Path, ReportedAttitudes], recipe: Recipe) -> ReportedAttitudes:
    """One row for each image. A table with a row for each star repeats its attitude."""
    paths, parts = list(files), list(files.values())
    for path, part in files.items():
        if (part.columns, part.axes) != (parts[0].columns, parts[0].axes):
            raise InputError(
                f"{paths[0]} and {path} give attitudes in different forms: score them one at a time"
            )
    images, values, sigmas = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("images", "values", "sigmas")
    )
    order = np.argsort(np.isnan(values[:, 0]), kind="stable")  # so that a blank repeat never hides an answer
    distinct, firsts = np.unique(images[order], return_index=True)
    kept = order[firsts]
    differs = (np.abs(values - values[kept][np.searchsorted(distinct, images)]) > 0).any(axis=1)
    if differs.any():
        image = images[differs.argmax()]
        names = ", ".join(str(path) for path, part in files.items() if image in part.images)
        raise InputError(f"{names}: the rows give {recipe.stem(image)} two different attitudes")
    return ReportedAttitudes(parts[0].columns, distinct, values[kept], sigmas[kept], parts[0].axes)
