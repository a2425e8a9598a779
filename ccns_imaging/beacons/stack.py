"""A beacon's lit frames added into one stamp, for centroiders that take a single picture."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats
from ccns_imaging.beacons.beacon_fit import LEVEL, POSITION, VELOCITY, WIDTH, BeaconFit
from ccns_imaging.beacons.demodulate import orthonormal, smooth_basis
from ccns_imaging.beacons.patch import Patch
from ccns_imaging.camera.optics.gaussian import pixel_fractions
from ccns_imaging.centroid import Centroider

_LEAST_HALF_SIDE, _HALF_SIDE_SIGMAS = 3, 4
_OVERSAMPLING = 3  # Odd. Shifts by whole pixels would blur the spot as a second pixel does.

Centroid = tuple[Floats, Floats]
"""A position (2,) in the patch at the block's epoch, and its covariance (2, 2)."""


class _Stack(NamedTuple):
    """The beacon as one fully lit frame would show it, on a grid of cells that moves with it."""

    electrons: Floats  # (side, side); NaN where no sample fell
    sky_variance: Floats  # from all other light and noise
    photon_variance: Floats  # from the beacon's own light
    origin: Floats  # (2,) the place in the patch, at the block's epoch, for which the first cell stands
    sigma: float  # of the spot in pixels, with the blur that shifts by whole cells leave
    gain: float  # the factor that would give the beacon's light the variance of a count of photons


def centroid_stacks(
    centroider: Centroider, beacons: Sequence[tuple[Patch, BeaconFit]]
) -> list[Centroid | None]:
    """Measure the beacons of one block; None where the centroider fails.

    A stack takes the blinking, the motion and the starlight from our fit, and so shares their errors:
    no variance is given as less than that fit's.
    """
    if not beacons:
        return []
    fits = [fit for _, fit in beacons]
    half = max(_LEAST_HALF_SIDE, *(round(_HALF_SIDE_SIGMAS * fit.values[WIDTH]) for fit in fits))
    oversampling = _OVERSAMPLING if centroider.name == "psf" else 1
    stacks = [_stack(patch, fit, half, oversampling) for patch, fit in beacons]
    found = _by_photometry(stacks, fits) if oversampling > 1 else _by_centroider(stacks, centroider)
    centroids: list[Centroid | None] = []
    for stack, fit, xy, sigma_xy in zip(stacks, fits, *found, strict=True):
        least = fit.covariance[POSITION, POSITION]
        covariance = least + np.diag(np.maximum((sigma_xy / oversampling) ** 2 - least.diagonal(), 0))
        is_found = np.isfinite(covariance).all() and ((xy > 0) & (xy < len(stack.electrons) - 1)).all()
        centroids.append((stack.origin + xy / oversampling, covariance) if is_found else None)
    return centroids


def _by_photometry(stacks: list[_Stack], fits: list[BeaconFit]) -> tuple[Floats, Floats]:
    from ccns_imaging.centroid.photometry import measure_stamps

    stamps = np.array([stack.electrons for stack in stacks])
    variance = np.array([stack.sky_variance + stack.photon_variance for stack in stacks])
    middle = stamps.shape[1] // 2
    # The corners hold no light, and would nearly double the work.
    stamps[:, np.hypot(*np.indices(stamps.shape[1:]) - middle) >= middle] = np.nan
    guesses = np.array([(fit.values[LEVEL], middle, middle, fit.values[WIDTH]) for fit in fits])
    return measure_stamps(stamps, variance, guesses, None, _OVERSAMPLING)


def _by_centroider(stacks: list[_Stack], centroider: Centroider) -> tuple[Floats, Floats]:
    found = [centroider([s.gain * s.electrons], s.sigma, [s.gain**2 * s.sky_variance]) for s in stacks]
    return np.vstack([each.xy for each in found]), np.array([(*f.sigma_x, *f.sigma_y) for f in found])


def _stack(patch: Patch, fit: BeaconFit, half: int, oversampling: int) -> _Stack:
    """Each sample, freed of starlight, goes whole into the nearest cell, so cells have independent noise."""
    frames = np.flatnonzero(fit.lighting.shares > 0)
    shares = fit.lighting.shares[frames]
    path = fit.values[POSITION] + np.outer(fit.lighting.times[frames], fit.values[VELOCITY])
    nearest = np.rint(path * oversampling).astype(int)
    leftover = path - nearest / oversampling
    mean_leftover = np.average(leftover, axis=0, weights=shares**2)
    blur = np.average((leftover - mean_leftover) ** 2, axis=0, weights=shares**2).mean()

    side = (2 * half + 1) * oversampling
    rows, columns = patch.electrons.shape[:2]
    cell_x = oversampling * np.arange(columns)[:, None] - nearest[:, 0] + side // 2
    cell_y = oversampling * np.arange(rows)[:, None, None] - nearest[:, 1] + side // 2
    is_inside = (cell_x >= 0) & (cell_x < side) & (cell_y >= 0) & (cell_y < side)
    y, x, k = np.nonzero(is_inside & (patch.usable[..., frames] > 0))
    cells, share = cell_y[y, 0, k] * side + cell_x[x, k], shares[k]

    def summed(values: Floats) -> Floats:
        return np.bincount(cells, values, side**2).astype(float).reshape(side, side)

    starlight = _starlight_everywhere(patch, fit)[y, x, frames[k]]
    # Where starlight was taken away, the dark frames' noise came with it.
    variance = (patch.variance + starlight.clip(0)) * np.where(fit.starlight.terms[y, x] > 0, 2.0, 1.0)
    across = pixel_fractions(columns, path[:, 0], fit.values[WIDTH])
    down = pixel_fractions(rows, path[:, 1], fit.values[WIDTH])
    light = fit.values[LEVEL] * share * across[k, x] * down[k, y]
    exposure = summed(share**2)
    exposure[exposure == 0] = np.nan
    return _Stack(
        electrons=summed(share * (patch.electrons[y, x, frames[k]] - starlight)) / exposure,
        sky_variance=np.nan_to_num(summed(share**2 * variance) / exposure**2, nan=patch.variance),
        photon_variance=summed(share**2 * light) / exposure**2,
        origin=fit.values[POSITION] - mean_leftover - side // 2 / oversampling,
        sigma=float(np.sqrt(fit.values[WIDTH] ** 2 + blur)),
        gain=float(np.sum(shares**2) ** 2 / np.sum(shares**3)),
    )


def _starlight_everywhere(patch: Patch, fit: BeaconFit) -> Floats:
    """The fit follows starlight only where the beacon shines; a stamp's corners need it too."""
    starlight, basis = fit.starlight.electrons.copy(), smooth_basis(patch.electrons.shape[2])
    unfitted = (fit.starlight.terms > 0) & (np.ptp(starlight, axis=2) == 0)
    for terms in np.unique(fit.starlight.terms[unfitted]):
        pixels = unfitted & (fit.starlight.terms == terms)
        unit = orthonormal(basis[:terms], np.ones(patch.electrons.shape[2]))
        starlight[pixels] = patch.electrons[pixels] @ unit.T @ unit
    return starlight
