import numpy as np
import pytest
from scipy.special import ndtr


@pytest.fixture(scope="session")
def spots():
    """Draws a stamp (n, *shape) of a pixel-integrated Gaussian for each position, by SciPy alone."""

    def draw(xy, flux, shape, sigma=0.6):
        xy = np.atleast_2d(xy)
        across, down = (
            np.diff(ndtr((np.arange(side + 1) - 0.5 - xy[:, [axis]]) / sigma))
            for axis, side in enumerate(shape[::-1])
        )
        return np.reshape(flux, (-1, 1, 1)) * down[:, :, None] * across[:, None, :]

    return draw


@pytest.fixture(scope="session")
def noisy():
    """Adds 7 e- of sky, photon noise and 6 e- of read noise, so that an empty pixel's variance is 43."""

    def expose(means, seed=0):
        random = np.random.default_rng(seed)
        return random.poisson(means + 7.0) + random.normal(0, 6, np.shape(means))

    return expose
