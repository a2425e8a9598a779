"""A star-field renderer in plain NumPy: what anyone would write first, and so the baseline for ours."""

import numpy as np
from scipy.special import ndtr

from ccns_core.arrays import Floats, Pixels

_REACH_PX = 3  # Five sigmas of the default PSF.


def mean_electrons(xy: Floats, electrons: Floats, sigma_px: float, sky_e: float, side_px: int) -> Floats:
    """A square frame of Gaussian stars (n, 2), each integrated over the pixels around it."""
    pixels = np.rint(xy).astype(int)[..., None] + np.arange(-_REACH_PX, _REACH_PX + 1)
    offsets = pixels - xy[..., None]
    shares = ndtr((offsets + 0.5) / sigma_px) - ndtr((offsets - 0.5) / sigma_px)
    shares[(pixels < 0) | (pixels >= side_px)] = 0
    pixels = pixels.clip(0, side_px - 1)
    stamps = electrons[:, None, None] * shares[:, 1, :, None] * shares[:, 0, None, :]
    places = pixels[:, 1, :, None] * side_px + pixels[:, 0, None, :]
    return sky_e + np.bincount(places.ravel(), stamps.ravel(), side_px**2).reshape(side_px, side_px)


def noisy_counts(mean: Floats, read_noise_e: float, bias_adu: float, random: np.random.Generator) -> Pixels:
    """Shot noise, read noise and rounding, at one electron a count."""
    counts = random.poisson(mean) + random.normal(bias_adu, read_noise_e, mean.shape)
    return np.rint(counts).clip(0, 65535).astype(np.uint16)
