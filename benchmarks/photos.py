"""Star photos of every awkward kind, drawn with NumPy and SciPy alone, with their truth.

A star is a bundle of rays: one for each point of the pupil and each instant of the exposure. Every ray
is blurred by a Gaussian and integrated over pixels. A star's true position is the centre of its light
at mid-exposure.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from ccns_core.arrays import Bools, Floats
from ccns_imaging import load_catalog

READ_NOISE_E, BIAS = 6.0, 100
SCENERIES = ("overscan", "field stop", "horizon", "limb", "cloud")

_RAY_GRID = 4  # Cells a pixel, on which a large bundle is gathered before it is blurred.
_LARGE_BUNDLE = 300
_BAYER_RESPONSE = np.array([[0.6, 1.0], [1.0, 0.45]])
_TAIL_PX, _SPIKE_PX, _LEAF_SIGMAS = 5.0, 150, 1.7
# The distance from the axis, in focal lengths, at an angle from it; and the angle at a distance.
_PROJECTIONS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "pinhole": (np.tan, np.arctan),
    "equidistant": (np.positive, np.positive),
    "equisolid": (lambda angle: 2 * np.sin(angle / 2), lambda r: 2 * np.arcsin(np.minimum(r / 2, 1))),
    "stereographic": (lambda angle: 2 * np.tan(angle / 2), lambda r: 2 * np.arctan(r / 2)),
}


@dataclass(frozen=True)
class PhotoKind:
    """A camera and its circumstances. Lengths are in pixels and light in electrons, which are counts.

    Attributes
    ----------
    stars, faintest_e : how many of the catalogue's brightest are in view, and the light of the last.
    grid_step : if not 0, stars of `faintest_e` stand this far apart in place of the catalogue's.
    ring : outer radius of a defocused pupil whose inner half is obstructed.
    coma, field_coma : length of a comatic tail: along x everywhere, and outwards in the corners.
    softening : the part by which `sigma` has grown in the corners.
    trail, roll : the motion at the centre during the exposure, and the turn about it in radians.
    scenery : one of `SCENERIES`, or nothing.
    black_level : noise is clipped this many sigmas above the sky.
    jpeg_quality : if not 0, the photo goes through an 8-bit JPEG file, at 3 electrons a count.
    projection : pinhole, equidistant, equisolid or stereographic. The sky ends 90° from the axis.
    axis_offset : of the optical axis from the frame's centre. `fov_deg` is the width that no offset gives.
    pixel_aspect : a pixel's height over its width.
    spikes : the part of the light in four diffraction spikes.
    bleeds : whether charge beyond `full_scale` spills along its column.
    charge_tail : the part of the charge that the last row leaves behind in a worn CCD.
    crowd : how many stars fainter than `faintest_e`, which no catalogue holds, are added.
    leaves : how many lit leaves fill a corner.
    jump, slew : a motion that the mount makes at once, or evenly, in the last `late_share` of the exposure.
    targets : how many satellites the camera follows, so that they are not trailed.
    """

    shape: tuple[int, int] = (384, 512)
    fov_deg: float = 14.0
    stars: int = 60
    faintest_e: float = 2000.0
    grid_step: int = 0
    sigma: float = 0.8
    ring: float = 0.0
    coma: float = 0.0
    field_coma: float = 0.0
    softening: float = 0.0
    trail: tuple[float, float] = (0.0, 0.0)
    roll: float = 0.0
    sky_e: float = 7.0
    scenery: str = ""
    satellite: bool = False
    hot_pixels: int = 0
    bayer: bool = False
    full_scale: int = 65535
    black_level: float | None = None
    jpeg_quality: int = 0
    read_noise_e: float = READ_NOISE_E
    projection: str = "pinhole"
    axis_offset: tuple[float, float] = (0.0, 0.0)
    pixel_aspect: float = 1.0
    spikes: float = 0.0
    bleeds: bool = False
    hot_columns: int = 0
    charge_tail: float = 0.0
    crowd: int = 0
    leaves: int = 0
    jump: tuple[float, float] = (0.0, 0.0)
    slew: tuple[float, float] = (0.0, 0.0)
    late_share: float = 0.3
    targets: int = 0

    @property
    def focal_px(self) -> float:
        return self.shape[1] / 2 / float(_PROJECTIONS[self.projection][0](math.radians(self.fov_deg) / 2))

    @property
    def centre(self) -> Floats:
        return (np.array(self.shape[::-1]) - 1) / 2

    @property
    def turn(self) -> Floats:
        """The rotation vector, in camera axes, by which the sky turns during the exposure."""
        return np.array([-self.trail[1] / self.focal_px, self.trail[0] / self.focal_px, self.roll])

    def project(self, directions: Floats) -> Floats:
        """The pixels (..., 2) on which directions (..., 3) in camera axes fall."""
        sideways = np.linalg.norm(directions[..., :2], axis=-1, keepdims=True)
        radius = _PROJECTIONS[self.projection][0](np.arctan2(sideways, directions[..., 2:]))
        plane = directions[..., :2] * radius / np.maximum(sideways, 1e-300)
        return self.centre + self.axis_offset + self.focal_px * plane / (1, self.pixel_aspect)

    def unproject(self, xy: Floats) -> Floats:
        """The unit directions (..., 3) in camera axes that pixels (..., 2) see."""
        plane = (xy - self.centre - self.axis_offset) * (1, self.pixel_aspect) / self.focal_px
        radius = np.linalg.norm(plane, axis=-1, keepdims=True)
        angle = _PROJECTIONS[self.projection][1](radius)
        return np.concatenate([plane * np.sin(angle) / np.maximum(radius, 1e-300), np.cos(angle)], axis=-1)


@dataclass(frozen=True, eq=False)
class Photo:
    """Pixels, and the truth of every star that sheds light on them, brightest first.

    Attributes
    ----------
    xy, flux, trail : position (n, 2), electrons and motion during the exposure (n, 2).
    bound : (n, 2, 2) Cramér-Rao covariance of a lone star's position, from its unclipped pixels.
    snr : of its flux, likewise.
    in_view : whether the whole of its path is on open sky within the frame.
    streak : the satellite's two ends (2, 2), if there is one.
    targets, crowd : positions (n, 2) of the tracked satellites, and of the stars that no catalogue holds.
    """

    kind: PhotoKind
    pixels: NDArray[Any]
    sensor_from_inertial: Floats
    xy: Floats
    flux: Floats
    trail: Floats
    bound: Floats
    snr: Floats
    in_view: Bools
    streak: Floats | None
    targets: Floats
    crowd: Floats


def draw_photo(kind: PhotoKind, seed: int) -> Photo:
    """A photo of a random part of the sky at 2016.0, with no aberration."""
    random = np.random.default_rng(seed)
    attitude = Rotation.random(random_state=random).as_matrix()
    directions, flux = _grid_stars(kind, random) if kind.grid_step else _catalogue_stars(kind, attitude)
    glow, open_sky = _scenery(kind, random)
    xy, ends = _path(kind, directions, np.zeros(1))[:, 0], _path(kind, directions, np.array([-0.5, 0.5]))
    trail = ends[:, 1] - ends[:, 0]
    light = np.zeros(kind.shape)
    information = np.tile(1e-12 * np.eye(3), (len(xy), 1, 1))
    for n, direction in enumerate(directions):
        instants = _instants(kind, math.hypot(*trail[n]) + math.hypot(*kind.jump, *kind.slew))
        path = _path(kind, direction[None], instants)[0] + _late_motion(kind, instants)
        box, planes = _draw_star(kind, path, xy[n])
        light[box] += flux[n] * planes[0]
        mean = flux[n] * planes[0] + glow[box]
        weights = open_sky[box] * (mean + BIAS < kind.full_scale) / (mean + kind.read_noise_e**2)
        jacobian = flux[n] * planes.reshape(3, -1)
        information[n] += jacobian * weights.ravel() @ jacobian.T
    streak = random.uniform(0.1, 0.9, (2, 2)) * kind.shape[::-1] if kind.satellite else None
    if streak is not None:
        streak[:, 0] = np.array([random.uniform(0.1, 0.3), random.uniform(0.7, 0.9)]) * kind.shape[1]
        length = math.dist(*streak)
        path = streak.mean(axis=0) + _instants(kind, length)[:, None] * (streak[1] - streak[0])
        box, planes = _draw_star(kind, path, streak.mean(axis=0))
        light[box] += 0.1 * kind.faintest_e * length * planes[0]
    targets = random.uniform(0.1, 0.9, (kind.targets, 2)) * kind.shape[::-1]
    for n, target in enumerate(targets):
        box, planes = _draw_star(kind, target[None], target)
        light[box] += kind.faintest_e * 2 / 3**n * planes[0]
    crowd = random.uniform(0, 1, (kind.crowd, 2)) * (np.array(kind.shape[::-1]) - 1)
    if kind.crowd:
        faint = kind.faintest_e / (1 + random.uniform(0, 30, kind.crowd))
        light += _spots(kind.shape, crowd, faint, kind.sigma)
    if kind.spikes:
        light += kind.spikes * (signal.fftconvolve(light, _spikes(random), "same") - light)
    covariance = np.linalg.pinv(information)
    seen = ndimage.map_coordinates(open_sky, ends[..., ::-1].T, order=1).min(axis=0) > 0.99
    pixels = _expose(kind, light * open_sky + glow, random)
    snr = 1 / np.sqrt(np.maximum(covariance[:, 0, 0], 1e-30))
    bound = covariance[:, 1:, 1:]
    return Photo(kind, pixels, attitude, xy, flux, trail, bound, snr * seen, seen, streak, targets, crowd)


def _catalogue_stars(kind: PhotoKind, attitude: Floats) -> tuple[Floats, Floats]:
    """Directions in camera axes, and electrons."""
    catalog = load_catalog(2016.0)
    reach = kind.centre + np.abs(kind.trail) / 2 + kind.ring + 2
    corners = kind.unproject(kind.centre + reach * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]))
    near = catalog.within(attitude[2], math.acos(max(corners[:, 2].min(), 0)))
    directions = catalog.directions[near] @ attitude.T
    inside = (np.abs(kind.project(directions) - kind.centre) < reach).all(axis=1)
    magnitudes = catalog.magnitudes[near][inside][: kind.stars]
    flux = kind.faintest_e * 10 ** (0.4 * (magnitudes.max(initial=0) - magnitudes))
    return directions[inside][: kind.stars], flux


def _grid_stars(kind: PhotoKind, random: np.random.Generator) -> tuple[Floats, Floats]:
    margins = np.abs(kind.trail) / 2 + kind.ring + 10
    x, y = (np.arange(-half, half, kind.grid_step) for half in kind.centre - margins)
    xy = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    xy += random.uniform(-1.5, 1.5, xy.shape)
    return kind.unproject(xy + kind.centre), np.full(len(xy), kind.faintest_e)


def _instants(kind: PhotoKind, length: float) -> Floats:
    count = math.ceil((1.5 if kind.ring else 4) * length / kind.sigma) + 1
    return (np.arange(count) + 0.5) / count - 0.5


def _path(kind: PhotoKind, directions: Floats, instants: Floats) -> Floats:
    """Where each star is at each instant: (stars, instants, 2)."""
    turns = Rotation.from_rotvec(instants[:, None] * kind.turn).as_matrix()
    return kind.project(np.einsum("tij,nj->nti", turns, directions))


def _late_motion(kind: PhotoKind, instants: Floats) -> Floats:
    """How far the mount has moved every star at each instant: (instants, 2)."""
    progress = np.maximum(1 + (instants[:, None] - 0.5) / kind.late_share, 0)
    return (progress > 0) * kind.jump + progress * kind.slew


def _spots(shape: tuple[int, int], xy: Floats, flux: Floats, sigma: float) -> Floats:
    """Many round Gaussians at once."""
    across, down = (
        np.diff(ndtr((np.arange(side + 1) - 0.5 - at[:, None]) / sigma))
        for side, at in zip(shape[::-1], xy.T, strict=True)
    )
    return down.T * flux @ across


def _spikes(random: np.random.Generator) -> Floats:
    """A cross of unit sum, at any angle, whose arms fade with the square of the distance."""
    y, x = np.indices((2 * _SPIKE_PX + 1,) * 2) - _SPIKE_PX
    turned = (x + 1j * y) * np.exp(1j * random.uniform(0, np.pi / 2))
    arms = np.exp(-2 * np.minimum(turned.real**2, turned.imag**2)) / (25 + x**2 + y**2)
    return arms / arms.sum()


def _pupil_rays(kind: PhotoKind, field: complex) -> NDArray[np.complex128]:
    """Where rays land about their mean, as x + iy, for a star at `field`, which is 1 in size in a corner."""
    coma = (kind.coma + kind.field_coma * field) / 3
    if not (kind.ring or coma):
        return np.zeros(1, complex)
    inner = 0.25 if kind.ring else 0.0
    radii = np.sqrt(inner + (1 - inner) * (np.arange(5) + 0.5) / 5)
    pupil = (radii[:, None] * np.exp(2j * np.pi * np.arange(36) / 36)).ravel()
    rays = kind.ring * pupil + 2 * coma * np.abs(pupil) ** 2 + np.conj(coma) * pupil**2
    return rays - rays.mean()


def _draw_star(kind: PhotoKind, path: Floats, middle: Floats) -> tuple[tuple[slice, slice], Floats]:
    """A part of the frame, and in it a star of unit flux and its derivatives by x and y."""
    field = complex(*(middle - kind.centre)) / math.hypot(*kind.centre)
    sigma = kind.sigma * (1 + kind.softening * abs(field) ** 2)
    pupil = _pupil_rays(kind, field)
    rays = ((path @ [1, 1j])[:, None] + pupil).ravel()
    xs, ys, weights = rays.real, rays.imag, None
    if len(rays) > _LARGE_BUNDLE:
        xs, ys, weights = _gathered(xs, ys)

    def axis(at: Floats, side: int) -> tuple[slice, Floats, Floats]:
        first, last = np.clip([at.min() - 6 * sigma - 1, at.max() + 6 * sigma + 2], 0, side).astype(int)
        z = (np.arange(first, last + 1)[:, None] - 0.5 - at) / sigma
        density = np.exp(-(z**2) / 2) / (sigma * math.sqrt(2 * math.pi))
        return slice(first, last), np.diff(ndtr(z), axis=0), -np.diff(density, axis=0)

    columns, across, by_x = axis(xs, kind.shape[1])
    rows, down, by_y = axis(ys, kind.shape[0])
    down, by_y = (each / len(rays) if weights is None else each @ weights for each in (down, by_y))
    return (rows, columns), np.array([down @ across.T, down @ by_x.T, by_y @ across.T])


def _gathered(xs: Floats, ys: Floats) -> tuple[Floats, Floats, Floats]:
    """A fine grid's x and y, and its share of the rays. Bilinear sharing keeps their mean."""
    column, right = np.divmod((xs - xs.min()) * _RAY_GRID, 1)
    row, below = np.divmod((ys - ys.min()) * _RAY_GRID, 1)
    height, width = int(row.max()) + 2, int(column.max()) + 2
    cells = (row * width + column).astype(int) + np.array([[0], [1], [width], [width + 1]])
    shares = np.array([1 - below, below])[:, None] * np.array([1 - right, right])
    grid = np.bincount(cells.ravel(), shares.ravel() / len(xs), height * width).reshape(height, width)
    return xs.min() + np.arange(width) / _RAY_GRID, ys.min() + np.arange(height) / _RAY_GRID, grid


def _scenery(kind: PhotoKind, random: np.random.Generator) -> tuple[Floats, Floats]:
    """The electrons of the background, and the part of a star's light that gets through."""
    height, width = kind.shape
    y, x = np.indices(kind.shape, float)

    def billows(size: int) -> Floats:
        coarse = random.normal(size=(height // size + 2, width // size + 2))
        return cv2.resize(coarse, (width, height), interpolation=cv2.INTER_CUBIC)

    inside, glow = np.ones(kind.shape), np.zeros(kind.shape)  # `inside` is a distance from the sky's edge.
    if kind.scenery == "overscan":
        inside = np.minimum(width - random.integers(6, 40) - x, y - random.integers(0, 20))
    elif kind.scenery == "field stop":
        inside = random.uniform(0.45, 0.6) * height - np.hypot(x - width / 2, y - height / 2)
    elif kind.scenery == "horizon":
        inside = 0.75 * height + 12 * billows(60)[0] + 10 * billows(9)[0] - y
    elif kind.scenery == "limb":
        bearing = random.uniform(0, 2 * np.pi)
        earth = kind.centre + (2 * width + 0.25 * height) * np.array([np.cos(bearing), np.sin(bearing)])
        inside = np.hypot(x - earth[0], y - earth[1]) - 2 * width
        ground = 3000 * np.exp(0.2 * billows(25) + 0.05 * billows(6))
        glow = np.where(inside > 0, 1500 * np.exp(-np.abs(inside) / 6), ground)
    elif kind.scenery == "cloud":
        glow = kind.sky_e * np.logaddexp(0, 2 * billows(90) + 0.7 * billows(35) + 0.15 * billows(14))
    if kind.projection != "pinhole":
        inside = np.minimum(inside, kind.focal_px * kind.unproject(np.stack([x, y], axis=-1))[..., 2])
    if kind.leaves:
        places = 0.45 * height * np.sqrt(random.random(kind.leaves)) * 1j ** random.random(kind.leaves)
        flux = 4 * kind.faintest_e * random.lognormal(0, 0.7, kind.leaves)
        sigma = _LEAF_SIGMAS * max(kind.sigma, 0.8)
        glow = glow + _spots(kind.shape, np.column_stack([places.real, places.imag]), flux, sigma)
    open_sky = inside.clip(0, 1)
    return kind.sky_e * open_sky + glow, open_sky


def _expose(kind: PhotoKind, electrons: Floats, random: np.random.Generator) -> NDArray[Any]:
    if kind.bayer:
        electrons = electrons * _BAYER_RESPONSE[tuple(np.indices(kind.shape) % 2)]
    for _ in range(kind.hot_columns):
        top, column = random.integers(0, np.multiply(kind.shape, (0.8, 1)))
        electrons[top:, column] += 10 ** random.uniform(1.3, 3)
    if kind.bleeds:
        electrons = _bled(electrons, kind.full_scale)
    if kind.charge_tail:
        trapped = kind.charge_tail * np.linspace(0, 1, kind.shape[0])[:, None] * electrons
        kept = math.exp(-1 / _TAIL_PX)
        electrons = electrons - trapped + signal.lfilter([0, 1 - kept], [1, -kept], trapped, axis=0)
    counts = random.poisson(electrons.clip(0, 1e9)) + random.normal(0, kind.read_noise_e, kind.shape)
    counts.flat[random.integers(0, counts.size, kind.hot_pixels)] += 10 ** random.uniform(
        2.5, 4, kind.hot_pixels
    )
    if kind.black_level is not None:
        black = kind.sky_e + kind.black_level * math.sqrt(kind.sky_e + kind.read_noise_e**2)
        return np.rint(counts - black).clip(0, kind.full_scale).astype(np.uint16)
    if kind.jpeg_quality:
        grey = np.rint(counts / 3 + 20).clip(0, 255).astype(np.uint8)
        file = cv2.imencode(".jpg", grey, [cv2.IMWRITE_JPEG_QUALITY, kind.jpeg_quality])[1]
        return np.asarray(cv2.imdecode(file, cv2.IMREAD_GRAYSCALE))
    return np.rint(counts + BIAS).clip(0, kind.full_scale).astype(np.uint16)


def _bled(electrons: Floats, full_well: float) -> Floats:
    """Half of each pixel's excess runs up its column and half down, filling the wells on its way."""
    excess, held = np.maximum(electrons - full_well, 0), np.minimum(electrons, full_well)
    for rows in (range(len(held)), reversed(range(len(held)))):
        running = np.zeros(held.shape[1])
        for row in rows:
            running += excess[row] / 2
            taken = np.minimum(running, full_well - held[row])
            held[row], running = held[row] + taken, running - taken
    return held
