"""The brightest patches of light and their moments, which need no model of the stars."""

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np
from numpy.typing import NDArray

from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.psf import PIXEL_VARIANCE, PsfModel
from ccns_imaging.photos.frame import Frame
from ccns_imaging.photos.matched import MatchedFilter
from ccns_imaging.photos.patches import Patches
from ccns_imaging.photos.planes import above

_SMOOTHING_SIGMAS = (0.9, 2.2)  # Pixels. The second is for faint, wide stars.
_OUTLINE_SIGMAS, _PEAK_SIGMAS, _BRIGHT_SIGMAS = 3.0, 6.0, 15.0
_ENOUGH, _MOST, _MOST_TRIED = 8, 60, 400
_TELLING = 5  # The brightest blobs, which show the size of a whole star.
_SMALLEST_RING, _ARC_SIZE = 2.2, 0.65  # An RMS size in pixels, and a part of a ring's.
_LONGEST = 300  # Pixels.
_SHORTEST_THIN_TRAIL = 4.0  # Pixels.
_ISOPHOTE = 0.2  # Moments are those of the light above this part of the peak,
_ISOPHOTE_VARIANCE = 0.48  # which has this part of a Gaussian's variance.
_SHARPEST_GUESS = 0.4  # Smoothing hides how much sharper a star is.


@dataclass(frozen=True)
class Blob:
    """A connected patch of light.

    Attributes
    ----------
    label : its number in the image of labels.
    centre : x + iy, in pixels.
    snr : its light over the noise of its area.
    size : RMS extent across its long axis, in pixels.
    sigma : of a Gaussian PSF that would give that size.
    trail : the motion x + iy, up to sign, that would draw a round spot out to its shape.
    is_thin : whether its peak has no light beside it along one axis, like a cosmic ray's track.
    """

    label: int
    centre: complex
    snr: float
    size: float
    sigma: float
    trail: complex
    is_thin: bool = False


def find_blobs(frame: Frame, avoid: Bools) -> tuple[list[Blob], NDArray[np.int32]]:
    """The brightest blobs that could be whole stars and do not touch `avoid`, and an image of all labels."""
    attempts = []
    for smoothing in _SMOOTHING_SIGMAS:
        attempts.append(_blobs_at(frame, avoid, smoothing))
        if len(attempts[-1][0]) >= _ENOUGH:
            break
    # Wider smoothing blurs the moments, so it must show clearly more.
    return attempts[-1] if len(attempts[-1][0]) > 1.5 * len(attempts[0][0]) else attempts[0]


def _blobs_at(frame: Frame, avoid: Bools, smoothing: float) -> tuple[list[Blob], NDArray[np.int32]]:
    matched = MatchedFilter(PsfModel(smoothing))
    smooth = matched.apply(frame.signal)
    excess = frame.noise_excess(smooth, frame.sky_variance).peaks
    patches = Patches.at(above(smooth, frame.sky_variance, _OUTLINE_SIGMAS * excess), smooth.shape)
    labels, lit, boxes = patches.labels, patches.places, patches.boxes
    scores = smooth.take(lit) / (excess * np.sqrt(frame.sky_variance.take(lit)))

    def holds(condition: Bools) -> Bools:
        found = np.zeros(len(boxes), bool)
        found[patches.owners.compress(condition)] = True
        return found

    first, extent = boxes[:, :2], boxes[:, 2:]
    is_whole = np.logical_and(*((first > 0) & (first + extent < labels.shape[::-1]) & (extent < _LONGEST)).T)
    usable = is_whole & holds(scores > _PEAK_SIGMAS) & ~holds(avoid.take(lit))
    unclipped = usable & ~holds(frame.variance.take(lit) < 0)
    if np.count_nonzero(unclipped & holds(scores > _BRIGHT_SIGMAS)) >= _ENOUGH:
        usable = unclipped
    snr = patches.totals(scores) / np.sqrt(np.maximum(patches.area, 1))
    blobs = []
    for label in np.flatnonzero(usable)[np.argsort(-snr[usable])][:_MOST_TRIED]:
        (left, top), (width, height) = first[label], extent[label]
        box = np.s_[top : top + height, left : left + width]
        own = labels[box] == label
        row, column = np.unravel_index(np.where(own, frame.signal[box], -np.inf).argmax(), own.shape)
        blob = _measured(int(label), smooth[box] * own, first[label], snr[label], smoothing)
        blob = replace(blob, is_thin=_is_lone_pixel(frame, top + row, left + column))
        if not blob.is_thin or abs(blob.trail) > _SHORTEST_THIN_TRAIL:
            blobs.append(blob)
        if len(blobs) == _MOST:
            break
    return _without_arcs(blobs), labels


def _without_arcs(blobs: list[Blob]) -> list[Blob]:
    """Faint rings break into narrow arcs, which can outnumber the whole ones and pass for trails."""
    brightest = blobs[:_TELLING]
    size = float(np.median([blob.size for blob in brightest])) if len(brightest) == _TELLING else 0.0
    if size < _SMALLEST_RING:
        return blobs
    return [blob for blob in blobs if blob.size > _ARC_SIZE * size or abs(blob.trail) < 2 * blob.size]


def _is_lone_pixel(frame: Frame, row: int, column: int) -> bool:
    """Whether a peak stands out alone, with no light beside it along one axis, as a hot pixel does."""
    around = frame.signal[row - 1 : row + 2, column - 1 : column + 2]
    noise = math.sqrt(frame.sky_variance[row, column])
    beside = min(around[1, 0] + around[1, 2], around[0, 1] + around[2, 1])
    return bool(
        beside < 3 * math.sqrt(2) * noise and beside < 0.5 * around[1, 1] and around[1, 1] > 4 * noise
    )


def _measured(label: int, light: Plane, corner: Ints, snr: float, smoothing: float) -> Blob:
    """A trail of length L adds L² / 12 to the variance along it, and nothing across."""
    weights = np.maximum(light / light.max() - _ISOPHOTE, 0)
    count, parts = cv2.connectedComponents((weights > 0).view(np.uint8))
    if count > 2:
        weights *= parts == parts.flat[weights.argmax()]  # Drops a neighbour that only touches.
    # Unpadded, two columns would be taken for a list of points.
    moments = cv2.moments(cv2.copyMakeBorder(weights, 0, 2, 0, 2, cv2.BORDER_CONSTANT))
    xx, xy, yy = (moments[name] / moments["m00"] for name in ("mu20", "mu11", "mu02"))
    elongation = complex(xx - yy, 2 * xy)
    across = max((xx + yy - abs(elongation)) / 2, PIXEL_VARIANCE)
    variance = across / _ISOPHOTE_VARIANCE - smoothing**2 - 2 * PIXEL_VARIANCE
    return Blob(
        label=label,
        centre=complex(*corner) + complex(moments["m10"], moments["m01"]) / moments["m00"],
        snr=float(snr),
        size=math.sqrt(across),
        sigma=math.sqrt(max(variance, _SHARPEST_GUESS**2)),
        trail=(12 * elongation) ** 0.5,
    )


def centres_of(blobs: list[Blob]) -> Floats:
    """Their positions (n, 2)."""
    return np.array([(blob.centre.real, blob.centre.imag) for blob in blobs]).reshape(-1, 2)
