"""Columns and rows that are hot or dark, or that bleed. They are sharper than any streak of light."""

import numpy as np
from scipy import ndimage

from ccns_core.arrays import Bools
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.photos.masks import Patches, robust_rms

_STRIP = 63  # Pixels: the length over which a column's level is taken, as a median that passes over stars.
_BAD_SIGMAS = 5.0
_MOST_SPILL = 0.05  # Into the columns beside one or two bad ones.
_ROW = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]], np.uint8)


def level_bad_lines(values: Plane, least_noise: float) -> Plane | None:
    """Level in place each bad column and row that runs to an edge. Returns the RMS that they add."""
    if min(values.shape) < 2 * _STRIP:
        return None
    added = None
    for turn in (np.asarray, np.transpose):
        image = turn(values)
        top, bottom = (_bad_columns(strip, least_noise) for strip in (image[:_STRIP], image[-_STRIP:]))
        for x, offset in (top | bottom).items():
            beside = np.median(image[:, [x - 3, x - 2, x + 2, x + 3]], axis=1)
            level = ndimage.median_filter(np.nan_to_num(image[:, x] - beside), _STRIP)
            if np.count_nonzero(is_bad := level / offset > 0.5) < _STRIP:
                continue
            image[is_bad, x] -= level[is_bad]
            own, usual = (robust_rms(np.diff(image[is_bad, at])) / 2**0.5 for at in (x, x + 2))
            added = np.zeros_like(values) if added is None else added
            turn(added)[is_bad, x] = max(own**2 - usual**2, 0) ** 0.5
    return added


def _bad_columns(strip: Plane, least_noise: float) -> dict[int, float]:
    """Each one's offset from its neighbours."""
    profile = np.nan_to_num(np.sort(strip.T.copy())[:, len(strip) // 2])
    offsets = profile - ndimage.median_filter(profile, 15)
    noise = max(robust_rms(np.diff(profile)) / 2**0.5, least_noise)
    sizes = np.abs(offsets)
    is_sharp = ndimage.median_filter(sizes, 5) < _MOST_SPILL * sizes + 2 * noise
    bad = np.flatnonzero((is_sharp & (sizes > _BAD_SIGMAS * noise))[3:-3]) + 3
    return dict(zip(bad.tolist(), offsets[bad].tolist(), strict=True))


def bleeding(values: Plane, clipped: Bools) -> Bools:
    """The charge that has run from a clipped star along its column or row, with no light at its sides."""
    bled, sky = np.zeros_like(clipped), np.nanmedian(values[::7, ::7])
    near = np.ix_(*(ndimage.binary_dilation(clipped.any(axis=axis)) for axis in (1, 0)))
    values, clipped = values[near] - sky, clipped[near]
    patches, is_lit = Patches.of(clipped), ~clipped & (values > _MOST_SPILL * np.fmax.reduce(values[clipped]))
    for along, sides in ((_ROW.T, patches.boxes[:, 2:]), (_ROW, patches.boxes[:, :1:-1])):
        if (long := (sides[:, 1] > 1.5 * sides[:, 0] + 2)[patches.labels]).any():
            runs = ndimage.label(long, along.T)[0]
            is_bare = long & ~np.isin(runs, runs[ndimage.binary_dilation(is_lit, along.T)])
            bled[near] |= ndimage.binary_dilation(is_bare, along)  # Its ends are part full.
    return bled
