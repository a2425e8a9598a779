from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from calibration import calibrate_rig, mounting_errors
from calibration.stars.blends import isolated_stars
from calibration.stars.survey import observe_stars
from ccns_imaging.camera.rig import Readout
from ccns_imaging.errors import ImagingError, MissingFrameError
from ccns_imaging.sky.catalog import ARCSEC, StarCatalog

READOUT = Readout(line_time_s=15e-6, gain_e_per_adu=2.0)
RATE = np.array([2e-3, -4e-3, 1e-3])
SIGMA, FRAMES = 0.75, 6


class Frames:
    """A turning, jittering rig with a rolling shutter, drawn without the product's renderer."""

    frame_count, first_tag_s = FRAMES, 10.0

    def __init__(self, sky, rig, blind=(), lost=()):
        self.sky, self.rig, self.blind, self.lost = sky, rig, blind, lost
        self.jitter = np.random.default_rng(0).normal(0, 2 * ARCSEC, (FRAMES, 3))
        self.jitter[[0, -1]] = 0
        self.noise = np.random.default_rng(1).normal(0, 6, (1100, 1100))

    def attitude(self, time_s, frame):
        return (Rotation.from_rotvec(self.jitter[frame] - RATE * time_s) * Rotation.random(rng=3)).as_matrix()

    def read_frame(self, sensor, frame):
        if (sensor, frame) in self.lost:
            raise MissingFrameError("lost")
        if sensor in self.blind:
            return np.full((1024, 1024), 65535, np.uint16)
        camera, mounting = self.rig.sensors[sensor].camera, self.rig.mountings[sensor]
        stars, pixels = self.sky.view(camera, mounting @ self.attitude(frame * 0.02, frame))
        directions = self.sky.catalog.directions[stars]
        later = camera.project(directions @ (mounting @ self.attitude(frame * 0.02 + 0.01, frame)).T)
        pixels += (later - pixels) * (pixels[:, 1:] - 511.5) * READOUT.line_time_s / 0.01
        edges = np.rint(pixels).astype(int)[:, :, None] + np.arange(-4, 6)
        shares = np.diff(ndtr((edges - 0.5 - pixels[:, :, None]) / SIGMA))
        fluxes = 3e6 * 10 ** (-0.4 * self.sky.catalog.magnitudes[stars])
        rng = np.random.default_rng([sensor, frame])
        stamps = rng.poisson(fluxes[:, None, None] * shares[:, 1, :, None] * shares[:, 0, None, :])
        stamps[rng.random(len(stamps)) < 0.03, 3, 5] += 3000  # cosmic rays
        left, top = rng.integers(60, size=2)
        electrons = self.noise[top : top + 1040, left : left + 1040].copy()
        np.add.at(electrons, (edges[:, 1, :-1, None] + 8, edges[:, 0, None, :-1] + 8), stamps)
        return np.clip(np.rint(electrons[8:-8, 8:-8] / 2 + 100), 0, 65535).astype(np.uint16)


def test_a_rig_is_recovered_from_frames_despite_a_blind_sensor_and_a_lost_frame(sky):
    believed = replace(sky.rig(), readout=READOUT)
    true = sky.flawed(believed, np.random.default_rng(0))
    source = Frames(sky, true, blind=[2], lost=[(1, 3)])
    survey = observe_stars(source, believed, sky.catalog, range(FRAMES))
    assert survey.unsolved == (2,)
    assert survey.time_s == pytest.approx(10 + 0.02 * 12 / 5)
    assert [each.psf_sigma_px for each in survey.rig.sensors] == pytest.approx(
        [0.75, 0.75, 0.6, 0.75], abs=0.01
    )

    fit = calibrate_rig(survey.observations, survey.rig, sky.catalog, np.zeros(3))
    errors = mounting_errors(fit.rig, true, fit.calibrated)
    assert errors.summary()["mounting_rms_arcsec"] < 0.15
    # Left in, the rolling shutter would move the first and last rows by 7 arcsec.
    assert errors.summary()["direction_rms_arcsec"] < 0.15
    assert np.abs(errors.pointing / fit.pointing_sigma[fit.calibrated]).max() < 3.5


def test_no_stars_give_an_empty_survey_and_no_frames_an_error(sky):
    rig = sky.rig((1,))
    survey = observe_stars(Frames(sky, rig, blind=[0]), rig, sky.catalog, range(2))
    assert (len(survey.observations), survey.unsolved) == (0, (0,))
    for frames in ([], [FRAMES]):
        with pytest.raises(ImagingError, match="frames"):
            observe_stars(Frames(sky, rig), rig, sky.catalog, frames)


def test_blends_are_told_from_isolated_stars(sky):
    camera = sky.rig((1,)).sensors[0].camera
    pixels = np.array([[100, 100], [300, 300], [303, 300], [500, 500], [500, 508], [104, 100.0]])
    catalog = StarCatalog(np.arange(6), camera.unproject(pixels), np.array([2, 5, 5, 5, 5, 9.0]))
    assert isolated_stars(catalog, np.arange(6), camera, 0.6).tolist() == [
        True,
        False,
        False,
        True,
        True,
        False,
    ]
