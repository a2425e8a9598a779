"""Star photos of every awkward kind, drawn with NumPy and SciPy alone, with their truth.

A star is a bundle of rays: one for each point of the pupil and each instant of the exposure. Every ray
is blurred by a Gaussian and integrated over pixels. A star's true position is the centre of its light
at mid-exposure.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from ccns_core.arrays import Bools, Floats
from ccns_imaging import load_catalog

READ_NOISE_E, BIAS = 6.0, 100
SCENERIES = ("overscan", "field stop", "horizon", "limb", "cloud")

_RAY_GRID = 4  # Cells a pixel, on which a large bundle is gathered before it is blurred.
_LARGE_BUNDLE = 300
_BAYER_RESPONSE = np.array([[0.6, 1.0], [1.0, 0.45]])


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

    @property
    def focal_px(self) -> float:
        return self.shape[1] / 2 / math.tan(math.radians(self.fov_deg) / 2)

    @property
    def centre(self) -> Floats:
        return (np.array(self.shape[::-1]) - 1) / 2

    @property
    def turn(self) -> Floats:
        """The rotation vector, in camera axes, by which the sky turns during the exposure."""
        return np.array([-self.trail[1] / self.focal_px, self.trail[0] / self.focal_px, self.roll])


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


def _slanted(length: float) -> tuple[float, float]:
    return length * math.cos(0.5), length * math.sin(0.5)


KINDS = {
    "round": PhotoKind(),
    "trail 5": PhotoKind(trail=_slanted(5), faintest_e=5000),
    "trail 20": PhotoKind(trail=_slanted(20), faintest_e=5000),
    "trail 60": PhotoKind(trail=_slanted(60), faintest_e=5000),
    "trail 100": PhotoKind(trail=_slanted(100), faintest_e=8000, stars=30),
    "rolling": PhotoKind(trail=(8, -5), roll=0.1, faintest_e=5000),
    "satellite": PhotoKind(trail=_slanted(25), faintest_e=5000, satellite=True),
    "ring": PhotoKind(ring=6, faintest_e=10_000),
    "trailed ring": PhotoKind(ring=5, trail=_slanted(15), faintest_e=20_000),
    "coma": PhotoKind(coma=5, faintest_e=5000),
    "field coma": PhotoKind(field_coma=6, softening=0.3, faintest_e=5000),
    "sigma 0.25": PhotoKind(sigma=0.25, faintest_e=5000),
    "sigma 0.2": PhotoKind(sigma=0.2, faintest_e=5000),
    "saturated": PhotoKind(sigma=1.2, faintest_e=100_000, full_scale=4095, stars=20),
    "saturated Bayer": PhotoKind(sigma=1.3, faintest_e=100_000, full_scale=4095, stars=20, bayer=True),
    **{name: PhotoKind(scenery=name, sky_e=300, faintest_e=4000) for name in SCENERIES},
    "JPEG": PhotoKind(jpeg_quality=60, sigma=1.0),
    "black level": PhotoKind(black_level=0.3, sigma=1.0),
}


def random_kind(seed: int, shape: tuple[int, int] = (384, 512)) -> PhotoKind:
    """A mixture of all kinds, with slews to 3°/s in exposures of 0.05 to 1 s and trails to 100 px."""
    random = np.random.default_rng([seed, 1])

    def sometimes(chance: float, value: Any, otherwise: Any = 0) -> Any:
        return value if random.random() < chance else otherwise

    kind = PhotoKind(shape=shape, fov_deg=random.uniform(10, 30))
    axis = Rotation.random(random_state=random).apply([0, 0, 1])
    turn = axis * sometimes(0.6, math.radians(random.uniform(0, 3)) * random.uniform(0.05, 1))
    turn /= max(1, math.hypot(*turn[:2]) * kind.focal_px / 100)
    lenses: list[dict[str, float]] = [
        {"sigma": random.uniform(0.5, 1.5)},
        {"sigma": random.uniform(0.2, 0.3)},
        {"ring": random.uniform(3, 8)},
        {"coma": random.uniform(2, 6)},
        {"field_coma": random.uniform(2, 7), "softening": random.uniform(0, 0.4)},
    ]
    lens: dict[str, Any] = lenses[random.choice(len(lenses), p=[0.5, 0.1, 0.2, 0.1, 0.1])]
    scenery = sometimes(0.5, str(random.choice(SCENERIES)), "")
    flaws: list[dict[str, Any]] = [
        {},
        {"full_scale": 4095},
        {"full_scale": 4095, "bayer": True, "sigma": max(lens.get("sigma", 0), 1.0)},
        {"black_level": random.uniform(-0.5, 1)},
        {"jpeg_quality": int(random.integers(60, 95))},
    ]
    flaw = flaws[random.choice(len(flaws), p=[0.6, 0.1, 0.1, 0.1, 0.1])]
    return replace(
        kind,
        stars=int(random.integers(20, 100)),
        faintest_e=10 ** random.uniform(3.2, 4.3),
        trail=(turn[1] * kind.focal_px, -turn[0] * kind.focal_px),
        roll=turn[2],
        sky_e=random.uniform(100, 400) if scenery else random.uniform(5, 60),
        scenery=scenery,
        satellite=sometimes(0.15, True, False),
        hot_pixels=sometimes(0.3, 30),
        **lens | flaw,
    )


def draw_photo(kind: PhotoKind, seed: int) -> Photo:
    """A photo of a random part of the sky at 2016.0, through a pinhole and with no aberration."""
    random = np.random.default_rng(seed)
    attitude = Rotation.random(random_state=random).as_matrix()
    directions, flux = _grid_stars(kind, random) if kind.grid_step else _catalogue_stars(kind, attitude)
    glow, open_sky = _scenery(kind, random)
    xy, ends = _path(kind, directions, np.zeros(1))[:, 0], _path(kind, directions, np.array([-0.5, 0.5]))
    trail = ends[:, 1] - ends[:, 0]
    light = np.zeros(kind.shape)
    information = np.tile(1e-12 * np.eye(3), (len(xy), 1, 1))
    for n, direction in enumerate(directions):
        path = _path(kind, direction[None], _instants(kind, math.hypot(*trail[n])))[0]
        box, planes = _draw_star(kind, path, xy[n])
        light[box] += flux[n] * planes[0]
        mean = flux[n] * planes[0] + glow[box]
        weights = open_sky[box] * (mean + BIAS < kind.full_scale) / (mean + READ_NOISE_E**2)
        jacobian = flux[n] * planes.reshape(3, -1)
        information[n] += jacobian * weights.ravel() @ jacobian.T
    streak = random.uniform(0.1, 0.9, (2, 2)) * kind.shape[::-1] if kind.satellite else None
    if streak is not None:
        streak[:, 0] = np.array([random.uniform(0.1, 0.3), random.uniform(0.7, 0.9)]) * kind.shape[1]
        length = math.dist(*streak)
        path = streak.mean(axis=0) + _instants(kind, length)[:, None] * (streak[1] - streak[0])
        box, planes = _draw_star(kind, path, streak.mean(axis=0))
        light[box] += 0.1 * kind.faintest_e * length * planes[0]
    covariance = np.linalg.pinv(information)
    seen = ndimage.map_coordinates(open_sky, ends[..., ::-1].T, order=1).min(axis=0) > 0.99
    pixels = _expose(kind, light * open_sky + glow, random)
    snr = 1 / np.sqrt(np.maximum(covariance[:, 0, 0], 1e-30))
    return Photo(kind, pixels, attitude, xy, flux, trail, covariance[:, 1:, 1:], snr * seen, seen, streak)


def _catalogue_stars(kind: PhotoKind, attitude: Floats) -> tuple[Floats, Floats]:
    """Directions in camera axes, and electrons."""
    catalog = load_catalog(2016.0)
    reach = kind.centre + np.abs(kind.trail) / 2 + kind.ring + 2
    near = catalog.within(attitude[2], math.atan(math.hypot(*reach) / kind.focal_px))
    directions = catalog.directions[near] @ attitude.T
    inside = (np.abs(kind.focal_px * directions[:, :2] / directions[:, 2:]) < reach).all(axis=1)
    magnitudes = catalog.magnitudes[near][inside][: kind.stars]
    flux = kind.faintest_e * 10 ** (0.4 * (magnitudes.max(initial=0) - magnitudes))
    return directions[inside][: kind.stars], flux


def _grid_stars(kind: PhotoKind, random: np.random.Generator) -> tuple[Floats, Floats]:
    margins = np.abs(kind.trail) / 2 + kind.ring + 10
    x, y = (np.arange(-half, half, kind.grid_step) for half in kind.centre - margins)
    xy = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    xy += random.uniform(-1.5, 1.5, xy.shape)
    return np.column_stack([xy, np.full(len(xy), kind.focal_px)]), np.full(len(xy), kind.faintest_e)


def _instants(kind: PhotoKind, length: float) -> Floats:
    count = math.ceil((1.5 if kind.ring else 4) * length / kind.sigma) + 1
    return (np.arange(count) + 0.5) / count - 0.5


def _path(kind: PhotoKind, directions: Floats, instants: Floats) -> Floats:
    """Where each star is at each instant: (stars, instants, 2)."""
    turns = Rotation.from_rotvec(instants[:, None] * kind.turn).as_matrix()
    turned = np.einsum("tij,nj->nti", turns, directions)
    return kind.centre + kind.focal_px * turned[..., :2] / turned[..., 2:]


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
    open_sky = inside.clip(0, 1)
    return kind.sky_e * open_sky + glow, open_sky


def _expose(kind: PhotoKind, electrons: Floats, random: np.random.Generator) -> NDArray[Any]:
    if kind.bayer:
        electrons = electrons * _BAYER_RESPONSE[tuple(np.indices(kind.shape) % 2)]
    counts = random.poisson(electrons.clip(0, 1e9)) + random.normal(0, READ_NOISE_E, kind.shape)
    counts.flat[random.integers(0, counts.size, kind.hot_pixels)] += 10 ** random.uniform(
        2.5, 4, kind.hot_pixels
    )
    if kind.black_level is not None:
        black = kind.sky_e + kind.black_level * math.sqrt(kind.sky_e + READ_NOISE_E**2)
        return np.rint(counts - black).clip(0, kind.full_scale).astype(np.uint16)
    if kind.jpeg_quality:
        grey = np.rint(counts / 3 + 20).clip(0, 255).astype(np.uint8)
        file = cv2.imencode(".jpg", grey, [cv2.IMWRITE_JPEG_QUALITY, kind.jpeg_quality])[1]
        return np.asarray(cv2.imdecode(file, cv2.IMREAD_GRAYSCALE))
    return np.rint(counts + BIAS).clip(0, kind.full_scale).astype(np.uint16)
