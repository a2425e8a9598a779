"""The point-spread function that a fit assumes."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ccns_core.arrays import Complexes, Floats
from ccns_imaging.centroid.drawing import BEND_X, FIELD_TERMS, TRAIL_X, PsfArrays

TERM_COUNT, TABLE_TERM_COUNT = 6, 10
PIXEL_VARIANCE = 1 / 12
"""What a pixel's own width adds to the variance of a spot, in pixels²."""


@dataclass(frozen=True, eq=False)
class PsfModel:
    """The image of a star: concentric round Gaussians plus a table of detail, drawn out along a trail.

    Three Gaussians follow a Moffat profile closely. The table holds what they miss, such as coma; for a
    ring it holds everything. The table and the trail vary over the field as sums of `field_terms`,
    to which the table may add u³, u²v, uv² and v³.

    Attributes
    ----------
    sigma : of the core, in pixels, before integration over pixels. With no Gaussians, the RMS size per axis.
    ratios : each Gaussian's sigma over the core's.
    shares : each Gaussian's part of the flux.
    spread : scatter of log(sigma) from source to source. At 0 the width is held, at infinity it is free.
    detail : (terms, knots, knots) coefficients of a bicubic B-spline on a square grid centred on the source,
        already integrated over pixels. It does not follow the width.
    detail_step : that grid's spacing, in pixels.
    trail : (6, 2) coefficients of a star's motion in x and y during the exposure, in pixels.
    image_shape : (height, width) of the images that it describes.
    """

    sigma: float
    ratios: tuple[float, ...] = (1.0,)
    shares: tuple[float, ...] = (1.0,)
    spread: float = 0.0
    detail: Floats = field(default_factory=lambda: np.zeros((0, 1, 1)), repr=False)
    detail_step: float = 1.0
    trail: Floats | None = field(default=None, repr=False)
    image_shape: tuple[int, ...] = (1, 1)

    @cached_property
    def arrays(self) -> PsfArrays:
        """The form that compiled code takes."""
        gaussians = np.array([*zip(self.ratios, self.shares, strict=True)], float).reshape(-1, 2)
        return gaussians, self._tables, self.detail_step

    @property
    def is_tabulated(self) -> bool:
        """Whether the table holds all of the light."""
        return not self.shares

    @cached_property
    def is_compact(self) -> bool:
        """Whether a star has one peak, as a ring or a trail of several widths has not."""
        if self.is_tabulated:
            return False
        return self.trail is None or self.longest_trail**2 < 9 * (self.gaussian_sigma**2 + PIXEL_VARIANCE)

    def field_terms(self, xy: Floats) -> Floats:
        """The terms of which the table and the trail are sums.

        Parameters
        ----------
        xy : (n, 2) positions in the image, in pixels.

        Returns
        -------
        ndarray
            (n, 6): 1, u, v, u², uv and v², where u and v run from -1 to 1 on the longer side.
        """
        size = np.array(self.image_shape[::-1])
        u, v = ((xy - (size - 1) / 2) / (size.max() / 2)).T
        return np.column_stack([np.ones(len(xy)), u, v, u * u, u * v, v * v])

    def trails(self, xy: Floats) -> Floats:
        """The motion of stars during the exposure.

        Parameters
        ----------
        xy : (n, 2) positions in the image, in pixels.

        Returns
        -------
        ndarray
            (n, 2) in pixels, up to one sign that all share.
        """
        return np.zeros((len(xy), 2)) if self.trail is None else self.field_terms(xy) @ self.trail

    @cached_property
    def longest_trail(self) -> float:
        """The length of the trails in the image's corner where they are longest, in pixels."""
        corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * self.image_shape[::-1]
        return float(np.hypot(*self.trails(corners).T).max())

    def sites(self, xy: Floats) -> Floats:
        """What compiled code needs to know of the PSF at some places.

        At the time t, from -½ to ½ of the exposure, a star is t · trail + t² · bend from its position.

        Parameters
        ----------
        xy : (n, 2) positions in the image, in pixels.

        Returns
        -------
        ndarray
            A row for each position: its trail, the trail's bend, and the field terms.
        """
        local_psfs = np.zeros((len(xy), FIELD_TERMS + TABLE_TERM_COUNT))
        if self.detail.size:
            local_psfs[:, FIELD_TERMS:] = self._table_terms(xy)
        if self.trail is not None:
            trails = self.trails(xy)
            local_psfs[:, TRAIL_X:BEND_X] = trails
            ahead, behind = self.trails(xy + trails / 2), self.trails(xy - trails / 2)
            local_psfs[:, BEND_X:FIELD_TERMS] = (ahead - behind) / 2
        return local_psfs

    def centre_of_light(self, xy: Floats) -> Floats:
        """How far the centre of a star's light lies from the model's origin.

        Parameters
        ----------
        xy : (n, 2) positions in the image, in pixels.

        Returns
        -------
        ndarray
            (n, 2) in pixels; 0 unless the PSF is lopsided.
        """
        if not self.detail.size:
            return np.zeros((len(xy), 2))
        tables = self._tables * self.detail_step**2
        moments = np.tensordot(tables, self._knots, 2)
        return self._table_terms(xy)[:, : len(tables)] @ np.column_stack([moments.real, moments.imag])

    @property
    def fwhm(self) -> float:
        """Full width at half maximum of the Gaussians, or across the table's brighter half, in pixels."""
        if self.is_tabulated:
            return 2 * float(np.abs(self._knots)[self._tables[0] > self._tables[0].max() / 2].max())
        sigmas = self.sigma * np.array(self.ratios)
        radii = np.linspace(0, 1.2 * sigmas.max(), 2000)
        profile = np.exp(-0.5 * (radii[:, None] / sigmas) ** 2) @ (self.shares / sigmas**2)
        return 2 * float(np.interp(-profile[0] / 2, -profile, radii))

    @cached_property
    def gaussian_sigma(self) -> float:
        """Sigma of the one Gaussian that gathers as much noise: 1 / (4π sigma²) = ∫ PSF²."""
        if self.is_tabulated:
            return self.sigma
        squares = np.square(self.ratios)
        overlap = np.outer(self.shares, self.shares) / (squares[:, None] + squares)
        return self.sigma / float(np.sqrt(2 * overlap.sum()))

    @property
    def spot(self) -> float:
        """`gaussian_sigma` with what the pixels' own width adds."""
        return float(np.sqrt(self.gaussian_sigma**2 + PIXEL_VARIANCE))

    def reach(self, flux_over_level: Floats) -> Floats:
        """The radius beyond which a source at rest adds less than some level to a pixel.

        Parameters
        ----------
        flux_over_level : each source's whole flux, divided by that level.

        Returns
        -------
        ndarray
            The radii, in pixels.
        """
        reach = np.zeros(np.shape(flux_over_level))
        for ratio, share in zip(self.ratios, self.shares, strict=True):
            variance = (self.sigma * ratio) ** 2 + PIXEL_VARIANCE
            peak = np.maximum(flux_over_level * share / (2 * np.pi * variance), 1.0)
            reach = np.maximum(reach, np.sqrt(2 * variance * np.log(peak)))
        if self.detail.size:
            radii = np.abs(self._knots).ravel()
            inward = np.argsort(-radii)
            envelope = np.maximum.accumulate(np.abs(self._tables).max(axis=0).ravel()[inward])
            outermost = np.searchsorted(envelope, 1 / np.maximum(flux_over_level, 1e-9))
            reach = np.maximum(reach, np.append(radii[inward], 0)[outermost])
        return reach

    def _table_terms(self, xy: Floats) -> Floats:
        terms = self.field_terms(xy)
        return np.column_stack([terms, terms[:, 1:2] * terms[:, 3:], terms[:, 2] ** 3])

    @property
    def _tables(self) -> Floats:
        return self.detail.reshape(-1, *self.detail.shape[-2:])

    @property
    def _knots(self) -> Complexes:
        return knot_places(self.detail.shape[-1], self.detail_step)


def knot_places(count: int, step: float) -> Complexes:
    """Those of a square table, as x + iy from its middle."""
    line = step * (np.arange(count) - (count - 1) / 2)
    return np.asarray(line + 1j * line[:, None])
