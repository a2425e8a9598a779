"""Labels against the pixels of frames with every effect on."""

import json

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from ccns import ImageSet, load_scenario
from ccns.sets.recipe import checked_recipe

# Few stars, so that most stand alone; many satellites, so that streaks cross every edge.
EVERY_EFFECT = {
    "sensor.width_px": 200,
    "sensor.height_px": 160,
    "sensor.aperture_m": 0.06,
    "sensor.exposure_s": 2.0,
    "sensor.frame_rate_hz": 0.5,
    "sensor.fov_deg": 12,
    "optics.coma_px": 3.0,
    "optics.psf_sigma_px": 0.8,
    "detector.cosmic_rays_per_s": 2.0,
    "detector.hot_pixel_e_per_s": 500.0,
    "sky.limiting_mag": 6,
    "sky.satellites": 1500,
    "sky.satellite_mag": 8.0,
    "sky.keep_out_deg": 60,
    "sky.planets": True,
    "sky.zodiacal_light": True,
    "motion.slew_deg_per_s": 0.2,
    "beacon.per_frame": 2,
}
NO_SOURCES = {
    "sky.limiting_mag": -30,
    "sky.satellites": 0,
    "sky.planets": False,
    "sky.target_file": "",
    "detector.cosmic_rays_per_s": 0,
    "beacon.per_frame": 0,
}


def planned_image(settings, index=0, pointing="random", scenario="flight"):
    return checked_recipe(load_scenario(scenario, settings), index + 1, None, pointing, {}).image(index)


@pytest.mark.parametrize("extra", [{}, {"detector.colour_filter": "grbg"}, {"sensor.projection": "fisheye"}])
def test_every_label_sits_on_its_light_and_all_light_has_a_label(extra, tmp_path):
    targets = (f"{ra},{dec},7,0.3\n" for ra in range(0, 360, 12) for dec in range(-84, 90, 12))
    (tmp_path / "targets.csv").write_text("ra_deg,dec_deg,v_mag,north_deg_per_s\n" + "".join(targets))
    settings = EVERY_EFFECT | extra | {"sky.target_file": str(tmp_path / "targets.csv")}
    settings["optics.distortion"] = [-0.03, 0.01, 0, 0, 0][: 4 if "sensor.projection" in extra else 5]
    kinds, longest, clear = set(), 0, 0
    for index in range(4):
        full, empty = planned_image(settings, index), planned_image(settings | NO_SOURCES, index)
        labels = full.renderer.sources(0, 0, mask=True)
        background = empty.renderer.expected_electrons(0, 0)
        noise = np.sqrt(background + full.renderer.rig.readout.variance_e2)
        light = full.renderer.expected_electrons(0, 0) - background
        # Both frames draw the same random numbers, so their difference shows blooming too, with little noise.
        counted = 2.0 * (full.labelled()[0].astype(float) - empty.labelled()[0])

        boxed = np.zeros(light.shape, bool)
        for left, top, right, bottom in labels.box:
            boxed[top : bottom + 1, left : right + 1] = True
        assert not (~boxed & (counted > 4 * noise)).any()
        assert not ((labels.mask == 0) & (light > 3 * noise)).any()

        for row in np.flatnonzero((labels.snr > 20) & ~labels.blended):
            left, top, right, bottom = labels.box[row]
            box = np.s_[top : bottom + 1, left : right + 1]
            assert (light[box][labels.mask[box] == row + 1] > 0).mean() > 0.95  # bar dead pixels
            if np.isin(labels.mask[box], (0, row + 1)).all() and "detector.colour_filter" not in extra:
                y, x = ndimage.center_of_mass(light[box])
                size = np.hypot(right - left, bottom - top)
                assert (left + x, top + y) == pytest.approx(labels.light[row], abs=0.03 + 0.01 * size)
                assert labels.edge[row] or light[box].sum() == pytest.approx(labels.electrons[row], rel=0.1)
                clear += 1
            if not labels.edge[row]:
                for x, y in (labels.start[row], labels.end[row]):
                    assert left - 0.5 <= x <= right + 0.5 and top - 0.5 <= y <= bottom + 0.5
        kinds |= set(labels.kind)
        longest = max(longest, np.ptp(labels.box[:, ::2], axis=1).max())
    assert kinds >= {"star", "satellite", "beacon", "cosmic_ray", "target"} and longest > 30
    assert clear > 15 or "detector.colour_filter" in extra


def test_snr_is_that_of_a_matched_filter_on_a_trail_with_coarse_counts():
    settings = {"sensor.width_px": 96, "sensor.height_px": 64, "sensor.fov_deg": 3, "sky.limiting_mag": -30}
    settings |= {"motion.smear": True, "user.spin_deg_per_s": [0, 20, 0], "beacon.per_frame": 1}
    settings |= {"detector.gain_e_per_adu": 15, "detector.read_noise_e": 7, "sky.background_mag": 99}
    tries = (planned_image(settings, index, (10, 10, 0), "default") for index in range(9))
    planned = next(each for each in tries if not each.renderer.sources(0, 0).edge[0])
    labels, light = planned.renderer.sources(0, 0), planned.renderer.expected_electrons(0, 0) - 0.07
    assert abs(labels.end[0, 0] - labels.start[0, 0]) == pytest.approx(20 * 0.02 * 32, abs=0.1)
    weights = light / np.sum(light**2) * light.sum()
    noise = np.random.default_rng(0).normal(0, 7, (2000, *light[light > 0.01].shape))
    counts = np.rint((np.random.default_rng(1).poisson(light[light > 0.01], noise.shape) + noise) / 15)
    fluxes = 15 * counts @ weights[light > 0.01]
    assert labels.snr[0] == pytest.approx(fluxes.mean() / fluxes.std(), rel=0.07)


def test_a_lopsided_psf_has_its_light_beside_its_geometric_point(tmp_path):
    y, x = np.mgrid[-20:21, -20:21] / 4
    fits.writeto(tmp_path / "psf.fits", np.exp(-((x - 1.5) ** 2 + (y + 0.5) ** 2)))
    settings = {
        "optics.psf": "file",
        "optics.psf_file": str(tmp_path / "psf.fits"),
        "optics.psf_oversampling": 4,
    }
    settings |= {"sensor.width_px": 96, "sensor.height_px": 64, "sky.limiting_mag": 4}
    _, labels = ImageSet(load_scenario("default", settings), pointing=(85, 0, 0))[0]
    labels = labels[(np.abs(labels["x"] - 48) < 40) & (np.abs(labels["y"] - 32) < 24)]
    assert len(labels) > 3
    np.testing.assert_allclose(labels["x_light"] - labels["x"], 1.5, atol=0.01)
    np.testing.assert_allclose(labels["y_light"] - labels["y"], -0.5, atol=0.01)


def test_pycocotools_loads_and_scores_the_labels(tmp_path):
    coco = pytest.importorskip("pycocotools.coco")
    cocoeval = pytest.importorskip("pycocotools.cocoeval")
    ImageSet(load_scenario("flight", EVERY_EFFECT), 2, pointing="random").write(
        tmp_path, masks=True, noise_free=True
    )
    truth = coco.COCO(tmp_path / "truth/coco.json")
    found = [
        annotation | {"score": 1.0}
        for annotation in json.loads((tmp_path / "truth/coco.json").read_text())["annotations"]
    ]
    for kind in ("bbox", "keypoints"):
        score = cocoeval.COCOeval(truth, truth.loadRes(found), kind)
        score.params.kpt_oks_sigmas = np.array([0.1])
        score.evaluate()
        score.accumulate()
        score.summarize()
        assert score.stats[0] > 0.95
    image, labels = ImageSet.open(tmp_path)[1]
    mask = fits.getdata(tmp_path / "truth/s00_f000001.mask.fits")
    rows, columns = np.nonzero(mask == 1)
    assert labels["x_min"][0] <= columns.min() and rows.max() <= labels["y_max"][0]
    electrons = fits.getdata(tmp_path / "truth/s00_f000001.noise-free.fits")
    assert np.median(2.0 * (image - 100.0) - electrons) == pytest.approx(0, abs=2)
