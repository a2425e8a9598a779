import json

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from PIL import Image
from scipy.spatial.transform import Rotation

from ccns import ImageSet, load_scenario
from ccns.studies.link.budget import link_budget

SMALL = {"sensor.width_px": 80, "sensor.height_px": 48, "sky.limiting_mag": 5}
FLAGS = [f"--set={name}={value}" for name, value in SMALL.items()]
RATES = ["rate_x_deg_per_s", "rate_y_deg_per_s", "rate_z_deg_per_s"]


def test_a_given_pointing_is_what_the_wcs_says(tmp_path, ccns_command):
    turning = [
        "--set=user.spin_deg_per_s=[1,2,3]",
        "--set=motion.jitter_arcsec=0",
        "--sensors=3",
        "--frames=2",
    ]
    status, _, error = ccns_command(
        "render", "flight", "--out", tmp_path, "--pointing=83.8,-5.4,250", *FLAGS, *turning
    )
    assert status == 0, error
    wcs = WCS(fits.getheader(tmp_path / "frames/s03_f000001.fits"))
    centre, above = wcs.pixel_to_world([39.5, 39.5], [23.5, 23.49])
    assert centre.separation(SkyCoord(83.8, -5.4, unit="deg")).arcsec < 0.2
    assert centre.position_angle(above).deg == pytest.approx(250, abs=0.002)
    images = ImageSet.open(tmp_path)
    (first, _), (second, labels) = images
    assert (first != second).mean() > 0.5
    stars = labels[labels["kind"] == "star"]
    assert stars["magnitude"][0] == pytest.approx(0.2, abs=0.3)  # Rigel
    np.testing.assert_allclose(
        wcs.all_world2pix(stars["ra_deg"], stars["dec_deg"], 0), [stars["x"], stars["y"]], atol=0.01
    )
    row = images.image_truth(1)
    assert [row["ra_deg"], row["dec_deg"], row["roll_deg"]] == pytest.approx([83.8, -5.4, 250], abs=1e-5)
    assert np.linalg.norm([row[name] for name in RATES]) == pytest.approx(np.sqrt(14), rel=1e-6)


def test_an_attitude_history_gives_its_rates_and_trails(tmp_path, ccns_command):
    times, rate = np.arange(4) * 0.5 + 10, np.array([8.0, -3.0, 1.0])
    # A body that turns about its own axes: scipy's rotation from the body to the sky grows on the right.
    attitudes = (Rotation.random(rng=3) * Rotation.from_rotvec(np.outer(times, rate), degrees=True)).inv()
    Table([times, *attitudes.as_quat().T], names=["time_s", "qx", "qy", "qz", "qw"]).write(tmp_path / "q.csv")
    arguments = ["--pointing", tmp_path / "q.csv", *FLAGS]
    sharp = ccns_command("render", "--out", tmp_path / "sharp", *arguments, "--set=motion.smear=false")
    assert "no star trails" in sharp[2]
    assert ccns_command("render", "--out", tmp_path / "a", *arguments)[::2] == (0, "")
    index = Table.read(tmp_path / "a/truth/images.ecsv")
    found = Rotation.from_quat(np.column_stack([index[name] for name in ("qx", "qy", "qz", "qw")]))
    assert (found * attitudes.inv()).magnitude().max() < 1e-7
    np.testing.assert_allclose([list(row) for row in index[RATES]], [rate] * 4, atol=1e-5)
    np.testing.assert_allclose(index["time_s"], times)
    _, labels = ImageSet.open(tmp_path / "a")[2]
    star = labels[np.hypot(labels["x"] - 39.5, labels["y"] - 23.5).argmin()]
    drift = np.radians([-rate[1], rate[0]]) * 0.02 * index["fx"][0]
    assert [star["x_end"] - star["x_start"], star["y_end"] - star["y_start"]] == pytest.approx(drift, abs=0.1)

    (tmp_path / "q.csv").unlink()
    assert ccns_command("render", "--out", tmp_path / "b", "--manifest", tmp_path / "a")[0] == 0
    name = "frames/s00_f000003.fits"
    assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ra,dec\n10,20\n10,95", "line 3: dec_deg: needs a number from -90 to 90"),
        ("qx,qy,qz,qw\n0,0,0,2", "line 2: qx, qy, qz, qw: not a unit"),
        ("ra,dec,roll,wx,wy,wz\n1,2,3,0.1,0,0", "rates state no unit"),
        ("ra,dec,rate_x_deg_per_s\n1,2,3", "all three rates"),
        ("time_s,qx,qy,qz,qw\n0,0,0,0,1\n0,0,0,0,1", "line 3: gives no rate"),
        ("ra,dec\n", "holds no pointings"),
        ("CCSDS_AEM_VERS = 1.0", "--attitude"),
    ],
)
def test_a_bad_table_of_pointings_is_refused(tmp_path, ccns_command, text, message):
    (tmp_path / "p.csv").write_text(text)
    status, _, error = ccns_command("render", "--out", tmp_path / "set", "--pointing", tmp_path / "p.csv")
    assert status == 2 and message in error and "p.csv" in error


def test_the_keep_out_angle_leaves_no_frame_blinded():
    def blinded(angle):
        scenario = load_scenario("flight", SMALL | {"sky.keep_out_deg": angle, "sensor.fov_deg": 2.4})
        return sum(np.median(image) > 10_000 for image, _ in ImageSet(scenario, 20, pointing="random"))

    assert blinded(0) >= 3
    assert blinded(load_scenario("flight").sky.keep_out_deg) == 0


def test_beacons_in_pointings_are_as_bright_as_the_link_budget_allows():
    scenario = load_scenario("default", SMALL | {"beacon.per_frame": 30, "sky.limiting_mag": -30})
    image, labels = ImageSet(scenario, pointing="random")[0]
    budget = link_budget(scenario)
    assert list(labels["kind"]) == ["beacon"] * 30 and len(set(labels["id"])) == 30
    assert 0.9 * budget["edge_electrons"] < labels["electrons"].min() < labels["electrons"].max() / 2
    assert labels["electrons"].max() < budget["overhead_electrons"]
    assert (image[np.rint(labels["y"]).astype(int), np.rint(labels["x"]).astype(int)] > 110).all()


def test_eight_bit_frames_are_eight_bit_pictures(tmp_path):
    images = ImageSet(load_scenario("default", SMALL | {"detector.bits": 8}), pointing=[(85, 0, 0)])
    images.write(tmp_path, format="png")
    with Image.open(tmp_path / "frames/s00_f000000.png") as picture:
        assert picture.mode == "L" and np.max(picture) == 255
    np.testing.assert_array_equal(ImageSet.open(tmp_path)[0][0], images[0][0], strict=True)


def test_an_effect_changes_the_frames_and_no_file_can_run_it(tmp_path, ccns_command):
    code = tmp_path / "mine.py"
    code.write_text("def bands(image, rng):\n    return image + 50 * rng.integers(2, size=(len(image), 1))\n")
    effect = f"--effect={code}:bands"
    assert ccns_command("render", "--out", tmp_path / "a", "--pointing=1,2,3", *FLAGS, effect)[0] == 0
    scenario = load_scenario("default", SMALL)
    plain, banded = ImageSet(scenario, pointing=(1, 2, 3))[0][0], ImageSet.open(tmp_path / "a")[0][0]
    assert set(np.median(banded - plain, axis=1)) == {0, 50}
    np.testing.assert_array_equal(ImageSet(scenario, pointing=(1, 2, 3), effect=lambda x: x - 1e6)[0][0], 0)

    assert json.loads((tmp_path / "a/manifest.json").read_text())["effect"].endswith(":bands")
    status, _, error = ccns_command("render", "--out", tmp_path / "b", "--manifest", tmp_path / "a")
    assert status == 2 and "pass it as --effect" in error
    assert ccns_command("render", "--out", tmp_path / "b", "--manifest", tmp_path / "a", effect)[0] == 0
    np.testing.assert_array_equal(ImageSet.open(tmp_path / "b")[0][0], banded)
    with pytest.raises(ValueError, match="must return an image of shape"):
        ImageSet(scenario, pointing=(1, 2, 3), effect=np.mean)[0]
