import math

import astropy.units as u
import ephem
import numpy as np
import pytest
from astropy.coordinates import SkyCoord, get_sun
from astropy.time import Time

from ccns import ImageSet, load_scenario
from ccns.sets.recipe import checked_recipe
from ccns.world import World
from ccns.world.sky import build_sky, camera_band
from ccns.world.source_tables import read_stars, read_targets
from ccns.world.targets import Planets
from ccns_core.errors import InputError
from ccns_imaging.camera import Camera
from ccns_imaging.io import Windows
from ccns_imaging.sky import ARCSEC, direction_of
from ccns_nav import Epoch

DATE = "2024-02-16T12:00:00"
SMALL = {
    "sensor.width_px": 80,
    "sensor.height_px": 48,
    "sensor.fov_deg": 8.0,
    "sensor.filter": "bessell-V",
    "run.epoch_utc": DATE,
}
PLANETS = {1: "Mercury", 2: "Venus", 4: "Mars", 5: "Jupiter", 6: "Saturn", 7: "Uranus", 8: "Neptune"}
ISS = (
    "1 25544U 98067A   24047.50000000  .00016717  00000-0  30000-3 0  999",
    "2 25544  51.6400 208.9163 0001500 280.0000  80.0000 15.5000000043000",
)


def pointed(settings, ra_deg, dec_deg):
    return ImageSet(load_scenario("default", SMALL | settings), pointing=(ra_deg, dec_deg, 30.0))


def by_pyephem(name, date):
    return getattr(ephem, name)(date.replace("T", " "))


def chord_arcsec(label, ra, dec):
    found = direction_of(*np.radians([label["ra_deg"], label["dec_deg"]]))
    return np.linalg.norm(found - direction_of(ra, dec)) / ARCSEC


@pytest.mark.parametrize("year", range(2000, 2041, 5))
def test_planets_are_where_pyephem_has_them_and_as_bright(year):
    date = f"{year}-06-01T00:00:00"
    directions, fluxes = Planets(Epoch.parse(date), None, 0.0).seen(np.zeros(1), np.zeros((1, 3)))
    for name, direction, flux in zip(PLANETS.values(), directions[0], fluxes[0], strict=True):
        theirs = by_pyephem(name, date)
        assert np.linalg.norm(direction - direction_of(theirs.a_ra, theirs.a_dec)) < 100 * ARCSEC, name
        # PyEphem has older phase curves, which fail for a thin crescent.
        if theirs.phase > 30:
            assert -2.5 * np.log10(flux) == pytest.approx(theirs.mag, abs=0.3), name


def test_a_planet_is_drawn_and_labelled():
    jupiter = by_pyephem("Jupiter", DATE)
    settings = {"sky.planets": True, "sky.limiting_mag": -30, "sensor.aperture_m": 0.005}
    counts, (label,) = pointed(settings, *np.degrees([jupiter.a_ra, jupiter.a_dec + 0.02]))[0]
    assert (label["kind"], label["id"]) == ("planet", 5)
    assert chord_arcsec(label, jupiter.a_ra, jupiter.a_dec) < 100
    assert label["magnitude"] == pytest.approx(-2.3, abs=0.1)
    x, y = round(label["x"]), round(label["y"])
    assert np.sum(counts[y - 3 : y + 4, x - 3 : x + 4] - 100.0) == pytest.approx(label["electrons"], rel=0.05)


def surface_brightness(settings, place):
    """V per square arcsecond, by comparison with an even background of magnitude 15."""

    def electrons(background_mag):
        dark = {"sky.background_mag": background_mag, "detector.dark_e_per_s": 0, "sensor.fov_deg": 0.05}
        scenario = load_scenario("default", SMALL | settings | dark)
        recipe = checked_recipe(scenario, 1, [0], (place.icrs.ra.deg, place.icrs.dec.deg, 0), {})
        return np.median(recipe.image(0).renderer.expected_electrons(0, 0))

    glow = electrons(99)
    return 15 - 2.5 * math.log10(glow / (electrons(15) - glow))


@pytest.mark.parametrize(
    ("from_sun_deg", "latitude_deg", "published"),
    [(180, 0, 22.1), (90, 0, 22.0), (-90, 0, 22.0), (60, 0, 21.3), (135, 45, 23.2), (0, -89, 23.3)],
)
def test_zodiacal_light_is_that_of_the_stis_handbook(from_sun_deg, latitude_deg, published):
    sun = get_sun(Time(DATE)).geocentricmeanecliptic.lon.deg
    place = SkyCoord(sun + from_sun_deg, latitude_deg, unit="deg", frame="barycentricmeanecliptic")
    assert surface_brightness({"sky.zodiacal_light": True}, place) == pytest.approx(published, abs=0.15)


def test_zodiacal_light_is_not_added_to_the_background_that_stands_for_it():
    def electrons(settings):
        scenario = load_scenario(
            "default", SMALL | {"detector.dark_e_per_s": 0, "sensor.fov_deg": 0.05} | settings
        )
        ecliptic_pole = checked_recipe(scenario, 1, [0], (270, 66.56, 0), {}).image(0)
        return np.median(ecliptic_pole.renderer.expected_electrons(0, 0))

    mapped = {"sky.zodiacal_light": True}
    assert electrons(mapped) == pytest.approx(electrons(mapped | {"sky.background_mag": 99}), rel=1e-6)
    assert -2.5 * math.log10(electrons(mapped) / electrons({})) == pytest.approx(23.3 - 23, abs=0.15)
    moonlit = {"sky.background_mag": 20}
    assert electrons(mapped | moonlit) == pytest.approx(electrons(moonlit), rel=0.03)


def test_the_milky_way_gives_up_the_light_of_a_deeper_catalogue(tmp_path):
    rows = (f"{ra},{dec},10.5\n" for ra in range(0, 360, 4) for dec in range(-60, 61, 4))
    (tmp_path / "deep.csv").write_text("ra_deg,dec_deg,g_mag\n" + "".join(rows))

    def glow_and_stars(settings):
        scenario = load_scenario(
            "default", SMALL | {"sky.milky_way": True, "sky.limiting_mag": 15} | settings
        )
        sky = build_sky(scenario, Camera.from_fov(80, 48, 0.1), 2016.0)
        cells = np.cos(np.radians(np.arange(-89.5, 90)))[:, None] * math.radians(1) ** 2
        return np.array([np.sum(sky.glow * cells), np.sum(10 ** (-0.4 * sky.catalog.magnitudes))])

    glow, stars = glow_and_stars({"sky.catalog_file": str(tmp_path / "deep.csv")}) - glow_and_stars({})
    assert stars > 0.1 and glow == pytest.approx(-stars, rel=0.02)


@pytest.mark.parametrize(
    ("name", "centre_nm", "width_nm"), [("twomass-H", 1650, 251), ("sdss2010-r", 620, 124)]
)
def test_a_named_filter_is_a_shape_that_peaks_at_one(name, centre_nm, width_nm):
    """The widths are those that the surveys publish."""
    named, flat = (
        camera_band(load_scenario("default", settings))
        for settings in (
            {"sensor.filter": name},
            {"beacon.wavelength_nm": centre_nm, "sensor.bandwidth_nm": width_nm},
        )
    )
    assert max(named.response) == 1
    assert named.zero_point == pytest.approx(flat.zero_point, rel=0.15)


def test_the_milky_way_lies_along_the_galactic_plane_and_keeps_the_light_of_undrawn_stars():
    def at(longitude, latitude, limit=10):
        place = SkyCoord(longitude, latitude, unit="deg", frame="galactic")
        return surface_brightness({"sky.milky_way": True, "sky.limiting_mag": limit}, place)

    assert 20.5 < at(287, -1) < 22 < at(287, 25) < 24.3
    # At the poles Pioneer 10 saw 30 stars of V = 10 a square degree, from stars beyond 6.5: V = 24.1.
    poles = [at(0, latitude, limit=6.5) for latitude in (-85, 85)]
    assert np.mean(poles) == pytest.approx(24.1, abs=0.25)

    def all_starlight(limit):
        scenario = load_scenario("default", SMALL | {"sky.milky_way": True, "sky.limiting_mag": limit})
        sky = build_sky(scenario, Camera.from_fov(80, 48, 0.1), 2016.0)
        cells = np.cos(np.radians(np.arange(-89.5, 90)))[:, None] * math.radians(1) ** 2
        return np.sum(sky.glow * cells) + np.sum(10 ** (-0.4 * sky.catalog.brighter_than(limit).magnitudes))

    assert all_starlight(6.5) == pytest.approx(all_starlight(10), rel=0.002)


def test_a_window_of_the_glow_is_a_crop():
    glowing = SMALL | {"sky.milky_way": True, "sky.zodiacal_light": True, "run.duration_s": 1.0}
    renderer = World(load_scenario("default", glowing)).renderer
    window = renderer.read_windows(Windows(np.array([3]), np.array([[21, 7]]), 30, 20, np.array([2])))
    assert np.array_equal(window.counts[0, 0], renderer.read_frame(3, 2)[7:27, 21:51])


def test_a_gaia_export_deepens_the_field_and_draws_no_star_twice(tmp_path):
    (tmp_path / "gaia.csv").write_text(
        "source_id,ra,dec,ref_epoch,parallax,pmra,pmdec,phot_g_mean_mag,bp_rp\n"
        "4472832130942575872,269.4485025,4.7394201,2016.0,546.98,-801.55,10362.39,8.19,2.83\n"
        "77,269.40,4.70,2016.0,,1000,-2000,14.0,0.0\n"
    )
    settings = {"sky.catalog_file": str(tmp_path / "gaia.csv"), "sky.limiting_mag": 15, "sensor.fov_deg": 1.0}
    _, labels = pointed(settings, 269.45, 4.74)[0]
    assert len(labels) > 4 and list(labels["id"]).count(4472832130942575872) == 1
    (faint,) = labels[labels["id"] == 77]
    years = Time(DATE).jyear - 2016
    moved = SkyCoord(269.4, 4.7, unit="deg").directional_offset_by(
        math.atan2(1, -2) * u.rad, math.hypot(1, 2) * years * u.arcsec
    )
    assert chord_arcsec(faint, moved.ra.rad, moved.dec.rad) < 0.01
    assert faint["magnitude"] == pytest.approx(14.03, abs=0.03)
    _, alone = pointed(settings | {"sky.bundled_stars": False}, 269.45, 4.74)[0]
    assert len(alone) == 2


def test_a_bright_star_without_its_id_replaces_the_bundled_one(tmp_path):
    (tmp_path / "own.csv").write_text("RA,Dec,Vmag\n279.234735,38.783689,0.5\n")  # Vega in 2000, dimmed
    _, labels = pointed({"sky.catalog_file": str(tmp_path / "own.csv")}, 279.2, 38.8)[0]
    assert labels["magnitude"][labels["magnitude"] < 3].tolist() == pytest.approx([0.5], abs=0.03)


def test_a_target_drifts_from_its_place_with_its_magnitude(tmp_path):
    (tmp_path / "targets.csv").write_text("id,ra_deg,dec_deg,v_mag,north_deg_per_s\n9,40,60,6.5,0.1\n")
    (tmp_path / "pointings.csv").write_text("time_s,ra_deg,dec_deg\n0,40,60\n12,40,60\n")
    scenario = load_scenario("default", SMALL | {"sky.target_file": str(tmp_path / "targets.csv")})
    for (_, labels), dec_deg in zip(
        ImageSet(scenario, pointing=tmp_path / "pointings.csv"), (60, 61.2), strict=True
    ):
        (label,) = labels[labels["kind"] == "target"]
        assert label["id"] == 9 and label["magnitude"] == pytest.approx(6.5, abs=0.02)
        assert chord_arcsec(label, *np.radians([40, dec_deg])) < 0.1


def test_an_element_set_is_seen_where_pyephem_has_it_and_is_dark_in_its_eclipses(tmp_path):
    lines = [line + str(sum(int(c) if c.isdigit() else c == "-" for c in line) % 10) for line in ISS]
    (tmp_path / "iss.tle").write_text("\n".join(["ISS", *lines]))
    settings = {"sky.target_orbit_file": str(tmp_path / "iss.tle"), "sky.target_mag": -1.3}
    # From a high orbit the Earth seldom hides it.
    far = {"user.semi_major_axis_km": 42_164.0, "run.duration_s": 5600.0}
    world = World(load_scenario("default", SMALL | settings | far))
    (targets,) = world.renderer.sky.targets
    times = np.arange(0.0, 5600, 200)
    directions, fluxes = targets.seen(times, np.zeros((len(times), 3)))
    user = world.trajectory.states(times)[:, :3]
    theirs, lit = ephem.readtle("ISS", *lines), 0
    for time, here, direction, flux in zip(times, user, directions[:, 0], fluxes[:, 0], strict=True):
        date = ephem.Date(DATE.replace("T", " ")) + time * ephem.second
        theirs.compute(date)
        radius = theirs.elevation + 6378.137e3 - 21.4e3 * math.sin(theirs.sublat) ** 2
        line = radius * direction_of(theirs.a_ra, theirs.a_dec) - here
        assert np.linalg.norm(line - np.linalg.norm(line) * direction) < 2000
        assert not (theirs.eclipsed and flux)
        if flux:
            sun = ephem.Sun(date)
            phase = math.acos(-direction @ direction_of(sun.a_ra, sun.a_dec))
            lambert = math.sin(phase) + (math.pi - phase) * math.cos(phase)
            expected = -1.3 + 5 * math.log10(np.linalg.norm(line) / 1e6) - 2.5 * math.log10(lambert)
            assert -2.5 * math.log10(flux) == pytest.approx(expected, abs=0.03)
            lit += 1
    assert 5 < lit < len(times) - 5


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (read_stars, "ra,dec,vmag\n", "holds no rows"),
        (read_stars, "ra,dec\n1,2\n", "line 2: needs a magnitude"),
        (read_stars, "ra,dec,vmag\n1,2,3\n1,92,3\n", "line 3: dec_deg: is outside"),
        (read_stars, "ra,dec,vmag,pmra\n1,2,3,50\n", "line 2: .*epoch_year"),
        (read_targets, "id,ra,dec,mag\n4,1,2,3\n4,5,6,7\n", "line 3: id"),
        (read_targets, "ra,dec,mag\n,2,3\n", "line 2: .*ra_deg"),
    ],
)
def test_a_bad_table_is_refused_by_its_line(tmp_path, read, text, cause):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(InputError, match=f"table.csv: {cause}"):
        read(tmp_path / "table.csv")
