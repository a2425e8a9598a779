"""Twins of images that NumPy and SciPy drew, without the renderer."""

import json
import math
from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from astropy.io import fits

from benchmarks.photos import BIAS, READ_NOISE_E, PhotoKind, draw_photo
from ccns import ImageSet, load_scenario
from ccns.studies.twin.background import measure_background, measure_hot_pixels
from ccns.studies.twin.optics import fit_lens
from ccns_imaging import Camera

KIND = PhotoKind(shape=(192, 256), stars=40, faintest_e=4000.0, sigma=1.0, sky_e=200.0)


def twin_of(ccns_command, image, *options):
    file = image.with_name("twin.toml")
    status, out, err = ccns_command("init", file, "--like", image, "--fov", 14, "--json", *options)
    assert status == 0, err
    return load_scenario(file), json.loads(out)["images"][0], err


def test_the_twin_of_a_fisheye_is_a_fisheye():
    lens = replace(Camera.from_fov(800, 600, math.radians(170), "fisheye"), distortion=(-0.02, 0, 0, 0))
    stars = SimpleNamespace(pixels=np.random.default_rng(0).uniform((190, 90), (610, 510), (200, 2)))
    solution = SimpleNamespace(camera=lens, fit=SimpleNamespace(observations=stars))
    twin = load_scenario("default", fit_lens([SimpleNamespace(solution=solution)]))
    assert (twin.sensor.projection, twin.sensor.fov_deg) == ("fisheye", pytest.approx(170))
    assert twin.optics.distortion[0] == pytest.approx(-0.02)


def test_a_twin_has_the_camera_and_the_light_of_its_photo(ccns_command, tmp_path):
    photo = draw_photo(KIND, 1)
    fits.writeto(tmp_path / "photo.fits", photo.pixels, fits.Header({"EXPTIME": 0.5}))
    twin, figures, notes = twin_of(ccns_command, tmp_path / "photo.fits", "--gain", 1)
    assert (twin.sensor.height_px, twin.sensor.width_px, twin.sensor.exposure_s) == (*KIND.shape, 0.5)
    assert twin.sensor.fov_deg == pytest.approx(KIND.fov_deg, rel=5e-4)
    assert not any(twin.optics.distortion) and twin.optics.vignetting < 0.05
    assert twin.optics.psf_sigma_px == pytest.approx(KIND.sigma, rel=0.03)
    assert figures["twin"]["sources"] == pytest.approx(KIND.stars, rel=0.15) and "limiting_mag" in notes
    assert cv2.imread(str(tmp_path / "twin.png")).std() > 20

    counts, labels = ImageSet(twin, pointing=[figures[f"{name}_deg"] for name in ("ra", "dec", "roll")])[0]
    low, sky = np.percentile(counts, [15.87, 50])
    assert sky == pytest.approx(BIAS + KIND.sky_e, abs=2)
    assert sky - low == pytest.approx(math.sqrt(KIND.sky_e + READ_NOISE_E**2), rel=0.1)
    distances = np.hypot(photo.xy[:20, :1] - labels["x"].value, photo.xy[:20, 1:] - labels["y"].value)
    assert np.median(distances.min(axis=1)) < 0.05
    ratios = labels["electrons"][distances.argmin(axis=1)] / photo.flux[:20]
    assert np.median(ratios) == pytest.approx(1, abs=0.04)


def test_a_mirrored_image_of_trails_in_floats_gives_a_spinning_twin(ccns_command, tmp_path):
    kind = replace(KIND, trail=(6.0, 8.0), faintest_e=10_000.0, stars=25)
    fits.writeto(tmp_path / "photo.fits", draw_photo(kind, 2).pixels[:, ::-1] / np.float32(65535))
    twin, figures, notes = twin_of(ccns_command, tmp_path / "photo.fits", "--exposure", 0.1)
    assert "mirrored" in notes and "rescaled" in notes
    turn = np.radians(np.linalg.norm(twin.user.spin_deg_per_s)) * 0.1
    assert turn == pytest.approx(np.linalg.norm(kind.turn), rel=0.03)
    assert twin.optics.psf_sigma_px == pytest.approx(kind.sigma, rel=0.05)
    assert abs(figures["offset_mag"]) < 0.05 and figures["scatter_mag"] < 0.15 and figures["rms_px"] < 0.2


def test_a_vignetted_sky_gives_the_gain_and_shows_the_hot_pixels():
    random, gain, hot = np.random.default_rng(3), 2.5, 200
    y, x = np.mgrid[-255.5:256, -383.5:384]
    electrons = random.poisson(5000 * (1 - 0.5 * (x**2 + y**2) / (256**2 + 384**2)))
    counts = 100 + (electrons + random.normal(0, 8, x.shape)) / gain + 0.1 * x
    counts.flat[random.choice(counts.size, hot, replace=False)] += np.linspace(0, 3000, hot)
    background = measure_background([counts])
    assert (background.level, background.fall) == pytest.approx((2100, 1000), rel=0.005)
    assert background.variance == pytest.approx((5000 + 8**2) / gain**2, rel=0.03)
    assert background.gain == pytest.approx(gain, rel=0.1)
    found = measure_hot_pixels([counts], math.sqrt(background.variance))
    assert found == pytest.approx((hot / counts.size, 1500), rel=0.05)
    assert measure_background([random.normal(100, 5, x.shape)]).gain is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("twin.toml --gain 2", "need --like"),
        ("twin.toml --like absent.png", "absent.png"),
        ("twin.toml --like blank.png", "blank.png"),
        ("twin.toml --like blank.png --gain 0", "--gain"),
        ("twin.toml --like blank.png --exposure -1", "--exposure"),
        ("--like blank.png blank.png", "must end in .toml"),
        ("blank.toml --like blank.png --overwrite", "is an input"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(ccns_command, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    cv2.imwrite("blank.png", np.full((48, 64), 9, np.uint8))
    status, _, err = ccns_command("init", *arguments.split())
    assert status == 2 and cause in err
    assert [path.name for path in tmp_path.iterdir()] == ["blank.png"]
