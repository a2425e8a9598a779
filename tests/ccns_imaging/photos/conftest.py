import numpy as np
import pytest


@pytest.fixture(scope="session")
def star_grid():
    """Positions on a grid, each at a random pixel phase."""

    def grid(shape, step, seed=0):
        x, y = np.meshgrid(*(np.arange(step // 2, side - step // 4, step) for side in shape[::-1]))
        return np.column_stack([x.ravel(), y.ravel()]) + np.random.default_rng(seed).uniform(
            -0.5, 0.5, (x.size, 2)
        )

    return grid


@pytest.fixture(scope="session")
def sky(spots):
    """A noise-free frame of Gaussian stars."""

    def draw(xy, flux, shape, sigma=0.6):
        xy, frame = np.atleast_2d(xy), np.zeros((shape[0] + 32, shape[1] + 32))
        pixels = np.rint(xy).astype(int)
        for (x, y), stamp in zip(pixels, spots(xy - pixels + 15, flux, (31, 31), sigma), strict=True):
            frame[y + 1 : y + 32, x + 1 : x + 32] += stamp
        return frame[16:-16, 16:-16]

    return draw


@pytest.fixture(scope="session")
def nearest():
    """The found source nearest to each true position."""

    def match(found, truth):
        return found[np.linalg.norm(found.xy - np.atleast_2d(truth)[:, None], axis=-1).argmin(axis=1)]

    return match
