"""A star tracker's answers, held against the truth of an image set."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import betaincinv

from ccns.sets.manifest import read_manifest
from ccns.sets.pointings import ANGLES
from ccns.sets.recipe import Recipe
from ccns.studies.attitude.answers import Answers, read_answers
from ccns.studies.attitude.conventions import (
    Reading,
    are_correct,
    attitude_errors,
    convention_hints,
    systematic_hints,
)
from ccns.studies.attitude.identifications import Identifications, by_image
from ccns.studies.attitude.truth import ImageTruth, image_truth
from ccns.studies.centroiding.statistics import rms
from ccns.support.parallel import Failure, parallel_map
from ccns.support.progress import Progress, silent
from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.errors import InputError
from ccns_imaging.sky import ARCSEC

AXES = ("x", "y", "roll")
CONFIDENCE = 0.95

_STAR_EDGES = (3, 5, 10, 20, 50, 100, 200, 500)
# Between the round rates 0.05, 0.1, 0.2, 0.5 and so on, so that jitter does not split one of them.
_SLEW_EDGES_DEG_PER_S = (0.03, 0.07, 0.14, 0.32, 0.7, 1.4, 3.2, 7.0, 14.0)
_MOST_DISTINCT_SLEWS = 10
_FEWEST_FOR_WORKERS = 50  # images; fewer take less time than a worker needs to start
_FEWEST_BELOW_BOUND = 10

Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class AttitudeScore:
    """One entry for each image. Angles are in arcseconds, about the sensor's x, y and boresight.

    Attributes
    ----------
    errors, sigmas : (n, 3) NaN where there is no attitude, or no error bar.
    correct : whether there is an attitude, and it is no false solve.
    bound, bound_of_named : (n, 3) from all stars, and from those rightly identified.
    named, misnamed : how many stars were identified, and how many of those wrongly.
    notes, hints : what was assumed, and likely mistakes.
    """

    names: list[str]
    slews_deg_per_s: Floats
    stars: Ints
    errors: Floats
    sigmas: Floats
    correct: Bools
    bound: Floats
    bound_of_named: Floats
    named: Ints
    misnamed: Ints
    has_attitudes: bool
    notes: list[str]
    hints: list[str]

    @property
    def solved(self) -> Bools:
        return np.isfinite(self.errors[:, 0])

    def summary(self, chosen: Bools | slice = slice(None)) -> Row:
        """Counts, rates and errors of some of the images. The errors are those of the correct solves."""
        errors, bound = (values[chosen][self.correct[chosen]] for values in (self.errors, self.bound))
        images, solved, correct = len(self.stars[chosen]), int(self.solved[chosen].sum()), len(errors)
        named, misnamed = int(self.named[chosen].sum()), int(self.misnamed[chosen].sum())
        row: Row = {"images": images}
        if self.has_attitudes:
            row |= {"solved": solved, "correct": correct, "false": solved - correct}
            row |= {"solve_rate": correct / images, "false_solve_rate": (solved - correct) / images}
            row |= {"false_solve_rate_limit": rate_interval(solved - correct, images)[1]}
            for name, axes in (("cross", slice(2)), ("roll", slice(2, 3))):
                row[f"{name}_rms_arcsec"] = rms(errors[:, axes])
                row[f"{name}_bound_arcsec"] = _finite_rms(bound[:, axes])
                row[f"{name}_over_bound"] = row[f"{name}_rms_arcsec"] / row[f"{name}_bound_arcsec"]
        if self.named.any():
            row |= {"identified": named, "misidentified": misnamed}
            row |= {"misidentified_rate": misnamed / named if named else math.nan}
        return row

    def by_axis(self) -> list[Row]:
        """The errors of the correct solves about each axis, as bias and noise."""
        rows, count = [], int(self.correct.sum())
        for axis, name in enumerate(AXES if count else ()):
            errors, sigmas = self.errors[self.correct, axis], self.sigmas[self.correct, axis]
            noise = float(errors.std(ddof=1)) if count > 1 else math.nan
            bound = _finite_rms(self.bound[self.correct, axis])
            stated = np.isfinite(sigmas) & (sigmas > 0)
            rows.append(
                {
                    "axis": name,
                    "bias_arcsec": float(errors.mean()),
                    "bias_sigma_arcsec": noise / math.sqrt(count),
                    "noise_arcsec": noise,
                    "rms_arcsec": rms(errors),
                    "worst_arcsec": float(np.abs(errors).max()),
                    "bound_arcsec": bound,
                    "noise_over_bound": noise / bound,
                    "bound_of_identified_arcsec": _finite_rms(self.bound_of_named[self.correct, axis]),
                    "normalised_error": rms(errors[stated] / sigmas[stated]),
                }
            )
        return rows

    def by_slew(self) -> list[Row]:
        """The summary for each slew rate or, if there are many, for each range of them."""
        slews = self.slews_deg_per_s.round(3)
        is_stepped = len(np.unique(slews)) <= min(_MOST_DISTINCT_SLEWS, len(slews) / 2)
        groups = slews if is_stepped else np.digitize(slews, _SLEW_EDGES_DEG_PER_S)
        return list(self._grouped(groups, slews, "slew_{}_deg_per_s"))

    def by_stars(self) -> list[Row]:
        """The summary for each range of the number of stars."""
        return list(self._grouped(np.digitize(self.stars, _STAR_EDGES), self.stars, "stars_{}"))

    def _grouped(self, groups: Floats | Ints, values: Floats | Ints, key: str) -> Iterator[Row]:
        for group in np.unique(groups):
            own = values[groups == group]
            span = {key.format("from"): own.min().item(), key.format("to"): own.max().item()}
            yield span | self.summary(groups == group)


def rate_interval(count: int, trials: int) -> tuple[float, float]:
    """Clopper and Pearson's limits of a rate, each of which holds with the chance `CONFIDENCE`."""
    low = betaincinv(count, trials - count + 1, 1 - CONFIDENCE) if count else 0.0
    high = betaincinv(count + 1, trials - count, CONFIDENCE) if count < trials else 1.0
    return float(low), float(high)


def _finite_rms(values: Floats) -> float:
    return rms(values[np.isfinite(values)])


def score_attitudes(
    tables: Sequence[Path],
    folder: Path,
    axes: str | None = None,
    conjugate: bool = False,
    false_deg: float | None = None,
    workers: int | None = 1,
    progress: Progress = silent,
) -> AttitudeScore:
    """Score every image of the sensors that the tables name. One without a row counts as not solved.

    Parameters
    ----------
    tables : attitudes, star identifications or both, as `read_answers` takes them.
    folder : an image set.
    axes : whose attitudes they are: "sensor", "image" or "body"; by default as the format implies.
    conjugate : the quaternions or matrices map those axes' vectors to inertial ones.
    false_deg : the error beyond which a solve is false; by default that of `are_correct`.
    """
    if false_deg is not None and not 0 < false_deg <= 180:
        raise InputError(f"--false-deg: must be above 0 and at most 180, not {false_deg:g}")
    recipe, _ = read_manifest(folder)
    answers = read_answers(tables, folder, recipe)
    given, named = answers.attitudes, by_image(answers.identifications)
    if given and given.columns == ANGLES and (axes or conjugate):
        raise InputError("--axes, --conjugate: are for quaternions and matrices, not for RA, Dec and roll")
    if not (given or named):
        raise InputError(f"{tables[0]}: identifies no star")
    images = _scored_images(answers, list(named), recipe)
    truths = _truths(recipe, images, named, workers, progress)

    errors, sigmas = np.full((2, len(images), 3), np.nan)
    correct, hints = np.zeros(len(images), bool), []
    bound = np.array([truth.bound for truth in truths])
    if given and (is_solved := np.isfinite(given.values[:, 0])).any():
        rows = np.searchsorted(images, given.images[is_solved])
        reading = Reading(given.columns, axes or given.axes, conjugate)
        values, own = given.values[is_solved], [truths[row] for row in rows]
        errors[rows] = attitude_errors(reading.attitudes(values, own), own)
        sigmas[rows] = given.sigmas[is_solved]
        correct[rows] = are_correct(errors[rows], own, false_deg and math.radians(false_deg))
        hints = convention_hints(reading, values, own)
        if correct.any() and not hints:
            hints = systematic_hints(errors[correct], [truths[row] for row in np.flatnonzero(correct)])
            hints += _below_bound(errors[correct] / bound[correct])
    counts = np.array([(truth.named, truth.misnamed) for truth in truths])
    if counts[:, 1].sum() > counts[:, 0].sum() / 2:
        hints.append(
            "most identifications are wrong: x is the column and y the row, and star_id is a Gaia DR3 "
            "source ID; Hipparcos numbers belong in the column hip"
        )
    return AttitudeScore(
        names=[recipe.stem(image) for image in images],
        slews_deg_per_s=np.degrees([np.linalg.norm(truth.rate) for truth in truths]),
        stars=np.array([truth.stars for truth in truths]),
        errors=errors / ARCSEC,
        sigmas=sigmas,
        correct=correct,
        bound=bound / ARCSEC,
        bound_of_named=np.array([truth.bound_of_named for truth in truths]) / ARCSEC,
        named=counts[:, 0],
        misnamed=counts[:, 1],
        has_attitudes=given is not None,
        notes=answers.notes,
        hints=hints,
    )


def _scored_images(answers: Answers, identified: list[int], recipe: Recipe) -> list[int]:
    """All images of the sensors that were answered for. Leaving out the failures must not raise the rate."""
    listed = answers.attitudes.images.tolist() if answers.attitudes else []
    sensors = {recipe.place(image)[0] for image in listed + identified}
    images = [image for image in range(len(recipe)) if recipe.place(image)[0] in sensors]
    if 0 < len(listed) < len(images):
        answers.notes.append(
            f"{len(images) - len(listed):,} of {len(images):,} images have no row, and count as not solved"
        )
    return images


def _truths(
    recipe: Recipe,
    images: list[int],
    named: dict[int, Identifications],
    workers: int | None,
    progress: Progress,
) -> list[ImageTruth]:
    truths = []
    tasks = [(image, named.get(image)) for image in images]
    workers = workers or (1 if len(images) < _FEWEST_FOR_WORKERS else None)
    with closing(parallel_map(partial(_truth, recipe), tasks, workers, join_in=True)) as results:
        for (image, _), truth in results:
            if isinstance(truth, Failure):
                raise InputError(f"{recipe.stem(image)}: cannot be drawn again: {truth.message}")
            truths.append(truth)
            progress("Bounds", len(truths) / len(images))
    return truths


def _truth(recipe: Recipe, task: tuple[int, Identifications | None]) -> ImageTruth:
    return image_truth(recipe.image(task[0]), task[1])


def _below_bound(ratios: Floats) -> list[str]:
    """A hint if errors over bounds (n, 3) are smaller than chance allows, by five standard errors."""
    ratios = ratios[ratios.any(axis=1) | ~ratios.any()]  # Too few stars give no bound, and so zeros.
    if len(ratios) < _FEWEST_BELOW_BOUND or rms(ratios) > math.exp(-5 / math.sqrt(2 * ratios.size)):
        return []
    return [
        f"the errors are only {rms(ratios):.2g} of the bound for one image: the attitudes draw on other "
        "frames or sensors, or on the truth, which FITS headers hold unless the set is made with --no-wcs"
    ]
