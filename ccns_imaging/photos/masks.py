"""What all stages use: masks and their connected patches, neighbours, and robust statistics."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ccns_core.arrays import Bools, Floats, Ints

MAD_TO_SIGMA = 1.4826


def quantiles(values: NDArray[Any], parts: ArrayLike) -> Floats:
    """The nearest ranks among finite values. NumPy sorts several times faster than it finds percentiles."""
    ranks = np.rint(np.multiply(parts, values.size - 1)).astype(np.int64)
    return np.asarray(np.sort(values, axis=None)[ranks], float)


def robust_rms(values: NDArray[Any]) -> float:
    """The sigma of Gaussian noise about 0, from the median size of the finite values; 0 if there are none."""
    sizes = np.abs(values[np.isfinite(values)])
    return MAD_TO_SIGMA * float(quantiles(sizes, 0.5)) if sizes.size else 0.0


def tree_of(points: Floats) -> Any:
    from scipy.spatial import cKDTree

    return cKDTree(points, compact_nodes=False, balanced_tree=False)


def close_pairs(points: Floats, reach: float, norm: float = 2) -> Ints:
    """(m, 2) each pair of points within reach of each other, the earlier one first."""
    return np.asarray(tree_of(points).query_pairs(reach, norm, output_type="ndarray"))


def square(side: int) -> NDArray[np.uint8]:
    return np.ones((side, side), np.uint8)


def widened(mask: Bools, by: int) -> Bools:
    """A mask with a square margin of some pixels."""
    return np.asarray(cv2.dilate(mask.view(np.uint8), square(2 * by + 1))).view(bool)


@dataclass(frozen=True, eq=False)
class Patches:
    """The connected parts of a mask. Arrays with an entry for each patch start with an empty one."""

    labels: NDArray[Any]  # Each pixel's patch, or 0.
    places: Ints  # The flat index of each pixel of the mask,
    owners: Ints  # and its patch.
    area: Ints  # Of each patch.

    @classmethod
    def of(cls, mask: Bools) -> Self:
        count, labels = cv2.connectedComponents(mask.view(np.uint8))
        places = np.flatnonzero(mask)
        owners = labels.take(places).astype(np.int64)
        return cls(labels, places, owners, np.bincount(owners, minlength=count))

    @cached_property
    def boxes(self) -> Ints:
        """Each patch's left, top, width and height."""
        first, last = np.full((2, len(self.area)), max(self.labels.shape)), np.zeros((2, len(self.area)), int)
        for axis, at in enumerate(np.divmod(self.places, self.labels.shape[1])[::-1]):
            np.minimum.at(first[axis], self.owners, at)
            np.maximum.at(last[axis], self.owners, at + 1)
        return np.vstack([first, np.maximum(last - first, 0)]).T

    def totals(self, values: NDArray[Any]) -> Floats:
        """Each patch's sum of values that are given at `places`."""
        return np.asarray(np.bincount(self.owners, values, len(self.area)), float)

    def holding(self, mask: Bools) -> Bools:
        """Which patches have a pixel in a mask."""
        return self.totals(mask.take(self.places)) > 0


def regions_with(seeds: Bools, candidates: Bools) -> Bools:
    """The connected parts of `candidates` that hold a seed."""
    patches = Patches.of(candidates)
    return np.asarray(patches.holding(seeds)[patches.labels])
