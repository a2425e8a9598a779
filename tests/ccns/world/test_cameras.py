import math

import numpy as np
import pytest
from astropy.io import fits
from scipy.spatial.transform import Rotation

from ccns.scenario import load_scenario
from ccns.world import World
from ccns.world.cameras import build_renderer, noise_floor, nominal_rig, true_rig
from ccns_core.errors import InputError
from ccns_imaging.camera.projection import Camera
from ccns_imaging.camera.rig import Readout, Rig, Sensor, write_rig
from ccns_imaging.io.source import Windows
from ccns_imaging.render.fixed_scene import FixedScene
from ccns_imaging.sky.catalog import ARCSEC, aberrate

SCENE = FixedScene(np.eye(3), body_rate=(0, 1.1e-3, 0), sun=(1, 0, 0), moon=(0, 0.1, 0.995))


def renderer_of(name="default", settings=None):
    return build_renderer(load_scenario(name, settings), SCENE, 2022.0, 100)


def test_the_default_scenario_has_the_models_figures():
    renderer, floor = renderer_of(), noise_floor(load_scenario())
    assert len(renderer.rig.sensors) == 21
    assert renderer.rig.sensors[0].camera.fx == pytest.approx(1910.8, abs=0.05)
    assert renderer.instrument.zero_magnitude_e(renderer.sky) == pytest.approx(8.94e5, rel=0.005)
    assert (floor.background_e, floor.dark_e, floor.read_noise_e) == pytest.approx((6.5, 0.07, 6), abs=0.02)
    assert renderer.expected_electrons(0, 0).min() == pytest.approx(floor.background_e + floor.dark_e)
    assert renderer.rig.to_dict() == nominal_rig(load_scenario()).to_dict()


def test_the_papers_background_is_equations_6_and_7():
    photons = 2.9e-8 * 2.512**-10 * math.pi * 0.1**2 * 0.02 / (6.62607e-34 * 2.99792e8 / 550e-9)
    settings = {"sky.background": "paper", "sky.background_mag": 10, "detector.dark_e_per_s": 0}
    image = renderer_of(settings=settings).expected_electrons(0, 0)
    assert image.min() == pytest.approx(0.56 * 0.44 * 0.66 * photons / 1024**2, rel=1e-4)


def test_rig_errors_have_their_sizes_and_stay_from_the_receiver():
    scenario = load_scenario("flight", {"array.ring_counts": [1, 99, 100]})
    told, true = nominal_rig(scenario), true_rig(scenario)
    twists = Rotation.from_matrix(true.mountings @ told.mountings.transpose(0, 2, 1)).as_rotvec()
    assert twists.std() == pytest.approx(60 * ARCSEC, rel=0.1)
    assert (true.lenses[:, 0] / told.lenses[:, 0]).std() == pytest.approx(0.002, rel=0.15)
    assert (true.lenses[:, 2:4] - told.lenses[:, 2:4]).std() == pytest.approx(0.5, rel=0.15)
    assert not told.lenses[:, 4:9].any()
    assert true.lenses[:, 4].all()
    assert (
        told.to_dict()
        == nominal_rig(load_scenario("flight", {"array.ring_counts": [1, 99, 100], "run.seed": 1})).to_dict()
    )


def test_without_rig_errors_the_receiver_has_the_true_rig():
    scenario = load_scenario("flight", {f"rig_errors.{key}": off for key, off in load_scenario().rig_errors})
    assert nominal_rig(scenario).to_dict() == true_rig(scenario).to_dict()


def test_a_flight_window_is_the_crop_of_its_frame():
    renderer, random = renderer_of("flight"), np.random.default_rng(0)
    corners = np.vstack([[[500, 690]], random.integers(0, 1024 - 15, (300, 2))])
    for sensor in (0, 1, 9):  # the Moon in view, a clear sky, and the Sun near
        frame = renderer.read_frame(sensor, 7)
        read = renderer.read_windows(
            Windows(np.full(len(corners), sensor), corners, 15, 15, np.array([3, 7]))
        )
        assert (read.counts[:, 1] == [frame[y : y + 15, x : x + 15] for x, y in corners]).all()


def test_a_full_pixel_reads_at_or_above_the_saturation_that_the_receiver_is_told():
    renderer = renderer_of(
        "flight", {"sky.background_mag": 10, "detector.dead_pixel_fraction": 0, "sky.moon": False}
    )
    counts, told = renderer.read_frame(0, 0), renderer.rig.readout.saturation_adu
    assert (counts >= told).mean() > 0.99999
    assert told > 0.995 * counts.mean()


def test_a_calibrated_camera_fills_the_array(tmp_path):
    camera = Camera(120, 90, 400.0, 401.0, 61.0, 44.0, (-0.1, 0.0, 0.0, 0.0, 0.0))
    write_rig(
        tmp_path / "rig.json", Rig((Sensor(camera, np.eye(3), 1.1),), Readout(bias_adu=500, frame_period_s=1))
    )
    renderer = renderer_of(settings={"sensor.rig_file": str(tmp_path / "rig.json")})
    assert {(s.camera, s.psf_sigma_px) for s in renderer.rig.sensors} == {(camera, 1.1)}
    assert (renderer.rig.readout.bias_adu, renderer.rig.readout.frame_period_s) == (500, 0.02)
    assert renderer.read_frame(20, 0).shape == (90, 120)


def test_a_psf_file_sets_the_width_that_the_receiver_is_told(tmp_path):
    y, x = np.indices((41, 41)) - 20
    fits.writeto(tmp_path / "psf.fits", np.exp(-(x * x + y * y) / (2 * 3.6**2)))
    fits.writeto(tmp_path / "empty.fits", np.zeros((9, 9)))
    settings = {
        "optics.psf": "file",
        "optics.psf_oversampling": 4,
        "optics.psf_file": str(tmp_path / "psf.fits"),
    }
    ours, gaussian = renderer_of(settings=settings), renderer_of(settings={"optics.psf_sigma_px": 0.9})
    assert ours.rig.sensors[0].psf_sigma_px == pytest.approx(0.9, abs=1e-3)
    expected = gaussian.expected_electrons(0, 0)
    assert np.abs(ours.expected_electrons(0, 0) - expected).max() < 1e-3 * expected.max()
    with pytest.raises(InputError, match=r"empty\.fits: optics\.psf_file: .*positive sum"):
        renderer_of(settings=settings | {"optics.psf_file": str(tmp_path / "empty.fits")})


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"sensor.frame_rate_hz": 100}, "exposure_s = 0.02 is longer"),
        ({"array.ring_counts": [1, 8]}, "2 rings"),
        ({"array.ring_counts": [1, 8, 1000]}, "limit is 256"),
        ({"optics.psf": "file"}, "psf_file"),
        ({"optics.defocus_waves": 1}, "airy"),
        ({"optics.distortion": [0.1]}, "optics.distortion"),
        ({"detector.bits": 6}, "bias_adu"),
        ({"sky.baffle_leaks": [0.1]}, "baffle_leaks"),
        ({"sky.baffle_angles_deg": [0, 9, 8, 20, 30]}, "rise"),
    ],
)
def test_settings_that_contradict_each_other_are_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        load_scenario("default", settings)


def test_rows_must_be_read_within_a_frame():
    with pytest.raises(InputError, match=r"motion\.line_time_us: 1024 rows"):
        renderer_of(settings={"motion.line_time_us": 20})


def test_stars_and_beacons_are_drawn_within_a_milliarcsecond_of_an_orbits_scene():
    world = World(load_scenario("default", {"run.duration_s": 70, "clock.drift_ppm": 50}))
    renderer, catalog, beacons = world.renderer, world.renderer.sky.catalog, 0
    for sensor, frame in zip(range(21), range(3190, 3211), strict=True):
        state, labels = (
            world.scene.state(np.array([renderer.true_time(frame)])),
            renderer.sources(sensor, frame),
        )
        pixels = np.column_stack([labels.x, labels.y])
        drawn = renderer.rig.unproject(np.full(len(labels), sensor), pixels) @ state.body_from_inertial[0]
        star = np.flatnonzero(labels.kind == "star")[0]
        truth = aberrate(catalog.directions[catalog.ids == labels.id[star]][0], state.velocity[0])
        assert np.linalg.norm(drawn[star] - truth) < 1e-3 * ARCSEC
        for row in np.flatnonzero(labels.kind == "beacon"):
            index = list(world.scene.beacon_ids).index(labels.id[row])
            first, last = np.floor(state.beacon_chip_phase[0, index] + np.array([-0.251, 0.251])).astype(int)
            if world.scene.chips(index, first, last - first + 1).all():
                beacons += 1
                assert np.linalg.norm(drawn[row] - state.beacon_directions[0, index]) < 1e-3 * ARCSEC
                assert 170 < labels.electrons[row] < 600
    assert beacons
