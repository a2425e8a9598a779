"""A star tracker's answers, held against the truth of an image set."""

import math
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
from astropy.table import Table

from ccns.sets.naming import rows_by_image
from ccns.sets.pointings import ANGLES
from ccns.sets.recipe import PlannedImage, Recipe
from ccns.sets.truth import columns_of
from ccns.studies.attitude import conventions
from ccns.studies.attitude.answers import read_answers
from ccns.studies.attitude.identifications import confirmed_stars
from ccns.support.parallel import Failure, parallel_map
from ccns.support.progress import Progress
from ccns.support.report import Row
from ccns_core.arrays import Floats
from ccns_core.errors import InputError
from ccns_imaging.io import image_from_sensor
from ccns_imaging.sky import ARCSEC
from ccns_nav.dynamics import earth_velocity

LEAST_STAR_SNR = 5.0  # from which a star counts as one that a tracker could find

_FEWEST_FOR_WORKERS = 50  # images; fewer take less time than a worker needs to start
_TURN_STEP = 1e-6  # radians
_LEAST_INFORMATION_SHARE = 1e-12  # below this, rounding decides the roll about a lone star


def score_attitudes(
    tables: Sequence[Path],
    folder: Path,
    recipe: Recipe,
    axes: str | None,
    conjugate: bool,
    false_deg: float | None,
    workers: int | None,
    progress: Progress,
) -> Table:
    """Score all images of the sensors that the tables name, so that leaving out the failures gains nothing.

    The arguments are those of `ccns study attitude`. A row has an `image_truth` and, if attitudes are given,
    `outcome`, `error_arcsec` and `sigma_arcsec`. The meta has `notes` of what was assumed, and `hints`.
    """
    if false_deg is not None and not 0 < false_deg <= 180:
        raise InputError(f"--false-deg: must be above 0 and at most 180, not {false_deg:g}")
    notes: list[str] = []
    given, stars = read_answers(tables, folder, recipe, notes)
    if given and given.meta["form"] == ANGLES and (axes or conjugate):
        raise InputError("--axes, --conjugate: are for quaternions and matrices, not for RA, Dec and roll")
    named = {n: stars[rows] for n, rows in rows_by_image(stars["image"].value).items()} if stars else {}
    sensors = {recipe.place(image)[0] for image in [*named, *(given["image"] if given else [])]}
    tasks = [(image, named.get(image)) for image in range(len(recipe)) if recipe.place(image)[0] in sensors]
    workers, rows = workers or (1 if len(tasks) < _FEWEST_FOR_WORKERS else None), []
    drawn = parallel_map(lambda t: image_truth(recipe.image(t[0]), t[1]), tasks, workers, join_in=True)
    with closing(drawn):
        for (image, _), truth in drawn:
            if isinstance(truth, Failure):
                raise InputError(f"{recipe.stem(image)}: cannot be drawn again: {truth.message}")
            rows.append({"index": image, "image": recipe.stem(image)} | truth)
            progress("Bounds", len(rows) / len(tasks))
    images = Table(rows, meta={"hints": [], "notes": notes})
    if given:
        given.meta |= {"axes": axes or given.meta["axes"], "conjugate": conjugate}
        _add_errors(images, given, false_deg and math.radians(false_deg))
    if images["misidentified"].sum() > images["identified"].sum() / 2:
        images.meta["hints"].append(
            "most identifications are wrong: x is the column and y the row, and star_id is a Gaia DR3 "
            "source ID; Hipparcos numbers belong in the column hip"
        )
    if not stars:
        del images["identified", "misidentified"]
    return images


def _add_errors(images: Table, given: Table, limit: float | None) -> None:
    if missing := len(images) - len(given):
        note = f"{missing:,} of {len(images):,} images have no row, and count as not solved"
        images.meta["notes"].append(note)
    images["outcome"] = "unsolved"
    images["error_arcsec"] = images["sigma_arcsec"] = np.full((len(images), 3), np.nan)
    if not (solved := given[np.isfinite(given["values"][:, 0])]):
        return
    rows, values = np.searchsorted(images["index"], solved["image"]), solved["values"].value
    errors = conventions.errors_of(values, truths := images[rows], **given.meta).as_rotvec()
    correct = conventions.are_correct(errors, truths, limit)
    images["outcome"][rows] = np.where(correct, "correct", "false")
    images["error_arcsec"][rows], images["sigma_arcsec"][rows] = errors / ARCSEC, solved["sigmas"]
    images.meta["hints"] = conventions.convention_hints(values, truths, **given.meta) or [
        *conventions.systematic_hints(errors[correct], truths[correct]),
        *conventions.below_bound_hints(errors[correct], truths[correct]),
    ]


def image_truth(planned: PlannedImage, named: Table | None) -> Row:
    """Draw the image again without noise, and hold any identifications against its labels.

    The rate, in radians a second, and the Cramér-Rao bounds are about the sensor's axes. `velocity` is
    barycentric, and `orbital_velocity` about the Earth.
    """
    renderer, camera, place = planned.renderer, planned.camera, (planned.sensor, planned.renderer_frame)
    sensor = renderer.rig.sensors[planned.sensor]
    labels = renderer.sources(*place, mask=True)
    xy, is_star = np.column_stack([labels.x, labels.y]), labels.kind == "star"
    rays = camera.unproject(xy)[:, None]
    steps = np.cross(_TURN_STEP * np.eye(3), rays)
    by_turn = (camera.project(rays + steps) - camera.project(rays - steps)) / (2 * _TURN_STEP)
    information = np.nan_to_num(by_turn @ renderer.position_information(*place, labels) @ by_turn.mT)
    stars = confirmed_stars(named, labels, 1 / camera.fx, sensor.psf_sigma_px) if named else np.zeros(0, int)
    listed_snr = columns_of(labels)["snr"]  # rounded, so that a user counts as many in the truth file
    velocity = renderer.velocity(planned.renderer_frame)
    return {
        "camera": camera,
        "sensor_from_inertial": renderer.sensor_from_inertial(*place),
        "sensor_from_sensor": np.eye(3),
        "sensor_from_image": image_from_sensor(camera).T,
        "sensor_from_body": sensor.sensor_from_body,
        "exposure_s": renderer.rig.readout.exposure_s,
        "rate": (rate := renderer.sensor_rate(*place)),
        "slew_deg_per_s": math.degrees(np.linalg.norm(rate)),
        "velocity": velocity,
        "orbital_velocity": velocity - earth_velocity(planned.epoch, planned.tag_s),
        "stars": np.sum(is_star & (listed_snr >= LEAST_STAR_SNR) & camera.contains(xy)),
        "bound_arcsec": _bound(information[is_star]),
        "bound_of_identified_arcsec": _bound(information[np.unique(stars[stars >= 0])]),
        "identified": len(stars),
        "misidentified": np.sum(stars < 0),
    }


def _bound(information: Floats) -> Floats:
    """The standard errors (3,) that stars with this information (n, 3, 3) allow; infinite from too few."""
    total = information.sum(axis=0)
    least, _, most = np.linalg.eigvalsh(total)
    if least <= _LEAST_INFORMATION_SHARE * most:
        return np.full(3, math.inf)
    return np.sqrt(np.diag(np.linalg.inv(total))) / ARCSEC
