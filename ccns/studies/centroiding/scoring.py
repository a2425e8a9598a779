"""Someone else's centroids, held against the truth of an image set."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ccns.scenario import changed
from ccns.sets import truth as truth_format
from ccns.sets.manifest import read_manifest, truth_name
from ccns.sets.naming import (
    IMAGE_NAME,
    NAMING_ALIASES,
    NAMING_COLUMNS,
    image_index,
    named_images,
    rows_by_image,
)
from ccns.sets.recipe import Recipe
from ccns.studies.centroiding.statistics import pair_up, rms, summarise
from ccns.world.cameras import noise_floor, nominal_rig
from ccns_core.arrays import Bools, Floats
from ccns_core.errors import InputError
from ccns_core.tables import TextTable, read_table
from ccns_imaging.centroid import centroid_bound
from ccns_imaging.io import frame_stem

SNR_EDGES = (0.0, 5.0, 7.0, 10.0, 20.0, 50.0, 100.0, np.inf)

_FIRST_CHOICE_PX = 0.1  # A centroid this near a lone source is not that of a far fainter companion.
_OPTIONAL = {"sigma_x": float, "sigma_y": float} | NAMING_COLUMNS
_ALIASES = dict(NAMING_ALIASES)
for _axis in "xy":
    _ALIASES[_axis] = [f"{_axis}{end}" for end in ("_px", "_centroid", "centroid", "_fit")]
    _ALIASES[f"sigma_{_axis}"] = [f"sigma_{_axis}_px", f"{_axis}_err", f"{_axis}_sigma"]
_TRUTH = dict.fromkeys(("x", "y", "electrons", "snr"), float) | dict.fromkeys(truth_format.FLAGS, bool)
_MAX_COORDINATE = 1e9


@dataclass(frozen=True, eq=False)
class CentroidScore:
    """One entry for each true star or beacon that is not blended, saturated or on the edge.

    Attributes
    ----------
    errors, sigmas : (n, 2) in pixels; NaN where the source was missed, or no error bar was given.
    bound : (n,) for a flawless detector at rest; NaN unless the PSF is a Gaussian.
    counts : of `images`, `centroids` with a position, and those `matched` to any true source.
    hints : likely mistakes of convention.
    """

    truth: Floats
    snr: Floats
    errors: Floats
    sigmas: Floats
    bound: Floats
    counts: dict[str, int]
    hints: list[str]

    def statistics(self, chosen: Bools) -> dict[str, Any]:
        """Completeness and errors of some of the sources."""
        found = chosen & np.isfinite(self.errors[:, 0])
        summary = summarise(self.errors[found], self.truth[found], self.sigmas[found])
        return {
            "sources": int(chosen.sum()),
            "completeness": found.sum() / chosen.sum() if chosen.any() else np.nan,
            **summary.columns(),
            "bound_px": rms(self.bound[found]),
            "rms_over_bound": rms(self.errors[found] / self.bound[found, None]),
        }

    def summary(self) -> dict[str, Any]:
        """The counts, and the statistics of all sources."""
        false = self.counts["centroids"] - self.counts["matched"]
        return self.counts | {"false": false} | self.statistics(np.ones(len(self.snr), bool))

    def by_snr(self) -> list[dict[str, Any]]:
        """The statistics in each range of SNR that holds a source."""
        rows = [
            {"snr_from": low, "snr_to": high} | self.statistics((self.snr >= low) & (self.snr < high))
            for low, high in pairwise(SNR_EDGES)
        ]
        return [row for row in rows if row["sources"]]


def score_centroids(
    tables: Sequence[Path], folder: Path, image: str | None = None, origin: float = 0.0, radius: float = 1.5
) -> CentroidScore:
    """Pair each centroid with the true source that it is nearest to, and that is nearest to it.

    Parameters
    ----------
    tables : CSV or ECSV files with x and y, and perhaps sigma_x and sigma_y. A row's image is named by
        its column `image`, or `sensor` and `frame`; else by the argument `image`, or the table's name.
    folder : an image set. Images that no table names are not scored.
    origin : the x and y that the tables give to the centre of the first pixel.
    radius : the largest distance of a pair, in pixels.
    """
    if not (0 < radius <= 100 and abs(origin) < _MAX_COORDINATE):
        raise InputError(
            f"the radius must be from 0 to 100 px and the origin a number, not {radius}, {origin}"
        )
    recipe, _ = read_manifest(folder)
    by_image: dict[tuple[int, int], list[Floats]] = {}
    for path in tables:
        for place, rows in _read_centroids(path, image, recipe):
            by_image.setdefault(place, []).append(rows - np.array([origin, origin, 0, 0]))
    parts = [
        _score_image(np.concatenate(rows), folder, recipe, place, radius) for place, rows in by_image.items()
    ]
    if not parts:
        raise InputError(f"{tables[0]}: holds no rows, so it names no image")
    arrays = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("truth", "snr", "errors", "sigmas", "bound")
    }
    counts = {key: sum(part.counts[key] for part in parts) for key in parts[0].counts}
    return CentroidScore(
        **arrays, counts=counts, hints=sorted({hint for part in parts for hint in part.hints})
    )


def _read_centroids(
    path: Path, image: str | None, recipe: Recipe
) -> Iterator[tuple[tuple[int, int], Floats]]:
    """Each image's (sensor, frame), and its rows of x, y, sigma_x, sigma_y that have a position."""
    units = dict.fromkeys(("x", "y", "sigma_x", "sigma_y"), "pix")
    table = read_table(path, {"x": float, "y": float}, _OPTIONAL, aliases=_ALIASES, units=units)
    rows = np.column_stack([table[name] if name in table else np.full(len(table), np.nan) for name in units])
    placed = (np.abs(rows[:, :2]) < _MAX_COORDINATE).all(axis=1)
    images = named_images(table, path, recipe)
    if images is None:
        named = image or (
            recipe.stem(0) if len(recipe) == 1 and not IMAGE_NAME.search(path.name) else path.name
        )
        yield recipe.place(image_index(named, recipe, str(path), "; or pass --image")), rows[placed]
        return
    for index, members in rows_by_image(images).items():
        yield recipe.place(index), rows[members[placed[members]]]


def _read_truth(path: Path) -> TextTable:
    truth = read_table(path, _TRUTH | {"kind": str}, kind=truth_format.FORMAT, version=truth_format.VERSION)
    if len(truth) != truth.meta.get("sources"):
        raise InputError(f"{path}: truncated: {len(truth)} of {truth.meta.get('sources')} sources")
    return truth


def _score_image(
    rows: Floats, folder: Path, recipe: Recipe, place: tuple[int, int], radius: float
) -> CentroidScore:
    truth = _read_truth(folder / truth_name(frame_stem(*place)))
    true_xy = np.column_stack([truth["x"], truth["y"]])
    fair = np.isin(truth["kind"], ("star", "beacon")) & ~np.any(
        [truth[flag] for flag in truth_format.FLAGS], 0
    )
    paired, free = np.full((len(truth), 4), np.nan), rows
    for eligible, reach in ((fair, min(radius, _FIRST_CHOICE_PX)), (truth["kind"] != "cosmic_ray", radius)):
        group = np.flatnonzero(eligible & np.isnan(paired[:, 0]))
        ours, theirs = pair_up(free[:, :2], true_xy[group], reach)
        paired[group[theirs]] = free[ours]
        free = np.delete(free, ours, axis=0)

    scenario = changed(recipe.scenario, recipe.drawn(place[1])) if recipe.draws else recipe.scenario
    sensor = nominal_rig(scenario).sensors[place[0]]
    bound = np.full(fair.sum(), np.nan)
    if scenario.optics.psf == "gaussian":
        bound = centroid_bound(truth["electrons"][fair], sensor.psf_sigma_px, noise_floor(scenario).variance)
    return CentroidScore(
        truth=true_xy[fair],
        snr=truth["snr"][fair],
        errors=paired[fair, :2] - true_xy[fair],
        sigmas=paired[fair, 2:],
        bound=bound,
        counts={"images": 1, "centroids": len(rows), "matched": len(rows) - len(free)},
        hints=_hints(rows[:, :2], true_xy, sensor.camera.height),
    )


def _hints(xy: Floats, truth: Floats, height: int) -> list[str]:
    """The other convention, if there is one, under which far more centroids sit on true sources."""

    def hits(candidate: Floats) -> int:
        return len(pair_up(candidate[:500], truth, 0.3)[0])

    as_given = hits(xy)
    if as_given > 0.5 * len(xy[:500]):
        return []
    others = {
        "x and y seem to be swapped: x is the column": xy[:, ::-1],
        "y seems to be flipped: row 0 is the first row in the file": xy * (1, -1) + (0, height - 1),
        "positions seem 1 px too large, as FITS and MATLAB count them: see --origin 1": xy - 1,
        "positions seem 0.5 px too large, as if counted from the pixel's corner: see --origin 0.5": xy - 0.5,
    }
    best = max(others, key=lambda hint: hits(others[hint]))
    return [best] if hits(others[best]) > 3 * as_given + 5 else []
