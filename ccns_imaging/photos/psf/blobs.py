"""The brightest patches of light and their moments, which need no model of the stars."""

import math
from typing import Any

import cv2
import numpy as np

from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.centroid.drawing import Plane
from ccns_imaging.centroid.frame import Frame
from ccns_imaging.centroid.psf import PIXEL_VARIANCE, PsfModel
from ccns_imaging.photos.detect.matched import MatchedFilter
from ccns_imaging.photos.detect.search import Filtered
from ccns_imaging.photos.masks import Patches

Blobs = Any
"""A `numpy.recarray`, with a record for each patch of light, brightest first. Lengths are in pixels."""
_FIELDS = [
    ("snr", float),
    ("xy", float, 2),
    ("breadth", float),  # Its RMS extent across its long axis.
    ("sigma", float),  # Of a Gaussian PSF that would give that breadth.
    ("trail", complex),  # The motion x + iy, up to sign, that would draw a round spot out to its shape.
]

_SMOOTHING_SIGMAS = (0.9, 2.2)  # Pixels. The second is for faint, wide stars.
_OUTLINE_SIGMAS, _PEAK_SIGMAS = 3.0, 6.0
_ENOUGH, _MOST, _MOST_TRIED = 8, 48, 400
_CELLS, _FEWEST_A_CELL = 4, 3  # Each way, over the frame.
_LONGEST, _SHORTEST_THIN_TRAIL = 300, 4.0  # Pixels.
_ISOPHOTE = 0.2  # Moments are those of the light above this part of the peak,
_ISOPHOTE_VARIANCE = 0.48  # which has this part of a Gaussian's variance.
_SHARPEST_GUESS = 0.4  # Smoothing hides how much sharper a star is.


def find_blobs(frame: Frame, avoid: Bools) -> Blobs:
    """The brightest blobs that could be whole stars. The noise is not measured on `avoid`."""
    fine = _blobs_at(frame, avoid, _SMOOTHING_SIGMAS[0])
    coarse = fine if len(fine) >= _ENOUGH else _blobs_at(frame, avoid, _SMOOTHING_SIGMAS[1])
    # Wider smoothing blurs the moments, so it must show clearly more.
    return coarse if len(coarse) > 1.5 * len(fine) else fine


def ranks_in_cells(xy: Floats, shape: tuple[int, ...], cells: int) -> Ints:
    """How many earlier positions share each one's cell of a grid over the image.

    Stars are everywhere, and lit leaves or a town are not. So a sample is taken evenly from the cells.
    """
    cell = np.clip(xy * cells // shape[::-1], 0, cells - 1) @ [1, cells]
    order, ranks = np.argsort(cell, kind="stable"), np.empty(len(xy), np.int64)
    ranks[order] = np.arange(len(xy)) - np.searchsorted(cell[order], cell[order])
    return ranks


def _blobs_at(frame: Frame, avoid: Bools, smoothing: float) -> Blobs:
    seen = Filtered(frame, MatchedFilter(PsfModel(smoothing)), avoid)
    smooth, excess, patches = seen.response, seen.excess.peaks, Patches.of(seen.above(_OUTLINE_SIGMAS))
    labels, lit, first, extent = patches.labels, patches.places, patches.boxes[:, :2], patches.boxes[:, 2:]
    scores = smooth.take(lit) / (excess * np.sqrt(frame.sky_variance.take(lit)))
    is_whole = ((first > 0) & (first + extent < labels.shape[::-1]) & (extent < _LONGEST)).all(axis=1)
    usable = is_whole & (patches.totals(scores > _PEAK_SIGMAS) > 0)
    snr = patches.totals(scores) / np.sqrt(np.maximum(patches.area, 1))
    candidates = np.flatnonzero(usable)[np.argsort(-snr[usable])]
    ranks, records = ranks_in_cells((first + extent / 2)[candidates], labels.shape, _CELLS), []
    for n in np.argsort(ranks, kind="stable")[:_MOST_TRIED]:
        left, top, width, height = patches.boxes[label := candidates[n]]
        box = np.s_[top : top + height, left : left + width]
        own = labels[box] == label
        row, column = np.unravel_index(np.where(own, frame.signal[box], -np.inf).argmax(), own.shape)
        xy, breadth, sigma, trail = _moments(smooth[box] * own, smoothing)
        if abs(trail) > _SHORTEST_THIN_TRAIL or not _is_thin(frame, top + row, left + column):
            records.append((snr[label], first[label] + xy, breadth, sigma, trail))
        if len(records) == _MOST or (len(records) >= 2 * _ENOUGH and ranks[n] >= _FEWEST_A_CELL):
            break
    blobs = np.array(records, _FIELDS).view(np.recarray)
    return blobs[np.argsort(-blobs.snr)]


def _is_thin(frame: Frame, row: int, column: int) -> bool:
    """Whether a peak has no light beside it along one axis, like a hot pixel or a cosmic ray's track."""
    around = frame.signal[row - 1 : row + 2, column - 1 : column + 2]
    peak, noise = around[1, 1], math.sqrt(frame.sky_variance[row, column])
    beside = min(around[1, 0] + around[1, 2], around[0, 1] + around[2, 1])
    return bool(beside < min(3 * math.sqrt(2) * noise, peak / 2) and peak > 4 * noise)


def _moments(light: Plane, smoothing: float) -> tuple[Floats, float, float, complex]:
    """The middle, breadth, sigma and trail. A trail of length L adds L² / 12 to the variance along it."""
    weights = np.maximum(light / light.max() - _ISOPHOTE, 0)
    parts = cv2.connectedComponents((weights > 0).view(np.uint8))[1]
    weights *= parts == parts.flat[weights.argmax()]  # Drops a neighbour that only touches.
    # Unpadded, two columns would be taken for a list of points.
    moments = cv2.moments(cv2.copyMakeBorder(weights, 0, 2, 0, 2, cv2.BORDER_CONSTANT))
    x, y, xx, xy, yy = (moments[name] / moments["m00"] for name in ("m10", "m01", "mu20", "mu11", "mu02"))
    elongation = complex(xx - yy, 2 * xy)
    across = max((xx + yy - abs(elongation)) / 2, PIXEL_VARIANCE)
    variance = max(across / _ISOPHOTE_VARIANCE - smoothing**2 - 2 * PIXEL_VARIANCE, _SHARPEST_GUESS**2)
    return np.array([x, y]), math.sqrt(across), math.sqrt(variance), (12 * elongation) ** 0.5
