import json

import numpy as np
import pytest

import ccns_nav as nav
from ccns_nav.constants import EARTH_RADIUS
from ccns_nav.dynamics.almanac import almanac_from_dict, almanac_to_dict, make_almanac
from ccns_nav.dynamics.kepler import propagate_j2

EPOCH = nav.Epoch.parse("2022-02-21T00:00:00")


@pytest.fixture(scope="module")
def constellation():
    return nav.walker(EPOCH, 3000, 12, 3, 1.5, 5000e3, np.radians(55))


def test_the_walker_pattern(constellation):
    plane, slot = np.divmod(np.arange(12), 4)
    node, latitude, tilt = np.radians(120 * plane), np.radians(90 * slot + 45 * plane), np.radians(55)
    along, up = np.cos(latitude), np.sin(latitude) * np.cos(tilt)
    x, y = along * np.cos(node) - up * np.sin(node), along * np.sin(node) + up * np.cos(node)
    expected = (EARTH_RADIUS + 5000e3) * np.stack([x, y, np.sin(latitude) * np.sin(tilt)], axis=1)
    assert constellation.ids.tolist() == list(range(1, 13))
    assert np.abs(constellation.states([0.0])[0, :, :3] - expected).max() < 3
    assert constellation.states([-60.0, 3060.0]).shape == (2, 12, 6)


def test_a_broadcast_state_coasts_well_enough(constellation):
    now, later = constellation.states([1000.0, 1030.0])
    assert np.abs(propagate_j2(now, 30.0) - later)[:, :3].max() < 0.02


def test_planes_must_be_full():
    with pytest.raises(nav.NavError, match="evenly"):
        nav.walker(EPOCH, 60, 10, 3, 1, 5000e3, 1.0)


def test_the_almanac_keeps_its_error_over_the_arc(constellation):
    made = make_almanac(
        constellation, 3000, np.random.default_rng(0).normal(0, 2000, (len(constellation.ids), 3))
    )
    almanac = almanac_from_dict(json.loads(json.dumps(almanac_to_dict(made))))
    errors = [(almanac.states(t) - constellation.states(t))[:, :3] for t in (0.0, 299.0, 301.0, 3000.0)]
    assert all(1400 < error.std() < 2600 for error in errors)


@pytest.mark.parametrize(
    "change",
    [{"version": 2}, {"ids": [1]}, {"step_s": 0}, {"states": "none"}, {"states": [[[None] * 6] * 12]}],
)
def test_a_damaged_almanac_is_refused(constellation, change):
    content = almanac_to_dict(make_almanac(constellation, 10, np.zeros(3)))
    with pytest.raises(nav.NavError, match="almanac"):
        almanac_from_dict(content | change)
