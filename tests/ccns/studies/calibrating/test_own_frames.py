"""What the simulator tells the solver, and what a star calibration tells the receiver."""

import json

import numpy as np
import pytest
from astropy.table import Table
from scipy.spatial.transform import Rotation

from ccns.runs.sources import calibrated, open_stored

SMALL = ["--set", "sensor.width_px=400", "--set", "sensor.height_px=320", "--set", "sky.limiting_mag=7"]


def test_a_frame_at_a_random_pointing_states_its_velocity(ccns_command, tmp_path):
    ccns_command("render", "--out", tmp_path, "--frames", 1, "--pointing", "random", "--workers", 1, *SMALL)
    found = json.loads(ccns_command("solve", tmp_path / "frames/s00_f000000.fits", "--fov", 30, "--json")[1])
    rows = found, Table.read(tmp_path / "truth/images.ecsv")[0]
    ours, true = (Rotation.from_quat([row[f"q{axis}"] for axis in "xyzw"]) for row in rows)
    error_arcsec = np.degrees((ours * true.inv()).as_rotvec()[:2]) * 3600
    assert np.hypot(*error_arcsec) < 3 * found["sigma_arcsec"] < 3
    assert max(found["cov_xx_arcsec2"], found["cov_yy_arcsec2"]) <= found["sigma_arcsec"] ** 2


def test_a_receiver_starts_with_the_errors_that_its_calibration_states(ccns_command, tmp_path):
    rings = ["--set", "array.ring_counts=[1,2]", "--set", "array.ring_tilts_deg=[0,40]"]
    ccns_command("render", "--out", tmp_path / "set", "--frames", 1, "--workers", 1, *SMALL, *rings)
    printed = ccns_command("calibrate", "stars", tmp_path / "set", "--out", tmp_path / "a.json", "--json")[1]
    stated = [sensor["direction_sigma_arcsec"] for sensor in json.loads(printed)["sensors"]]
    _, told = calibrated(
        *open_stored(tmp_path / "set", {"receiver.calibration_file": str(tmp_path / "a.json")})
    )
    assert np.degrees(told.direction_sigmas_rad) * 3600 == pytest.approx(stated)
