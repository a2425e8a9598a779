"""Painting one spot of light onto pixels.

A round Gaussian on whole pixels is integrated exactly. Any other PSF is integrated once, at every
sub-pixel phase of a fine grid and at widths 2.5% apart, and interpolated from that table.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ccns_imaging.arrays import Floats
from ccns_imaging.errors import ImagingError
from ccns_imaging.optics.gaussian import pixel_fractions
from ccns_imaging.optics.psf import Gaussian, Psf
from ccns_imaging.vector import LANES, Singles, bits_of, inlined, inner, lane_adder

MAX_TABLE_BYTES = 2**29

_FAINTEST_E, _FAINTEST_OF_PEAK = 0.05, 5e-4
_OCTAVES = 48
_WIDTH_STEP = 0.025
_add_row, _add_bicubic = lane_adder(1), lane_adder(16)


class Brush(NamedTuple):
    """A PSF ready to paint. Widths are sigmas of the best-matching Gaussian, in pixels.

    Attributes
    ----------
    reaches : for a spot of up to 2^i electrons, how many widths out its light is drawn.
    table : flat (widths, phases + 3, phases + 3, 2 radius + 1, 2 radius + 1); unused if `phases` is 0.
    """

    reaches: Floats
    table: Singles
    phases: int
    radius: int
    widths: int
    least_width: float
    width_step: float


class Patch(NamedTuple):
    """Pixels [left, right) × [top, bottom) of a sensor; (x, y) is at `origin + y × stride + x` of a canvas."""

    origin: int
    stride: int
    left: int
    right: int
    top: int
    bottom: int


@lru_cache(maxsize=4)
def make_brush(psf: Psf, least_width: float, most_width: float, sensitive_side: float) -> Brush:
    """Prepare a PSF for a range of widths, on pixels whose central square of this side collects light."""
    reaches = _reaches(psf)
    if psf == Gaussian() and sensitive_side == 1:
        return Brush(reaches, np.zeros(LANES, np.float32), 0, 0, 0, least_width, 0.0)
    count = 1 + math.ceil((most_width / least_width - 1) / _WIDTH_STEP)
    scales = np.linspace(least_width, most_width, count) / psf.matched_sigma
    phases = min(math.ceil(1 / (psf.detail * scales[0])), 64)
    radius = math.ceil(psf.extent * scales[-1]) + 2
    size = 4 * count * ((phases + 3) * (2 * radius + 1)) ** 2
    if size > MAX_TABLE_BYTES:
        raise ImagingError(
            f"psf: its table for widths of {least_width:.3g} to {most_width:.3g} px would take "
            f"{size >> 20} MiB; the limit is {MAX_TABLE_BYTES >> 20} MiB"
        )
    levels = [_integrated(psf, scale, phases, radius, sensitive_side).ravel() for scale in scales]
    table = np.concatenate([*levels, np.zeros(LANES, np.float32)])
    step = (most_width - least_width) / (count - 1) if count > 1 else 1.0
    return Brush(reaches, table, phases, radius, count, least_width, step)


@lru_cache(maxsize=16)
def _reaches(psf: Psf) -> Floats:
    offsets, density = psf.sampled()
    profile = np.maximum(density.max(axis=0), density.max(axis=1)) / density.max()
    floors = np.minimum(_FAINTEST_OF_PEAK, _FAINTEST_E / 2.0 ** np.arange(_OCTAVES))
    farthest = np.where(profile > floors[:, None], np.abs(offsets), 0).max(axis=1)
    return np.minimum(farthest + offsets[1] - offsets[0], psf.extent) / psf.matched_sigma


def _integrated(psf: Psf, scale: float, phases: int, radius: int, side: float) -> Singles:
    half = (radius + 2) * phases
    size = fft.next_fast_len(2 * half + 1, real=True)
    offsets = (np.arange(size) - half) / (phases * scale)
    spectrum = fft.rfft2(psf.density(offsets[None, :], offsets[:, None]) / scale**2)
    spectrum *= np.outer(
        np.sinc(fft.fftfreq(size) * phases * side), np.sinc(fft.rfftfreq(size) * phases * side)
    )
    fine = fft.irfft2(spectrum, (size, size)).astype(np.float32)
    places = half + phases * np.arange(-radius, radius + 1) - np.arange(-1, phases + 2)[:, None]
    return fine[places[:, None, :, None], places[None, :, None, :]]


@inlined
def reach_of(brush: Brush, electrons: float, width: float) -> float:
    """How far from a spot's centre, in x or y, the centre of a pixel that it lights can be."""
    octave = (bits_of(np.float32(electrons)) >> 23) - 126
    return brush.reaches[min(max(octave, 0), _OCTAVES - 1)] * width + 0.5


@inlined
def cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Lagrange's weights of the samples at -1, 0, 1 and 2 for a point t between 0 and 1."""
    outer, middle = t * (t - 1) * (1 / 6), (t + 1) * (t - 2) * 0.5
    return outer * (2 - t), middle * (t - 1), -middle * t, outer * (t + 1)


@inner
def paint(
    canvas: Singles,
    patch: Patch,
    brush: Brush,
    scratch: tuple[Floats, Singles],
    spot: tuple[float, float, float],
    width: float,
    reach: float,
) -> None:
    """Add a spot (x, y, electrons) to a patch. What a pixel gets does not depend on the patch.

    Both scratch arrays hold at least 2 × reach + 1 + LANES values.
    """
    x, y, electrons = spot
    if not (
        patch.left - reach <= x <= patch.right - 1 + reach
        and patch.top - reach <= y <= patch.bottom - 1 + reach
    ):
        return
    left, right = math.ceil(x - reach), math.floor(x + reach) + 1
    top, bottom = math.ceil(y - reach), math.floor(y + reach) + 1
    lit = Patch(
        patch.origin,
        patch.stride,
        max(left, patch.left),
        min(right, patch.right),
        max(top, patch.top),
        min(bottom, patch.bottom),
    )
    if brush.phases:
        place = min(max((width - brush.least_width) / brush.width_step, 0.0), brush.widths - 1.0)
        for level in range(math.floor(place), math.ceil(place) + 1):
            _paint_table(canvas, lit, brush, level, x, y, electrons * (1 - abs(place - level)))
        return
    fractions, across = scratch
    pixel_fractions(fractions[: right - left], x - left, width)
    for i in range(right - left):
        across[i] = fractions[i]
    pixel_fractions(fractions[: bottom - top], y - top, width)
    for column in range(lit.left, lit.right, LANES):
        for row in range(lit.top, lit.bottom):
            at, weight = lit.origin + row * lit.stride + column, np.float32(electrons * fractions[row - top])
            _add_row(canvas, at, lit.right - column, across, column - left, (0, 0), (weight,))


@inlined
def _scaled(weights: tuple[float, ...], factor: float) -> tuple[np.float32, ...]:
    a, b, c, d = weights
    return np.float32(a * factor), np.float32(b * factor), np.float32(c * factor), np.float32(d * factor)


@inlined
def _paint_table(
    canvas: Singles, lit: Patch, brush: Brush, level: int, x: float, y: float, electrons: float
) -> None:
    whole_x, whole_y = math.floor(x), math.floor(y)
    fine_x, fine_y = (x - whole_x) * brush.phases, (y - whole_y) * brush.phases
    phase_x, phase_y = min(int(fine_x), brush.phases - 1), min(int(fine_y), brush.phases - 1)
    across, (a, b, c, d) = cubic_weights(fine_x - phase_x), cubic_weights(fine_y - phase_y)
    upper = _scaled(across, a * electrons) + _scaled(across, b * electrons)
    weights = upper + _scaled(across, c * electrons) + _scaled(across, d * electrons)
    side, phases = 2 * brush.radius + 1, brush.phases + 3
    steps = side * side, side * side * phases
    start = (level * phases + phase_y) * steps[1] + phase_x * steps[0]
    start += (brush.radius - whole_y) * side + brush.radius - whole_x
    for row in range(lit.top, lit.bottom):
        for column in range(lit.left, lit.right, LANES):
            at = lit.origin + row * lit.stride + column
            _add_bicubic(
                canvas, at, lit.right - column, brush.table, start + row * side + column, steps, weights
            )
