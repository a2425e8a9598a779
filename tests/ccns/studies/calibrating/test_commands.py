import json

import cv2
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from calibration import apply_calibration, mounting_errors, read_calibrated_rig, read_opencv_camera
from ccns.scenario import load_scenario
from ccns.world.cameras import true_rig
from ccns.world.orbits import user_orbit
from ccns_imaging.camera.projection import Camera
from ccns_imaging.camera.rig import read_rig
from ccns_imaging.sky import ARCSEC

SMALL = ["--set", "sensor.width_px=400", "--set", "sensor.height_px=320", "--set", "sky.limiting_mag=7"]
OEM_HEADER = """CCSDS_OEM_VERS = 2.0
CREATION_DATE = 2022-02-21T00:00:00
ORIGINATOR = TEST
META_START
OBJECT_NAME = USER
OBJECT_ID = 1
CENTER_NAME = EARTH
REF_FRAME = GCRF
TIME_SYSTEM = UTC
START_TIME = 2022-02-21T00:00:00
STOP_TIME = 2022-02-21T00:00:55
META_STOP
"""


@pytest.fixture
def ccns(ccns_command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*words, status=0):
        code, out, err = ccns_command(*words)
        assert code == status, err
        return err if status else json.loads(out) if "--json" in words else out

    return call


def test_a_rendered_sequence_gives_its_true_rig(ccns, tmp_path):
    rings = ["--set", "array.ring_counts=[1,2]", "--set", "array.ring_tilts_deg=[0,40]"]
    errors = ["--set", "rig_errors.mounting_arcsec=300", "--set", "rig_errors.focal_percent=0.2"]
    ccns("render", "--out", "set", "--frames", 4, "--workers", 1, *SMALL, *rings, *errors)
    (tmp_path / "set/frames/s01_f000002.fits").write_bytes(b"SIMPLE")
    found = ccns("calibrate", "stars", "set", "--out", "rig.json", "--json")
    believed, true = read_rig(tmp_path / "set/rig.json"), read_rig(tmp_path / "set/truth/rig.json")
    assert len(found["sensors"]) == 3
    assert mounting_errors(believed, true).summary()["direction_rms_arcsec"] > 100
    # The orbit's aberration, which was not given, bounds what remains.
    assert (
        mounting_errors(apply_calibration("rig.json", believed), true).summary()["direction_rms_arcsec"] < 3
    )
    claimed = [sensor["direction_sigma_arcsec"] for sensor in found["sensors"]]
    assert np.all(
        mounting_errors(read_calibrated_rig("rig.json"), true).direction_rms / ARCSEC < 2 * np.array(claimed)
    )
    assert "OBSVEL-X" not in fits.getheader("set/frames/s00_f000000.fits")  # It would give the orbit away.
    assert "is an input" in ccns(
        "calibrate", "stars", "set", "--out", "set/rig.json", "--overwrite", status=2
    )
    assert cv2.imread("rig.png") is not None

    states = user_orbit(load_scenario("default", {"run.duration_s": 60})).states(np.arange(0.0, 60, 5)) / 1000
    rows = [f"2022-02-21T00:00:{5 * k:02d} " + " ".join(map(str, state)) for k, state in enumerate(states)]
    (tmp_path / "orbit.oem").write_text(OEM_HEADER + "\n".join(rows) + "\n")
    ccns("calibrate", "stars", "set", "--out", "better.json", "--trajectory", "orbit.oem")
    with_orbit, without = (
        mounting_errors(read_calibrated_rig(name), true) for name in ("better.json", "rig.json")
    )
    # Over 40 degrees the orbit's aberration differs by about an arcsecond.
    assert with_orbit.direction_rms.max() < min(0.8, without.direction_rms.max())
    assert "exists already" in ccns("calibrate", "stars", "set", "--out", "rig.json", status=2)
    assert "--fov" in ccns("calibrate", "stars", "set", "--out", "b.json", "--fov", 30, status=2)


def test_one_camera_is_solved_calibrated_and_put_in_a_scenario(ccns, tmp_path):
    lens = ["--set", "optics.distortion=[-0.1,0,0,0,0]", "--set", "optics.psf_sigma_px=0.8"]
    ccns("render", "--out", "set", "--frames", 2, "--pointing", "random", "--workers", 1, *SMALL, *lens)
    frame = tmp_path / "set/frames/s00_f000000.fits"
    found = ccns("solve", frame, "--fov", 30, "--wcs", "found.wcs", "--plot", "found.png", "--json")
    true_wcs = WCS(fits.getheader(frame), fix=False)
    centre = true_wcs.all_world2pix(found["ra_deg"], found["dec_deg"], 0)
    np.testing.assert_allclose(centre, [199.5, 159.5], atol=0.02)
    rendered = Table.read(tmp_path / "set/truth/images.ecsv")[0]
    for key in ("ra_deg", "dec_deg", "roll_deg"):
        assert found[key] == pytest.approx(rendered[key], abs=0.01)
    header = fits.getheader("found.wcs")
    header["NAXIS"] = 2
    corner = WCS(header, fix=False).all_pix2world([[20, 20]], 0)
    np.testing.assert_allclose(true_wcs.all_world2pix(corner, 0), [[20, 20]], atol=0.1)

    fits.writeto(tmp_path / "set/frames/cloudy.fits", np.random.default_rng(0).normal(100, 5, (320, 400)))
    text = ccns("calibrate", "stars", "set", "--fov", 30, "--out", "camera.json", "--opencv", "camera.yml")
    assert "in 2 of 3 images" in text
    camera = read_opencv_camera(tmp_path / "camera.yml")
    assert camera.fx == pytest.approx(Camera.from_fov(400, 320, np.radians(30)).fx, abs=0.2)
    assert camera.distortion[0] == pytest.approx(-0.1, abs=0.01)
    simulated = true_rig(load_scenario("default", {"sensor.rig_file": "camera.json"})).sensors[0]
    assert simulated.camera == camera
    assert simulated.psf_sigma_px == pytest.approx(0.8, abs=0.03)


def test_drawn_chessboards_give_their_camera(ccns, tmp_path):
    squares = np.pad(np.kron(np.indices((6, 8)).sum(axis=0) % 2, np.ones((60, 60))), 60, constant_values=1)
    matrix = np.array([[500, 0, 322], [0, 500, 236], [0, 0, 1.0]])
    for index, turn in enumerate([(0.5, 0, 0), (0, 0.5, 0.2), (-0.4, 0.3, 0), (0.3, -0.4, -0.2)]):
        axes = cv2.Rodrigues(np.array(turn, float))[0][:, :2]
        warp = matrix @ np.column_stack([axes, [0, 0, 800] - axes @ [300, 240]])
        image = cv2.warpPerspective(cv2.GaussianBlur(squares, (0, 0), 2), warp, (640, 480), borderValue=0.8)
        cv2.imwrite(f"$view{index}_$.png", (image * 60_000).astype(np.uint16))
    cv2.imwrite("blank.png", np.zeros((480, 640), np.uint8))
    found = ccns("calibrate", "chessboard", "*.png", "--corners", "7x5", "--out", "out/lens.json", "--json")
    assert found["images"] == 4
    np.testing.assert_allclose(
        read_calibrated_rig("out/lens.json").lenses[0, :4], [500, 500, 322, 236], atol=1.5
    )


def test_detector_frames_are_sorted_by_card_name_or_option(ccns, tmp_path):
    rng = np.random.default_rng(0)

    def write(name, light, **cards):
        counts = np.rint(200 + rng.normal(rng.poisson(light, (96, 128)), 8) / 4).astype(np.uint16)
        fits.writeto(tmp_path / name, counts, fits.Header(cards))

    for k in range(2):
        write(f"a{k}.fits", 0, IMAGETYP="Bias Frame")
        write(f"Dark_{k}.FIT", 300, EXPTIME="30")
        write(f"lamp{k}_low.fits", 4000)
        write(f"lamp{k}_high.fits", 40_000)
    assert "--flat" in ccns("calibrate", "detector", ".", "--out", "chip.json", status=2)
    values = ccns("calibrate", "detector", ".", "--flat", "lamp*", "--out", "chip.json", "--json")["values"]
    expected = {"gain_e_per_adu": 4, "read_noise_e": 8, "bias_adu": 200, "dark_e_per_s": 10}
    assert {name: values[name]["value"] for name in expected} == pytest.approx(expected, rel=0.03)
    assert "Not determined: gain" in ccns("calibrate", "detector", "a0.fits", "--out", "one.json")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("solve missing.fits --fov 20", "missing.fits"),
        ("solve noise.fits --fov 20", "noise.fits: no solution"),
        ("solve noise.fits --fov 400", "--fov"),
        ("solve noise.fits --fov 20 --date yesterday", "--date"),
        ("solve noise.fits --fov 20 --wcs noise.fits --overwrite", "is an input"),
        ("solve noise.fits --near 10,95", "--near"),
        ("solve noise.fits --exposure 0", "--exposure"),
        ("solve noise.fits --out a.txt", ".csv"),
        ("calibrate stars noise.fits --out a.json", "no solution"),
        ("calibrate stars noise.fits --fov 20 --out a.txt", ".json"),
        ("calibrate stars noise.fits --fov 20 --out a.json --opencv a.txt", ".yml"),
        ("calibrate chessboard noise.fits --out a.json", "shows in 0"),
        ("calibrate chessboard noise.fits --out a.json --corners nine", "--corners"),
        ("calibrate chessboard board.png --out board.json --overwrite", "is an input"),
        ("calibrate detector --out a.json", "no frames"),
        ("calibrate detector --dark noise.fits --out a.json", "EXPTIME"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(ccns, tmp_path, words, cause):
    fits.writeto(tmp_path / "noise.fits", np.random.default_rng(0).normal(100, 5, (64, 80)))
    cv2.imwrite("board.png", np.zeros((64, 80), np.uint8))
    assert cause in ccns(*words.split(), status=2)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["board.png", "noise.fits"]
