import numpy as np
import pytest

from ccns_imaging.beacons.locate import locate
from ccns_imaging.beacons.patch import Patch


@pytest.mark.parametrize("reach", [6, 40])
def test_a_blinking_light_is_found_by_a_narrow_search_and_by_a_wide_one(reach):
    generator, times = np.random.default_rng(0), np.linspace(-0.49, 0.49, 50)
    y, x = np.mgrid[: 3 * reach, : 3 * reach][..., None]
    expected = np.array([[1.5 * reach] * 2, [0, 0], [0, 0]])
    for _ in range(3):
        place, velocity = expected[:2] + generator.uniform(-0.8, 0.8, (2, 2)) * reach
        squares = (x - place[0] - velocity[0] * times) ** 2 + (y - place[1] - velocity[1] * times) ** 2
        light = 150 * np.exp(-squares / 2) * generator.integers(2, size=25).repeat(2)
        patch = Patch(generator.normal(light, 6), np.ones(light.shape), 36.0)
        found = locate(patch, times, expected, reach, reach, 1.0, 2)
        assert found[0] == pytest.approx(place, abs=1)
        assert found[1] == pytest.approx(velocity, abs=3)
