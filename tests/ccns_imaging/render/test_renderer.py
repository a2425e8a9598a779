import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ccns_imaging.camera.detector.model import Detector
from ccns_imaging.camera.optics.psf import Moffat, Optics
from ccns_imaging.camera.projection import Camera
from ccns_imaging.camera.rig import Readout
from ccns_imaging.errors import ImagingError
from ccns_imaging.io.source import Windows
from ccns_imaging.render.fixed_scene import FixedScene
from ccns_imaging.render.instrument import BodyMotion
from ccns_imaging.sky import load_catalog
from ccns_imaging.sky.bodies import Bodies
from ccns_imaging.sky.targets import SpaceObjectPopulation

FRAMES = np.array([0, 1, 2, 40, 3199, 3200, 7001])


@pytest.fixture(params=["plain", "flawed"])
def make(request, render, beacon_scene):
    sky = {"catalog": load_catalog(2022.0)}
    if request.param == "plain":
        scene = beacon_scene(body_rate=(0, 1e-3, 2e-3), first_phase=0.3, velocity=(1e4, 2e4, 0))
        return lambda: render(size=(150, 100), scene=scene, sky=sky, background_e=6.6)
    earth = np.array([0.0, np.sin(1.02), np.cos(1.02)])
    scene = beacon_scene(
        body_rate=(0, 0, 0.02),
        first_phase=0.3,
        sun=(1, 0, 0),
        moon=(-0.02, 0, 0.9998),
        earth=earth,
        earth_radius=1.0,
    )
    sky |= {
        "bodies": Bodies(True, True, True, (0, 2.0), (1e-7, 1e-14)),
        "space_objects": SpaceObjectPopulation(1000, 4.0),
    }
    flaws = {
        "prnu": 0.02,
        "dsnu": 0.3,
        "hot_pixel_fraction": 0.01,
        "dead_pixel_fraction": 0.01,
        "nonlinearity": 0.05,
    }
    flaws |= {"column_pattern_e": 2, "subpixel_fill": True, "blooming": 0.8, "blooming_reach_px": 9}
    return lambda: render(
        camera=Camera(150, 100, 2000.0, 1990.0, 70.0, 52.0, (-5.0, 1.0, 0.01, 0.0, 0.0)),
        scene=scene,
        sky=sky,
        background_e=3.0,
        readout=Readout(line_time_s=1e-4, gain_e_per_adu=0.7),
        optics=Optics(Moffat(3, ellipticity=0.2), corner_growth=0.1, vignetting=0.2),
        detector=Detector(full_well_e=2000, cosmic_rays_per_s=500, **flaws),
        motion=BodyMotion(smear=True, jitter=1e-4),
    )


@pytest.mark.parametrize(("width", "height"), [(1, 1), (9, 9), (30, 17), (150, 3), (5, 100)])
def test_a_window_is_the_crop_of_its_frame(make, width, height):
    random, last = np.random.default_rng(width), np.array([150 - width, 100 - height])
    corners = np.vstack([[0, 0], last, np.minimum([68, 48], last), random.integers(0, last + 1, (20, 2))])
    sensors = random.integers(0, 2, len(corners))
    read = make().read_windows(Windows(sensors, corners, width, height, FRAMES))
    assert read.present.all()
    whole = make()
    for k in reversed(range(len(FRAMES))):
        frames = [whole.read_frame(sensor, FRAMES[k]) for sensor in (0, 1)]
        for counts, sensor, (x, y) in zip(read.counts[:, k], sensors, corners, strict=True):
            np.testing.assert_array_equal(counts, frames[sensor][y : y + height, x : x + width])


def test_threads_give_the_pixels_of_a_frame_rendered_alone(make):
    shared = make()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda frame: shared.read_frame(1, frame), [*FRAMES, *FRAMES]))
    for frame, counts in zip(FRAMES[-3:], together[-3:], strict=True):
        np.testing.assert_array_equal(counts, make().read_frame(1, frame))


@pytest.mark.parametrize("boresight", [(0, 0, 1), (0, 0.05, -1), (1, 0, 0), (-1, 0, 0.3), (1, -0.1, 2)])
def test_every_catalogue_star_on_the_frame_is_drawn(render, boresight):
    catalog, camera = load_catalog(2022.0), Camera.from_fov(300, 200, 0.3)
    attitude = Rotation.align_vectors([[0, 0, 1]], [boresight])[0].as_matrix()
    sky = {"catalog": catalog, "limiting_mag": 9.5}
    labels = render(camera=camera, scene=FixedScene(attitude), sky=sky).sources(0, 0)
    seen = camera.contains(camera.project(catalog.directions @ attitude.T)) & (catalog.magnitudes <= 9.5)
    assert len(labels) > 500
    assert sorted(labels.id[camera.contains(np.column_stack([labels.x, labels.y]))]) == sorted(
        catalog.ids[seen]
    )


def test_labels_sit_on_the_rendered_light(render, moments):
    renderer = render([(61.3, 12.7, 400)], sigma=0.9, background_e=7)
    label, (flux, centre, _) = renderer.sources(0, 0), moments(renderer.expected_electrons(0, 0) - 7)
    assert [*label.x, *label.y, *label.electrons] == pytest.approx([61.3, 12.7, 400], abs=1e-6)
    assert [*centre, flux] == pytest.approx([61.3, 12.7, 400], rel=1e-4)
    assert label.snr == pytest.approx(
        400 / np.sqrt(400 + 4 * np.pi * (0.81 + 1 / 12) * (43 + 1 / 12)), rel=2e-3
    )
    assert not (label.blended | label.saturated | label.edge).any()


def test_edges_and_blends_are_flagged(render):
    edges = [(-0.4, 20, 900), (0, 30, 800), (79.4, 20, 700), (79.4, 47.4, 600)]
    pair, outside = [(30, 10, 1e5), (33, 10, 500)], [(-0.6, 40, 1e4)]
    renderer = render([*edges, *pair, (50, 30, 400), *outside])
    labels = renderer.sources(0, 0)
    assert list(labels.id) == [4, 7, 0, 1, 2, 3, 5, 6]
    assert list(labels.id[labels.edge]) == [7, 0, 1, 2, 3]
    assert list(labels.id[labels.blended]) == [5]
    assert renderer.expected_electrons(0, 0)[40, 0] > 1000


def test_memory_stays_flat_over_a_long_arc(render, beacon_scene):
    renderer, held = render(scene=beacon_scene(), frame_count=10**7), []
    tracemalloc.start()
    for start in (0, 10**6):
        for frame in range(start, start + 40 * 3200, 3200):
            renderer.read_frame(0, frame)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] < 1.2 * held[0]


@pytest.mark.parametrize(
    ("sensor", "corner", "width", "frame", "cause"),
    [
        (2, (0, 0), 9, 0, "sensor 2"),
        (-1, (0, 0), 9, 0, "sensor -1"),
        (0, (0, 0), 9, 10_000, "frame 10000"),
        (0, (0, 0), 9, -1, "frame -1"),
        (0, (-1, 0), 9, 0, "wholly inside"),
        (0, (72, 0), 9, 0, "wholly inside"),
        (0, (0, 40), 9, 0, "wholly inside"),
        (0, (0, 0), 0, 0, "no pixel"),
    ],
)
def test_a_read_off_the_sensor_or_the_arc_is_refused(render, sensor, corner, width, frame, cause):
    with pytest.raises(ImagingError, match=cause):
        render().read_windows(Windows(np.array([sensor]), np.array([corner]), width, 9, np.array([frame])))


def test_reading_no_windows_gives_no_pixels(render):
    assert render().read_windows(
        Windows(np.zeros(0, int), np.zeros((0, 2), int), 9, 7, FRAMES)
    ).counts.shape == (0, 7, 7, 9)
