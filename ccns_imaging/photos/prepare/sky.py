"""The background: a mesh where that will do, and else a level for each pixel.

Overscan strips, field stops, horizons, limbs and cloud are too fine for a mesh. A median filter keeps a step
where it is, and takes no notice of a star that fills less than half of it.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy import ndimage

from ccns_core.arrays import Bools
from ccns_imaging.centroid.background import Background, filled_in, measure_background
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.frame import Frame, gaussian_response, prepare_frame
from ccns_imaging.centroid.peaks import above
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.photos.masks import Patches, square, widened
from ccns_imaging.photos.prepare.counts import Counts

LARGEST_STAR = PsfModel(4.0)
"""What to allow for until the stars tell their size."""

_BOX = 32  # The side of the mesh's boxes, in pixels.
_WINDOW, _WIDEST_WINDOW = 17, 101  # Of the median filter, in pixels,
_WINDOW_SIGMAS = 9  # and in the PSF's sigmas.
_BAND_WINDOWS = 1.4  # A trailed ring is a band that would fill nearly half of the usual window.
_BLOCK = 4  # Pixels. The search for structure works on the means of blocks.
_DEPARTURE_SIGMAS, _STRONG_SIGMAS = 0.4, 0.8  # Of the sky from the mesh, in a pixel's noise.
_LEAST_SPAN, _MARGIN = 10, 6  # Blocks. What spans less is a star's halo.
_LEVELS = 256  # OpenCV's quick median takes bytes.
_DARK_SIGMAS, _GAP_SIGMAS, _LIT_SIGMAS = 2.0, 3.0, 2.5
_DEEPEST_GAP = 40  # Pixels.
_LEAST_LIT_AREA, _LONGEST_SOURCE = 12, 250  # Pixels.
_RINGING_WINDOW = 9
_BRIGHT_SIGMAS = 3.0  # Under more light than this, what a fit leaves says little of the sky.


@dataclass(frozen=True, eq=False)
class Prepared:
    """An image and its sky."""

    counts: Counts
    background: Background
    extended: Bools  # The pixels of bodies and streaks, which are left out.
    near_step: Bools | None = None  # Where the background steps. None if a mesh follows it everywhere.

    @property
    def avoided(self) -> Bools:
        """Where neither stars nor noise are measured."""
        return self.extended if self.near_step is None else self.extended | self.near_step

    def frame(self, gain: float, sharpest: float) -> Frame:
        values = _blanked(self.counts.values, self.extended)
        return prepare_frame(values, self.background, gain, self.counts.ceiling, sharpest)


def map_sky(
    counts: Counts, extended: Bools, psf: PsfModel = LARGEST_STAR, light: Plane | None = None
) -> Prepared:
    """Map the sky between the sources, or under them too once their `light`, in counts, is known."""
    values, unseen, least_noise = counts.values, extended, counts.least_noise
    if light is not None:
        values = values - light
        unseen = extended | (light > _BRIGHT_SIGMAS * counts.rough_sky.noise)
    values = _blanked(values, unseen)
    mesh = measure_background(values, least_noise, _BOX)
    image = Prepared(counts, mesh, extended)
    departure = _departure(values, mesh)
    # A body's glow may be too narrow to show. What is bright may be the light of stars, but no star is dark.
    is_uneven = extended.any() or _is_wide(-departure)
    if is_uneven or _is_wide(departure):
        between = _between_sources(values, mesh)
        image = replace(image, background=measure_background(between, least_noise, _BOX))
        if is_uneven or _is_wide(np.abs(_departure(between, image.background))):
            sigmas = _WINDOW_SIGMAS * (_BAND_WINDOWS if psf.is_tabulated and psf.trail is not None else 1)
            window = min(max(_WINDOW, round(sigmas * psf.gaussian_sigma)), _WIDEST_WINDOW) | 1
            image = _with_structure(image, values, between, window)
    sky = image.background
    if counts.line_noise is not None:
        sky = replace(sky, variance=sky.variance_map() + (counts.line_noise / sky.noise) ** 2)
    if light is not None and counts.is_compressed:
        # Compression's errors are largest in the blocks that hold a star. They are as often negative.
        dips = np.fmin(_blanked(counts.values, extended | counts.clipped) - light - sky.level_map(), 0)
        ringing = 2 * cv2.blur((dips / sky.noise) ** 2, (_RINGING_WINDOW, _RINGING_WINDOW))
        sky = replace(sky, variance=np.maximum(sky.variance_map(), ringing))
    return replace(image, background=sky)


def _blanked(values: Plane, mask: Bools) -> Plane:
    return np.where(mask, np.float32("nan"), values) if mask.any() else values


def _between_sources(values: Plane, mesh: Background) -> Plane:
    """Trails and rings cover so much of an image, and so faintly, that clipping single pixels leaves them."""
    scores = np.nan_to_num((values - mesh.level_map()) / mesh.noise)
    patches = Patches.of(above(gaussian_response(scores, 0.8), mesh.variance_map(), _LIT_SIGMAS))
    is_source = (patches.area >= _LEAST_LIT_AREA) & (patches.boxes[:, 2:].max(axis=1) < _LONGEST_SOURCE)
    return _blanked(values, widened(is_source[patches.labels], 2))


def _departure(values: Plane, mesh: Background) -> Plane:
    """For each block, how far the median of those around it is above the mesh, in a pixel's sigmas."""
    rows, columns = (side // _BLOCK for side in values.shape)
    whole = values[: rows * _BLOCK, : columns * _BLOCK]
    means = cv2.resize(whole, (columns, rows), interpolation=cv2.INTER_AREA)
    level = cv2.resize(mesh.level, (columns, rows))
    return np.asarray(cv2.medianBlur(cv2.patchNaNs((means - level) / mesh.noise, 0), 5), np.float32)


def _is_wide(departure: Plane) -> bool:
    return bool((Patches.of(departure > _STRONG_SIGMAS).boxes[:, 2:] >= _LEAST_SPAN).any())


def _with_structure(image: Prepared, values: Plane, between: Plane, window: int) -> Prepared:
    """A level for each pixel wherever the mesh is wrong. A star must fill well under half of the window."""
    mesh, noise, least_noise = image.background, image.background.noise, image.counts.least_noise
    departs = widened(np.abs(_departure(values, mesh)) > _DEPARTURE_SIGMAS, _MARGIN).view(np.uint8)
    area = cv2.resize(departs, values.shape[::-1], interpolation=cv2.INTER_NEAREST) > 0
    area |= widened(image.extended, window)
    scores, coarse = values / noise, mesh.level_map() / noise  # All below is in units of the noise.
    whole = filled_in(scores, ~np.isfinite(scores))
    level = coarse + cv2.blur(area.astype(np.float32), (window, window)) * (_median(whole, window) - coarse)
    rest = measure_background(between / noise - level, least_noise / noise, _BOX)
    # The noise steps where the level does, which its mesh blurs.
    variance = replace(rest, variance=ndimage.maximum_filter(rest.variance, 3)).variance_map(rest.noise**2)
    if (is_step := (_jumps(level) > variance) & area).any():
        level = _with_gaps(level, whole, widened(is_step, _DEEPEST_GAP))
    # The median also misses what is dark and narrow, such as a branch. No star is, so the level follows it.
    local = cv2.medianBlur(np.nan_to_num(scores - level), 3)
    is_dark = cv2.blur(local, (3, 3)) < -_DARK_SIGMAS * np.sqrt(variance)
    level += np.minimum(local, 0) * (widened(is_dark, 1) & area)
    # Within half a window of a step the median leans towards the other side, by up to the noise. On the
    # step itself a pixel may belong to either side.
    lean, jumps = (level - cv2.GaussianBlur(level, (0, 0), window / 5)) ** 2, _jumps(level)
    near_step = widened((jumps > variance) & area, window // 2)
    variance += area * (np.minimum(lean, variance) + 2 * jumps)
    level *= np.float32(noise)
    background = Background(level, variance / rest.noise**2, rest.noise * noise, mesh.shape)
    return replace(image, background=background, near_step=near_step)


def _jumps(level: Plane) -> Plane:
    return np.asarray(cv2.dilate((level - cv2.GaussianBlur(level, (0, 0), 1.0)) ** 2, square(3)), np.float32)


def _with_gaps(level: Plane, scores: Plane, near: Bools) -> Plane:
    """Let the bright side of a step flow into the narrow gaps, as between trees, that are joined to it.

    This is morphological reconstruction. A lamp that stands apart is not reached.
    """
    raised, ceiling = level, np.maximum(level, scores + 1)
    for _ in range(_DEEPEST_GAP):
        raised = np.minimum(cv2.dilate(raised, square(3)), ceiling)
    return np.where(near & (raised - level > _GAP_SIGMAS), raised, level)


def _median(scores: Plane, window: int) -> Plane:
    """The median in a window, and then that of what it leaves, which mends its rounding and its bends."""
    sample = np.sort(scores[::3, ::3], axis=None)
    ranks = np.linspace(0, 0.998 * (len(sample) - 1), _LEVELS // 2).astype(int)
    # Half of the levels go where the pixels are, and half evenly, so that no gap is wide.
    edges = np.unique([*sample[ranks], *np.linspace(sample[0], sample[ranks[-1]], _LEVELS // 2 - 1)])
    codes = np.searchsorted(edges.astype(np.float32), scores).astype(np.uint8)
    members = np.maximum(np.bincount(codes.ravel()), 1)
    means = np.bincount(codes.ravel(), np.minimum(scores, edges[-1]).ravel()) / members
    level = means.astype(np.float32)[np.asarray(cv2.medianBlur(codes, window), np.uint8)]
    smooth = cv2.GaussianBlur(level, (0, 0), 1.5)
    level = np.where(np.abs(smooth - level) < (1 + np.diff(edges).max(initial=0)) / 2, smooth, level)

    codes = np.clip(np.rint(8 * (scores - level)) + _LEVELS // 2, 0, _LEVELS - 1).astype(np.uint8)
    rest = cv2.medianBlur(codes, (2 * window // 3) | 1).astype(np.float32) - _LEVELS // 2
    return level + cv2.GaussianBlur(rest, (0, 0), 1.0) / 8
