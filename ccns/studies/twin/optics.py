"""The lens and the PSF of a twin, fitted in the terms that a scenario has for them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ccns.studies.twin.apertures import aperture_radius, distance_from_trail, light_in_aperture, midpoints
from ccns.studies.twin.background import corner_offsets
from ccns.studies.twin.photos import Photo
from ccns_core.arrays import Floats, Ints
from ccns_core.errors import InputError
from ccns_imaging.camera import Airy, Camera, Moffat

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
_MEAN_HEIGHT2 = 1 / 3  # over a frame, the squared distance from the centre over that of a corner
_DEFOCUS_STARTS = (0.6, 1.2, 2.5)


def fit_lens(photos: Sequence[Photo]) -> dict[str, Any]:
    """The settings of the simplest centred lens that puts the stars where the solved lenses have them."""
    solved = photos[0].solution.camera
    pixels = np.vstack([photo.solution.fit.observations.pixels for photo in photos])
    rays = np.vstack([_rays_in_image_axes(photo) for photo in photos])
    centred = replace(solved, cx=(solved.width - 1) / 2, cy=(solved.height - 1) / 2)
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


class PsfFit(NamedTuple):
    """A PSF's shape, its sigma on the axis in pixels, and its growth to the corners."""

    shape: Moffat | Airy
    sigma: float
    growth: float

    def settings(self) -> dict[str, Any]:
        shape = self.shape
        if isinstance(shape, Moffat):
            family = {"optics.psf": "moffat", "optics.moffat_beta": shape.beta}
        else:
            family = {"optics.psf": "airy", "optics.defocus_waves": shape.defocus_waves}
        return family | {
            "optics.psf_sigma_px": self.sigma,
            "optics.corner_growth": self.growth,
            "optics.ellipticity": shape.ellipticity,
            "optics.ellipticity_angle_deg": math.degrees(shape.angle),
        }

    def light_in_aperture(self, photo: Photo) -> float:
        """The part of a typical star's light that the photo's apertures hold."""
        sigma, stars = self.sigma * (1 + self.growth * _MEAN_HEIGHT2), photo.sources
        return light_in_aperture(self.shape, sigma, stars.trail[0], aperture_radius(stars))


@dataclass(frozen=True, eq=False)
class _Stamps:
    """Stars' counts (n, pixels), their weights, and the offsets (n, pixels, samples) that sample a PSF."""

    counts: Floats
    weights: Floats
    x: Floats
    y: Floats
    heights2: Floats

    def residuals(self, psf: PsfFit) -> Floats:
        """Weighted, with each star at its best flux and background."""
        shape, widths = psf.shape, psf.sigma * (1 + psf.growth * self.heights2)[:, None, None]
        spots = np.mean(shape.density(self.x / widths, self.y / widths) / widths**2, axis=2)
        terms = np.dstack([spots, np.ones_like(spots)]) * self.weights[..., None]
        weighted = (self.counts * self.weights)[..., None]
        return (terms @ (np.linalg.pinv(terms) @ weighted) - weighted).ravel()


def fit_psf(photos: Sequence[Photo]) -> PsfFit:
    """A Moffat profile, or else a defocused pupil, with its ellipticity and its growth to the corners."""
    size = float(np.median([photo.sources.model.psf.gaussian_sigma for photo in photos]))
    stamps = _star_stamps(photos, size)
    cost, fit = _fit_shape(stamps, Moffat, (size, 3.0), (1.5, 100.0))
    # A defocus of w waves spreads light over a disc of 5.8 w times the sigma in focus.
    rings = [(max(size / (3 * waves), 0.16), waves) for waves in _DEFOCUS_STARTS if size > 0.8 * waves + 0.3]
    for start in rings:
        ring_cost, ring = _fit_shape(stamps, Airy, start, (0.0, 5.0))
        if ring_cost < _RING_ADVANTAGE * cost:
            cost, fit = ring_cost, ring
    return fit


def _fit_shape(
    stamps: _Stamps, family: type[Moffat | Airy], start: tuple[float, float], limits: tuple[float, float]
) -> tuple[float, PsfFit]:
    """The misfit and the fit of a family of shapes. `start` is a sigma and the family's own parameter."""

    def model(values: Floats) -> PsfFit:
        sigma, own, growth, plus, cross = values.tolist()
        shape = family(own, ellipticity=math.hypot(plus, cross), angle=math.atan2(cross, plus) / 2)
        return PsfFit(shape, sigma, growth)

    bounds = (0.15, limits[0], 0.0, -0.55, -0.55), (20.0, limits[1], 2.0, 0.55, 0.55)
    result = least_squares(
        lambda values: stamps.residuals(model(values)),
        np.clip([*start, 0.05, 0.01, 0.01], *bounds),
        bounds=bounds,
        loss="soft_l1",
        f_scale=2.0,
        x_scale="jac",
        ftol=1e-4,
        max_nfev=30,
    )
    return result.cost, model(result.x)


def _star_stamps(photos: Sequence[Photo], size: float) -> _Stamps:
    """The brightest stars that stand alone, sampled within each pixel and along their trails."""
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
    return _Stamps(*map(np.array, zip(*stamps, strict=True)))


def _nearest_pixels(centre: Floats, trail: Floats, reach: float, shape: tuple[int, ...]) -> Ints:
    """The x and y (n, 2) of the frame's pixels about a trail, nearest first."""
    half = math.ceil(reach) + 1
    pixels = np.rint(centre).astype(int) + np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1).T
    pixels = pixels[((pixels >= 0) & (pixels < shape[::-1])).all(axis=1)]
    return pixels[np.argsort(distance_from_trail(pixels - centre, trail), kind="stable")]
