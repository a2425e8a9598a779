import numpy as np
import pytest
from astropy import coordinates, units
from astropy.time import Time
from astropy.utils import iers

import ccns_nav as nav
from ccns_nav.dynamics.bodies import moon_position, sun_position
from ccns_nav.dynamics.engine import engine, engine_epoch
from ccns_nav.dynamics.frames import to_gcrf

STATE = nav.state_from_elements(6878e3, 0.001, 0.9, 1.0, 0.0, 0.8)


@pytest.fixture(autouse=True)
def offline():
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        yield


@pytest.mark.parametrize("date", ["2018-10-02T07:10:00", "2016-12-31T23:59:60.5"])
@pytest.mark.parametrize(("frame", "theirs"), [("ITRF", coordinates.ITRS), ("TOD", coordinates.TETE)])
def test_positions_agree_with_astropy(date, frame, theirs):
    when = Time(date)
    place = theirs(coordinates.CartesianRepresentation(STATE[:3] * units.m), obstime=when)
    expected = place.transform_to(coordinates.GCRS(obstime=when)).cartesian.xyz.to_value("m")
    ours = to_gcrf(frame, nav.Epoch.parse(date) - 5000.0, np.array([5000.0]), STATE[None])[0]
    assert np.linalg.norm(ours[:3] - expected) < 0.05  # their Earth orientation series differ by this


def test_earth_fixed_velocities_and_the_frame_bias_agree_with_brahe():
    epoch, now = nav.Epoch.parse("2018-10-02T07:10:00"), np.zeros(1)
    fixed = engine().state_itrf_to_gcrf(engine_epoch(epoch), STATE)
    assert np.allclose(to_gcrf("ITRF", epoch, now, STATE[None])[0, 3:], fixed[3:], rtol=0, atol=1e-6)
    assert np.allclose(
        to_gcrf("EME2000", epoch, now, STATE[None])[0], engine().state_eme2000_to_gcrf(STATE), 0, 1e-3
    )


def test_sun_moon_and_earth_agree_with_astropy():
    epoch, when = nav.Epoch.parse("2022-02-21"), Time("2022-02-21T00:16:40")
    earth, velocity = coordinates.get_body_barycentric_posvel("earth", when)
    for body, ours in (("sun", sun_position), ("moon", moon_position)):
        expected = (coordinates.get_body_barycentric(body, when) - earth).xyz.to_value("m")
        assert np.linalg.norm(ours(epoch, [1000.0])[0] - expected) < 1000
    assert np.allclose(nav.earth_velocity(epoch, 1000.0), velocity.xyz.to_value("m/s"), rtol=0, atol=0.01)
