"""The connected parts of a set of pixels, in time that grows with their number and not with the image."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from ccns_core.arrays import Bools, Floats, Ints
from ccns_core.jit import helper, kernel
from ccns_imaging.photos.planes import true_places

_ROW, _FIRST, _END, _OWNER = range(4)  # Columns of a run.


@dataclass(frozen=True, eq=False)
class Patches:
    """Pixels that touch by a side or a corner form a patch. Patches are numbered from 1.

    Attributes
    ----------
    shape : of the image.
    places, owners : the flat index of each pixel, and its patch.
    area, boxes : each patch's count of pixels, and its left, top, width and height; 0 for the number 0.
    """

    shape: tuple[int, ...]
    places: Ints
    owners: Ints
    area: Ints
    boxes: Ints

    @classmethod
    def of(cls, mask: Bools) -> Self:
        return cls.at(true_places(mask), mask.shape)

    @classmethod
    def at(cls, places: Ints, shape: tuple[int, ...]) -> Self:
        """From rising flat indices."""
        runs = np.empty((len(places) + 1, 4), np.int64)
        runs = runs[: _find_runs(runs, places, shape[1])]
        count = _number(runs)
        owners, area, boxes = (
            np.empty_like(places),
            np.zeros(count + 1, np.int64),
            np.zeros((count + 1, 4), np.int64),
        )
        _measure(owners, area, boxes, runs)
        return cls(shape, places, owners, area, boxes)

    @cached_property
    def labels(self) -> NDArray[np.int32]:
        """The image of the patches' numbers, with 0 between them."""
        labels = np.zeros(self.shape, np.int32)
        labels.ravel()[self.places] = self.owners
        return labels

    def totals(self, values: NDArray[Any]) -> Floats:
        """For each patch, the sum of values that are given for each of `places`."""
        return np.asarray(np.bincount(self.owners, values, len(self.area)), float)


@kernel
def _find_runs(runs: Ints, places: Ints, width: int) -> int:
    """Fill in each unbroken run of pixels within a row, and return how many there are."""
    count, row, row_start, expected = -1, 0, 0, -1
    for place in places:
        while place >= row_start + width:
            row, row_start, expected = row + 1, row_start + width, -1
        run = uint64(count + 1)  # Filled in case it begins here, since a branch would be mispredicted.
        runs[run, _ROW], runs[run, _FIRST], runs[run, _OWNER] = row, place - row_start, run
        count += place != expected
        runs[uint64(count), _END], expected = place - row_start + 1, place + 1
    return count + 1


@kernel
def _number(runs: Ints) -> int:
    """Union-find: until the last loop, a run's owner is an earlier run of its patch. Counts the patches."""
    above = 0
    for n in range(len(runs)):
        row, first, end = runs[n, _ROW] - 1, runs[n, _FIRST], runs[n, _END]
        while runs[above, _ROW] < row or (runs[above, _ROW] == row and runs[above, _END] < first):
            above += 1
        other = above
        while runs[other, _ROW] == row and runs[other, _FIRST] <= end:
            theirs, ours = _root(runs, other), _root(runs, n)
            runs[max(theirs, ours), _OWNER] = min(theirs, ours)
            other += 1
    count = 0
    for n in range(len(runs)):
        count += runs[n, _OWNER] == n
        runs[n, _OWNER] = count if runs[n, _OWNER] == n else runs[runs[n, _OWNER], _OWNER]
    return count


@helper
def _root(runs: Ints, n: int) -> int:
    while runs[n, _OWNER] != n:
        runs[n, _OWNER] = runs[runs[n, _OWNER], _OWNER]
        n = runs[n, _OWNER]
    return n


@kernel
def _measure(owners: Ints, area: Ints, boxes: Ints, runs: Ints) -> None:
    done = 0
    for n in range(len(runs)):
        row, first, end, owner = runs[n, _ROW], runs[n, _FIRST], runs[n, _END], runs[n, _OWNER]
        box, is_new = boxes[owner], area[owner] == 0
        left, top = first if is_new else min(box[0], first), row if is_new else box[1]
        box[0], box[1], box[2], box[3] = left, top, max(box[0] + box[2], end) - left, row + 1 - top
        area[owner] += end - first
        for _ in range(first, end):
            owners[uint64(done)] = owner
            done += 1
