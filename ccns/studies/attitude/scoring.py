"""A star tracker's answers, held against the truth of an image set."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
from astropy.table import Table

from ccns.sets.naming import rows_by_image
from ccns.sets.pointings import ANGLES
from ccns.sets.recipe import Recipe
from ccns.studies.attitude import conventions
from ccns.studies.attitude.answers import read_answers
from ccns.studies.attitude.truth import image_truth
from ccns.support.parallel import Failure, parallel_map
from ccns.support.progress import Progress
from ccns.support.report import Row
from ccns_core.errors import InputError
from ccns_imaging.sky import ARCSEC

_FEWEST_FOR_WORKERS = 50  # images; fewer take less time than a worker needs to start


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

    Parameters
    ----------
    tables : sequence of Path
        Attitudes, star identifications or both.
    folder, recipe : Path, Recipe
        An image set.
    axes : {"sensor", "image", "body"}, optional
        Whose attitudes they are; by default as the format implies.
    conjugate : bool
        The quaternions or matrices map those axes' vectors to inertial ones.
    false_deg : float, optional
        The error beyond which a solve is false; by default that of `are_correct`.

    Returns
    -------
    Table
        Each image's `image_truth` and, if attitudes are given, its `outcome`, `error_arcsec` and
        `sigma_arcsec`. The meta has `notes` of what was assumed, and `hints` of likely mistakes.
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
    images = Table(list(_truths(recipe, tasks, workers, progress)), meta={"hints": [], "notes": notes})
    images["slew_deg_per_s"] = np.degrees(np.linalg.norm(images["rate"], axis=1))
    if given:
        reading = conventions.Reading(given.meta["form"], axes or given.meta["axes"], conjugate)
        _add_errors(images, given, reading, false_deg and math.radians(false_deg))
    if images["misidentified"].sum() > images["identified"].sum() / 2:
        images.meta["hints"].append(
            "most identifications are wrong: x is the column and y the row, and star_id is a Gaia DR3 "
            "source ID; Hipparcos numbers belong in the column hip"
        )
    if not stars:
        del images["identified", "misidentified"]
    return images


def _add_errors(images: Table, given: Table, reading: conventions.Reading, limit: float | None) -> None:
    if missing := len(images) - len(given):
        images.meta["notes"].append(
            f"{missing:,} of {len(images):,} images have no row, and count as not solved"
        )
    images["outcome"] = "unsolved"
    images["error_arcsec"] = images["sigma_arcsec"] = np.full((len(images), 3), np.nan)
    if not (solved := given[np.isfinite(given["values"][:, 0])]):
        return
    rows, values = np.searchsorted(images["index"], solved["image"]), solved["values"].value
    truths = images[rows]
    errors = conventions.attitude_errors(reading.attitudes(values, truths), truths)
    correct = conventions.are_correct(errors, truths, limit)
    images["outcome"][rows] = np.where(correct, "correct", "false")
    images["error_arcsec"][rows], images["sigma_arcsec"][rows] = errors / ARCSEC, solved["sigmas"]
    images.meta["hints"] = conventions.convention_hints(reading, values, truths) or [
        *conventions.systematic_hints(errors[correct], truths[correct]),
        *conventions.below_bound_hints(errors[correct], truths[correct]),
    ]


def _truths(
    recipe: Recipe, tasks: list[tuple[int, Table | None]], workers: int | None, progress: Progress
) -> Iterator[Row]:
    workers = workers or (1 if len(tasks) < _FEWEST_FOR_WORKERS else None)
    with closing(parallel_map(partial(_truth, recipe), tasks, workers, join_in=True)) as results:
        for done, ((image, _), truth) in enumerate(results, 1):
            if isinstance(truth, Failure):
                raise InputError(f"{recipe.stem(image)}: cannot be drawn again: {truth.message}")
            progress("Bounds", done / len(tasks))
            yield truth | {"index": image, "image": recipe.stem(image)}


def _truth(recipe: Recipe, task: tuple[int, Table | None]) -> Row:
    return image_truth(recipe.image(task[0]), task[1])
