"""A beacon's lit frames added into one stamp, for centroiders that take a single picture."""

import numpy as np

from ccns_core.arrays import Floats
from ccns_imaging.beacons.beacon_fit import POSITION, VELOCITY, WIDTH, BeaconFit
from ccns_imaging.beacons.demodulate import orthonormal, smooth_basis
from ccns_imaging.beacons.patch import Patch
from ccns_imaging.centroid import Centroider

_HALF_SIDE = 3


def centroid_stack(
    centroider: Centroider, patch: Patch, fit: BeaconFit, psf_sigma: float
) -> tuple[Floats, Floats] | None:
    """Position (2,) at the block's epoch and covariance (2, 2); None if the centroider fails.

    Frames are freed of starlight and shifted by whole pixels, which keeps their noise independent.
    The fractions left over blur the stamp as a second pixel would.
    """
    frames = np.flatnonzero(fit.lighting.shares > 0)
    weights = fit.lighting.shares[frames]
    travel = np.outer(fit.lighting.times[frames], fit.values[VELOCITY])
    centres = np.rint(fit.values[POSITION] + travel).astype(int)
    half = max(_HALF_SIDE, round(4 * fit.values[WIDTH]))
    offsets = np.arange(-half, half + 1)
    rows, columns = centres[:, 1, None, None] + offsets[:, None], centres[:, 0, None, None] + offsets
    if (
        min(rows.min(), columns.min()) < 0
        or rows.max() >= len(fit.starlight.terms)
        or columns.max() >= fit.starlight.terms.shape[1]
    ):
        return None
    samples = (rows, columns, frames[:, None, None])
    starlight = _starlight_everywhere(patch, fit)[samples]
    stamp = np.tensordot(weights, (patch.electrons[samples] - starlight) * patch.usable[samples], 1)
    # Where starlight was taken away, the dark frames' noise came with it.
    variance = (patch.variance + starlight.clip(0)) * np.where(
        fit.starlight.terms[rows, columns] > 0, 2.0, 1.0
    )
    shares = weights**2 / (weights @ weights)
    leftover = travel - centres
    blur = shares @ (leftover - shares @ leftover) ** 2
    found = centroider(
        stamp[None], float(np.sqrt(psf_sigma**2 + blur.mean())), np.tensordot(weights**2, variance, 1)[None]
    )
    if not found.ok[0]:
        return None
    return found.xy[0] - half - shares @ leftover, np.diag([found.sigma_x[0], found.sigma_y[0]]) ** 2


def _starlight_everywhere(patch: Patch, fit: BeaconFit) -> Floats:
    """The fit follows starlight only where the beacon shines; a stamp's corners need it too."""
    starlight, basis = fit.starlight.electrons.copy(), smooth_basis(patch.electrons.shape[2])
    unfitted = (fit.starlight.terms > 0) & (np.ptp(starlight, axis=2) == 0)
    for terms in np.unique(fit.starlight.terms[unfitted]):
        pixels, unit = (
            unfitted & (fit.starlight.terms == terms),
            orthonormal(basis[:terms], np.ones(patch.electrons.shape[2])),
        )
        starlight[pixels] = patch.electrons[pixels] @ unit.T @ unit
    return starlight
