"""The PSF fit against photutils, the source finders against SEP, and the start of a command.

`--peers` gives only the first two, and `--start` only the last. `--accuracy` gives the errors in place
of the times.
"""

import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import galsim
import numpy as np
import sep
from astropy.io import fits
from astropy.table import Table
from photutils.psf import CircularGaussianSigmaPRF, PSFPhotometry

from benchmarks.command import BARE_IMPORTS
from benchmarks.galsim_frames import FLUXES, draw_field, excess_over_bound
from benchmarks.harness import Row, best_times, format_rows
from benchmarks.photos import PhotoKind, draw_photo
from benchmarks.plate_solving import tetra3_photo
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
    """Every comparison. It takes about a minute, half of it the compiler's."""
    frames = sorted(ImageSet(sensors=range(0, 21, 2)), key=lambda pair: abs(len(pair[1]) - STARS))
    (image, labels), (earlier, _) = frames[:2]
    default = image, np.column_stack([labels["x"], labels["y"]]), ~np.asarray(labels["blended"])
    first, second = (draw_photo(STAR_TRACKER, seed) for seed in (100, 101))
    tracker = second.pixels, second.xy, second.in_view
    find = partial(find_sources_fast, image, SIGMA, saturation=65535)

    def next_frames(finder: Callable[..., Centroids], *limits: float) -> list[Row]:
        name = f"`{finder.__name__}`, with an earlier frame's model"
        return [
            _against_sep(name, partial(finder, frame[0], model=find_sources(before).model), *frame, target)
            for before, frame, target in zip((earlier, first.pixels), (default, tracker), limits, strict=True)
        ]

    peers = [
        _against_photutils(),
        *_on_a_real_photo(),
        _against_sep("`find_sources`, told nothing", partial(find_sources, image), *default, 0.57),
        *next_frames(find_sources, 0.89, 0.33),
        *next_frames(find_sources_fast, 2.0, 0.86),
        _against_sep("`find_sources_fast`, told the PSF", find, *default, 2.5),
    ]
    return peers if peers_only else [*peers, *start_rows()]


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
        Row("`ccns centroid` on a frame, whole process", peer, warm, bare, warm / bare, 3.7, at_most=True),
        Row("The same, first after installing", peer, first, bare, first / bare, 25, compiled, True),
    ]


def _stamps(flux: float, count: int) -> tuple[Floats, Floats]:
    """True positions, and 7 x 7 stamps without their background."""
    random = np.random.default_rng(round(flux))
    truth = 3 + random.uniform(-0.5, 0.5, (count, 2))
    electrons = random.poisson(draw_stamps(PsfModel(SIGMA), truth, flux, (7, 7)) + FLOOR.background_e)
    return truth, electrons + random.normal(-FLOOR.background_e, FLOOR.read_noise_e, electrons.shape)


def _against_photutils(flux: float = 400.0, count: int = 200) -> Row:
    """One call each on the same stamps. photutils is also given errors, start positions and fluxes."""
    truth, stamps = _stamps(flux, count)
    image, corners = stamps.reshape(-1, 7), np.arange(count)[:, None] * np.array([0, 7])
    errors = np.sqrt(FLOOR.variance + image.clip(0))
    guesses = Table({"x": corners[:, 0] + 3.0, "y": corners[:, 1] + 3.0, "flux": stamps.sum(axis=(1, 2))})
    photometry = PSFPhotometry(CircularGaussianSigmaPRF(sigma=SIGMA), (7, 7))
    ours = partial(fit_stamps, stamps, SIGMA, FLOOR.variance, background=0.0)
    theirs = partial(photometry, image, error=errors, init_params=guesses)
    our_time, their_time = best_times(ours, theirs, repeats=2)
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
    for _ in range(7):
        middle = (threshold + too_high) / 2
        finds_as_many = found_stars(_sep_centroids(image, middle)) >= found_stars(our_xy)
        threshold, too_high = (middle, too_high) if finds_as_many else (threshold, middle)
    theirs = partial(_sep_centroids, image, threshold)
    their_xy = theirs()
    if len(pair_up(our_xy, their_xy, 0.5)[0]) < 0.9 * len(our_xy):
        raise AssertionError("the finder and SEP disagree")
    our_time, their_time = best_times(ours, theirs, repeats=3)
    work = f"{name}, on {len(truth):,} stars"
    agreement = f"ours {describe(our_xy)}; theirs {describe(their_xy)}"
    return Row(work, "SEP extract + winpos", our_time, their_time, their_time / our_time, target, agreement)


def _on_a_real_photo() -> list[Row]:
    """SEP is set up as a star tracker would have it, and keeps the stars of three pixels at three sigmas."""
    if (pixels := tetra3_photo("the real photo")) is None:
        return []

    def theirs() -> Floats:
        background = sep.Background(data := pixels.astype(np.float32))
        background.subfrom(data)
        found = sep.extract(data, 3, err=background.globalrms, minarea=3)
        return np.column_stack(sep.winpos(data, found["x"], found["y"], 1.0)[:2])

    our_xy, their_xy = find_sources(pixels).xy, theirs()
    if (shared := len(pair_up(our_xy, their_xy, 1.0)[0])) < 0.5 * len(their_xy):  # It cuts up the streak.
        raise AssertionError("the finder and SEP disagree")
    our_time, their_time = best_times(partial(find_sources, pixels), theirs)
    work, peer = "`find_sources`, told nothing, on a tetra3 photo", "SEP extract + winpos"
    agreement = f"{len(our_xy)} and {len(their_xy)} sources, {shared} in common"
    return [Row(work, peer, our_time, their_time, our_time / their_time, 7.6, agreement, at_most=True)]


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
    if "--start" in sys.argv:
        print(format_rows(start_rows()))
    elif "--accuracy" in sys.argv:
        accuracy()
    else:
        print(format_rows(rows("--peers" in sys.argv)))
