"""Shapes of the point-spread function, before pixels blur it. A sensor's PSF width scales them to pixels.

The analytic shapes share one unit of length: the sigma of the Gaussian with their in-focus FWHM.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from scipy import ndimage, optimize, special

from ccns_core.arrays import Floats
from ccns_imaging.camera.optics.gaussian import FWHM_PER_SIGMA
from ccns_imaging.errors import ImagingError

MAX_SAMPLES = 1024

_AIRY_FWHM = 1.0289939  # in λ/D


@dataclass(frozen=True, kw_only=True)
class Psf(ABC):
    """A shape of unit flux, stretched at equal area to `ellipticity` = 1 - b/a along `angle` from +x."""

    ellipticity: float = 0.0
    angle: float = 0.0

    @abstractmethod
    def _unstretched(self, x: Floats, y: Floats) -> Floats: ...

    @property
    def _extent(self) -> float:
        return 40.0

    @property
    def _detail(self) -> float:
        return 0.2

    @property
    def _stretch(self) -> float:
        return (1 - self.ellipticity) ** -0.5

    @property
    def extent(self) -> float:
        """No light is drawn farther than this from the centre, in x or in y."""
        return self._extent * self._stretch

    @property
    def detail(self) -> float:
        """A sampling step at which cubic interpolation holds to a few parts in 10,000 of the peak."""
        return self._detail / self._stretch

    def density(self, x: Floats, y: Floats) -> Floats:
        """Flux per unit area."""
        if self.ellipticity:
            cos, sin = math.cos(self.angle), math.sin(self.angle)
            major, minor = (cos * x + sin * y) / self._stretch, (cos * y - sin * x) * self._stretch
            x, y = cos * major - sin * minor, sin * major + cos * minor
        return self._unstretched(*np.broadcast_arrays(x, y))

    @property
    def matched_sigma(self) -> float:
        """The sigma of the round Gaussian that fits best by least squares."""
        return 1.0 if self == Gaussian() else _matched_sigma(self)


@lru_cache(maxsize=16)
def _matched_sigma(psf: Psf) -> float:
    half = min(math.ceil(psf.extent / psf.detail), MAX_SAMPLES)
    offsets = np.linspace(-psf.extent, psf.extent, 2 * half + 1)
    density = psf.density(offsets[None, :], offsets[:, None])

    def mismatch(sigma: float) -> float:
        profile = np.exp(-0.5 * (offsets / sigma) ** 2)
        return -np.einsum("i,ij,j", profile, density, profile) / np.sum(profile**2)

    bounds = (offsets[1] - offsets[0]) / 4, psf.extent
    # Rounded, so that the last bits of a sum cannot change the pixels from one machine to the next.
    return round(float(optimize.minimize_scalar(mismatch, bounds=bounds).x), 4)


@dataclass(frozen=True)
class Gaussian(Psf):
    """exp(-r² / 2) / 2π."""

    _extent = 7.5

    def _unstretched(self, x: Floats, y: Floats) -> Floats:
        return np.exp(-(x * x + y * y) / 2) / (2 * math.pi)


@dataclass(frozen=True)
class Moffat(Psf):
    """(β - 1) / (π α²) × (1 + r² / α²)^-β."""

    beta: float = 3.0

    def _unstretched(self, x: Floats, y: Floats) -> Floats:
        alpha2 = FWHM_PER_SIGMA**2 / (4 * (2 ** (1 / self.beta) - 1))
        return (self.beta - 1) / (math.pi * alpha2) * (1 + (x * x + y * y) / alpha2) ** -self.beta


@dataclass(frozen=True)
class Airy(Psf):
    """Diffraction by a clear round pupil, whose wavefront is `defocus_waves` × ρ² off at radius ρ."""

    defocus_waves: float = 0.0

    @property
    def _extent(self) -> float:
        return 40.0 + 10.0 * self.defocus_waves

    def _unstretched(self, x: Floats, y: Floats) -> Floats:
        return np.interp(np.hypot(x, y), *_airy_profile(self.defocus_waves, 1.5 * self._extent), right=0.0)


@lru_cache(maxsize=4)
def _airy_profile(defocus_waves: float, extent: float) -> tuple[Floats, Floats]:
    radii = np.arange(0, extent, 0.02)
    nodes, weights = special.roots_legendre(round(extent) + 20)
    rho, wavenumber = (nodes + 1) / 2, math.pi * _AIRY_FWHM / FWHM_PER_SIGMA
    pupil = weights * rho * np.exp(2j * math.pi * defocus_waves * rho**2)
    amplitude = np.sum(special.j0(wavenumber * np.outer(radii, rho)) * pupil, axis=1)
    return radii, np.abs(amplitude) ** 2 * wavenumber**2 / (4 * math.pi)


@dataclass(frozen=True)
class Sampled(Psf):
    """An image, centred on its middle and interpolated by splines. Its unit of length is one sample."""

    shape: tuple[int, int]
    values: bytes  # not an array, so that equal images share their tables

    @classmethod
    def of(cls, image: Floats) -> "Sampled":
        """Normalise a 2-D image. Raises `ImagingError` if it cannot be a PSF."""
        if image.ndim != 2 or min(image.shape) < 3 or max(image.shape) > MAX_SAMPLES:
            raise ImagingError(f"a PSF has 3 to {MAX_SAMPLES} samples a side, not {image.shape}")
        if not np.isfinite(image).all():
            raise ImagingError("a PSF must have no NaN or infinite value")
        total = image.sum(dtype=float)
        if total <= 0:
            raise ImagingError("a PSF's values must have a positive sum")
        values = (image.astype(float) / total).tobytes()
        return cls((image.shape[0], image.shape[1]), values)

    @property
    def _extent(self) -> float:
        return max(self.shape) / 2 + 2

    @property
    def _detail(self) -> float:
        image = np.frombuffer(self.values)
        return min(1.0, 0.2 / math.sqrt(2 * math.pi * image.max()))

    def _unstretched(self, x: Floats, y: Floats) -> Floats:
        image = np.frombuffer(self.values).reshape(self.shape)
        places = [y + (self.shape[0] - 1) / 2, x + (self.shape[1] - 1) / 2]
        return ndimage.map_coordinates(image, places, order=3, mode="grid-constant")


@dataclass(frozen=True)
class PsfGrid:
    """Images of the PSF for equal tiles of the frame, row after row from pixel (0, 0). All have one size."""

    shapes: tuple[Sampled, ...]
    columns: int

    @cached_property
    def mean(self) -> Sampled:
        """The PSF averaged over the tiles."""
        if len(self.shapes) == 1:
            return self.shapes[0]
        values = np.mean([np.frombuffer(shape.values) for shape in self.shapes], axis=0)
        return Sampled.of(values.reshape(self.shapes[0].shape))


@dataclass(frozen=True)
class Optics:
    """With r the distance from the principal point over that of the farthest corner, the PSF is
    1 + `corner_growth` × r² times as wide as on the axis, and light is 1 - `vignetting` × r² as strong.
    Coma draws a point out into a flare of length `coma_px` × r, outward if it is positive.

    A `grid` replaces `psf`, and goes with neither growth nor coma.
    """

    psf: Psf = field(default_factory=Gaussian)
    corner_growth: float = 0.0
    vignetting: float = 0.0
    coma_px: float = 0.0
    grid: PsfGrid | None = None
