"""The stars that an image's PSF and noise are learnt from."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_imaging.centroid.drawing import BACKGROUND, WIDTH, Plane, Sources, X, Y, draw_at_pixels
from ccns_imaging.centroid.fit import refine_stamps, stacked_boxes
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.photos.frame import Frame, cut_stamps, nearest_pixels

FEWEST_STARS = 8
MAD_TO_SIGMA = 1.4826
OUTLIER_SIGMAS = 3.0

_LEAST_ROUGHNESS = 0.003  # Keeps a few bright stars from deciding all.


@dataclass(frozen=True, eq=False)
class Sample:
    """Stamps of lone stars, brightest first.

    Attributes
    ----------
    data, variance : (n, h, w) as in a `Frame`. Pixels far from the star, or on a neighbour, are blank.
    state : (n, 5) of each star's last fit, with its position within the stamp.
    corners : (n, 2) the x and y in the image of each stamp's first pixel.
    roughness : the part of a star's typical brightness by which the PSF is taken to be wrong anywhere.
    """

    data: Plane
    variance: Plane
    state: Floats
    corners: Ints
    roughness: float = 0.0

    @classmethod
    def cut(cls, frame: Frame, xy: Floats, psf: PsfModel, reach: float) -> Self:
        """The pixels within `reach` of the paths of stars at `xy`."""
        trails = psf.trails(xy)
        half = np.ceil(reach + np.abs(trails).max(axis=0) / 2).astype(np.int64)
        centres = nearest_pixels(xy, frame.signal.shape)
        data = cut_stamps(frame.signal, centres, half, 0.0)
        variance = cut_stamps(frame.variance, centres, half, np.inf)
        if psf.trail is not None:
            rows, columns = np.indices(data.shape[1:])
            offsets = columns - half[0] + 1j * (rows - half[1])
            paths = (trails @ [1, 1j])[:, None, None] + 1e-9
            nearest = np.clip((offsets / paths).real, -0.5, 0.5) * paths
            variance[np.abs(offsets - nearest) > reach + 0.5] = np.inf
        state = np.zeros((len(xy), 5))
        state[:, X : Y + 1], state[:, WIDTH] = xy - centres + half, psf.sigma
        return cls(data, variance, state, centres - half)

    def __len__(self) -> int:
        return len(self.state)

    def __getitem__(self, which: Any) -> Self:
        data, variance = np.ascontiguousarray(self.data[which]), np.ascontiguousarray(self.variance[which])
        return replace(
            self, data=data, variance=variance, state=self.state[which], corners=self.corners[which]
        )

    @cached_property
    def places(self) -> Floats:
        """Where in the image the stamps' middles are."""
        return self.corners + (np.array(self.data.shape[:0:-1]) - 1) / 2

    @cached_property
    def pixels(self) -> Ints:
        """(n, count) indices into each flattened stamp: its usable pixels, and others to fill the row."""
        unusable = ~((self.variance > 0) & (self.variance < np.inf)).reshape(
            len(self), math.prod(self.data.shape[1:])
        )
        count = int((~unusable).sum(axis=1).max(initial=1))
        return np.ascontiguousarray(np.argsort(unusable, axis=1, kind="stable")[:, :count])

    @cached_property
    def flat_pixels(self) -> Ints:
        """The same, as indices into the whole flattened stack."""
        return self.pixels + math.prod(self.data.shape[1:]) * np.arange(len(self))[:, None]

    def at_pixels(self, stamps: Any) -> Floats:
        """Stamps (n, h, w) at `pixels`. The methods below all give values in that form."""
        return np.asarray(stamps.take(self.flat_pixels), float)

    def as_stamps(self, values: Floats) -> Plane:
        """Values at `pixels` put back into stamps, with 0 elsewhere."""
        stamps = np.zeros_like(self.data)
        stamps.put(self.flat_pixels, values)
        return stamps

    @cached_property
    def values(self) -> Floats:
        """The data."""
        return self.at_pixels(self.data)

    @cached_property
    def sky_variance(self) -> Floats:
        """Infinite where a pixel is not usable."""
        variance = self.at_pixels(self.variance)
        return np.where(variance > 0, variance, np.inf)

    @cached_property
    def weights(self) -> Floats:
        """One over each pixel's standard error."""
        light = np.maximum(self.values, 0)
        model_variance = self._model_variance[:, None] + (_LEAST_ROUGHNESS * light) ** 2
        return 1 / np.sqrt(self.sky_variance + light + model_variance)

    @cached_property
    def _model_variance(self) -> Floats:
        """The same for all of a star's pixels: weights that followed the data would favour its dark parts."""
        if not self.roughness:
            return np.zeros(len(self))
        light = np.where(self.sky_variance < np.inf, np.maximum(self.values, 0), 0)
        brightness = 0.5 * (light**2 * light).sum(axis=1) / np.maximum((light**2).sum(axis=1), 1e-30)
        return (self.roughness * brightness) ** 2

    def fit(self, psf: PsfModel) -> tuple[Floats, Floats]:
        """Each star's state and report under a PSF."""
        state = self.state.copy()
        state[:, WIDTH] = psf.sigma
        extra = self._model_variance.astype(np.float32)[:, None, None]
        variance = np.where(self.variance > 0, self.variance + extra, self.variance)
        return state, refine_stamps(self.data, variance, state, psf, True, self.places)

    def refitted(self, psf: PsfModel) -> Self:
        """The same stars, with their states fitted under a PSF."""
        return replace(self, state=self.fit(psf)[0])

    def planes(self, state: Floats, psf: PsfModel, sites: Floats | None = None) -> Floats:
        """Each star's light and its derivatives by x and y: (n, 3, count)."""
        sites = psf.sites(self.places) if sites is None else sites
        return draw_at_pixels(Sources(stacked_boxes(self.data.shape), state, sites, psf.arrays), self.pixels)

    def residuals(self, state: Floats, psf: PsfModel) -> Floats:
        """The data less the model."""
        return self.values - self.planes(state, psf)[:, 0] - state[:, BACKGROUND, None]

    def costs(self, psf: PsfModel) -> Floats:
        """Cauchy's robust loss of each star, refitted."""
        scores = self.residuals(self.fit(psf)[0], psf) * self.weights
        return np.log1p((scores / OUTLIER_SIGMAS) ** 2).sum(axis=1)

    def cost(self, psf: PsfModel) -> float:
        """The sum of `costs`."""
        return float(self.costs(psf).sum())

    def misfits(self, psf: PsfModel) -> Floats:
        """For each star, the RMS of the residuals that noise does not explain over the RMS of its light."""
        state, usable = self.fit(psf)[0], self.weights > 0
        light = self.planes(state, psf)[:, 0]
        lit = usable & (np.maximum(light, self.values) > 0.05 * (light * usable).max(axis=1, keepdims=True))
        squares = (self.values - light - state[:, BACKGROUND, None]) ** 2
        excess = np.where(lit, squares - self.sky_variance - np.maximum(light, 0), 0).sum(axis=1)
        return np.sqrt(np.maximum(excess, 0) / np.maximum((lit * light**2).sum(axis=1), 1e-30))

    def typical_misfit(self, psf: PsfModel) -> float:
        """The median of `misfits` over the brighter half, where noise hides least."""
        return float(np.median(self[: math.ceil(len(self) / 2)].misfits(psf)))

    def own_directions(self, state: Floats, psf: PsfModel, weights: Floats) -> Floats:
        """Orthonormal columns (n, count, 4) that span what a star's flux, position and background absorb."""
        jacobian = np.concatenate([self.planes(state, psf), np.ones_like(weights)[:, None]], axis=1)
        jacobian *= weights[:, None]
        # Gram-Schmidt on all stars at once is several times quicker than a QR of each.
        for k, column in enumerate(jacobian.swapaxes(0, 1)):
            for earlier in jacobian.swapaxes(0, 1)[:k]:
                column -= np.vecdot(column, earlier)[:, None] * earlier
            column /= np.sqrt(np.vecdot(column, column) + 1e-300)[:, None]
        return jacobian.swapaxes(1, 2)


def without(directions: Floats, changes: Floats) -> Floats:
    """Weighted changes of the stamps (n, count, k), less what each star's own unknowns would absorb."""
    return changes - directions @ (directions.swapaxes(1, 2) @ changes)
