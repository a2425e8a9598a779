"""How far a signal is above the weakest that decodes."""

import math

# Chip SNR, a lit chip's electrons over their noise, at which half the messages pass the decoder.
THRESHOLD_CHIP_SNR = 2.24


def flux_variance(electrons: float, pixel_variance: float, psf_sigma: float) -> float:
    """The variance of one frame's PSF-weighted flux: 4πσ² pixels of background, and 4/3 of the signal.

    A pixel's own width adds 1/12 to σ².
    """
    return 4 * math.pi * (psf_sigma**2 + 1 / 12) * pixel_variance + 4 / 3 * electrons


def decoding_margin(
    electrons: float, pixel_variance: float, psf_sigma: float, frames_per_chip: float
) -> float:
    """Decibels (20 log₁₀) by which the chip SNR exceeds the decoder's threshold.

    `electrons` are those of a fully lit frame. The threshold assumes a beacon already tracked:
    finding one and holding it take more light.
    """
    snr = electrons * math.sqrt(frames_per_chip / flux_variance(electrons / 2, pixel_variance, psf_sigma))
    return 20 * math.log10(snr / THRESHOLD_CHIP_SNR) if snr > 0 else -math.inf
