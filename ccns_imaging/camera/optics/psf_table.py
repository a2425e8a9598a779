"""The PSF as a table, and drawing one spot of light from it.

The PSF is integrated over pixels once, at every sub-pixel phase of a fine grid and at widths 2.5% apart,
and interpolated from that table. A round Gaussian of one width needs only a row, for x and y alike.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ccns_core.arrays import Floats
from ccns_core.jit import helper
from ccns_imaging.camera.optics.gaussian import pixel_fractions
from ccns_imaging.camera.optics.psf import Gaussian, Psf, PsfGrid
from ccns_imaging.errors import ImagingError
from ccns_imaging.vector import (
    LANES,
    Lanes,
    Singles,
    aligned_zeros,
    fma,
    lane,
    lanes_between,
    load,
    store,
    where,
)

MAX_TABLE_BYTES = 2**29

_FAINTEST_E, _FAINTEST_OF_PEAK = 0.1, 8e-4  # a pixel is left out only if it would get less than both
_OCTAVES = 48  # of a spot's electrons: enough for anything but the Sun
_WIDTH_STEP = 0.025  # relative: linear interpolation between widths then holds to 0.1%
_SHARED_WIDTHS, _MAX_SHARED_BYTES = 1.1, 48 * 2**20  # the range that a shared table serves, and its size
_NARROWEST_PX = 0.1
_MOST_PHASES = 64
_MANTISSA_BITS, _EXPONENT_OF_HALF = 23, 126  # of a float32

Spot = tuple[float, float, float]
"""x, y and electrons."""


class PsfTable(NamedTuple):
    """A PSF ready to draw. Widths are sigmas of the best-matching Gaussian, in pixels.

    `values` is flat (widths, rows, runs of LANES columns, y phases + 3, x phases + 3, LANES), so that the
    values interpolated together lie together. If `widths` is 0 the PSF is separable, and it is
    (phases + 3, 2 radius + LANES).
    """

    reaches: Floats  # for a spot of up to 2^i electrons, how many widths out its light is drawn
    values: Singles
    phases: int
    radius: int  # the row and the column of the table in which the spot's centre lies
    widths: int
    least_width: float
    width_step: float
    coma_px: float = 0.0  # `Optics.coma_px`, by which every reach is longer
    grid_columns: int = 0  # if not 0, the table holds a grid of shapes in place of widths, row after row


class PixelBox(NamedTuple):
    """Pixels [left, right) × [top, bottom); (x, y) is at `origin + y × stride + x` of an image buffer."""

    origin: int
    stride: int
    left: int
    right: int
    top: int
    bottom: int


@lru_cache(maxsize=4)
def tabulate_psf(psf: Psf, least_width: float, most_width: float, sensitive_side: float) -> PsfTable:
    """Prepare a PSF for a range of widths, on pixels whose central square of this side collects light."""
    if _is_separable(psf, least_width, most_width, sensitive_side):
        return _separable_table(least_width)
    return _width_table(psf, least_width, most_width, sensitive_side, MAX_TABLE_BYTES)


def shared_table(psf: Psf, least_width: float, most_width: float, sensitive_side: float) -> PsfTable:
    """`tabulate_psf`, for widths that change from image to image: those nearly alike share a table."""
    if not _is_separable(psf, least_width, most_width, sensitive_side):
        rung = _SHARED_WIDTHS ** math.floor(math.log(least_width, _SHARED_WIDTHS))
        span = math.ceil(most_width / least_width * 1e6 - 0.5) / 1e6  # without each width's rounding errors
        with suppress(ImagingError):
            return _kept_table(psf, rung, rung * _SHARED_WIDTHS * span, sensitive_side, _MAX_SHARED_BYTES)
    return tabulate_psf(psf, least_width, most_width, sensitive_side)


def _is_separable(psf: Psf, least_width: float, most_width: float, sensitive_side: float) -> bool:
    return psf == Gaussian() and sensitive_side == 1 and least_width == most_width


def _width_table(
    psf: Psf, least_width: float, most_width: float, sensitive_side: float, most_bytes: int
) -> PsfTable:
    count = 1 + math.ceil((most_width / least_width - 1) / _WIDTH_STEP)
    widths = np.linspace(least_width, most_width, count)
    table = _table([psf] * count, widths, widths / psf.matched_sigma, sensitive_side, most_bytes)
    step = (most_width - least_width) / (count - 1) if count > 1 else 1.0
    return table._replace(least_width=least_width, width_step=step)


_kept_table = lru_cache(maxsize=12)(_width_table)


@lru_cache(maxsize=2)
def tabulate_grid(grid: PsfGrid, width: float, sensitive_side: float) -> PsfTable:
    """Prepare a grid of PSFs, all scaled so that their mean has this width."""
    widths = np.full(len(grid.shapes), width)
    table = _table(grid.shapes, widths, widths / grid.mean.matched_sigma, sensitive_side, MAX_TABLE_BYTES)
    return table._replace(grid_columns=grid.columns)


def _table(
    psfs: Sequence[Psf], widths: Floats, scales: Floats, sensitive_side: float, most_bytes: int
) -> PsfTable:
    """One level for each PSF, in rising order of width. `scales` are pixels per unit of the PSF's length."""
    count, least_width, most_width = len(psfs), widths[0], widths[-1]
    if least_width < _NARROWEST_PX:
        raise ImagingError(f"psf: its width of {least_width:.3g} px is below the limit of {_NARROWEST_PX} px")
    phases = min(math.ceil(1 / (min(psf.detail for psf in psfs) * scales[0])), _MOST_PHASES)
    extent = max(psf.extent for psf in psfs) * scales[-1]
    # One run of columns is centred on the spot, since it alone holds most faint ones.
    runs = 1 + 2 * math.ceil((extent + 2 - LANES / 2) / LANES)
    shape = count, runs * LANES, runs, phases + 3, phases + 3, LANES
    if (size := 4 * math.prod(shape)) > most_bytes:
        raise ImagingError(
            f"psf: its table for widths of {least_width:.3g} to {most_width:.3g} px would take "
            f"{size >> 20} MiB; the limit is {most_bytes >> 20} MiB"
        )
    table = aligned_zeros(1, math.prod(shape), np.float32)[0]
    reaches, radius = np.zeros(_OCTAVES), runs * LANES // 2 - 1
    middle = (radius + 3) * phases
    places = middle + phases * (np.arange(runs * LANES) - radius) - np.arange(-1, phases + 2)[:, None]
    for level, psf, width, scale in zip(table.reshape(shape), psfs, widths, scales, strict=True):
        fine = _integrated(psf, scale * phases, middle, sensitive_side * phases) * phases**2
        rows = fine.astype(np.float32).take(places.reshape(-1, runs, LANES).swapaxes(0, 1), axis=1)
        level[...] = rows[places.T].swapaxes(1, 2)
        profile = np.maximum(fine.max(axis=0), fine.max(axis=1))
        peak = profile.max()
        offsets = (np.abs(np.arange(len(fine)) - middle) + 1) / phases
        farthest = np.where(profile / peak > _floors(peak)[:, None], offsets, 0).max(axis=1)
        reaches = np.maximum(reaches, farthest / width)
    reaches = np.minimum(reaches, (extent + 0.5) / most_width)
    return PsfTable(reaches, table, phases, radius, count, least_width=0.0, width_step=1.0)


def _separable_table(width: float) -> PsfTable:
    floors = _floors(math.erf(0.5 / width / math.sqrt(2)) ** 2)
    reaches = np.minimum(np.sqrt(-2 * np.log(floors)), Gaussian().extent) + 0.5 / width
    phases = min(math.ceil(40 / width), 4096)  # interpolation then errs by less than float32 rounds
    radius = math.ceil(reaches[-1] * width) + 1
    centres = radius + np.arange(-1, phases + 2) / phases
    table = pixel_fractions(2 * radius + LANES, centres, width)
    return PsfTable(reaches, table.astype(np.float32).ravel(), phases, radius, 0, width, 0.0)


def _floors(peak_fraction: float) -> Floats:
    """For each octave of electrons, the least part of the peak that is worth drawing."""
    return np.minimum(_FAINTEST_OF_PEAK, _FAINTEST_E / (peak_fraction * 2.0 ** np.arange(_OCTAVES)))


def _integrated(psf: Psf, scale: float, middle: int, side: float) -> Floats:
    """The PSF averaged over a square, on a grid centred on sample `middle`. Lengths are in samples."""
    size = fft.next_fast_len(2 * middle + 1, real=True)
    offsets = (np.arange(size) - middle) / scale
    spectrum = fft.rfft2(psf.density(offsets[None, :], offsets[:, None]) / scale**2)
    spectrum *= np.outer(np.sinc(fft.fftfreq(size) * side), np.sinc(fft.rfftfreq(size) * side))
    return fft.irfft2(spectrum, (size, size), overwrite_x=True)


@helper(inline=True)
def reach_of(psf: PsfTable, electrons: float, width: float) -> float:
    """How far from a spot's centre, in x or y, the centre of a pixel that it lights can be."""
    octave = (int(np.float32(electrons).view(np.int32)) >> _MANTISSA_BITS) - _EXPONENT_OF_HALF
    return psf.reaches[min(max(octave, 0), _OCTAVES - 1)] * width + abs(psf.coma_px)


@helper(inline=True)
def touches(box: PixelBox, x: float, y: float, reach: float) -> bool:
    """Whether a spot lights any pixel of a box; false for NaN."""
    across = (box.left - reach <= x) & (x <= box.right - 1 + reach)
    return across & (box.top - reach <= y) & (y <= box.bottom - 1 + reach)


@helper(inline=True)
def cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Lagrange's weights of the samples at -1, 0, 1 and 2 for a point t between 0 and 1."""
    outer, middle = t * (t - 1) * (1 / 6), (t + 1) * (t - 2) * 0.5
    return outer * (2 - t), middle * (t - 1), -middle * t, outer * (t + 1)


@helper(inline=True)
def _lit(box: PixelBox, x: float, y: float, reach: float) -> PixelBox:
    """The pixels of a box that are within reach of a spot that `touches` it."""
    left, right = max(math.ceil(x - reach), box.left), min(math.floor(x + reach) + 1, box.right)
    top, bottom = max(math.ceil(y - reach), box.top), min(math.floor(y + reach) + 1, box.bottom)
    return PixelBox(box.origin, box.stride, left, right, top, bottom)


@helper(inline=True)
def _phase(position: float, phases: int) -> tuple[int, int, tuple[np.float32, ...]]:
    """A position's pixel, the first of the four phases around it, and their weights."""
    pixel = math.floor(position)
    fine = (position - pixel) * phases
    phase = min(int(fine), phases - 1)
    a, b, c, d = cubic_weights(fine - phase)
    return pixel, phase, (np.float32(a), np.float32(b), np.float32(c), np.float32(d))


@helper(inline=True)
def _cubic(table: Singles, at: int, step: int, weights: tuple[np.float32, ...]) -> Lanes:
    early = fma(weights[1], load(table, at + step), weights[0] * load(table, at))
    return fma(weights[3], load(table, at + 3 * step), fma(weights[2], load(table, at + 2 * step), early))


@helper(inline=True)
def add_round_spot(pixels: Singles, box: PixelBox, psf: PsfTable, spot: Spot, reach: float) -> None:
    """`add_spot` for a separable PSF."""
    if not touches(box, spot[0], spot[1], reach):
        return
    lit = _lit(box, spot[0], spot[1], reach)
    table, step, electrons = psf.values, 2 * psf.radius + LANES, np.float32(spot[2])
    pixel_x, phase_x, across = _phase(spot[0], psf.phases)
    pixel_y, phase_y, down = _phase(spot[1], psf.phases)
    start_x, start_y = phase_x * step + psf.radius - pixel_x, phase_y * step + psf.radius - pixel_y
    # Whole runs of rows are added, with zeros on the last lit one: that is quicker than a varying count.
    for top in range(lit.top, lit.bottom, LANES):
        shares = where(
            lanes_between(0, lit.bottom - top), electrons * _cubic(table, start_y + top, step, down), 0
        )
        for column in range(lit.left, lit.right, LANES):
            run = where(
                lanes_between(0, lit.right - column), _cubic(table, start_x + column, step, across), 0
            )
            for i in range(LANES):
                start = lit.origin + min(top + i, lit.bottom - 1) * lit.stride + column
                store(pixels, start, load(pixels, start) + lane(shares, i) * run)


@helper(inline=True)
def _bicubic(
    table: Singles, at: int, step: int, across: tuple[np.float32, ...], down: tuple[np.float32, ...]
) -> Lanes:
    value = down[0] * _cubic(table, at, LANES, across)
    for k in range(1, 4):
        value = fma(down[k], _cubic(table, at + k * step, LANES, across), value)
    return value


@helper
def add_spot(pixels: Singles, box: PixelBox, psf: PsfTable, spot: Spot, width: float, reach: float) -> None:
    """Add a spot to a box. What a pixel gets does not depend on the box. `pixels` is as `Canvas.pixels`."""
    if not psf.widths:
        add_round_spot(pixels, box, psf, spot, reach)
        return
    if not touches(box, spot[0], spot[1], reach):
        return
    lit = _lit(box, spot[0], spot[1], reach)
    pixel_x, phase_x, across = _phase(spot[0], psf.phases)
    pixel_y, phase_y, down = _phase(spot[1], psf.phases)
    place = min(max((width - psf.least_width) / psf.width_step, 0.0), psf.widths - 1.0)
    level, side = int(place), 2 * psf.radius + 2
    shares = np.float32(spot[2] * (level + 1 - place)), np.float32(spot[2] * (place - level))
    phase_step = (psf.phases + 3) * LANES
    run_step = (psf.phases + 3) * phase_step
    row_step = side // LANES * run_step
    to_wider = side * row_step if level + 1 < psf.widths else 0
    start = (level * side + psf.radius - pixel_y) * row_step + phase_y * phase_step + phase_x * LANES
    first_column = pixel_x - psf.radius
    for run in range((lit.left - first_column) // LANES, (lit.right - 1 - first_column) // LANES + 1):
        column = first_column + run * LANES
        is_lit = lanes_between(lit.left - column, lit.right - column)
        for row in range(lit.top, lit.bottom):
            at = start + row * row_step + run * run_step
            narrower = wider = _bicubic(psf.values, at, phase_step, across, down)
            if to_wider:
                wider = _bicubic(psf.values, at + to_wider, phase_step, across, down)
            light, first = fma(shares[1], wider, shares[0] * narrower), lit.origin + row * lit.stride + column
            store(pixels, first, load(pixels, first) + where(is_lit, light, 0))
