"""What a lens does to light, beyond the geometry in a rig's `Camera`."""

from dataclasses import dataclass, field

from ccns_imaging.camera.optics.psf import Gaussian, Psf, PsfGrid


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
