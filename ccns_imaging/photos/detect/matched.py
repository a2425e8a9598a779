"""The filter that best finds a faint star: the star's own image, scaled to keep white noise as it is."""

import math
from itertools import pairwise, product

import cv2
import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_imaging.centroid.drawing import FLUX, Plane, new_states
from ccns_imaging.centroid.fit import draw_states
from ccns_imaging.centroid.frame import Frame, gaussian_response
from ccns_imaging.centroid.peaks import first_guesses
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.photos.masks import square

_REACH_SIGMAS = 2.5
_SMALLEST_TILE, _MOST_TILES_EACH_WAY = 48, 12
_SIDE_LOBE_MARGIN = 1.5


class MatchedFilter:
    """One Gaussian, for a compact PSF. `norm` is the typical response to a star of unit flux."""

    def __init__(self, psf: PsfModel) -> None:
        self.psf, self.norm = psf, 1 / (math.sqrt(4 * math.pi) * psf.spot)

    @property
    def skewing(self) -> float:
        """The sum of the weights' cubes: the part of a pixel's skewness, or shot noise, that gets through."""
        return 4 / 3 * self.norm

    def apply(self, image: Plane) -> Plane:
        """The filtered image, with zeros taken beyond its edge."""
        return gaussian_response(image, self.psf.gaussian_sigma)

    def variance(self, variance: Plane) -> Plane:
        """That of the filtered image."""
        return variance

    def guesses(self, frame: Frame, response: Plane, peaks: Ints, floors: Floats) -> Floats:
        """A state for each source among some peaks, brightest first. Each peak had to pass its floor."""
        state = first_guesses(frame, response, peaks, self.psf)
        return state[np.argsort(-state[:, FLUX])]


class TiledFilter(MatchedFilter):
    """For a trail or ring. Within a tile, the ends of a trail stay within a spot of the filter's."""

    def __init__(self, psf: PsfModel) -> None:
        self.psf, size = psf, np.array(psf.image_shape[::-1])
        corners = psf.trails(np.array([[0, 0], [0, 1], [1, 0], [1, 1], [0.5, 0.5]]) * size)
        change = np.ptp(corners, axis=0).max() / (3 * psf.spot)
        side = max(size.max() / min(change + 1, _MOST_TILES_EACH_WAY), _SMALLEST_TILE)
        spans = (pairwise(np.linspace(0, n, max(round(n / side), 1) + 1).astype(int)) for n in size)
        self._tiles = np.array(list(product(*spans)))  # (tiles, x and y, first and last)
        middles = self._tiles.mean(axis=2)
        trail = np.abs(psf.trails(middles)).max(axis=0)
        self._half = np.ceil(_REACH_SIGMAS * psf.spot + trail / 2).astype(int)
        state = new_states(1, np.tile(self._half, (len(middles), 1)), psf.sigma)
        stars = draw_states(state, psf, tuple(2 * self._half[::-1] + 1), psf.sites(middles))[0]
        self._norms = np.linalg.norm(stars, axis=(1, 2))
        self._weights, self.norm = stars / self._norms[:, None, None], float(np.median(self._norms))

    def apply(self, image: Plane, power: int = 1) -> Plane:
        result, (half_x, half_y) = np.empty_like(image), self._half
        padded = np.pad(image, [(half_y,), (half_x,)])
        for ((left, right), (top, bottom)), weights in zip(self._tiles, self._weights**power, strict=True):
            part = cv2.filter2D(padded[top : bottom + 2 * half_y, left : right + 2 * half_x], -1, weights)
            result[top:bottom, left:right] = part[half_y:-half_y, half_x:-half_x]
        return result

    def variance(self, variance: Plane) -> Plane:
        return self.apply(variance, 2)

    def guesses(self, frame: Frame, response: Plane, peaks: Ints, floors: Floats) -> Floats:
        """A star gives many peaks. From the highest down, keep those that no kept one's lobes explain."""
        (half_x, half_y), heights = self._half, response[peaks[:, 1], peaks[:, 0]]
        explained, lobes, kept = np.zeros(response.shape + 4 * self._half[::-1], np.float32), {}, []
        tiles = (peaks[:, None] < self._tiles[..., 1]).all(axis=2).argmax(axis=1)
        for n in np.argsort(-heights):
            (x, y), weights = peaks[n], self._weights[tiles[n]]
            around = explained[y : y + 4 * half_y + 1, x : x + 4 * half_x + 1]
            if heights[n] - _SIDE_LOBE_MARGIN * around[2 * half_y, 2 * half_x] > floors[n]:
                if tiles[n] not in lobes:  # The response around a star, give or take a pixel.
                    star = np.pad(weights, [(half_y,), (half_x,)])
                    overlaps = cv2.filter2D(star, -1, weights, borderType=cv2.BORDER_CONSTANT)
                    lobes[tiles[n]] = cv2.dilate(overlaps, square(3))
                around += heights[n] * lobes[tiles[n]]
                kept.append(n)
        return new_states(heights / self._norms[tiles], peaks, self.psf.sigma)[kept]


def matched_filter(psf: PsfModel) -> MatchedFilter:
    return MatchedFilter(psf) if psf.is_compact else TiledFilter(psf)
