"""The filter that best finds a faint star: the star's own image, scaled to keep white noise as it is."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product

import cv2
import numpy as np

from ccns_imaging.centroid.drawing import FLUX, WIDTH, Plane, X, Y
from ccns_imaging.centroid.fit import draw_states
from ccns_imaging.centroid.frame import gaussian_response
from ccns_imaging.centroid.psf import PsfModel

_REACH_SIGMAS = 2.5
_SMALLEST_TILE, _MOST_TILES_EACH_WAY = 48, 12


def compact_norm(psf: PsfModel) -> float:
    """The filter's response to a star of unit flux at rest."""
    return 1 / (math.sqrt(4 * math.pi) * psf.spot)


@dataclass(frozen=True, eq=False)
class Tile:
    """A part of the image, and the image of a star of unit flux there."""

    rows: slice
    columns: slice
    star: Plane

    @cached_property
    def norm(self) -> float:
        """The filter's response to that star."""
        return float(np.linalg.norm(self.star))

    @cached_property
    def lobes(self) -> Plane:
        """The response around a star, as a part of that on it, give or take a pixel."""
        margins = [(side - 1, side - 1) for side in self.star.shape]
        overlaps = cv2.matchTemplate(np.pad(self.star, margins), self.star, cv2.TM_CCORR)
        return np.asarray(cv2.dilate(overlaps, np.ones((3, 3))) / self.norm**2, np.float32)


class MatchedFilter:
    """A compact PSF is filtered as one Gaussian, axis by axis; a trail or ring tile by tile, as it varies."""

    def __init__(self, psf: PsfModel) -> None:
        self.psf = psf
        if not psf.is_compact:
            self._cut_tiles()

    @property
    def norm(self) -> float:
        """The typical response to a star of unit flux."""
        return compact_norm(self.psf) if self.psf.is_compact else self._tiles[len(self._tiles) // 2].norm

    @property
    def skewing(self) -> float:
        """The sum of the weights' cubes: the part of a pixel's skewness, or shot noise, that gets through."""
        return 4 / 3 * self.norm

    def apply(self, image: Plane) -> Plane:
        """The filtered image, with zeros taken beyond its edge."""
        return (
            gaussian_response(image, self.psf.gaussian_sigma)
            if self.psf.is_compact
            else self._tiled(image, 1)
        )

    def variance(self, variance: Plane) -> Plane:
        """That of the filtered image. At an edge it gathers less noise, but also knows less of a star."""
        return variance if self.psf.is_compact else np.maximum(self._tiled(variance, 2), 0.7 * variance)

    def tile_at(self, x: int, y: int) -> Tile:
        """The tile that holds a pixel, for a filter that is not compact."""
        return self._tiles[self._row_of[y] + self._column_of[x]]

    def _tiled(self, image: Plane, power: int) -> Plane:
        result = np.empty_like(image)
        for tile in self._tiles:
            half_y, half_x = (side // 2 for side in tile.star.shape)
            top, left = max(tile.rows.start - half_y, 0), max(tile.columns.start - half_x, 0)
            part = image[top : tile.rows.stop + half_y, left : tile.columns.stop + half_x]
            done = cv2.filter2D(part, -1, (tile.star / tile.norm) ** power, borderType=cv2.BORDER_CONSTANT)
            target = result[tile.rows, tile.columns]
            target[:] = done[tile.rows.start - top :, tile.columns.start - left :][
                : len(target), : target.shape[1]
            ]
        return result

    def _cut_tiles(self) -> None:
        """So small that within one the ends of a trail stay within a spot of the filter's."""
        psf, (height, width) = self.psf, self.psf.image_shape
        corners = psf.trails(
            np.array([[0, 0], [0, height], [width, 0], [width, height], [width / 2, height / 2]])
        )
        change = np.ptp(corners, axis=0).max() / (3 * psf.spot) + 2 * (len(psf.detail) > 1)
        side = max(max(height, width) / min(change + 1, _MOST_TILES_EACH_WAY), _SMALLEST_TILE)
        rows, columns = (np.linspace(0, n, max(round(n / side), 1) + 1).astype(int) for n in (height, width))
        self._row_of = np.repeat(np.arange(len(rows) - 1) * (len(columns) - 1), np.diff(rows))
        self._column_of = np.repeat(np.arange(len(columns) - 1), np.diff(columns))
        self._tiles = [
            Tile(
                slice(top, bottom), slice(left, right), self._star_at((left + right) / 2, (top + bottom) / 2)
            )
            for (top, bottom), (left, right) in product(pairwise(rows), pairwise(columns))
        ]

    def _star_at(self, x: float, y: float) -> Plane:
        place = np.array([[x, y]])
        half = np.ceil(_REACH_SIGMAS * self.psf.spot + np.abs(self.psf.trails(place)[0]) / 2).astype(int)
        state = np.zeros((1, 5))
        state[0, [FLUX, X, Y, WIDTH]] = 1.0, *half, self.psf.sigma
        return draw_states(state, self.psf, tuple(2 * half[::-1] + 1), place)[0]
