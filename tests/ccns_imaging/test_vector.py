"""The intrinsics against NumPy."""

from typing import NamedTuple

import numba
import numpy as np
import pytest

from ccns_imaging import vector
from ccns_imaging.vector import LANES

SINGLES = np.random.default_rng(0).normal(size=(3, 12)).astype(np.float32)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lanes_do_what_numpy_does(dtype):
    @numba.njit
    def work(table, found):
        a, b = vector.load(table, 0, 1), vector.load(table[1], 4)
        vector.store(found, 0, 0, vector.where(a > b, vector.fma(a, 2, b), vector.magnitude(a) / 3 - b))
        vector.store(found[1], 0, vector.where(vector.lanes_between(2, 5), vector.maximum(a * b, 0), 0))
        held = vector.counting() < 3
        vector.store_part(found, (2, 1), held, vector.load_part(table, (2, 9), held) + vector.splat(1))
        return vector.total(a), vector.lane(a, 2)

    table, found = SINGLES.astype(dtype), np.zeros((3, LANES), dtype)
    a, b = table[0, 1:9], table[1, 4:]
    assert work(table, found) == pytest.approx((a.sum(), a[2]), rel=1e-5)
    np.testing.assert_allclose(found[0], np.where(a > b, 2 * a + b, np.abs(a) / 3 - b), rtol=1e-6)
    np.testing.assert_array_equal(found[1], np.pad(np.maximum(a * b, 0)[2:5], (2, 3)))
    np.testing.assert_array_equal(found[2], np.pad(table[2, 9:] + 1, (1, 4)))


class Pair(NamedTuple):
    table: np.ndarray
    scale: float


def test_borrowed_arrays_and_their_views_are_the_same_memory_and_are_not_counted():
    @numba.njit
    def scale_row(pair, row):
        for i in range(len(row)):
            row[i] *= pair.scale

    @numba.njit
    def scale_rows(pair):
        pair = vector.borrowed(pair)
        for row in pair.table[1:]:
            scale_row(pair, row)

    table = SINGLES.copy()
    scale_rows(Pair(table, 2.0))
    np.testing.assert_array_equal(table, SINGLES * [[1], [2], [2]])
    (signature,) = scale_row.signatures
    manager = scale_row.targetctx.data_model_manager
    assert manager[numba.typeof(table)].contains_nrt_meminfo()
    assert not any(manager[kind].contains_nrt_meminfo() for kind in signature)
