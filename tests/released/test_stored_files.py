"""What earlier releases stored still opens, whole. README.md says how the files were made."""

import json
import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calibration
import ccns
from calibration.applying import correct_frames
from ccns_imaging import read_image
from ccns_nav import Epoch, read_trajectory

FIRST, SECOND = (Path(__file__).parent / name for name in ("v0.1.0", "v0.1.0-2"))
SMALL = [
    "--set=sensor.width_px=48",
    "--set=sensor.height_px=32",
    "--set=sensor.fov_deg=10",
    "--set=sky.limiting_mag=6",
]
TIMES_S = np.array([0.0, 10.0, 20.0])


@pytest.fixture(params=[FIRST, SECOND], ids=lambda path: path.name)
def release(request):
    return request.param


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def table(path):
    return pd.read_csv(path, comment="#")


def distance_from_stored_orbit_m(result, run):
    stored = read_trajectory(run / "orbit.oem")
    states = stored.states(TIMES_S + (Epoch.parse(result.summary["epoch_utc"]) - stored.epoch))
    return np.linalg.norm((result.orbit.states(TIMES_S) - states)[:, :3], axis=1).max()


@pytest.mark.parametrize("name", ["flight.toml", "run/scenario.toml"])
def test_a_scenario_keeps_every_value(release, name):
    loaded = ccns.load_scenario(release / name).model_dump(mode="json")
    written = tomllib.loads((release / name).read_text())
    del written["version"]
    written["sky"].pop("edition", None)
    assert len(written) == (17 if release == FIRST else 18)
    for section, settings in written.items():
        assert {key: loaded[section][key] for key in settings} == settings


def test_a_recording_navigates(release):
    result = ccns.navigate(release / "run" / "recording", workers=1)
    stored = table(release / "run" / "measurements.ecsv")
    both = result.measurements.to_pandas().merge(stored, on=["time_s", "beacon_id", "sensor"])
    assert len(both) > 0.8 * len(stored)
    assert set(both["beacon_id"]) == set(stored["beacon_id"])
    assert np.median(np.hypot(both["x_x"] - both["x_y"], both["y_x"] - both["y_y"])) < 0.01
    # The stored orbit is itself 85 m from the truth, so another receiver may differ by as much.
    assert distance_from_stored_orbit_m(result, release / "run") < 150


def test_a_measurement_table_navigates(release):
    result = ccns.navigate(release / "run" / "measurements.ecsv")
    stored = table(release / "run" / "measurements.ecsv")
    assert len(result.measurements) == len(stored) > 100
    for column in ("time_s", "beacon_id", "los_x", "sigma_arcsec", "beacon_vz_m_s", "emission_s"):
        np.testing.assert_allclose(result.measurements[column], stored[column], rtol=1e-6)
    assert result.summary["first_fix_s"] == pytest.approx(23, abs=0.5)
    assert distance_from_stored_orbit_m(result, release / "run") < 85


@pytest.mark.parametrize(("name", "count"), [("sequence", 4), ("random", 3)])
def test_an_image_set_opens(release, name, count):
    images = list(ccns.ImageSet.open(release / name))
    files = [release / name / file for file in table(release / name / "truth" / "images.ecsv")["file"]]
    assert len(images) == len(files) == count
    for (image, labels), file in zip(images, files, strict=True):
        truth = table(release / name / "truth" / f"{file.stem}.ecsv")
        assert np.array_equal(image, read_image(file).pixels)
        for column in truth:
            assert list(labels[column]) == pytest.approx(list(truth[column]))
        x, y = round(labels["x"][0]), round(labels["y"][0])
        assert image[y, x] > np.median(image) + 0.05 * labels["electrons"][0]


def test_a_sequence_is_read_by_the_receiver(release):
    summary = ccns.navigate(release / "sequence", workers=1).summary
    assert summary["duration_s"] == pytest.approx(0.04)
    assert summary["epoch_utc"].startswith("2022-02-21T00:00:00")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sequence", "--frames 2 --sensors 0,4"),
        ("random", "--frames 3 --pointing random --format png --draw optics.psf_sigma_px=0.5:1.2"),
    ],
)
def test_an_unfinished_set_is_not_continued_with_other_pixels(release, name, options, tmp_path, ccns_command):
    folder = shutil.copytree(release / f"{name}-unfinished", tmp_path / name)
    for flags in ([*options.split(), *SMALL], ["--manifest", folder]):
        status, _, error = ccns_command("render", "--out", folder, *flags)
        assert status == 2 and "ccns 0.1.0 began this set" in error
        assert contents(folder) == contents(release / f"{name}-unfinished")
    status, out, error = ccns_command("render", "--out", folder, *options.split(), *SMALL, "--overwrite")
    assert status == 0 and "0 kept" in out, error


def test_a_star_calibration_gives_its_rig(release):
    rig = calibration.read_calibrated_rig(release / "stars.json")
    true_rig = calibration.read_calibrated_rig(release / "true-rig.json")
    believed = calibration.read_calibrated_rig(release / "run" / "recording" / "rig.json")
    applied = calibration.apply_calibration(release / "stars.json", believed)

    def error_arcsec(rig):
        return calibration.mounting_errors(rig, true_rig).summary()["mounting_rms_arcsec"]

    focal_px = {FIRST: [205.88, 205.888, 205.883], SECOND: [205.887, 205.878, 205.898]}[release]
    assert [sensor.camera.fx for sensor in rig.sensors] == pytest.approx(focal_px, abs=1e-3)
    assert error_arcsec(applied) == error_arcsec(rig) < 10
    assert error_arcsec(believed) > 100


def test_a_detector_calibration_gives_its_values_and_maps(release):
    believed = calibration.read_calibrated_rig(release / "sequence" / "rig.json")
    readout = calibration.apply_calibration(release / "detector.json", believed).readout
    found = readout.gain_e_per_adu, readout.bias_adu, readout.read_noise_e
    expected = {FIRST: (4.14086, 100.0101, 6.26302), SECOND: (4.14532, 100.0101, 6.26976)}[release]
    assert found == pytest.approx(expected, rel=1e-5)

    flat = read_image(release / "detector.maps.fits", hdu="FLAT").pixels

    class EvenlyLit:
        frame_count, first_tag_s = 1, 0.0

        def read_frame(self, sensor, frame):
            return np.rint(100 + 10_000 * flat).astype(np.uint16)

    corrected = correct_frames(release / "detector.json", EvenlyLit(), believed).read_frame(0, 0)
    assert np.std(10_000 * flat) > 50
    assert corrected.std() < 2


def test_a_sweep_does_not_mix_the_results_of_two_receivers(release, tmp_path, ccns_command):
    folder = shutil.copytree(release / "sweep-unfinished", tmp_path / "sweep")
    status, _, error = ccns_command("sweep", "--out", folder, "--level=frames", "--vary=beacon.power_w=50,90")
    assert status == 2 and "began this sweep" in error


def test_an_unfinished_sweep_resumes(release, tmp_path, ccns_command):
    folder = shutil.copytree(release / "sweep-unfinished", tmp_path / "sweep")
    options = "--level measurements --duration 20 --workers 1 --vary measurement.noise_arcsec=2,10"
    status, out, error = ccns_command("sweep", "--out", folder, *options.split())
    assert status == 0, error
    assert "1 run, 1 kept" in out
    resumed, whole = table(folder / "sweep.csv"), table(release / "sweep-finished.csv")
    kept = json.loads((release / "sweep-unfinished" / "cases" / "case_000000.json").read_text())["results"]
    assert {key: resumed[key][0] for key in kept} == pytest.approx(kept, rel=1e-12)
    assert resumed["fix_rms_m"][1] == pytest.approx(whole["fix_rms_m"][1], rel=0.01)


@pytest.mark.parametrize("name", ["flight-sequence", "random"])
def test_a_manifest_is_drawn_by_todays_simulator(release, name, tmp_path, ccns_command, caplog):
    """`flight` has a clock offset, by which the first release did not move its frames."""
    status, _, error = ccns_command("render", "--out", tmp_path, "--manifest", release / name)
    assert status == 0, error
    assert "today's simulator draws it" in error + caplog.text
    ours, stored = (table(folder / "truth" / "images.ecsv") for folder in (tmp_path, release / name))
    for column in ("ra_deg", "dec_deg"):
        assert list(ours[column]) == pytest.approx(list(stored[column]), abs=1e-5)
    if release == SECOND:
        pairs = zip(ccns.ImageSet.open(tmp_path), ccns.ImageSet.open(release / name), strict=True)
        for (image, _), (stored_image, _) in pairs:
            # Another processor may round a count the other way.
            assert np.abs(image.astype(int) - stored_image).max() <= 1


def test_a_set_of_a_given_pointing_opens_with_its_extras():
    images = ccns.ImageSet.open(SECOND / "given")
    (image, labels), truth = images[0], images.image_truth(0)
    assert (truth["ra_deg"], truth["dec_deg"]) == pytest.approx((84, -1), abs=1e-3)  # `flight` shakes
    mask, charge = (
        read_image(next(SECOND.glob(f"given/truth/*.{name}.fits"))).pixels for name in ("mask", "noise-free")
    )
    assert mask[round(labels["y"][0]), round(labels["x"][0])] == 1
    assert np.median(2.0 * (image - 100.0) - charge) == pytest.approx(0, abs=3)


def test_a_sequence_keeps_its_gyro_and_its_late_triggers():
    folder = SECOND / "gyro-sequence"
    frames, index = ccns.open_frames(folder)[0], json.loads((folder / "sequence.json").read_text())
    assert frames.gyro_rates(np.arange(2)).tolist() == index["gyro_rad_s"]
    tags = frames.time_tags(np.array([0, 4]), np.array([0]))[:, 0]
    assert tags - 0.01 == pytest.approx(index["tag_offsets_s"])
    assert np.array_equal(frames.read_frame(4, 1), ccns.ImageSet.open(folder)[3][0])


def test_a_tdm_navigates():
    result = ccns.navigate(SECOND / "angles" / "measurements.tdm", beacons=SECOND / "angles" / "beacons.oem")
    assert distance_from_stored_orbit_m(result, SECOND / "angles") < 30


@pytest.mark.parametrize(
    ("study", "file", "images"),
    [("score --image s00_f000000", "centroids.ecsv", "random"), ("attitude", "solutions.ecsv", "field")],
)
def test_a_table_of_results_is_scored(study, file, images, tmp_path, ccns_command):
    status, _, error = ccns_command(
        "study", *study.split(), SECOND / file, "--truth", SECOND / images, "--out", tmp_path
    )
    assert status == 0, error


@pytest.mark.parametrize("name", ["chessboard.json", "chessboard.yml"])
def test_a_chessboard_calibration_gives_its_lens(name):
    believed = calibration.read_calibrated_rig(SECOND / "sequence" / "rig.json")
    camera = (
        calibration.read_calibrated_rig(SECOND / name, readout=believed.readout, psf_sigma_px=1.0)
        .sensors[0]
        .camera
    )
    assert (camera.fx, camera.cx, camera.cy) == pytest.approx((538.1, 337.5, 236.3), abs=0.06)


def test_no_stored_file_names_a_folder_of_the_machine_that_wrote_it(release):
    assert not [
        name for name, content in contents(release).items() if re.search(rb"/(home|root|tmp)/", content)
    ]
