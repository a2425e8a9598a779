import math

import numpy as np
import pytest

from ccns_imaging.camera.projection import Camera
from ccns_imaging.io.source import Windows
from ccns_imaging.render.fixed_scene import FixedScene
from ccns_imaging.sky.bodies import Bodies
from ccns_imaging.sky.targets import SpaceObjectPopulation

TIGHT = {"baffle_angles": (0.0, 1e-9), "baffle_leaks": (1e-30, 1e-30)}


def magnitude(renderer, electrons):
    return -2.5 * math.log10(electrons / renderer.instrument.zero_magnitude_e(renderer.sky))


def towards(degrees):
    return math.sin(math.radians(degrees)), 0.0, math.cos(math.radians(degrees))


def test_the_suns_disc_has_its_size_and_magnitude(render, moments):
    renderer = render(
        scene=FixedScene(np.eye(3), sun=towards(0.3)), sky={"bodies": Bodies(sun=True, **TIGHT)}
    )
    flux, centre, covariance = moments(renderer.expected_electrons(0, 0))
    assert magnitude(renderer, flux) == pytest.approx(-26.74, abs=0.01)
    assert centre == pytest.approx([39.5 + 2000 * math.radians(0.3), 23.5], abs=0.02)
    assert 2 * math.sqrt(covariance[0, 0]) == pytest.approx(2000 * math.radians(0.2666), rel=0.01)


def test_bodies_are_off_by_default(render):
    assert (
        not render(scene=FixedScene(np.eye(3), sun=towards(0), moon=towards(0.5)))
        .expected_electrons(0, 0)
        .any()
    )


@pytest.mark.parametrize(
    ("elongation", "expected"), [(180, -12.71), (90, -12.71 + 2.5 * math.log10(math.pi))]
)
def test_the_moon_follows_lamberts_phase_law_on_its_disc_and_in_its_stray_light(
    render, moments, elongation, expected
):
    scene = FixedScene(np.eye(3), sun=towards(elongation), moon=towards(0))
    disc = render(scene=scene, sky={"bodies": Bodies(moon=True, **TIGHT)})
    flux, centre, _ = moments(disc.expected_electrons(0, 0))
    assert magnitude(disc, flux) == pytest.approx(expected, abs=0.04)
    assert (centre[0] > 42) == (elongation == 90)
    veiled = render(scene=scene, sky={"bodies": Bodies(moon=True, baffle_leaks=(1e-3, 1e-3))})
    assert magnitude(veiled, veiled.expected_electrons(0, 0)[0, 0] * 80 * 48 / 1e-3) == pytest.approx(
        expected, abs=0.01
    )


def test_stray_sunlight_follows_the_baffle_curve_and_ends_in_eclipse(render):
    sky = {
        "bodies": Bodies(
            sun=True, baffle_angles=tuple(np.radians([20, 40, 90])), baffle_leaks=(1e-6, 1e-10, 1e-11)
        )
    }
    renderer = render(scene=FixedScene(np.eye(3), sun=towards(30)), sky=sky)
    assert magnitude(renderer, renderer.expected_electrons(0, 0).sum() / 1e-8) == pytest.approx(
        -26.74, abs=1e-3
    )
    eclipse = FixedScene(np.eye(3), sun=towards(30), earth=towards(80), earth_radius=1.1)
    for scene in (eclipse, FixedScene(np.eye(3), sun=towards(91))):
        assert not render(scene=scene, sky=sky).expected_electrons(0, 0).any()


def test_the_earth_hides_stars_and_sky(render):
    scene = FixedScene(np.eye(3), earth=towards(60), earth_radius=math.radians(60))
    renderer = render([(20, 24, 1e4), (60, 24, 1e4)], scene=scene, background_e=7)
    image = renderer.expected_electrons(0, 0)
    assert list(renderer.sources(0, 0).id) == [0]
    assert image[:, 30:39] == pytest.approx(7)
    assert not image[:, 41:].any()


def test_the_lit_earth_has_the_radiance_of_a_matt_surface(render):
    scene = FixedScene(np.eye(3), sun=towards(120), earth=towards(0), earth_radius=1.1)
    renderer = render(scene=scene, sky={"bodies": Bodies(lit_earth=True, **TIGHT)})
    radiance = renderer.expected_electrons(0, 0).mean() * 2000**2
    assert magnitude(renderer, radiance * math.pi / (0.3 * 0.5)) == pytest.approx(-26.74, abs=1e-3)


@pytest.mark.parametrize("phase", [0, 60, 110])
def test_stray_earthshine_from_afar_follows_lamberts_phase_law(render, phase):
    scene = FixedScene(np.eye(3), sun=towards(225 + phase), earth=towards(45), earth_radius=0.002)
    renderer = render(scene=scene, sky={"bodies": Bodies(lit_earth=True, baffle_leaks=(1e-6, 1e-6))})
    angle = math.radians(phase)
    reflected = 2 / 3 * 0.3 * 0.002**2 * (math.sin(angle) + (math.pi - angle) * math.cos(angle)) / math.pi
    veil = renderer.expected_electrons(0, 0).sum()
    assert magnitude(renderer, veil / 1e-6 / reflected) == pytest.approx(-26.74, abs=0.05)


def test_satellites_cross_on_great_circles_and_glint(render):
    renderer = render(
        camera=Camera.from_fov(96, 96, 1.5), sky={"space_objects": SpaceObjectPopulation(200, 6.0, 3.0)}
    )
    labels = [renderer.sources(0, frame) for frame in range(0, 1000, 5)]
    assert set(labels[0].kind) == {"satellite"}
    assert len(labels[0]) == pytest.approx(200 * math.asin(math.sin(0.75) ** 2) / math.pi, rel=0.4)
    contrasts = []
    for satellite in set.intersection(*(set(label.id) for label in labels)):
        x, y, electrons = np.array(
            [[v[s.id == satellite][0] for v in (s.x, s.y, s.electrons)] for s in labels]
        ).T
        directions = renderer.rig.sensors[0].camera.unproject(np.column_stack([x, y]))
        assert np.linalg.svd(directions, compute_uv=False)[2] < 1e-6
        assert 0.019 < math.degrees(math.acos(directions[0] @ directions[-1])) / 19.9 < 2.01
        contrasts.append(np.ptp(np.log10(electrons / directions[:, 2])) * 2.5)
    assert max(contrasts) == pytest.approx(3.0, abs=1e-3)


def test_the_earths_shading_matches_a_ray_tracer_and_a_window_of_it_is_a_crop(render):
    scene = FixedScene(np.eye(3), sun=towards(22), earth=towards(-45), earth_radius=0.9)
    camera, sky = Camera.from_fov(512, 64, 0.3), {"bodies": Bodies(lit_earth=True, **TIGHT)}
    renderer = render(camera=camera, scene=scene, sky=sky | {"zero_point": 1e4})
    rays = camera.unproject(np.dstack(np.meshgrid(np.arange(440.0), np.arange(64.0))))
    centre = np.array(towards(-45)) / math.sin(0.9)  # in Earth radii
    along = rays @ centre
    normals = rays * (along - np.sqrt(along**2 - centre @ centre + 1))[..., None] - centre
    sunlight = np.maximum(normals @ towards(22), 0)
    image = renderer.expected_electrons(0, 0)[:, :440]
    assert sunlight.min() == 0 < sunlight.max()
    assert np.abs(image / image.max() - sunlight / sunlight.max()).max() < 2e-3
    window = renderer.read_windows(Windows(np.array([0]), np.array([[301, 7]]), 200, 21, np.array([0])))
    assert (window.counts[0, 0] == renderer.read_frame(0, 0)[7:28, 301:501]).all()
