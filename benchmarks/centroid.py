"""The PSF fit against photutils, the source finders against SEP, and the start of a command.

`--peers` gives only the first two, and `--start` only the last. `--accuracy` gives the errors in place
of the times.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import galsim
import numpy as np
import sep
from astropy.io import fits
from astropy.table import Table
from photutils.psf import CircularGaussianSigmaPRF, PSFPhotometry

from benchmarks.command import BARE_IMPORTS, FIRST_COMMAND_TARGET
from benchmarks.galsim_frames import FLUXES, draw_field, excess_over_bound
from benchmarks.harness import Row, best_time, best_times, format_rows
from benchmarks.photos import PhotoKind, draw_photo
from ccns import ImageSet
from ccns.support.statistics import centroid_errors, pair_up, rms
from ccns_core.arrays import Bools, Floats, Pixels
from ccns_imaging import Centroids, centroid_bound, find_sources, find_sources_fast, fit_stamps
from ccns_imaging.centroid import PsfModel
from ccns_imaging.centroid.fit import draw_stamps
from ccns_imaging.link import NoiseFloor

SIGMA = 0.6
FLOOR = NoiseFloor(background_e=7.0, dark_e=0.0, read_noise_e=6.0)
STARS = 10_000
STAR_TRACKER = PhotoKind(shape=(1024, 1024), stars=100, sigma=SIGMA)


def rows(peers_only: bool = False) -> list[Row]:
    """Every comparison. It takes about three minutes, most of it the compiler's."""
    frames = sorted(ImageSet(sensors=range(0, 21, 2)), key=lambda pair: abs(len(pair[1]) - STARS))
    (image, labels), (earlier, _) = frames[:2]
    default = image, np.column_stack([labels["x"], labels["y"]]), ~np.asarray(labels["blended"])
    first, second = (draw_photo(STAR_TRACKER, seed) for seed in (100, 101))
    tracker = second.pixels, second.xy, second.in_view
    find = partial(find_sources_fast, image, SIGMA, saturation=65535)

    def next_frames(finder: Callable[..., Centroids]) -> list[Row]:
        name = f"`{finder.__name__}`, with an earlier frame's model"
        return [
            _against_sep(name, partial(finder, frame[0], model=find_sources(before).model), *frame, target)
            for before, frame, target in ((earlier, default, 6), (first.pixels, tracker, 10))
        ]

    peers = [
        _against_photutils(),
        _against_sep("`find_sources`, told nothing", partial(find_sources, image), *default, 1),
        *next_frames(find_sources),
        *next_frames(find_sources_fast),
        _against_sep("`find_sources_fast`, told the PSF", find, *default, 2),
    ]
    if peers_only:
        return peers
    return [*peers, *start_rows(), *_vectorised(image)]


def start_rows() -> list[Row]:
    """Whole processes against one that only imports: with nothing compiled yet, and then with all of it."""

    def children_seconds() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    with tempfile.TemporaryDirectory() as folder:
        fits.writeto(f"{folder}/frame.fits", ImageSet(sensors=[0])[0][0])

        def python(*arguments: str) -> str:
            settings = {**os.environ, "NUMBA_CACHE_DIR": f"{folder}/cache"}
            command = [sys.executable, *arguments]
            return subprocess.run(command, env=settings, check=True, capture_output=True, text=True).stderr

        files = f"{folder}/frame.fits", "--out", f"{folder}/sources.csv", "--overwrite"
        centroid = partial(python, "-m", "ccns", "centroid", *files)
        start = children_seconds()
        if "compiling" not in centroid():
            raise AssertionError("the first command did not say that it compiles")
        first = children_seconds() - start
        compiled = f"{len(list(Path(folder).rglob('*.nbi')))} functions compiled"
        warm, bare = best_times(
            centroid, partial(python, "-c", BARE_IMPORTS), repeats=3, clock=children_seconds
        )
    peer = f"`{BARE_IMPORTS}`"
    return [
        Row("`ccns centroid` on a frame, whole process", peer, warm, bare, warm / bare, 2, at_most=True),
        Row(
            "The same, first after installing",
            peer,
            first,
            bare,
            first / bare,
            FIRST_COMMAND_TARGET,
            compiled,
            True,
        ),
    ]


def _stamps(flux: float, count: int) -> tuple[Floats, Floats]:
    """True positions, and 7 x 7 stamps without their background."""
    random = np.random.default_rng(round(flux))
    truth = 3 + random.uniform(-0.5, 0.5, (count, 2))
    electrons = random.poisson(draw_stamps(PsfModel(SIGMA), truth, flux, (7, 7)) + FLOOR.background_e)
    return truth, electrons + random.normal(-FLOOR.background_e, FLOOR.read_noise_e, electrons.shape)


def _against_photutils(flux: float = 400.0, count: int = 400) -> Row:
    """One call each on the same stamps. photutils is also given errors, start positions and fluxes."""
    truth, stamps = _stamps(flux, count)
    image, corners = stamps.reshape(-1, 7), np.arange(count)[:, None] * np.array([0, 7])
    errors = np.sqrt(FLOOR.variance + image.clip(0))
    guesses = Table({"x": corners[:, 0] + 3.0, "y": corners[:, 1] + 3.0, "flux": stamps.sum(axis=(1, 2))})
    photometry = PSFPhotometry(CircularGaussianSigmaPRF(sigma=SIGMA), (7, 7))
    ours = partial(fit_stamps, stamps, SIGMA, FLOOR.variance, background=0.0)
    theirs = partial(photometry, image, error=errors, init_params=guesses)
    our_time, their_time = best_times(ours, theirs)
    table, bound = photometry.results, centroid_bound(flux, SIGMA, FLOOR.variance)
    our_xy, their_xy = ours().xy, np.column_stack([table["x_fit"], table["y_fit"]]) - corners
    if rms(our_xy - their_xy) > 0.4 * bound:
        raise AssertionError("the fit and photutils disagree")
    agreement = (
        f"{rms(our_xy - their_xy):.3f} px apart; {rms(our_xy - truth) / bound:.2f} and "
        f"{rms(their_xy - truth) / bound:.2f} times the bound"
    )
    work = f"Centroid fit, a source of {flux:.0f} e-"
    return Row(
        work,
        "photutils PSFPhotometry",
        our_time / count,
        their_time / count,
        their_time / our_time,
        500,
        agreement,
    )


def _sep_centroids(image: Pixels, threshold: float) -> Floats:
    """With the PSF as its filter, and its quickest deblending and aperture sampling that keep the result."""
    data = image.astype(np.float32)
    background = sep.Background(data)
    background.subfrom(data)
    kernel = draw_stamps(PsfModel(SIGMA), np.ones((1, 2)), 1000.0, (3, 3))[0]
    found = sep.extract(
        data,
        threshold,
        err=background.globalrms,
        minarea=1,
        filter_kernel=kernel,
        clean=False,
        deblend_nthresh=8,
    )
    return np.column_stack(sep.winpos(data, found["x"], found["y"], 0.8, subpix=1)[:2])


def _against_sep(
    name: str, ours: Callable[[], Centroids], image: Pixels, truth: Floats, lone: Bools, target: float
) -> Row:
    """SEP's threshold is lowered until it finds as many true stars as we do."""
    our_xy = ours().xy

    def found_stars(xy: Floats) -> int:
        return len(pair_up(xy, truth, 1.0)[0])

    def describe(xy: Floats) -> str:
        found, true = pair_up(xy, truth, 1.0)
        error = rms((xy[found] - truth[true])[lone[true]])
        return f"{len(found) / len(truth):.1%} found, {len(xy) - len(found)} false, {error:.3f} px"

    threshold, too_high = 1.5, 6.0
    for _ in range(9):
        middle = (threshold + too_high) / 2
        finds_as_many = found_stars(_sep_centroids(image, middle)) >= found_stars(our_xy)
        threshold, too_high = (middle, too_high) if finds_as_many else (threshold, middle)
    theirs = partial(_sep_centroids, image, threshold)
    their_xy = theirs()
    if len(pair_up(our_xy, their_xy, 0.5)[0]) < 0.9 * len(our_xy):
        raise AssertionError("the finder and SEP disagree")
    our_time, their_time = best_times(ours, theirs)
    work = f"{name}, on {len(truth):,} stars"
    agreement = f"ours {describe(our_xy)}; theirs {describe(their_xy)}"
    return Row(work, "SEP extract + winpos", our_time, their_time, their_time / our_time, target, agreement)


def _vectorised(image: Pixels) -> list[Row]:
    """Fresh processes compile from nothing, with and without the compiler's loop vectoriser."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "image.npy", image)

        def measure(switch: str) -> list[float]:
            command = [sys.executable, "-m", "benchmarks.centroid", "--cold", folder]
            settings = {**os.environ, "NUMBA_CACHE_DIR": f"{folder}/{switch}", "NUMBA_LOOP_VECTORIZE": switch}
            printed = subprocess.check_output(command, env=settings, cwd=Path(__file__).parents[1])
            return [float(value) for value in printed.split()]

        # The first run of each compiles. Further ones take turns, so that both meet the same load.
        runs = np.array([[measure(switch) for switch in "10"] for _ in range(3)])
    results = np.column_stack([runs[0, :, 0], runs[:, :, 1:].min(axis=0)])
    (cold, frame, fit, count), (_, scalar_frame, scalar_fit, scalar_count) = results
    peer = "the same, not vectorised"
    agreement = f"{count:.0f} and {scalar_count:.0f} sources; compiled in {cold:.0f} s"
    return [
        Row("Centroid fit, a source", peer, fit, scalar_fit, scalar_fit / fit),
        Row(
            "`find_sources_fast` on a frame", peer, frame, scalar_frame, scalar_frame / frame, None, agreement
        ),
    ]


def _cold_start(folder: Path) -> None:
    find = partial(find_sources_fast, np.load(folder / "image.npy"), SIGMA, saturation=65535)
    start = time.process_time()
    fit = partial(fit_stamps, _stamps(400.0, 2000)[1], SIGMA, FLOOR.variance, background=0.0)
    count, _ = len(find()), fit()
    print(time.process_time() - start, best_time(find, 15), best_time(fit, 15) / 2000, count)


def accuracy() -> None:
    """Print the fit's errors on 100,000 stamps a flux, and the finder's on GalSim frames of 4096 stars."""
    print("| Flux, e- | Bound, px | RMS / bound | Pixel-phase bias, px | Errors / error bars |")
    print("|---" * 5 + "|")
    for flux in (225, 400, 1000, 10_000, 100_000):
        truth, stamps = _stamps(flux, 100_000)
        fit, bound = (
            fit_stamps(stamps, SIGMA, FLOOR.variance, background=0.0),
            centroid_bound(flux, SIGMA, FLOOR.variance),
        )
        errors = centroid_errors(fit.xy - truth, truth, np.column_stack([fit.sigma_x, fit.sigma_y]))
        phase_bias, ratio = abs(errors["phase_bias_px"]), errors["rms_px"] / bound
        print(f"| {flux:,} | {bound:.4f} | {ratio:.3f} | {phase_bias:.4f} | {errors['honesty']:.3f} |")
    shapes = {
        "Gaussian, FWHM 1.0 px": galsim.Gaussian(fwhm=1.0),
        "Gaussian, FWHM 1.4 px": galsim.Gaussian(sigma=SIGMA),
        "Gaussian, FWHM 3 px": galsim.Gaussian(fwhm=3.0),
        "Moffat, β 2.5, FWHM 1.5 px": galsim.Moffat(2.5, fwhm=1.5),
        "Moffat, β 3.5, FWHM 2.5 px": galsim.Moffat(3.5, fwhm=2.5),
        "Gaussian, axes 0.6 : 1": galsim.Gaussian(sigma=0.8).shear(q=0.6, beta=30 * galsim.degrees),
        "Airy, λ/D 1.5 px": galsim.Airy(lam_over_diam=1.5),
    }
    fluxes = " | ".join(f"{flux:,.0f} e-" for flux in FLUXES)
    print(f"\n| PSF | {fluxes} | Errors / error bars | Missed | False |")
    print("|---" * (len(FLUXES) + 4) + "|")
    for name, psf in shapes.items():
        field = draw_field(psf, across=64)
        found = find_sources(field.counts)
        ratios, pulls = excess_over_bound(field, found)
        seen = np.abs(ratios * field.bound).max(axis=1) < 1.5
        cells = " | ".join(f"{rms(ratios[seen & (field.flux == flux)]):.2f}" for flux in FLUXES)
        print(
            f"| {name} | {cells} | {rms(pulls[seen]):.2f} | {sum(~seen)} | {len(found) - sum(seen)} |",
            flush=True,
        )


if __name__ == "__main__":
    if "--cold" in sys.argv:
        _cold_start(Path(sys.argv[-1]))
    elif "--start" in sys.argv:
        print(format_rows(start_rows()))
    elif "--accuracy" in sys.argv:
        accuracy()
    else:
        print(format_rows(rows("--peers" in sys.argv)))
