"""What the source finder returns."""

from dataclasses import dataclass

import numpy as np

from ccns_core.arrays import Bools, Floats
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.centroid.result import Centroids


@dataclass(frozen=True, eq=False)
class ImageModel:
    """What was assumed or learnt about an image. Both finders can reuse it on the camera's next image.

    Attributes
    ----------
    psf : the image of a star, with its trail.
    background, noise : typical level and RMS of the sky, in counts.
    gain : electrons per count. An estimated one also absorbs other noise that grows with the signal.
    saturation : counts at which pixels were taken as clipped.
    psf_stars : how many stars the PSF and the gain were checked against; with none they are guesses.
    extended : (height, width) True on bodies and streaks.
    misfit : the part of a pixel's starlight by which the PSF is typically wrong.
    fits : False if the PSF does not describe the stars. Their error bars are then widened.
    shared_error : a position error per axis, in pixels, that all stars may have in common and that their
        error bars leave out. It grows with the misfit, and with how lopsided the PSF is.
    centre_error : standard error, in pixels, of a lopsided PSF's centre of light. The error bars include it.
    trail_error : standard error of the trails, in pixels.
    is_mosaic : whether the image was a raw colour frame, whose colours were balanced.
    has_plain_sky : whether the sky was smooth, with no body in view, and its noise was white and whole.
    halo : the light that lies far from a star's core, such as spikes or a tail, as a part of the core's:
        a square image centred on the star, or None.
    """

    psf: PsfModel
    background: float
    noise: float
    gain: float
    saturation: float
    psf_stars: int
    extended: Bools
    misfit: float
    fits: bool
    shared_error: float
    centre_error: float
    trail_error: float
    is_mosaic: bool = False
    has_plain_sky: bool = False
    halo: Plane | None = None


@dataclass(frozen=True, eq=False)
class Sources(Centroids):
    """The centroids of an image, with flux and background in its counts.

    A position is the centre of the source's light at mid-exposure. Besides the attributes of `Centroids`:

    Attributes
    ----------
    correlation : of the errors in x and y, from -1 to 1.
    trail_x, trail_y : the motion during the exposure, in pixels. One image cannot tell its sign, but all
        stars share it. A streak has its own, from end to end.
    model : what was learnt about the image.
    """

    correlation: Floats
    trail_x: Floats
    trail_y: Floats
    model: ImageModel

    @property
    def trail(self) -> Floats:
        """The trails (n, 2)."""
        return np.stack([self.trail_x, self.trail_y], axis=1)

    @property
    def covariance(self) -> Floats:
        """Of the positions: (n, 2, 2) in pixels²."""
        shared = self.correlation * np.where(self.ok, self.sigma_x * self.sigma_y, 0)
        return np.stack([self.sigma_x**2, shared, shared, self.sigma_y**2], axis=1).reshape(-1, 2, 2)

    @property
    def trail_sigmas(self) -> Floats:
        """Standard errors (n, 2) along and across each trail, in pixels; in x and y where there is none."""
        along = np.exp(1j * np.arctan2(self.trail_y, self.trail_x))
        axes = np.outer(along, [1, 1j]).view(float).reshape(-1, 2, 2)
        variances = np.vecdot(axes @ np.where(self.ok[:, None, None], self.covariance, 0), axes)
        return np.where(self.ok[:, None], np.sqrt(variances), np.inf)
