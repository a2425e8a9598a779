"""Pairs of points that lie close together.

SciPy's k-d tree would do, but it is slower on so even a scatter, and takes longer to import
than a frame takes to measure.
"""

import numpy as np
from numpy.typing import ArrayLike

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import kernel

_CELLS_PER_POINT = 4  # Cells grow beyond the reach where there would be more of them than this.
_USUAL_PAIRS_PER_POINT = 4


def pairs_between(points: Floats, others: Floats, reach: ArrayLike) -> Ints:
    """Each (i, j) for which finite `points[i]` and `others[j]` are within `reach` in both x and y, by i."""
    if not (len(points) and len(others)):
        return np.zeros((0, 2), np.int64)
    points, others = np.ascontiguousarray(points, float), np.ascontiguousarray(others, float)
    reach_x, reach_y = np.multiply(reach, (1.0, 1.0)).tolist()
    latest = np.full((int((_CELLS_PER_POINT * len(others)) ** 0.5) + 2,) * 2, -1)
    earlier, room = np.empty(len(others), np.int64), _USUAL_PAIRS_PER_POINT * len(points)
    while True:
        pairs = np.empty((room + 1, 2), np.int64)
        count = _find_pairs(pairs, latest.copy(), earlier, points, others, reach_x, reach_y)
        if count <= room:
            return pairs[:count]
        room = count


def pairs_among(points: Floats, reach: ArrayLike) -> Ints:
    """Each pair (i, j) of points, with i < j, that are within `reach` of each other in both x and y."""
    pairs = pairs_between(points, points, reach)
    return pairs.compress(pairs[:, 0] < pairs[:, 1], axis=0)


def distances(points: Floats, others: Floats, pairs: Ints) -> Floats:
    """The distance within each pair."""
    return np.hypot(*(points.take(pairs[:, 0], axis=0) - others.take(pairs[:, 1], axis=0)).T)


@kernel
def _find_pairs(
    pairs: Ints, latest: Ints, earlier: Ints, points: Floats, others: Floats, reach_x: float, reach_y: float
) -> int:
    """Count the pairs, and list as many as fit. Each cell of a grid chains the `others` that lie in it."""
    left = right = others[0, 0]
    top = bottom = others[0, 1]
    for j in range(len(others)):
        left, right = min(left, others[j, 0]), max(right, others[j, 0])
        top, bottom = min(top, others[j, 1]), max(bottom, others[j, 1])
    last = len(latest) - 1
    across = 1 / max((right - left) / last, reach_x, 1e-30)
    down = 1 / max((bottom - top) / last, reach_y, 1e-30)
    for j in range(len(others)):
        row, column = int((others[j, 1] - top) * down), int((others[j, 0] - left) * across)
        earlier[j], latest[row, column] = latest[row, column], j

    count = 0
    for i in range(len(points)):
        x, y = points[i, 0], points[i, 1]
        first_row, last_row = (max(y - reach_y, top) - top) * down, (min(y + reach_y, bottom) - top) * down
        first_column = (max(x - reach_x, left) - left) * across
        last_column = (min(x + reach_x, right) - left) * across
        if last_row < first_row or last_column < first_column:
            continue
        for row in range(int(first_row), int(last_row) + 1):
            for column in range(int(first_column), int(last_column) + 1):
                j = latest[row, column]
                while j >= 0:
                    slot = min(count, len(pairs) - 1)
                    pairs[slot, 0], pairs[slot, 1] = i, j
                    count += (abs(others[j, 0] - x) <= reach_x) & (abs(others[j, 1] - y) <= reach_y)
                    j = earlier[j]
    return count
