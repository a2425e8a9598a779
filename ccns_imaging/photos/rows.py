"""Smooth maps of an image, held as a few rows between which compiled loops interpolate as they go."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba import uint64

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.centroid.drawing import Plane


class Rows(NamedTuple):
    """Row y of the map lies `part[y]` of the way from `table[low[y]]` to `table[high[y]]`."""

    table: Plane
    low: Ints
    high: Ints
    part: Plane

    @classmethod
    def of_mesh(cls, mesh: Floats, shape: tuple[int, ...], extrapolate: bool) -> "Rows":
        """Bilinear interpolation from the centres of equal boxes to every pixel."""
        columns = cls(
            mesh.T.astype(np.float32, order="C"), *_neighbours(mesh.shape[1], shape[1], extrapolate)
        )
        return cls(columns.plane().T.copy(), *_neighbours(len(mesh), shape[0], extrapolate))

    @classmethod
    def whole(cls, plane: Plane) -> "Rows":
        """A map that is given at every pixel."""
        numbers = np.arange(len(plane))
        return cls(
            np.ascontiguousarray(plane, np.float32), numbers, numbers, np.zeros(len(plane), np.float32)
        )

    def plane(self) -> Plane:
        """The map at every pixel."""
        image = np.empty((len(self.low), self.table.shape[1]), np.float32)
        _fill_plane(image, self)
        return image


@lru_cache(maxsize=16)
def _neighbours(count: int, side: int, extrapolate: bool) -> tuple[Ints, Ints, Plane]:
    at = (np.arange(side) + 0.5) * count / side - 0.5
    low = np.clip(np.floor(at), 0, max(count - 2, 0)).astype(np.int64)
    part = at - low if extrapolate else np.clip(at - low, 0, 1)
    return low, np.minimum(low + 1, count - 1), part.astype(np.float32)


@helper(fast=True)
def fill_row(row: Plane, rows: Rows, y: int) -> None:
    """Row y of a map."""
    first, second, share = uint64(rows.low[y]), uint64(rows.high[y]), rows.part[y]
    for x in range(len(row)):
        row[x] = rows.table[first, x] + share * (rows.table[second, x] - rows.table[first, x])


@kernel(fast=True)
def _fill_plane(image: Plane, rows: Rows) -> None:
    for y in range(len(image)):
        fill_row(image[y], rows, y)
