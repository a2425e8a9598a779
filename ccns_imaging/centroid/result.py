"""What every centroider returns."""

from dataclasses import dataclass, fields, replace
from enum import IntFlag
from typing import Any, Self

import numpy as np

from ccns_core.arrays import Bools, Floats, Ints


class Flag(IntFlag):
    """Reasons to doubt a centroid. The values are stored in files and never change."""

    FAILED = 1
    """No position was found: the one given is where the search began, and its errors are infinite."""
    EDGE = 2
    """Within three PSF sigmas, at some time of the exposure, of the edge of the image or stamp."""
    SATURATED = 4
    """Clipped pixels were left out."""
    BAD_PIXELS = 8
    """Blank, hot or masked pixels under the source were left out."""
    BLENDED = 16
    """Overlaps a neighbour, with which it was fitted, or that one's halo."""
    POOR_FIT = 32
    """The pixels do not look like one point source."""
    EXTENDED = 64
    """A disc, body or streak: the position is the middle of its area."""
    STREAK = 128
    """Extended, and a straight line that is no star's trail. Its ends are the position ± half its trail."""
    UNTRAILED = 256
    """A point among trailed stars, such as a satellite that the camera follows. Its trail is 0."""


@dataclass(frozen=True, eq=False)
class Centroids:
    """One entry for each source. Index it like an array to choose some of them.

    Attributes
    ----------
    x, y, sigma_x, sigma_y : position and its standard errors, in pixels; the first pixel's centre is 0.
    flux, sigma_flux : the whole signal, in the unit of the pixels.
    background : level under the source, per pixel.
    width : sigma of the Gaussian, or of the core of a PSF with wings, in pixels.
    chi2 : chi-square per degree of freedom.
    flags : sum of `Flag` values.
    """

    x: Floats
    y: Floats
    flux: Floats
    sigma_x: Floats
    sigma_y: Floats
    sigma_flux: Floats
    background: Floats
    width: Floats
    chi2: Floats
    flags: Ints

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, which: Any) -> Self:
        changes: dict[str, Any] = {name: np.atleast_1d(a[which]) for name, a in self.columns().items()}
        return replace(self, **changes)

    def columns(self) -> dict[str, Any]:
        """The arrays by name, as a table or data frame takes them.

        Returns
        -------
        dict of str to ndarray
            Each field, with one value for each source.
        """
        values = {column.name: getattr(self, column.name) for column in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    @property
    def xy(self) -> Floats:
        """Positions (n, 2)."""
        return np.stack([self.x, self.y], axis=1)

    @property
    def snr(self) -> Floats:
        """Flux over its standard error."""
        return self.flux / self.sigma_flux

    @property
    def ok(self) -> Bools:
        """Which sources have a position."""
        return (self.flags & Flag.FAILED) == 0

    @property
    def clean(self) -> Bools:
        """Which sources have no flag at all."""
        return self.flags == 0
