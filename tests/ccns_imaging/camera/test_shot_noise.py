import numba
import numpy as np
import pytest
from scipy import special

from ccns_core.jit import kernel
from ccns_imaging.camera.detector.counters import draw, fill_normals
from ccns_imaging.camera.detector.shot_noise import even_sky, fill_counts
from ccns_imaging.vector import RUN


@kernel
def fill(means, sky, deviates, spare, places):
    fill_counts(means, np.float32(1e9), sky, deviates, spare, places)


def poisson(means, deviates, sky):
    spare = np.zeros((7, len(means) + RUN), np.float32)
    fill(means, sky, deviates, spare, np.empty(spare.shape[1], np.int32))
    return spare[0, : len(means)].astype(float)


@pytest.mark.parametrize(("least", "most"), [(1e-6, 1), (1, 4), (4, 30), (30, 600), (600, 1e5)])
def test_each_count_is_the_poisson_quantile_of_its_deviate_out_to_7_sigma(least, most):
    random = np.random.default_rng(0)
    means = np.exp(random.uniform(np.log(least), np.log(most), 150_000)).astype(np.float32)
    deviates = random.uniform(-7.5, 7.5, len(means)).astype(np.float32)
    counts = poisson(means, deviates, even_sky(means))

    def deviate_at(count):  # where the count steps up to this value
        below, above = special.gammaincc(count, means), special.gammainc(count, means)
        return np.where(
            count == 0, -np.inf, np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
        )

    rounding = np.where(np.abs(deviates) < 4, 3e-6, 1e-4)
    assert (deviate_at(counts) < deviates + rounding).all()
    assert (deviate_at(counts + 1) > deviates - rounding).all()


def test_an_even_sky_changes_no_count_even_for_the_deviates_next_to_its_steps():
    for mean in np.geomspace(1e-3, 7.99, 400, dtype=np.float32):
        sky = even_sky(np.broadcast_to(mean, 2**18))
        assert sky.mean == mean
        steps = sky.steps[np.abs(sky.steps) < 7.5]
        deviates = (steps[:, None] + np.arange(-3, 4, dtype=np.float32) * np.spacing(steps)[:, None]).ravel()
        means = np.full(len(deviates), mean)
        np.testing.assert_array_equal(
            poisson(means, deviates, sky), poisson(means, deviates, even_sky(means))
        )


def test_normals_match_box_muller_in_double_precision_to_the_last_tail():
    random = np.random.default_rng(1)
    high, low = random.integers(-(2**31), 2**31, (2, 100_000), np.int32)
    high[:50_000] = (2.0 ** random.uniform(-1, 31, 50_000)).astype(np.int32)
    high[0] = low[0] = 0
    ours = np.empty((2, len(high)), np.float32)
    numba.njit(lambda a, b, c, d: fill_normals(a, b, c, d))(high, low, *ours)
    level = ((high & 0x7FFFFFFF) * 256.0 + (low & 0xFF) + 0.5) / 2**39
    radius, angle = np.sqrt(-2 * np.log(level)), ((low >> 8) + 0.5) * np.pi / 2**24
    exact = radius[:, None] * np.column_stack([np.sin(angle), np.where(high < 0, -1, 1) * np.cos(angle)])
    assert np.abs(ours.T - exact)[radius > 0.1].max() < 3e-6
    assert np.abs(ours).max() > 7.4


def test_draws_are_splitmix64():
    third = numba.njit(lambda key: draw(key, 3))
    assert third(np.uint64(1234567)) == 9817491932198370423  # the published test vector
