"""Someone else's centroids, held against the truth of an image set."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
from astropy.table import Table, vstack
from matplotlib.figure import Figure
from scipy.stats import binned_statistic

from ccns.scenario import changed
from ccns.sets import naming, truth as truth_format
from ccns.sets.manifest import truth_name
from ccns.sets.recipe import Recipe
from ccns.support.page import panels, plain_log
from ccns.support.report import Report, Row
from ccns.support.statistics import centroid_errors, pair_up, rms
from ccns.world.cameras import noise_floor, nominal_rig
from ccns_core.arrays import Floats
from ccns_core.errors import InputError
from ccns_core.tables import read_table
from ccns_imaging.centroid import centroid_bound

FILES = "score.csv score.png"
POSITION_ALIASES = {axis: [axis + end for end in ("_px", "_centroid", "centroid", "_fit")] for axis in "xy"}

_ALIASES = {f"sigma_{axis}": [f"sigma_{axis}_px", f"{axis}_err", f"{axis}_sigma"] for axis in "xy"}
_ALIASES |= POSITION_ALIASES | naming.NAMING_ALIASES
_OPTIONAL = {"sigma_x": float, "sigma_y": float} | naming.NAMING_COLUMNS
_TRUTH = dict.fromkeys(("x", "y", "electrons", "snr"), float) | dict.fromkeys(truth_format.FLAGS, bool)
_FIRST_CHOICE_PX = 0.1  # A centroid this near a lone source is not that of a far fainter companion.
_MAX_COORDINATE, _MAX_DOTS = 1e9, 20_000
_SNR_EDGES = (0.0, 5.0, 7.0, 10.0, 20.0, 50.0, 100.0, np.inf)
_PHASE_EDGES = np.linspace(-0.5, 0.5, 11)
_COLUMNS = {
    "SNR from": "snr_from",
    "Sources": "sources",
    "Completeness": "completeness",
    "Bias in x, px": "bias_x_px",
    "Bias in y, px": "bias_y_px",
    "RMS, px": "rms_px",
    "RMS / bound": "rms_over_bound",
    "Errors / error bars": "honesty",
}


def score_centroids(
    tables: Sequence[Path], folder: Path, recipe: Recipe, image: str | None, origin: float, radius: float
) -> Report:
    """Pair each centroid with the true source that it is nearest to, and that is nearest to it.

    The arguments are those of `ccns study score`. Images that no table names are not scored.
    """
    if not (0 < radius <= 100 and abs(origin) < _MAX_COORDINATE):
        raise InputError(f"--radius-px must be from 0 to 100, and --origin a number: {radius}, {origin}")
    by_image = defaultdict(list)
    for path in tables:
        for index, rows in _read_centroids(path, image, recipe):
            by_image[index].append(rows - np.array([origin, origin, 0, 0]))
    if not by_image:
        raise InputError(f"{tables[0]}: holds no rows, so it names no image")
    parts = [_score_image(np.vstack(rows), folder, recipe, index, radius) for index, rows in by_image.items()]
    sources, counts, hints = zip(*parts, strict=True)
    totals = dict(zip(("images", "centroids", "matched", "false"), np.sum(counts, axis=0), strict=True))
    return _report(vstack(sources).as_array(), totals, sorted(set(filter(None, hints))))


def image_of_table(path: Path, recipe: Recipe, advice: str = "") -> int:
    """The image that a whole table is about: that of its name, or else the set's only one."""
    if len(recipe) == 1 and not naming.IMAGE_NAME.search(path.name):
        return 0
    return naming.image_index(path.name, recipe, str(path), advice)


def _read_centroids(path: Path, image: str | None, recipe: Recipe) -> Iterator[tuple[int, Floats]]:
    """Each image's index, and its rows of x, y, sigma_x, sigma_y that have a position."""
    units = dict.fromkeys(("x", "y", "sigma_x", "sigma_y"), "pix")
    table = read_table(path, {"x": float, "y": float}, _OPTIONAL, aliases=_ALIASES, units=units)
    rows = np.column_stack([table.get(name) for name in units])
    placed = (np.abs(rows[:, :2]) < _MAX_COORDINATE).all(axis=1)
    if (images := naming.named_images(table, path, recipe)) is not None:
        for index, members in naming.rows_by_image(images).items():
            yield index, rows[members[placed[members]]]
    elif image:
        yield naming.image_index(image, recipe, "--image"), rows[placed]
    else:
        yield image_of_table(path, recipe, "; or pass --image"), rows[placed]


def _score_image(
    rows: Floats, folder: Path, recipe: Recipe, index: int, radius: float
) -> tuple[Table, tuple[int, ...], str]:
    """The stars and beacons that are fair to judge by; the counts of images and centroids; and any hint."""
    path = folder / truth_name(recipe.stem(index))
    truth = read_table(path, _TRUTH | {"kind": str}, kind=truth_format.FORMAT, version=truth_format.VERSION)
    if len(truth) != truth.meta.get("sources"):
        raise InputError(f"{path}: truncated: {len(truth)} of {truth.meta.get('sources')} sources")
    xy = truth.vectors("xy")
    is_flagged = np.any([truth[flag] for flag in truth_format.FLAGS], axis=0)
    fair = np.isin(truth["kind"], ("star", "beacon")) & ~is_flagged
    paired, free = np.full((len(truth), 4), np.nan), rows
    for eligible, reach in ((fair, min(radius, _FIRST_CHOICE_PX)), (truth["kind"] != "cosmic_ray", radius)):
        group = np.flatnonzero(eligible & np.isnan(paired[:, 0]))
        ours, theirs = pair_up(free[:, :2], xy[group], reach)
        paired[group[theirs]] = free[ours]
        free = np.delete(free, ours, axis=0)

    number, frame = recipe.place(index)
    scenario = changed(recipe.scenario, recipe.drawn(frame)) if recipe.draws else recipe.scenario
    sensor = nominal_rig(scenario).sensors[number]
    sources = Table({"xy": xy, "snr": truth["snr"], "error": paired[:, :2] - xy, "sigma": paired[:, 2:]})
    sources["bound"] = np.full(len(xy), np.nan)
    if scenario.optics.psf == "gaussian":
        variance = noise_floor(scenario).variance
        sources["bound"][fair] = centroid_bound(truth["electrons"][fair], sensor.psf_sigma_px, variance)
    counts = 1, len(rows), len(rows) - len(free), len(free)
    return sources[fair], counts, _hint(rows[:500, :2], xy, sensor.camera.height)


def _hint(xy: Floats, truth: Floats, height: int) -> str:
    """The other convention, if there is one, under which far more centroids sit on true sources."""

    def hits(candidate: Floats) -> int:
        return len(pair_up(candidate, truth, 0.3)[0])

    if (as_given := hits(xy)) > len(xy) / 2:
        return ""
    others = {
        "x and y seem to be swapped: x is the column": xy[:, ::-1],
        "y seems to be flipped: row 0 is the first row in the file": xy * (1, -1) + (0, height - 1),
        "positions seem 1 px too large, as FITS and MATLAB count them: see --origin 1": xy - 1,
        "positions seem 0.5 px too large, as if counted from the pixel's corner: see --origin 0.5": xy - 0.5,
    }
    best = max(others, key=lambda hint: hits(others[hint]))
    return best if hits(others[best]) > 3 * as_given + 5 else ""


def _statistics(sources: np.ndarray) -> Row:
    found = sources[np.isfinite(sources["error"][:, 0])]
    return {
        "sources": len(sources),
        "completeness": len(found) / (len(sources) or np.nan),
        **centroid_errors(found["error"], found["xy"], found["sigma"]),
        "bound_px": rms(found["bound"]),
        "rms_over_bound": rms(found["error"] / found["bound"][:, None]),
    }


def _report(sources: np.ndarray, counts: Row, hints: list[str]) -> Report:
    rows = [
        {"snr_from": low, "snr_to": high} | _statistics(own)
        for low, high in pairwise(_SNR_EDGES)
        if len(own := sources[(sources["snr"] >= low) & (sources["snr"] < high)])
    ]
    summary = counts | _statistics(sources) | {"by_snr": rows, "hints": hints}
    report = Report("Centroids against the truth", summary)
    report.remark(hints)
    sentence = "{centroids:,} centroids on {images:,} image(s): {matched:,} matched, {false:,} false"
    report.say(sentence.format(**counts))
    report.rows(_COLUMNS, rows)
    report.attach("score.csv", rows)
    report.text(
        "Errors are per axis, of the true stars and beacons that are not blended, saturated or on the edge."
    )
    if len(found := sources[np.isfinite(sources["error"][:, 0])]):
        caption = "Each source's error, and the mean error against its place within the pixel."
        report.plot("score.png", caption, _figure, found)
    return report


def _figure(found: np.ndarray) -> Figure:
    figure, (by_snr, by_phase) = panels(1, 2, 4)
    shown = found[:: len(found) // _MAX_DOTS + 1]
    distances = np.sqrt(np.mean(shown["error"] ** 2, axis=1))
    by_snr.plot(shown["snr"], np.maximum(distances, 1e-5), ".", ms=2, alpha=0.4, label="sources")
    if np.isfinite(shown["bound"]).any():
        by_snr.plot(shown["snr"], shown["bound"], "k.", ms=1, label="Cramér-Rao bound")
    by_snr.set(xlabel="SNR", ylabel="error per axis, px")
    by_snr.legend(markerscale=3)
    plain_log(by_snr, "xy")
    for name, phases, errors in zip("xy", (found["xy"].T + 0.5) % 1 - 0.5, found["error"].T, strict=True):
        counts = np.histogram(phases, _PHASE_EDGES)[0]
        means = binned_statistic(phases, errors, "mean", _PHASE_EDGES).statistic
        sigmas = errors.std() / np.sqrt(np.maximum(counts, 1))
        by_phase.errorbar(_PHASE_EDGES[1:] - 0.05, means, sigmas, fmt="o-", ms=3, capsize=2, label=name)
    by_phase.set(xlabel="true position from the pixel's centre, px", ylabel="mean error, px")
    by_phase.legend(frameon=False)
    return figure
