from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits

from calibration import Exposure, apply_calibration, calibrate_detector
from calibration.applying import correct_frames
from calibration.documents import write_detector_calibration
from ccns_imaging.camera.projection import Camera
from ccns_imaging.camera.rig import Rig, Sensor
from ccns_imaging.errors import ImagingError
from ccns_imaging.io.source import WindowPixels, Windows

SHAPE = (96, 160)
HOT, DEAD = (10, 20), (50, 7)


class Chip:
    """A detector drawn with NumPy alone."""

    def __init__(self, gain, seed=0):
        self.gain, self.rng = gain, np.random.default_rng(seed)
        self.bias = 300 + self.rng.normal(0, 3, SHAPE[1])
        self.response = self.rng.normal(1, 0.02, SHAPE)
        self.dark = np.full(SHAPE, 5.0)
        self.dark[HOT], self.response[DEAD] = 400, 0

    def frames(self, count, light=0.0, seconds=0.0, well=np.inf):
        for _ in range(count):
            electrons = np.minimum(self.rng.poisson(light * self.response + self.dark * seconds), well)
            counts = np.rint(self.rng.normal(electrons, 6.0) / self.gain + self.bias)
            yield Exposure("frame", np.clip(counts, 0, 65535).astype(np.uint16), seconds, 65535)

    def calibrate(self, count=4):
        flats = [frame for light in (3000, 15_000) for frame in self.frames(count, light)]
        return calibrate_detector(self.frames(count), self.frames(count, seconds=10), flats)


@pytest.mark.parametrize("gain", [0.5, 4.0])
def test_values_and_their_errors_match_monte_carlo(gain):
    truth = {"gain_e_per_adu": gain, "read_noise_e": 6.0, "dark_e_per_s": 5.0, "prnu": 0.02}
    found = [Chip(gain, seed).calibrate(2).values for seed in range(40)]
    for name, true in truth.items():
        values, sigmas = np.array([(each[name].value, each[name].sigma) for each in found]).T
        assert values.mean() == pytest.approx(true, rel=0.005), name
        assert values.std() / sigmas.mean() == pytest.approx(1, abs=0.3), name


def test_maps_find_the_bad_pixels_and_ignore_cosmic_rays():
    chip = Chip(2.0)
    darks = list(chip.frames(4, seconds=10))
    darks[1].counts[70, 30:40] += 2000
    result = calibrate_detector(chip.frames(4), darks, chip.frames(4, 20_000))
    assert {tuple(pixel): result.maps["bad"][tuple(pixel)] for pixel in np.argwhere(result.maps["bad"])} == {
        HOT: 1,
        DEAD: 2,
    }
    for name, true in ("bias", chip.bias), ("dark", chip.dark / 2), ("flat", chip.response):
        assert np.std(result.maps[name] - true) == pytest.approx(result.map_noise[name], rel=0.1), name


def test_one_uneven_pair_under_a_drifting_lamp_gives_the_gain_despite_the_full_well():
    chip, ramp = Chip(2.0), np.linspace(100, 60_000, SHAPE[1])
    pairs = [next(chip.frames(1, ramp * lamp, well=45_000)) for lamp in (1, 1.003)]
    result = calibrate_detector(flats=pairs)
    assert result.values["gain_e_per_adu"].value == pytest.approx(2.0, rel=0.06)
    assert not result.transfer.used.all()
    assert result.undetermined["flat"] == "needs bias frames to take away"


def test_what_the_frames_cannot_give_is_refused_with_its_reason():
    chip = Chip(1.0)
    assert "two bias frames" in calibrate_detector(chip.frames(1)).undetermined["read_noise"]
    with pytest.raises(ImagingError, match="too few levels"):
        calibrate_detector(flats=chip.frames(2, 5000))
    with pytest.raises(ImagingError, match="two different"):
        calibrate_detector(flats=list(chip.frames(1, 5000)) * 2)
    with pytest.raises(ImagingError, match="clipped at zero"):
        calibrate_detector([Exposure("bias", np.maximum(chip.rng.normal(2, 5, SHAPE), 0))])
    with pytest.raises(ImagingError, match="EXPTIME"):
        calibrate_detector(chip.frames(2), chip.frames(1))
    assert "saturated" in calibrate_detector(chip.frames(2), flats=chip.frames(2, 1e5)).undetermined["flat"]


def test_corrected_frames_are_flat_and_a_window_is_still_a_crop(tmp_path):
    chip, path = Chip(2.0), tmp_path / "detector.json"
    write_detector_calibration(path, chip.calibrate(16), sensor=1)
    rig = Rig((Sensor(Camera.from_fov(160, 96, 0.5), np.eye(3)),) * 2)
    assert apply_calibration(path, rig).readout.gain_e_per_adu == pytest.approx(2.0, rel=0.02)
    raw = next(chip.frames(1, 20_000)).counts
    raw[3, 4] = 65535
    crops = np.array([[raw[2:7, 3:12], 0 * raw[2:7, 3:12]]] * 2)
    source = SimpleNamespace(
        read_frame=lambda sensor, frame: raw,
        read_windows=lambda windows: WindowPixels(crops, np.array([[True, False]] * 2)),
    )
    corrected = correct_frames(path, source, rig)
    frame = corrected.read_frame(1, 0)
    assert raw[60:].std() > 190
    assert frame[60:].std() == pytest.approx(np.sqrt(20_000) / 2, rel=0.06)
    assert (frame[3, 4], frame[DEAD]) == (65535, 300)
    assert corrected.read_frame(0, 0) is raw
    read = corrected.read_windows(Windows(np.arange(2), np.array([[3, 2]] * 2), 9, 5, np.arange(2)))
    np.testing.assert_array_equal(read.counts[:, 0], [raw[2:7, 3:12], frame[2:7, 3:12]])
    assert not read.counts[:, 1].any()

    with path.with_suffix(".maps.fits").open("ab") as file:
        file.write(b" ")
    with pytest.raises(ImagingError, match="not the file that was written"):
        correct_frames(path, source, rig)


def test_a_map_that_is_mostly_noise_adds_none(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "detector.json"
    *biases, raw = np.rint(rng.normal(300, 10, (3, 96, 160))).astype(np.uint16)
    write_detector_calibration(path, calibrate_detector([Exposure("bias", counts) for counts in biases]))
    rig = Rig((Sensor(Camera.from_fov(160, 96, 0.5), np.eye(3)),))
    corrected = correct_frames(path, SimpleNamespace(read_frame=lambda sensor, frame: raw), rig)
    assert corrected.read_frame(0, 0).std() == pytest.approx(10, rel=0.03)  # Less the map, it would be 12.2.


def test_real_frames(reference):
    def frames(pattern):
        return [
            Exposure(path.name, fits.getdata(path))
            for path in sorted(reference.glob(f"fits/calib/{pattern}"))
        ]

    biases, flats = frames("Bias*"), frames("Flat*")
    with pytest.raises(ImagingError, match=r"is 695x519 px, but Bias-0001\.fit is 1391x1039"):
        calibrate_detector(biases, flats=flats)
    difference = biases[0].counts.astype(float) - biases[1].counts
    values = calibrate_detector(biases).values
    assert values["read_noise_adu"].value == pytest.approx(difference.std() / np.sqrt(2), rel=1e-3)
    assert values["bias_adu"].value == pytest.approx(261.81, abs=0.01)

    a, b = (frame.counts.astype(float) for frame in flats)
    steps, levels = np.diff(a - b, axis=1), (a + b)[:, 1:] / 2
    bright, faint = levels > 15_000, levels < 1500
    two_point = (
        4 * (levels[bright].mean() - levels[faint].mean()) / (steps[bright].var() - steps[faint].var())
    )
    assert calibrate_detector(flats=flats).values["gain_e_per_adu"].value == pytest.approx(
        two_point, rel=0.05
    )
