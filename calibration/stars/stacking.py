"""A check on the source finder that needs no model of a star: where the light of the stacked stars lies.

A finder that takes one arc of each ring, or one end of each trail, for the star shifts all of them alike.
The fit to the catalogue absorbs that shift, so only the pixels can show it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ccns_core.arrays import Floats

_STACKED_STARS = 25
_HALF_WIDTHS_PX = (12, 32, 112)  # the last holds a trail of 100 px that was found by its end
_SMOOTHING_PX = 1.0
_OUTLINE_SIGMAS = 4.0
_OUTLINE_SHARE = 0.05  # of the peak; fainter wings would lead on to neighbours and scenery
_MOST_LIGHT = 12.0  # times the flux that was found, which may be that of one arc or end; more is scenery
_LEAST_OFFSET_PX = 0.25  # the stack's own error, from cutting stamps at whole pixels
_LEAST_OFFSET_SHARE = 0.15  # of the star's RMS width: the outline of a faint trail or tail is this uncertain


class _Light(NamedTuple):
    """The centre (x, y) of a stacked star, and its second moments."""

    centre: Floats
    moments: Floats


def stacked_offset(image: NDArray[Any], pixels: Floats, fluxes: Floats, reach_px: float) -> float:
    """By how many pixels the stars' light is off their positions (n, 2); 0 if it is too little to tell.

    The stack reaches at least `reach_px` from them, and further if the light does.
    """
    pixels, fluxes = pixels[fluxes > 0][:_STACKED_STARS], fluxes[fluxes > 0][:_STACKED_STARS]
    if not len(fluxes):
        return 0.0
    for half in [half for half in _HALF_WIDTHS_PX[:-1] if half >= reach_px] + [_HALF_WIDTHS_PX[-1]]:
        light = _central_light(_median_stack(image, pixels, fluxes, half), reach_px)
        if light:
            break
    else:
        return 0.0
    offset = light.centre - np.mean(pixels - np.rint(pixels), axis=0)
    tolerance = _LEAST_OFFSET_PX**2 * np.eye(2) + _LEAST_OFFSET_SHARE**2 * light.moments
    return float(np.linalg.norm(offset)) if offset @ np.linalg.solve(tolerance, offset) > 1 else 0.0


def _median_stack(image: NDArray[Any], pixels: Floats, fluxes: Floats, half: int) -> Floats:
    """The median leaves out whatever lies beside only some of the stars."""
    columns, rows = np.rint(pixels).astype(int).T[:, :, None] + np.arange(-half, half + 1)
    rows, columns = rows.clip(0, image.shape[0] - 1), columns.clip(0, image.shape[1] - 1)
    stamps = np.nan_to_num(image[rows[:, :, None], columns[:, None]].astype(float), posinf=0, neginf=0)
    # A sloping sky, as under cloud, would pull the light uphill.
    sides = np.median([stamps[:, 0], stamps[:, -1], stamps[:, :, 0], stamps[:, :, -1]], axis=2)
    top, bottom, left, right = sides[:, :, None, None]
    ramp = np.linspace(-0.5, 0.5, 2 * half + 1)
    skies = (top + bottom + left + right) / 4 + (bottom - top) * ramp[:, None] + (right - left) * ramp
    return np.median((stamps - skies) / fluxes[:, None, None], axis=0)


def _central_light(stack: Floats, reach_px: float) -> _Light | None:
    """That within the outline around the brightest place in reach.

    None if nothing stands out of the noise, or if it runs to the stack's edge or is too bright for the star.
    """
    smooth = ndimage.gaussian_filter(stack, _SMOOTHING_PX)
    rim = np.concatenate([smooth[2], smooth[-3], smooth[:, 2], smooth[:, -3]])
    smooth -= np.median(rim)
    noise = 1.4826 * np.median(np.abs(rim - np.median(rim)))
    half = len(stack) // 2
    in_reach = np.hypot(*np.indices(stack.shape) - half) <= max(reach_px, _HALF_WIDTHS_PX[0])
    peak = np.where(in_reach, smooth, -np.inf).argmax()
    level = max(_OUTLINE_SIGMAS * noise, _OUTLINE_SHARE * smooth.flat[peak])
    if smooth.flat[peak] <= 2 * level:
        return None
    labels = ndimage.label(smooth > level)[0]
    rows, columns = np.nonzero(labels == labels.flat[peak])
    weights, places = smooth[rows, columns], np.column_stack([columns, rows]) - half
    if np.abs(places).max() >= half - 2 or weights.sum() > _MOST_LIGHT:
        return None
    centre = weights @ places / weights.sum()
    return _Light(centre, (places - centre).T * weights @ (places - centre) / weights.sum())
