import galsim
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from ccns_imaging.camera.rig import Readout
from ccns_imaging.io.source import Windows
from ccns_imaging.link import Telescope
from ccns_imaging.render.fixed_scene import FixedScene
from ccns_imaging.render.instrument import BodyMotion
from ccns_imaging.sky.catalog import ARCSEC, SPEED_OF_LIGHT
from ccns_imaging.sky.targets import SpaceObjectPopulation

STILL_VARIANCE = 0.9**2 + 1 / 12
LIT_E = 1e-12 * Telescope().responsivity * 0.02


@pytest.mark.parametrize("length_px", [0.6, 1.3, 5])
def test_smear_matches_galsim(render, length_px):
    scene = FixedScene(np.eye(3), body_rate=(0, length_px / 40, 0))  # towards -x
    motion = BodyMotion(smear=True)
    renderer = render([(39.5 + length_px / 2, 23.8, 1e5)], scene=scene, motion=motion)
    ours, labels = renderer.expected_electrons(0, 0), renderer.sources(0, 0)
    ends = [labels.start[0, 0], labels.end[0, 0]]
    assert ends == pytest.approx([39.5 + length_px / 2, 39.5 - length_px / 2], abs=1e-3)
    trail = galsim.Convolve(galsim.Gaussian(sigma=0.6, flux=1e5), galsim.Box(length_px, 1e-3))
    theirs = trail.drawImage(galsim.ImageD(80, 48, xmin=0, ymin=0, scale=1), center=(39.5, 23.8)).array
    assert np.abs(ours - theirs).max() < 1e-3 * theirs.max()


@pytest.mark.parametrize("length_px", [6, 30, 200])
@pytest.mark.parametrize("line_time_s", [0, 1e-5])
def test_a_trail_has_the_same_pixels_with_labels_and_in_a_window(render, length_px, line_time_s):
    """Some of these trails leave the frame."""
    stars = np.random.default_rng(0).uniform((-5, -5, 1e3), (85, 53, 1e6), (30, 3))
    scene = FixedScene(np.eye(3), body_rate=(length_px / 70, length_px / 50, 0.1))
    renderer = render(
        stars, scene=scene, motion=BodyMotion(smear=True), readout=Readout(line_time_s=line_time_s)
    )
    frame = renderer.read_frame(0, 0)
    assert frame.max() > 1000
    np.testing.assert_array_equal(frame, renderer.labelled_frame(0, 0)[0])
    window = Windows(np.array([0]), np.array([[31, 17]]), 11, 5, np.array([0]))
    np.testing.assert_array_equal(renderer.read_windows(window).counts[0, 0], frame[17:22, 31:42])


def test_without_smear_a_moving_star_is_a_spot_at_mid_exposure(render, moments):
    scene = FixedScene(np.eye(3), body_rate=(0, 0.125, 0))
    _, centre, covariance = moments(
        render([(42, 23.8, 1e5)], scene=scene, sigma=0.9).expected_electrons(0, 0)
    )
    assert centre == pytest.approx([39.5, 23.8], abs=1e-4)
    assert covariance == pytest.approx(STILL_VARIANCE * np.eye(2), abs=1e-3)


@pytest.mark.parametrize("rate", [1.1e-3, 0.03, 0.3])
def test_the_attitude_follows_the_scene_to_a_hundredth_of_an_arcsecond(render, rate):
    scene = FixedScene(Rotation.random(rng=1).as_matrix(), body_rate=rate * np.array([0.6, 0, 0.8]))
    renderer = render(scene=scene, clock_offset_s=0.5, clock_drift=1e-4)
    assert renderer.first_tag_s == pytest.approx(0.01)
    for frame in (0, 13, 3199, 3200, 9999):
        time = ((frame + 0.5) * 0.02 - 0.5) / (1 + 1e-4)
        assert renderer.true_time(frame) == pytest.approx(time, abs=1e-12)
        truth = scene.state(np.array([time])).body_from_inertial[0]
        assert (
            Rotation.from_matrix(renderer.sensor_from_inertial(0, frame) @ truth.T).magnitude()
            < 0.01 * ARCSEC
        )


def test_slow_jitter_moves_stars_by_its_rms_and_the_attitude_follows(render):
    motion = BodyMotion(jitter=100 * ARCSEC, jitter_hz=1.0)
    renderer = render([(39.5, 23.5, 1e4)], motion=motion)
    attitudes = np.array([renderer.sensor_from_inertial(0, frame) for frame in range(0, 3000, 7)])
    assert Rotation.from_matrix(attitudes).as_rotvec().std(axis=0) == pytest.approx(100 * ARCSEC, rel=0.1)
    star = renderer.sources(0, 70)
    assert [*star.x, *star.y] == pytest.approx(
        renderer.rig.sensors[0].camera.project(attitudes[10, :, 2]), abs=1e-5
    )


def test_fast_jitter_blurs_stars_by_its_variance(render, moments):
    renderer = render(
        [(39.5, 23.5, 1e5)], sigma=0.9, motion=BodyMotion(smear=True, jitter=1 / 2000, jitter_hz=400)
    )
    _, centre, covariance = moments(sum(renderer.expected_electrons(0, frame) for frame in range(10)))
    assert centre == pytest.approx([39.5, 23.5], abs=0.02)
    assert np.diag(covariance) - STILL_VARIANCE == pytest.approx(1, rel=0.06)


def test_a_rolling_shutter_shows_each_row_at_its_own_time(render, moments):
    scene, readout = FixedScene(np.eye(3), body_rate=(0, 0.05, 0)), Readout(line_time_s=2e-4)
    for y in (8.0, 23.5, 40.0):
        renderer = render([(40, y, 1e5)], scene=scene, readout=readout, sigma=0.9)
        x = 40 - 100 * (0.01 + (y - 23.5) * 2e-4)
        assert moments(renderer.expected_electrons(0, 0))[1] == pytest.approx([x, y], abs=1e-4)


def test_a_beacon_is_lit_for_its_overlap_and_drawn_where_it_then_is(render, moments, beacon_scene):
    renderer = render(scene=beacon_scene(first_phase=0.15, angular_rate=0.02), sigma=0.9)
    lit_spans = {0: (0.0, 0.02), 1: (0.02, 0.034), 3: (0.074, 0.08), 4: (0.08, 0.1)}
    for frame, (start, end) in lit_spans.items():
        flux, centre, _ = moments(renderer.expected_electrons(0, frame))
        x = 39.5 + 2000 * np.tan(0.02 * (start + end) / 2)
        assert flux == pytest.approx(LIT_E * (end - start) / 0.02, rel=2e-4)
        assert centre == pytest.approx([x, 23.5], abs=2e-4)
        label = renderer.sources(0, frame)
        assert (list(label.kind), list(label.id)) == (["beacon"], [17])
        assert label.x == pytest.approx(x, abs=1e-5)
    assert not renderer.expected_electrons(0, 2).any()
    assert len(renderer.sources(0, 2)) == 0


def test_under_a_rolling_shutter_each_row_of_a_beacon_has_its_own_overlap(render, beacon_scene):
    settings = {"readout": Readout(line_time_s=1e-3), "sigma": 1.5}
    steady = render(scene=beacon_scene(pattern=(1,)), **settings).expected_electrons(0, 1).sum(axis=1)
    rows = render(scene=beacon_scene(first_phase=0.25), **settings).expected_electrons(0, 1).sum(axis=1)
    y = np.arange(20, 28)
    assert rows[y] / steady[y] == pytest.approx((0.01 - (y - 23.5) * 1e-3) / 0.02, rel=1e-4)


def test_the_observers_barycentric_velocity_moves_a_star_but_not_a_beacon(render, beacon_scene):
    renderer = render([(39.5, 28.0, 1e4)], scene=beacon_scene(velocity=(3e4, 0, 0)))
    labels = renderer.sources(0, 0)
    assert renderer.velocity(0) == pytest.approx([3e4, 0, 0])
    assert labels.x[labels.kind == "star"] == pytest.approx(39.5 + 2000 * 3e4 / SPEED_OF_LIGHT, abs=1e-5)
    assert labels.x[labels.kind == "beacon"] == pytest.approx(39.5, abs=1e-9)


@pytest.mark.parametrize("jitter_hz", [5.0, 50.0])
def test_a_shaken_trail_is_the_sum_of_the_star_s_images_along_its_path(render, jitter_hz):
    """The renderer follows jitter to 1%, here of 0.3 px; its spots err by 0.1% of the peak besides."""
    scene = FixedScene(np.eye(3), body_rate=(0.03, 0.02, 0))
    renderer = render([(20, 12, 1e4)], scene=scene, motion=BodyMotion(True, 30 * ARCSEC, jitter_hz))
    camera = renderer.rig.sensors[0].camera
    for frame in (0, 1, 3):
        attitudes = renderer.body_from_inertial(0.02 * (frame + (np.arange(400) + 0.5) / 400))
        path = camera.project(attitudes @ camera.unproject(np.array([20.0, 12.0])))
        across, down = (
            np.diff(ndtr((np.arange(n + 1) - 0.5 - at[:, None]) / 0.6))
            for n, at in zip((80, 48), path.T, strict=True)
        )
        expected, labels = 1e4 * down.T @ across / len(path), renderer.sources(0, frame)
        assert np.abs(renderer.expected_electrons(0, frame) - expected).max() < 4e-3 * expected.max()
        assert [*labels.x, *labels.y] == pytest.approx(path.mean(axis=0), abs=3e-3)


@pytest.mark.parametrize("smear", [True, False])
def test_a_glinting_satellite_is_labelled_at_its_mean_position(render, smear):
    """A glint moves the centre of its light, and not the satellite."""

    def labels(glint_mag):
        sky = {"space_objects": SpaceObjectPopulation(3000, 4.0, glint_mag)}
        readout = Readout(exposure_s=0.5, frame_period_s=0.5)
        renderer = render(size=(400, 300), sky=sky, readout=readout, motion=BodyMotion(smear), frame_count=20)
        return {
            (frame, found.id[row]): (np.array([found.x[row], found.y[row]]), found.light[row])
            for frame in range(20)
            for found in [renderer.sources(0, frame)]
            for row in np.flatnonzero(~found.edge)
        }

    steady, glinting = labels(0.0), labels(4.0)
    both = steady.keys() & glinting.keys()
    assert max(np.abs(glinting[n][1] - steady[n][0]).max() for n in both) > 1
    for number in both:
        assert glinting[number][0] == pytest.approx(steady[number][0], abs=0.01)
