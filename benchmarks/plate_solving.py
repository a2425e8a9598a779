"""`solve_image` on random photos of every kind: how many solve, and whether their error bars hold.

Run `python -m benchmarks.plate_solving [FIRST_SEED [COUNT [WORKERS]]]`, which takes all cores by default. The
default seeds are for judging only: tune on seeds below 100,000. One frame in ten is also drawn without its
stars, and must then not solve. It exits 1 if too few solve, or if any answer is wrong.
`--speed` times a real photo against SEP with tetra3rs instead; it needs CCNS_REFERENCE_DATA.
"""

import math
import os
import sys
import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import sep
import tetra3rs
from scipy.spatial.transform import Rotation

from benchmarks.harness import Row, best_times, format_rows
from benchmarks.photo_kinds import harder_kind
from benchmarks.photos import Photo, PhotoKind, draw_photo
from calibration import NoSolutionError, PlateSolution, solve_image
from ccns.support.parallel import Failure, parallel_map
from ccns_core.arrays import Floats
from ccns_imaging import load_catalog, read_image
from ccns_imaging.sky import ARCSEC, direction_of

FIRST_SEED, FRAMES = 1_300_000, 1000
MEASURABLE_SNR = 10.0
ENOUGH_STARS = 10
WORST_SIGMAS, LEAST_SOLVED = 5.0, 0.97
TETRA3_PHOTO = "stars/tetra3/2019-07-29T204726_Alt60_Azi-135_Try1.tiff"
TETRA3_FOV_DEG = 11.4


@dataclass(frozen=True)
class Trial:
    """One frame. The errors of attitude, width and turn count their stated sigmas; NaN if there is none."""

    seed: int
    measurable: int
    miss_arcsec: float = math.nan
    sigma_arcsec: float = math.nan
    attitude_errors: tuple[float, ...] = (math.nan,) * 3
    attitude_nees: float = math.nan
    width_error: float = math.nan
    turn_errors: tuple[float, ...] = (math.nan,) * 3
    trail_px: float = 0.0


def true_view(kind: PhotoKind) -> tuple[Floats, float]:
    """The image's axes (3, 3) from the lens's, and the angle along the middle row."""
    half = kind.shape[1] / 2
    centre, below, *ends = kind.unproject(kind.centre + np.array([(0, 0), (0, 0.01), (-half, 0), (half, 0)]))
    axes = Rotation.align_vectors([(0, 0, 1), (0, 1, 0)], [centre, below - centre], [np.inf, 1])[0]
    return axes.as_matrix(), float(np.arccos(ends @ centre).sum())


def solve(photo: Photo, seed: int) -> PlateSolution | None:
    """With no width in one frame of ten, twice the true one in another, and else one up to 20% off.

    The shape of the pixels is given, as a header would give it.
    """
    fov = true_view(photo.kind)[1]
    hint = {1: None, 2: 2 * fov}.get(seed % 10, fov * np.random.default_rng([seed, 3]).uniform(0.8, 1.2))
    try:
        return solve_image(photo.pixels, hint, velocity=np.zeros(3), pixel_aspect=photo.kind.pixel_aspect)
    except NoSolutionError:
        return None


def trial(seed: int) -> Trial:
    photo = draw_photo(harder_kind(seed), seed)
    measurable = int(np.sum(photo.snr > MEASURABLE_SNR))
    solution = solve(photo, seed)
    if solution is None:
        return Trial(seed, measurable)
    axes, fov = true_view(photo.kind)
    true = axes @ photo.sensor_from_inertial
    error = Rotation.from_matrix(solution.image_from_inertial @ true.T).as_rotvec()
    moved = np.add(photo.kind.trail, photo.kind.slew)  # A slew late in the exposure is a turn too.
    turn = axes @ replace(photo.kind, trail=tuple(moved)).turn
    miss = np.linalg.norm(solution.centre - true[2]) / ARCSEC
    return Trial(
        seed,
        measurable,
        miss_arcsec=math.inf if solution.mirrored else float(miss),
        sigma_arcsec=solution.summary()["sigma_arcsec"],
        attitude_errors=tuple((error / np.sqrt(np.diag(solution.covariance))).tolist()),
        attitude_nees=float(error @ np.linalg.solve(solution.covariance, error)),
        width_error=(solution.fov - fov) / solution.fov_sigma,
        turn_errors=tuple(_turn_errors(solution, turn).tolist()),
        trail_px=float(np.linalg.norm(photo.trail, axis=1).max()),
    )


def _turn_errors(solution: PlateSolution, true: Floats) -> Floats:
    if solution.turn is None or solution.turn_covariance is None:
        return np.full(3, np.nan)
    sigmas = np.sqrt(np.diag(solution.turn_covariance))
    return min(((sign * solution.turn - true) / sigmas for sign in (1, -1)), key=np.linalg.norm)


def report(trials: list[Trial]) -> bool:
    """Print the figures, and say whether they pass."""
    fair = [each for each in trials if each.measurable >= ENOUGH_STARS]
    unsolved = [each.seed for each in fair if math.isnan(each.miss_arcsec)]
    print(f"{len(trials)} frames, {len(fair)} with {ENOUGH_STARS} measurable stars")
    print(f"of those {1 - len(unsolved) / len(fair):.1%} solve; unsolved seeds: {unsolved}")

    solved = [each for each in trials if not math.isnan(each.miss_arcsec)]
    misses, sigmas = np.array([(each.miss_arcsec, each.sigma_arcsec) for each in solved]).T
    errors = np.array([(*each.attitude_errors, each.width_error) for each in solved])
    worst = np.maximum(misses / sigmas, np.abs(errors).max(axis=1))
    wrong = [each.seed for each, error in zip(solved, worst, strict=True) if not error <= WORST_SIGMAS]
    print(
        f"{len(solved)} solutions: median miss {np.median(misses):.2f}, sigma {np.median(sigmas):.2f} arcsec"
    )
    print(f"worst error {worst.max():.1f} sigma; seeds beyond {WORST_SIGMAS:g} sigma: {wrong}")
    print(f"error over sigma about x, y, z and in width: RMS {np.sqrt(np.mean(errors**2, axis=0)).round(2)}")
    nees = [each.attitude_nees for each in solved]
    print(f"attitude NEES, where 3 is right: mean {np.mean(nees):.2f}, worst {max(nees):.0f}")

    turns = np.array([each.turn_errors for each in solved])
    given, trails = np.isfinite(turns[:, 0]), np.array([each.trail_px for each in solved])
    print(
        f"a turn is given for {np.sum(given & (trails > 5))} of {np.sum(trails > 5)} with trails over 5 px,"
    )
    print(f"and for {np.sum(given & (trails == 0))} of {np.sum(trails == 0)} with none")
    rms, worst = np.sqrt(np.mean(turns[given] ** 2, axis=0)).round(2), np.abs(turns[given]).max(initial=0)
    print(f"turn error over sigma about x, y, z: RMS {rms}, worst {worst:.1f}")
    return len(unsolved) <= (1 - LEAST_SOLVED) * len(fair) and not wrong


def solved_by_sep_and_tetra3(pixels: np.ndarray, database: tetra3rs.SolverDatabase) -> Any:
    """tetra3rs's solution from SEP's windowed centroids, for one of tetra3's photos."""
    data = pixels.astype(np.float32)
    background = sep.Background(data)
    background.subfrom(data)
    found = np.sort(sep.extract(data, 3, err=background.globalrms, minarea=3), order="flux")[::-1]
    x, y, _ = sep.winpos(data, found["x"], found["y"], 1.0)
    return database.solve_from_centroids(
        np.column_stack([x - 511.5, y - 383.5, found["flux"]]),
        fov_estimate_deg=TETRA3_FOV_DEG,
        fov_max_error_deg=1,
        image_shape=data.shape,
        solve_timeout_ms=None,
    )


def tetra3_photo(work: str) -> np.ndarray | None:
    """The real photo's pixels. Without the file, it says that `work` is left out."""
    path = Path(os.environ.get("CCNS_REFERENCE_DATA", "")) / TETRA3_PHOTO
    if not path.is_file():
        print(f"Leaving out {work}: CCNS_REFERENCE_DATA holds no {TETRA3_PHOTO}", file=sys.stderr)
        return None
    return read_image(path).pixels


def rows() -> list[Row]:
    """Both sides have their catalogues loaded. The last frame is the same photo, moved by a few pixels."""
    if (pixels := tetra3_photo("`solve_image`")) is None:
        return []
    solver = partial(solve_image, fov=math.radians(TETRA3_FOV_DEG), catalog=load_catalog(2019.57))
    last = solver(np.roll(pixels, (3, -2), axis=(0, 1)))
    theirs = partial(
        solved_by_sep_and_tetra3, pixels, tetra3rs.SolverDatabase.generate_from_gaia(max_fov_deg=12)
    )
    peer, found = theirs(), []
    cases = ("`solve_image` on a tetra3 photo", None, 0.75), ("The same, given the last solution", last, 1.3)
    for work, previous, target in cases:
        ours = partial(solver, pixels, previous=previous)
        our_time, their_time = best_times(ours, theirs)
        solution = ours()
        apart = np.linalg.norm(solution.centre - direction_of(*np.radians([peer.ra_deg, peer.dec_deg])))
        agreement = (
            f"centres {apart / ARCSEC:.1f} arcsec apart; {len(solution.sources)} and {peer.num_matches} stars"
        )
        found.append(
            Row(work, "SEP with tetra3rs", our_time, their_time, their_time / our_time, target, agreement)
        )
    return found


def _judged(seed: int) -> tuple[Trial, bool, float]:
    """The trial, whether its photo solves without stars, if that is tried, and the CPU seconds of both."""
    start = time.process_time()
    is_false = (
        seed % 10 == 0 and solve(draw_photo(replace(harder_kind(seed), stars=0), seed), seed) is not None
    )
    return trial(seed), is_false, time.process_time() - start


def main(first_seed: int = FIRST_SEED, count: int = FRAMES, workers: int | None = None) -> bool:
    results = []
    for seed, result in parallel_map(_judged, range(first_seed, first_seed + count), workers, ordered=False):
        if isinstance(result, Failure):
            print(seed, result.message, file=sys.stderr)
        if not isinstance(result, Failure):
            results.append(result)
    trials, false, seconds = zip(*results, strict=True)
    passed = report(sorted(trials, key=lambda each: each.seed))
    print(f"without stars: {sum(false)} of {sum(each.seed % 10 == 0 for each in trials)} solve")
    print(f"{count - len(trials)} frames raised an error; {np.mean(seconds):.2f} s of CPU a frame")
    return passed and not any(false) and len(trials) == count


if __name__ == "__main__":
    if "--speed" in sys.argv:
        print(format_rows(rows()))
    else:
        sys.exit(not main(*map(int, sys.argv[1:])))
