import re

import numpy as np
import pytest
from astropy import coordinates, units
from astropy.table import Table
from astropy.time import Time
from astropy.utils import iers

import ccns_nav as nav
from ccns_nav.constants import SPEED_OF_LIGHT
from ccns_nav.geometry import length, unit

EPOCH = nav.Epoch.parse("2022-02-21T00:00:10")
OURS = nav.format_tdm(EPOCH, [0, 0], [1, 2], np.eye(3)[:2], name="SAT")
FOREIGN = re.sub("COMMENT.*\n", "", OURS)
ARCSEC = np.radians(1 / 3600)


@pytest.fixture
def read(tmp_path):
    def read(text, angles=None, metadata=""):
        (tmp_path / "a.tdm").write_text(text.replace("META_STOP", f"{metadata}\nMETA_STOP"))
        return nav.read_tdm(tmp_path / "a.tdm", angles)

    return read


def test_the_file_or_the_user_must_say_which_angles_it_holds(read):
    with pytest.raises(nav.NavError, match=r"does not say.*--angles stars"):
        read(FOREIGN)
    with pytest.raises(nav.NavError, match="both apparent and stars"):
        read(OURS, "stars")
    with pytest.raises(nav.NavError, match="'j2000' is not one of stars"):
        read(FOREIGN, "J2000")
    assert read(FOREIGN, "apparent").has_aberration
    assert np.allclose(read(FOREIGN, "geocentric").direction, np.eye(3)[:2], rtol=0, atol=1e-12)
    labelled = read(FOREIGN.replace("CREATION", "COMMENT angles = stars\nCREATION"))
    assert np.array_equal(labelled.direction, read(FOREIGN, "stars").direction)


def test_the_comments_of_both_earlier_releases_are_understood(read):
    first = "Angles are as seen: light time and aberration are not removed."
    second = (
        "Angles are geocentric astrometric: from the receiver at the time tag to the beacon when its light "
        "left, both in GCRF. Model the light time, and apply no aberration, neither annual nor orbital."
    )
    found = [read(FOREIGN.replace("CREATION", f"COMMENT {text}\nCREATION")) for text in (first, second)]
    assert [angles.has_aberration for angles in found] == [True, False]


def test_angles_against_stars_become_astropys_geocentric_directions(read):
    stars = coordinates.SkyCoord([0, 90], [0, 0], unit="deg")
    expected = stars.transform_to(coordinates.GCRS(obstime=Time(EPOCH.iso()))).cartesian.xyz.value.T
    found = read(FOREIGN, "stars")
    assert not found.has_aberration
    assert length(found.direction - expected).max() < 0.03 * ARCSEC  # The Sun bends the stars' light.


@pytest.mark.parametrize(
    ("track", "orbits", "target"),
    [
        ("220302_qzs1", "qzf21993", "J01"),
        ("220302_qzs3", "qzf21993", "J07"),
        ("220502_qzs2", "qzf22081", "J02"),
        ("220502_qzs4", "qzf22081", "J03"),
    ],
)
def test_a_real_telescopes_angles_meet_the_precise_orbit(read, reference, track, orbits, target):
    rows = Table.read(reference / "sightings" / f"ctrl_{track}_cleaned.csv", format="ascii.csv")
    pairs = {row[0]: f"ANGLE_1 = {row[0]} {row['RA']}\nANGLE_2 = {row[0]} {row['DEC']}\n" for row in rows}
    head = re.sub("(START|STOP)_TIME.*\n", "", FOREIGN.partition("DATA_START")[0])
    text = f"{head}DATA_START\n{''.join(pairs.values())}DATA_STOP\n"
    late = "INTEGRATION_INTERVAL = 0.66\nINTEGRATION_REF = START"  # These tags are 0.33 s early.
    stars, misread = (read(text, angles, late) for angles in ("stars", "geocentric"))

    site = coordinates.EarthLocation.from_geodetic(145.061634327, -37.680589141, 155.083)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        place = site.get_gcrs_posvel(Time(stars.epoch.iso()) + stars.time_s * units.s)[0].xyz.to_value("m").T
    orbit = nav.read_trajectory(reference / "sightings" / f"{orbits}.sp3", target, start=stars.epoch)
    light_time = length(orbit.states(stars.time_s)[:, :3] - place) / SPEED_OF_LIGHT
    expected = unit(orbit.states(stars.time_s - light_time)[:, :3] - place)
    misses = [np.median(length(each.direction - expected)) / ARCSEC for each in (stars, misread)]
    assert misses[0] < 2.5
    assert misses[1] > 3 * misses[0]


@pytest.mark.parametrize(
    ("metadata", "shift_s"),
    [
        ("INTEGRATION_INTERVAL = 1.0\nINTEGRATION_REF = START", 0.5),
        ("INTEGRATION_INTERVAL = 1.0\nINTEGRATION_REF = MIDDLE", 0),
        ("INTEGRATION_INTERVAL = 3.0\nINTEGRATION_REF = END\nRECEIVE_DELAY_1 = 0.25", -1.75),
        ("RECEIVE_DELAY_1 = 0.05", -0.05),
        ("TRANSMIT_DELAY_2 = 0.1\nRECEIVE_DELAY_2 = 0.05", 0),
    ],
)
def test_times_are_those_at_which_the_light_arrived(read, metadata, shift_s):
    assert read(OURS, metadata=metadata).epoch == EPOCH + shift_s


@pytest.mark.parametrize(("applied", "expected"), [("NO", [0, 1, 0]), ("YES", [1, 0, 0])])
def test_a_correction_is_applied_once(read, applied, expected):
    angles = read(OURS, metadata=f"CORRECTION_ANGLE_1 = 90\nCORRECTIONS_APPLIED = {applied}")
    assert np.allclose(angles.direction[0], expected)


@pytest.mark.parametrize(
    ("applied", "right", "wrong"), [("NO", "stars", "geocentric"), ("YES", "geocentric", "stars")]
)
def test_annual_aberration_is_applied_once(read, applied, right, wrong):
    metadata = f"CORRECTION_ABERRATION_YEARLY = 0.005\nCORRECTIONS_APPLIED = {applied}"
    assert np.array_equal(read(FOREIGN, right, metadata).direction, read(FOREIGN, right).direction)
    with pytest.raises(nav.NavError, match="CORRECTION_ABERRATION"):
        read(FOREIGN, wrong, metadata)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("RADEC", "AZEL", "no right ascensions"),
        ("= RECEIVE", "= TRANSMIT", "TIMETAG_REF"),
        ("2,1", "1,2", "2 observers"),
        ("SEQUENTIAL\nPATH = 2,1", "SINGLE_DIFF\nPATH_1 = 2,1\nPATH_2 = 1,2", "MODE"),
        ("META_STOP", "INTEGRATION_INTERVAL = 1\nMETA_STOP", "takes both"),
        ("META_STOP", "INTEGRATION_REF = END\nMETA_STOP", "takes both"),
        ("DATA_STOP", "CLOCK_BIAS = 2022-02-21T00:00:10 0.3\nDATA_STOP", "CLOCK_BIAS"),
    ],
)
def test_angles_that_would_be_misread_are_refused(read, old, new, cause):
    with pytest.raises(nav.NavError, match=cause):
        read(OURS.replace(old, new))
