"""The stars that the PSF is learnt from, and their fit under a trial PSF."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ccns_core.arrays import Floats, Ints
from ccns_imaging.centroid.drawing import BACKGROUND, WIDTH, Plane, X, Y, new_states
from ccns_imaging.centroid.fit import draw_states, refine_stamps
from ccns_imaging.centroid.frame import Frame, cut_stamps, nearest_pixels
from ccns_imaging.centroid.psf import PsfModel

_OUTLIER_SIGMAS = 3.0
_LEAST_MISFIT = 0.003  # Keeps a few bright stars from deciding all.
_FEWEST_STARS = 24
_LIT = 0.05  # Of a star's peak.


@dataclass(frozen=True, eq=False)
class Sample:
    """Stamps of lone stars, brightest first. Pixels far from a star's path are blank."""

    data: Plane  # (n, h, w), as a `Frame`'s signal
    variance: Plane  # and its variance.
    centres: NDArray[Any]  # (n, 2) the x and y in the image of each stamp's middle.
    state: Floats  # (n, 5) of each star's last fit, with its position within the stamp.
    doubt: Floats  # (n,) the variance, in electrons², that the last PSF's misfit adds to each pixel.
    ids: Ints  # (n,) each star's number among those that were cut.

    @classmethod
    def cut(cls, frame: Frame, xy: Floats, psf: PsfModel, reach: float) -> Self:
        """The pixels within `reach` of the paths of stars at `xy`."""
        trails = psf.trails(xy)
        half = np.ceil(reach + np.abs(trails).max(axis=0) / 2).astype(np.int64)
        centres = nearest_pixels(xy, frame.signal.shape)
        data = cut_stamps(frame.signal, centres, half, 0.0)
        variance = cut_stamps(frame.variance, centres, half, np.inf)
        rows, columns = np.indices(data.shape[1:])
        offsets, paths = columns - half[0] + 1j * (rows - half[1]), (trails @ [1, 1j])[:, None, None] + 1e-9
        variance[np.abs(offsets - np.clip((offsets / paths).real, -0.5, 0.5) * paths) > reach + 0.5] = np.inf
        state = new_states(0, xy - centres + half, psf.sigma)
        doubt = (_LIT * data.max(axis=(1, 2)).astype(float)) ** 2
        return cls(data, variance, centres, state, doubt, np.arange(len(xy)))

    def __len__(self) -> int:
        return len(self.state)

    def __getitem__(self, which: Any) -> Self:
        parts = self.data, self.variance, self.centres, self.state, self.doubt, self.ids
        return type(self)(*(np.ascontiguousarray(part[which]) for part in parts))

    @property
    def half(self) -> Ints:
        """How far a stamp reaches from its middle, in x and y."""
        return np.array(self.data.shape[:0:-1]) // 2

    def affordable(self, pixels: int = 8000) -> Self:
        """As many of the brightest stars as have about so many pixels."""
        return self[: max(_FEWEST_STARS, pixels // (np.count_nonzero(self.variance[0] < np.inf) + 1))]

    def fit(self, psf: PsfModel) -> "StarFit":
        """Each star's flux, position and background under a PSF."""
        state, doubt = self.state.copy(), self.doubt.astype(np.float32)[:, None, None]
        state[:, WIDTH] = psf.sigma
        variance = np.where(self.variance > 0, self.variance + doubt, self.variance)
        report = refine_stamps(self.data, variance, state, psf, True, self.centres.astype(float))
        usable = ((variance > 0) & (variance < np.inf)).reshape(len(self), -1)
        pixels = np.argsort(~usable, axis=1, kind="stable")[:, : max(usable.sum(axis=1).max(), 1)]
        places = pixels + usable.shape[1] * np.arange(len(self))[:, None]
        values, sky = self.data.take(places).astype(float), self.variance.take(places).astype(float)
        return StarFit(self, psf, state, report, places, values, np.where(sky > 0, sky, np.inf))


@dataclass(frozen=True, eq=False)
class StarFit:
    """A sample under a PSF. Arrays over a star's pixels are (n, count), and hold those listed in `pixels`."""

    sample: Sample
    psf: PsfModel
    state: Floats  # Of the compiled fit, as is the report.
    report: Floats
    pixels: Ints  # Indices into the flattened stamps: each one's usable pixels, and others to fill its row.
    values: Floats
    sky_variance: Floats  # Infinite for those others.
    trail_error: float = 0.0  # The standard error, in pixels, of the PSF's trails,
    centre_error: float = 0.0  # and of its centre of light.

    def refit(self, psf: PsfModel) -> "StarFit":
        """The fit under another PSF, starting from this one."""
        return replace(self.settled().fit(psf), trail_error=self.trail_error)

    def settled(self) -> Sample:
        return replace(self.sample, state=self.state, doubt=self.doubt)

    def draw(self, psf: PsfModel, local_psfs: Floats | None = None, planes: int = 1) -> Floats:
        """The stars, where they are, under any PSF: (n, planes, count), as in `draw_states`."""
        state = self.state.copy()
        state[:, WIDTH] *= psf.sigma / self.psf.sigma
        local_psfs = psf.sites(self.sample.centres) if local_psfs is None else local_psfs
        stamps = draw_states(state, psf, self.sample.data.shape[1:], local_psfs, planes)
        return stamps.reshape(planes, -1).take(self.pixels, axis=1).swapaxes(0, 1).astype(float)

    @cached_property
    def planes(self) -> Floats:
        """The stars' light, and its slopes in x and y."""
        return self.draw(self.psf, planes=3)

    @cached_property
    def light(self) -> Floats:
        """0 at the pixels that are not usable."""
        return np.maximum(self.planes[:, 0], 0) * (self.sky_variance < np.inf)

    @cached_property
    def residuals(self) -> Floats:
        return self.values - self.planes[:, 0] - self.state[:, BACKGROUND, None]

    @cached_property
    def misfits(self) -> Floats:
        """For each star, the RMS of the residuals that noise does not explain over the RMS of its light."""
        lit = np.maximum(self.light, self.values) > _LIT * self.light.max(axis=1, keepdims=True)
        lit &= self.sky_variance < np.inf
        excess = np.where(lit, self.residuals**2 - self.sky_variance - self.light, 0).sum(axis=1)
        return np.sqrt(np.maximum(excess, 0) / np.maximum((lit * self.light**2).sum(axis=1), 1e-30))

    @cached_property
    def misfit(self) -> float:
        """The median of `misfits` over the brighter half, where noise hides least."""
        return float(np.median(self.misfits[: math.ceil(len(self.sample) / 2)]))

    @cached_property
    def doubt(self) -> Floats:
        """The same for all of a star's pixels: weights that followed the data would favour its dark parts."""
        squares = self.light**2
        brightness = 0.5 * np.vecdot(squares, self.light) / np.maximum(squares.sum(axis=1), 1e-30)
        return (np.minimum(np.maximum(self.misfit, self.misfits / 2), 1) * brightness) ** 2

    @cached_property
    def weights(self) -> Floats:
        """One over each pixel's standard error."""
        own = self.light + (_LEAST_MISFIT * self.light) ** 2
        return 1 / np.sqrt(self.sky_variance + own + self.doubt[:, None])

    def is_better_than(self, other: "StarFit", margin: float) -> bool:
        """Whether Cauchy's robust loss is under this part of that of another fit of the same stamps."""
        scores = np.array([self.residuals, other.residuals]) * other.weights / _OUTLIER_SIGMAS
        ours, theirs = np.log1p(scores**2).sum(axis=(1, 2))
        return bool(ours < margin * theirs)

    def normal_equations(self, columns: Any) -> tuple[Any, Any]:
        """Each star's Gram matrix (n, k, k) of some changes to its pixels (n, count, k), robustly weighted.

        What its own flux, position and background would absorb is taken out first (variable projection).
        Also returns how far each change would move it: (n, k), as x + iy.
        """
        weights = self.weights / np.sqrt(1 + (self.residuals * self.weights / _OUTLIER_SIGMAS) ** 2 / 2)
        own = np.concatenate([self.planes, np.ones_like(weights)[:, None]], axis=1) * weights[:, None]
        inverse = np.linalg.inv(own @ own.mT * (1 + 1e-9 * np.eye(4)) + 1e-30 * np.eye(4))
        columns = columns * weights[..., None].astype(columns.dtype)
        absorbed = (inverse @ own).astype(columns.dtype) @ columns
        columns -= own.mT.astype(columns.dtype) @ absorbed
        return columns.mT @ columns, absorbed[:, X] + 1j * absorbed[:, Y]
