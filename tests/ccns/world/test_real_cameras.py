"""What a user measured or read on a data sheet, from the settings to the pixels."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from ccns import load_scenario
from ccns.world import World
from ccns.world.cameras import build_renderer, true_rig
from ccns_core.errors import InputError
from ccns_imaging.io import Windows
from ccns_imaging.render import FixedScene
from ccns_imaging.sky import direction_of

SMALL = {"sensor.width_px": 96, "sensor.height_px": 64, "sky.limiting_mag": 5}
DARK = SMALL | {"sky.limiting_mag": -30, "sky.background_mag": 99, "detector.dark_e_per_s": 0}


def renderer_of(settings, pixels=(), scene=None):
    """With a lit beacon at each of the pixels."""
    scenario = load_scenario("default", settings)
    rays = true_rig(scenario).sensors[0].camera.unproject(np.reshape(pixels, (-1, 2)))
    beacons = {"beacon_ids": np.arange(len(rays)), "beacon_irradiance": 1e-12 / rays[:, 2]}
    return build_renderer(
        scenario, scene or FixedScene(np.eye(3), beacon_directions=rays, **beacons), 2022.0, 3
    )


def shape_of(image):
    y, x = np.indices(image.shape)
    places = np.stack([x.ravel(), y.ravel()])
    return np.average(places, 1, image.ravel()), np.cov(places, aweights=image.ravel().clip(0), ddof=0)


def test_coma_is_that_of_rays_through_an_aberrated_pupil():
    place, length = np.array([80.3, 50.6]), 9.0
    renderer = renderer_of(DARK | {"optics.coma_px": length}, [place])
    outward = (place - (47.5, 31.5)) / np.hypot(48, 32)
    # Rays leave along the gradient of the wavefront (r · outward) r².
    u, v = np.mgrid[-1:1:200j, -1:1:200j].reshape(2, -1)
    u, v = u[u**2 + v**2 < 1], v[u**2 + v**2 < 1]
    rays = place[:, None] + length / 3 * (
        outward[:, None] * (u**2 + v**2) + 2 * (outward @ [u, v]) * np.array([u, v])
    )
    edges = [np.arange(-0.55, side - 0.5, 0.1) for side in (64.1, 96.1)]
    fine = ndimage.gaussian_filter(np.histogram2d(rays[1] - 0.05, rays[0] - 0.05, edges)[0], 6)
    expected = fine[:640, :960].reshape(64, 10, 96, 10).sum(axis=(1, 3)) / len(u)
    image = renderer.expected_electrons(0, 0)
    assert np.abs(image / image.sum() - expected).max() < 0.03 * expected.max()
    labels = renderer.sources(0, 0)
    assert [*labels.x, *labels.y] == pytest.approx(place)
    assert labels.light[0] == pytest.approx(place + length / 3 * outward, abs=0.01)


def grid_file(path):
    y, x = np.mgrid[-24:25, -24:25] / 4
    sigmas = [(0.7, 0.7), (1.4, 0.7), (0.7, 1.4), (1.2, 1.2), (1.0, 0.8), (0.8, 1.0)]
    fits.writeto(path, np.array([np.exp(-((x / a) ** 2 + (y / b) ** 2) / 2) for a, b in sigmas]))
    return {
        "optics.psf": "file",
        "optics.psf_file": str(path),
        "optics.psf_oversampling": 4,
        "optics.psf_grid": [3, 2],
    }


@pytest.mark.parametrize(
    ("place", "variances"),
    [
        ((8, 8), (0.49, 0.49)),
        ((47.5, 15.5), (1.96, 0.49)),
        ((88, 55), (0.64, 1.0)),
        ((31.5, 31.5), (1.2225, 0.765)),
    ],
)
def test_a_psf_grid_blends_the_shapes_of_its_tiles(tmp_path, place, variances):
    image = renderer_of(DARK | grid_file(tmp_path / "grid.fits"), [place]).expected_electrons(0, 0)
    centre, covariance = shape_of(image)
    assert centre == pytest.approx(place, abs=0.002)
    assert np.diag(covariance) == pytest.approx(np.array(variances) + 1 / 12, rel=0.01)


def map_files(folder):
    random = np.random.default_rng(0)
    flat, dark = random.uniform(15_000, 25_000, (64, 96)), random.uniform(100, 400, (64, 96))
    fits.writeto(folder / "flat.fits", flat)
    fits.writeto(folder / "dark.fits", dark, fits.Header({"EXPTIME": 10.0}))
    (folder / "hot.csv").write_text("x,y,e_per_s\n90,3,5000\n")
    names = {"flat": "flat.fits", "dark": "dark.fits", "hot_pixel": "hot.csv"}
    return {f"detector.{key}_file": str(folder / name) for key, name in names.items()}, flat, dark


def test_measured_maps_give_each_pixel_its_response_and_dark_current(tmp_path):
    files, flat, dark = map_files(tmp_path)
    settings = SMALL | {"detector.gain_e_per_adu": 2, "detector.dark_e_per_s": 0}
    expected = (
        renderer_of(settings).expected_electrons(0, 0) * flat / np.median(flat) + (dark - 100) * 2 / 10 * 0.02
    )
    expected[3, 90] += 100
    np.testing.assert_allclose(renderer_of(settings | files).expected_electrons(0, 0), expected, rtol=1e-5)
    with pytest.raises(InputError, match=r"flat\.fits: is 96 x 64 px, but the sensor has 90 x 64"):
        renderer_of(settings | files | {"sensor.width_px": 90})


def test_a_map_is_not_taken_for_another(tmp_path):
    files, flat, _ = map_files(tmp_path)
    maps = {"bias": np.full(flat.shape, 100.0), "flat": flat}
    for count in (1, 2):
        units = [fits.ImageHDU(values, name=name) for name, values in maps.items()][:count]
        fits.HDUList([fits.PrimaryHDU(), *units]).writeto(tmp_path / f"{count}.fits")
    plain, named = (
        renderer_of(SMALL | {"detector.flat_file": str(tmp_path / name)}) for name in ("flat.fits", "2.fits")
    )
    np.testing.assert_array_equal(plain.expected_electrons(0, 0), named.expected_electrons(0, 0))
    with pytest.raises(InputError, match="has no FLAT map"):
        renderer_of(SMALL | {"detector.flat_file": str(tmp_path / "1.fits")})
    with pytest.raises(InputError, match="marks most pixels as hot"):
        renderer_of(SMALL | {"detector.hot_pixel_file": files["detector.dark_file"]})


def test_a_mosaic_shows_betelgeuse_red_and_rigel_blue():
    settings = SMALL | {"sky.limiting_mag": 1, "sky.background_mag": 99, "detector.dark_e_per_s": 0}
    settings |= {"sensor.bandwidth_nm": 300, "optics.psf_sigma_px": 1.5, "sensor.fov_deg": 10}

    def fluxes(ra, dec, pattern):
        axis = direction_of(np.radians(ra), np.radians(dec))
        across = np.cross(axis, [0, 0, 1]) / np.cos(np.radians(dec))
        scene = FixedScene(np.array([across, np.cross(axis, across), axis]))
        renderer = renderer_of(settings | {"detector.colour_filter": pattern}, scene=scene)
        image = renderer.expected_electrons(0, 0)
        assert renderer.sources(0, 0).electrons[0] == pytest.approx(image.sum(), rel=0.01)
        return image.reshape(32, 2, 48, 2).sum(axis=(0, 2))

    betelgeuse, rigel = fluxes(88.79, 7.41, "rggb"), fluxes(78.63, -8.2, "rggb")
    assert betelgeuse[0, 0] > 3 * betelgeuse[1, 1] and rigel[1, 1] > rigel[0, 0]
    assert rigel[0, 1] == pytest.approx(rigel[1, 0], rel=0.01)
    np.testing.assert_allclose(fluxes(78.63, -8.2, "grbg"), rigel[:, ::-1], rtol=0.01)


RINGS = {"array.ring_counts": [1, 2], "array.ring_tilts_deg": [0, 0]}


def test_rings_may_have_different_cameras():
    other = {"width_px": 48, "height_px": 40, "pixel_um": 100, "focal_length_mm": 50, "f_number": 0.5}
    renderer = renderer_of(
        DARK | RINGS | {"array.ring_cameras": [{}, other | {"psf_sigma_px": 1.2}]}, [(47.5, 31.5)]
    )
    first, second = renderer.expected_electrons(0, 0), renderer.expected_electrons(1, 0)
    assert second.shape == (40, 48) and renderer.rig.sensors[2].camera.fx == pytest.approx(500)
    assert second.sum() == pytest.approx(first.sum() / 4, rel=1e-3)
    assert renderer.sources(1, 0).electrons == pytest.approx(second.sum(), rel=1e-3)
    assert shape_of(second)[1][0, 0] == pytest.approx(1.44 + 1 / 12, rel=0.01)


@pytest.mark.parametrize("case", ["coma", "grid", "maps", "mosaic", "fisheye", "minutes"])
def test_a_window_is_a_crop_with_each_feature(tmp_path, case):
    settings = {
        "coma": lambda: {"optics.coma_px": -5.0, "optics.corner_growth": 0.2},
        "grid": lambda: grid_file(tmp_path / "grid.fits"),
        "maps": lambda: map_files(tmp_path)[0] | {"detector.blooming": 0.5},
        "mosaic": lambda: {
            "detector.colour_filter": "gbrg",
            "detector.blooming": 0.5,
            "detector.blooming_reach_px": 3,
        },
        "fisheye": lambda: {"sensor.projection": "fisheye", "sensor.fov_deg": 200, "sky.background_mag": 30},
        "minutes": lambda: {
            "sensor.exposure_s": 60,
            "sensor.frame_rate_hz": 0.01,
            "sensor.aperture_m": 0.003,
        },
    }[case]()
    scene = FixedScene(np.eye(3), body_rate=(0.001, 0, 0))
    renderer = renderer_of(SMALL | {"sky.satellites": 50, "motion.smear": True} | settings, scene=scene)
    corners = np.random.default_rng(0).integers(0, (96 - 11, 64 - 7), (20, 2), endpoint=True)
    windows = renderer.read_windows(Windows(np.zeros(20, int), corners, 11, 7, np.array([1]))).counts
    frame = renderer.read_frame(0, 1)
    assert frame.max() > 1000
    np.testing.assert_array_equal(windows[:, 0], [frame[y : y + 7, x : x + 11] for x, y in corners])


def test_an_exposure_of_minutes_trails_stars_by_the_orbits_turn():
    settings = SMALL | {"sensor.exposure_s": 120, "sensor.frame_rate_hz": 1 / 120, "sensor.aperture_m": 0.003}
    settings |= {"motion.smear": True, "run.duration_s": 120, "truth.gravity_degree": 2, "sky.satellites": 30}
    renderer = World(load_scenario("default", settings)).renderer
    labels = renderer.sources(0, 0)
    stars = (labels.kind == "star") & ~labels.edge
    focal = renderer.rig.sensors[0].camera.fx
    np.testing.assert_allclose(
        (labels.start - labels.end)[stars, 0], focal * 2 * np.pi * 120 / 5677, rtol=0.07
    )
    # Some of these are behind the camera at mid-exposure.
    assert np.ptp(labels.box[labels.kind == "satellite"][:, ::2], axis=1).max() > 60
    with pytest.raises(InputError, match="too long for this turn or jitter"):
        World(load_scenario("default", settings | {"motion.jitter_arcsec": 1})).renderer.read_frame(0, 0)


@pytest.mark.parametrize(("name", "fov_deg"), [("imx273", 11.35), ("imx174", 18.26), ("cmv4000", 12.85)])
def test_a_preset_has_the_field_of_its_lens_and_a_well_that_fills_its_converter(name, fov_deg):
    scenario = load_scenario(name)
    camera, detector = true_rig(scenario).sensors[0].camera, scenario.detector
    assert np.degrees(2 * np.arctan(camera.width / 2 / camera.fx)) == pytest.approx(fov_deg, abs=0.01)
    full_adu = detector.bias_adu + detector.full_well_e / detector.gain_e_per_adu
    assert 0.97 < full_adu / 2**detector.bits < 1


def test_an_efficiency_curve_may_be_in_percent(tmp_path):
    (tmp_path / "qe.csv").write_text("Wavelength (nm),QE (%)\n400,66\n700,66\n")
    curve = renderer_of(SMALL | {"sensor.quantum_efficiency_file": str(tmp_path / "qe.csv")})
    np.testing.assert_allclose(
        curve.expected_electrons(0, 0), renderer_of(SMALL).expected_electrons(0, 0), rtol=2e-3
    )
