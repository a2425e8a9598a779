"""The lens and the PSF of a twin, fitted in the terms that a scenario has for them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.optimize import least_squares

from ccns.studies.twin.background import corner_offsets
from ccns.studies.twin.photos import Photo
from ccns.support.statistics import distance_from_trail
from ccns_core.arrays import Floats
from ccns_core.errors import InputError
from ccns_imaging.camera import Airy, Camera, Moffat, Psf
from ccns_imaging.centroid import Flag
from ccns_imaging.io import image_from_sensor

_TERM_COUNTS = (0, 1, 2, 4, 5)  # the first few of OpenCV's
_STEP, _LARGEST_TERM = 1e-3, 99.0
_NEGLIGIBLE_PX = 0.05  # RMS: what further terms must take away to be worth having

_PSF_STARS, _FEWEST_STARS = (10, 40), 3
_MOST_SAMPLES = 200_000
_STAMP_SIGMAS = 4.0
_SAMPLES_PER_SIGMA = 2.0
_SHAPE_ERROR = 0.05  # of a pixel's starlight, so that the brightest star does not decide alone
_RING_ADVANTAGE = 0.9  # a defocused pupil is chosen if it leaves less than this part of a Moffat's misfit
_FAMILIES = {"moffat": (Moffat, "moffat_beta", 1.5, 100.0), "airy": (Airy, "defocus_waves", 0.0, 5.0)}
_DEFOCUS_STARTS = (0.6, 1.2, 2.5)


def fit_lens(photos: Sequence[Photo]) -> dict[str, Any]:
    """The settings of the simplest centred lens that puts the stars where the solved lenses have them."""
    solved = photos[0].solution.camera
    lenses = [(photo.solution.camera, photo.solution.fit.observations.pixels) for photo in photos]
    pixels = np.vstack([own for _, own in lenses])
    rays = np.vstack([lens.unproject(own) @ image_from_sensor(lens).T for lens, own in lenses])
    centred = Camera.from_fov(solved.width, solved.height, 1.0, solved.projection)
    ideal, centre = replace(centred, fx=solved.fx, fy=solved.fx), (centred.cx, centred.cy)
    # A star's offset from the centre is linear in the focal length, and in its product with each term.
    plain, size = ideal.project(rays), len(ideal.distortion)
    bends = [replace(ideal, distortion=tuple(_STEP * k)).project(rays) - plain for k in np.eye(size)]
    design = np.nan_to_num([plain - centre, *np.divide(bends, _STEP)]).reshape(size + 1, -1).T
    fits = []
    for count in _TERM_COUNTS:
        scale, *products = np.linalg.lstsq(design[:, : count + 1], (pixels - centre).ravel())[0].tolist()
        terms = (np.pad(products, (0, size - len(products))) / scale).clip(-_LARGEST_TERM, _LARGEST_TERM)
        lens = replace(ideal, fx=scale * solved.fx, fy=scale * solved.fx, distortion=tuple(terms.tolist()))
        fits.append((lens, 2 * np.mean(np.nan_to_num(lens.project(rays) - pixels, nan=solved.width) ** 2)))
    least = min(misfit for _, misfit in fits)
    camera = next(camera for camera, misfit in fits if misfit <= least + _NEGLIGIBLE_PX**2)
    edge = camera.width / 2 / camera.fx
    half_field = edge if camera.projection == "fisheye" else math.atan(edge)
    return {
        "sensor.width_px": camera.width,
        "sensor.height_px": camera.height,
        "sensor.projection": camera.projection,
        "sensor.fov_deg": round(math.degrees(2 * half_field), 6),
        "optics.distortion": [round(term, 6) for term in camera.distortion],
    }


def fit_psf(photos: Sequence[Photo]) -> tuple[dict[str, Any], float]:
    """The settings of a Moffat profile, or else a defocused pupil, with its ellipticity and its growth.

    Also a star's whole light in that shape, as a multiple of the finder's flux, which may lack the far wings.
    """
    size = float(np.median([photo.sources.model.psf.gaussian_sigma for photo in photos]))
    stamps = _star_stamps(photos, size)
    best = _fit_shape(stamps, "moffat", size, 3.0)
    for waves in _DEFOCUS_STARTS:
        # A defocus of w waves spreads light over a disc of 5.8 w times the sigma in focus.
        if size > 0.8 * waves + 0.3:
            ring = _fit_shape(stamps, "airy", max(size / (3 * waves), 0.16), waves)
            best = ring if ring[0] < _RING_ADVANTAGE * best[0] else best
    return {f"optics.{name}": value for name, value in best[1].items()}, best[2]


def _fit_shape(stamps: list[Floats], name: str, *start: float) -> tuple[float, dict[str, Any], float]:
    """The misfit, settings and light of one of the renderer's shapes, from a sigma and its own parameter."""
    counts, weights, places, heights2, fluxes = stamps
    family, own_name, least, most = _FAMILIES[name]

    def shape(values: Floats) -> Psf:
        own, _, plus, cross = values[1:].tolist()
        return family(own, ellipticity=math.hypot(plus, cross), angle=math.atan2(cross, plus) / 2)

    def fit_stars(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Each star's best flux, and the weighted residuals at that flux and its best background."""
        widths = values[0] * (1 + values[2] * heights2)[:, None, None]
        spots = np.mean(shape(values).density(*np.moveaxis(places, -1, 0) / widths) / widths**2, axis=2)
        terms, weighted = np.dstack([spots * weights, weights]), (counts * weights)[..., None]
        levels = np.linalg.pinv(terms) @ weighted
        return levels[:, 0, 0], (terms @ levels - weighted).ravel()

    bounds = (0.15, least, 0.0, -0.55, -0.55), (20.0, most, 2.0, 0.55, 0.55)
    first = np.clip([*start, 0.05, 0.01, 0.01], *bounds)
    robust = {"loss": "soft_l1", "f_scale": 2, "x_scale": "jac", "ftol": 1e-4, "max_nfev": 30}
    fit = least_squares(lambda values: fit_stars(values, weights)[1], first, bounds=bounds, **robust)
    (sigma, own, growth), psf = fit.x[:3].tolist(), shape(fit.x)
    settings = {"psf": name, own_name: own, "psf_sigma_px": sigma, "corner_growth": growth}
    settings |= {"ellipticity": psf.ellipticity, "ellipticity_angle_deg": math.degrees(psf.angle)}
    light = fit_stars(fit.x, np.sign(weights))[0]  # Weights that come from the counts would bias it low.
    return fit.cost, settings, float(np.median(light / fluxes))


def _star_stamps(photos: Sequence[Photo], size: float) -> list[Floats]:
    """The brightest stars that stand alone: first their counts and weights (n, pixels).

    Next come the offsets (n, pixels, samples, 2) that sample each pixel and the trail; each star's squared
    distance from the centre, over a corner's; and its flux by the finder.
    """
    trail_px = max(float(np.hypot(*photo.sources.trail.T).max()) for photo in photos)
    reach = _STAMP_SIGMAS * size + 1.5
    within = _midpoints(math.ceil(_SAMPLES_PER_SIGMA / size) + 1 if size < _SAMPLES_PER_SIGMA else 1)
    samples = np.array(list(product(within, within, _midpoints(int(trail_px / size) + 1))))
    area, half = round(math.pi * reach**2 + 2 * reach * trail_px), math.ceil(reach + trail_px / 2) + 1
    # Trails and rings have many pixels: take fewer stars, and then only some pixels of each.
    most = int(np.clip(_MOST_SAMPLES / (area * len(samples)), *_PSF_STARS))
    stride = math.ceil(most * area * len(samples) / _MOST_SAMPLES)
    stamps = []
    for photo in photos:
        stars = photo.stars[photo.stars.flags & Flag.BLENDED == 0][: math.ceil(most / len(photos))]
        for xy, trail, sky, flux in zip(stars.xy, stars.trail, stars.background, stars.flux, strict=True):
            box = np.rint(xy) + np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1).T
            pixels = box[np.argsort(distance_from_trail(box - xy, trail), kind="stable")[:area:stride]]
            counts = map_coordinates(photo.counts, pixels.T[::-1], float, order=0, cval=np.nan) - sky
            light = np.maximum(counts, 0)
            weights = (stars.model.noise**2 + light / stars.model.gain + (_SHAPE_ERROR * light) ** 2) ** -0.5
            places = (pixels - xy)[:, None] + samples[:, :2] - samples[:, 2:] * trail
            height2 = np.sum(corner_offsets(xy, photo.counts.shape) ** 2)
            stamps.append((np.nan_to_num(counts), np.nan_to_num(weights), places, height2, flux))
    if len(stamps) < _FEWEST_STARS:
        raise InputError(f"{len(stamps)} stars are unsaturated and alone; the PSF needs {_FEWEST_STARS}")
    return [np.array(part) for part in zip(*stamps, strict=True)]


def _midpoints(count: int) -> Floats:
    """Of equal parts of -½ to ½."""
    return (np.arange(count) + 0.5) / count - 0.5
