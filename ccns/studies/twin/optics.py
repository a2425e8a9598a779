"""The lens and the PSF of a twin, fitted in the terms that a scenario has for them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from ccns.studies.twin.apertures import distance_from_trail, midpoints
from ccns.studies.twin.background import corner_offsets
from ccns.studies.twin.photos import Photo
from ccns_core.arrays import Floats, Ints
from ccns_core.errors import InputError
from ccns_imaging.camera import Airy, Camera, Moffat, Psf

_RADIUS_POWERS = np.array([2.0, 4.0, 1.0, 1.0, 6.0])  # in the part by which each term moves a point
_TERM_COUNTS = (0, 1, 2, 4, 5)
_LARGEST_TERM = 99.0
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
    pixels = np.vstack([photo.solution.fit.observations.pixels for photo in photos])
    rays = np.vstack([_rays_in_image_axes(photo) for photo in photos])
    centred = Camera.from_fov(solved.width, solved.height, 1.0)  # a pinhole, whatever was solved
    corner = math.hypot(solved.width, solved.height) / 2 / solved.fx

    def fit(terms: int) -> tuple[Camera, float]:
        """With the first few of OpenCV's terms; and the mean square of its misses, in pixels²."""
        units = corner ** -_RADIUS_POWERS[:terms]

        def lens(values: Floats) -> Camera:
            focal, distortion = solved.fx * (1 + values[0]), np.pad(values[1:] * units, (0, 5 - terms))
            return replace(centred, fx=focal, fy=focal, distortion=tuple(distortion.tolist()))

        def misses(values: Floats) -> Floats:
            return np.nan_to_num(lens(values).project(rays) - pixels, nan=solved.width).ravel()

        bounds = np.append(0.5, _LARGEST_TERM / units)
        result = least_squares(misses, np.zeros(len(bounds)), bounds=(-bounds, bounds))
        return lens(result.x), math.inf if result.active_mask[1:].any() else 2 * result.cost / len(pixels)

    fits = [fit(terms) for terms in _TERM_COUNTS]
    least = min(misfit for _, misfit in fits)
    camera = next(camera for camera, misfit in fits if misfit <= least + _NEGLIGIBLE_PX**2)
    return {
        "sensor.width_px": camera.width,
        "sensor.height_px": camera.height,
        "sensor.projection": "pinhole",
        "sensor.fov_deg": round(math.degrees(2 * math.atan(camera.width / 2 / camera.fx)), 6),
        "optics.distortion": [round(term, 6) for term in camera.distortion],
    }


def _rays_in_image_axes(photo: Photo) -> Floats:
    solution = photo.solution
    rays = solution.camera.unproject(solution.fit.observations.pixels)
    return rays @ solution.sensor_from_inertial @ solution.image_from_inertial.T


def fit_psf(photos: Sequence[Photo]) -> dict[str, Any]:
    """The settings of a Moffat profile, or else a defocused pupil, with its ellipticity and its growth."""
    size = float(np.median([photo.sources.model.psf.gaussian_sigma for photo in photos]))
    stamps = _star_stamps(photos, size)
    cost, settings = _fit_shape(stamps, "moffat", size, 3.0)
    for waves in _DEFOCUS_STARTS:
        # A defocus of w waves spreads light over a disc of 5.8 w times the sigma in focus.
        if size > 0.8 * waves + 0.3:
            ring_cost, ring = _fit_shape(stamps, "airy", max(size / (3 * waves), 0.16), waves)
            if ring_cost < _RING_ADVANTAGE * cost:
                cost, settings = ring_cost, ring
    return {f"optics.{name}": value for name, value in settings.items()}


def _fit_shape(stamps: list[Floats], name: str, *start: float) -> tuple[float, dict[str, Any]]:
    """The misfit and the settings of one of the renderer's shapes, from a sigma and its own parameter."""
    counts, weights, x, y, heights2 = stamps
    family, own_name, least, most = _FAMILIES[name]

    def shape(values: Floats) -> Psf:
        own, _, plus, cross = values[1:].tolist()
        return family(own, ellipticity=math.hypot(plus, cross), angle=math.atan2(cross, plus) / 2)

    def residuals(values: Floats) -> Floats:
        """Weighted, with each star at its best flux and background."""
        widths = values[0] * (1 + values[2] * heights2)[:, None, None]
        spots = np.mean(shape(values).density(x / widths, y / widths) / widths**2, axis=2)
        terms = np.dstack([spots, np.ones_like(spots)]) * weights[..., None]
        weighted = (counts * weights)[..., None]
        return (terms @ (np.linalg.pinv(terms) @ weighted) - weighted).ravel()

    bounds = (0.15, least, 0.0, -0.55, -0.55), (20.0, most, 2.0, 0.55, 0.55)
    first = np.clip([*start, 0.05, 0.01, 0.01], *bounds)
    fit = least_squares(
        residuals, first, bounds=bounds, loss="soft_l1", f_scale=2, x_scale="jac", ftol=1e-4, max_nfev=30
    )
    (sigma, own, growth), psf = fit.x[:3].tolist(), shape(fit.x)
    settings = {"psf": name, own_name: own, "psf_sigma_px": sigma, "corner_growth": growth}
    return fit.cost, settings | {
        "ellipticity": psf.ellipticity,
        "ellipticity_angle_deg": math.degrees(psf.angle),
    }


def _star_stamps(photos: Sequence[Photo], size: float) -> list[Floats]:
    """The brightest stars that stand alone: first their counts and weights (n, pixels).

    Next come the x and y (n, pixels, samples) that sample each pixel and the trail, and last each star's
    squared distance from the centre, over a corner's.
    """
    trail_px = max(float(np.hypot(*photo.sources.trail.T).max()) for photo in photos)
    reach = _STAMP_SIGMAS * size + 1.5
    within = midpoints(math.ceil(_SAMPLES_PER_SIGMA / size) + 1 if size < _SAMPLES_PER_SIGMA else 1)
    across, down, along = map(np.ravel, np.meshgrid(within, within, midpoints(int(trail_px / size) + 1)))
    area = round(math.pi * reach**2 + 2 * reach * trail_px)
    # Trails and rings have many pixels: take fewer stars, and then only some pixels of each.
    most = int(np.clip(_MOST_SAMPLES / (area * len(along)), *_PSF_STARS))
    stride = math.ceil(most * area * len(along) / _MOST_SAMPLES)
    stamps = []
    for photo in photos:
        stars, model = photo.lone_stars(reach)[: math.ceil(most / len(photos))], photo.sources.model
        for centre, trail, sky in zip(stars.xy, stars.trail, stars.background, strict=True):
            x, y = _nearest_pixels(centre, trail, reach + trail_px / 2, photo.counts.shape)[:area:stride].T
            counts = photo.counts[y, x] - sky
            light = np.maximum(counts, 0)
            weights = (model.noise**2 + light / model.gain + (_SHAPE_ERROR * light) ** 2) ** -0.5
            right = (x - centre[0])[:, None] + across - trail[0] * along
            below = (y - centre[1])[:, None] + down - trail[1] * along
            height2 = np.sum(corner_offsets(centre, photo.counts.shape) ** 2)
            stamps.append((np.nan_to_num(counts), np.nan_to_num(weights), right, below, height2))
    if len(stamps) < _FEWEST_STARS:
        raise InputError(f"{len(stamps)} stars are unsaturated and alone; the PSF needs {_FEWEST_STARS}")
    return [np.array(part) for part in zip(*stamps, strict=True)]


def _nearest_pixels(centre: Floats, trail: Floats, reach: float, shape: tuple[int, ...]) -> Ints:
    """The x and y (n, 2) of the frame's pixels about a trail, nearest first."""
    half = math.ceil(reach) + 1
    pixels = np.rint(centre).astype(int) + np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1).T
    pixels = pixels[((pixels >= 0) & (pixels < shape[::-1])).all(axis=1)]
    return pixels[np.argsort(distance_from_trail(pixels - centre, trail), kind="stable")]
