import json

import numpy as np
import pytest

from ccns_imaging.camera.projection import Camera
from ccns_imaging.camera.rig import Rig, Sensor
from ccns_imaging.errors import ImagingError, MissingFrameError
from ccns_imaging.io import Recorder, gyro_rates, time_tags
from ccns_imaging.io.recording import UNREAD, Recording
from ccns_imaging.io.source import WindowPixels, Windows

RIG = Rig((Sensor(Camera.from_fov(40, 30, 0.5), np.eye(3)),) * 2)


class Ramp:
    frame_count, first_tag_s = 4000, 0.51

    def read_frame(self, sensor, frame):
        return (np.arange(1200).reshape(30, 40) + 7 * frame + 3 * sensor).astype(np.uint16)

    def read_windows(self, w):
        counts = [
            [self.read_frame(s, f)[y : y + w.height, x : x + w.width] for f in w.frames]
            for s, (x, y) in zip(w.sensors, w.corners, strict=True)
        ]
        return WindowPixels(np.array(counts), np.ones((len(w.sensors), len(w.frames)), bool))


def windows(first, x=5, step=1):
    return Windows(np.array([0, 1]), np.array([[x, 8], [20, 3]]), 7, 5, np.arange(first, first + 10, step))


@pytest.fixture
def recorder(tmp_path):
    recorder = Recorder(Ramp(), tmp_path, RIG)
    recorder.read_frame(1, 4)
    for first in range(0, 4000, 200):
        recorder.read_windows(windows(first))
    return recorder


def test_what_was_read_comes_back(tmp_path, recorder):
    recorder.close()
    recording = Recording(tmp_path, RIG)
    assert (recording.frame_count, recording.first_tag_s) == (4000, 0.51)
    assert np.array_equal(recording.read_frame(1, 4), Ramp().read_frame(1, 4))
    for request in (windows(3800), windows(0), windows(1601, step=3)):
        replay = recording.read_windows(request)
        assert np.array_equal(replay.counts[:, :3], Ramp().read_windows(request).counts[:, :3])
    assert replay.present.tolist() == [[True, True, True, False]] * 2
    with pytest.raises(MissingFrameError):
        recording.read_frame(0, 4)
    assert not recording.problems


def test_a_shifted_window_gets_the_pixels_that_exist(tmp_path, recorder):
    recorder.close()
    counts = Recording(tmp_path, RIG).read_windows(windows(200, x=7)).counts
    assert np.array_equal(counts[0, ..., :5], Ramp().read_windows(windows(200, x=7)).counts[0, ..., :5])
    assert (counts[0, ..., 5:] == UNREAD).all()


def test_a_killed_recorder_leaves_a_shorter_recording(tmp_path, recorder):
    recording = Recording(tmp_path, RIG)
    assert recording.frame_count == 3000
    assert recording.read_windows(windows(2800)).present.all()


def test_damaged_files_are_reported_and_skipped(tmp_path, recorder):
    recorder.close()
    path, rng = min(tmp_path.glob("windows-*")), np.random.default_rng(0)
    original, reported = path.read_bytes(), 0
    for trial in range(80):
        damaged = bytearray(original[: rng.integers(len(original))] if trial % 4 == 0 else original)
        damaged[rng.integers(len(damaged))] ^= 0x55
        path.write_bytes(damaged)
        recording = Recording(tmp_path, RIG)
        replay = recording.read_windows(windows(200))
        if recording.problems:
            assert path.name in recording.problems[0]
            assert not replay.present.any()
            reported += 1
        else:
            assert np.array_equal(replay.counts, Ramp().read_windows(windows(200)).counts)
        assert recording.read_windows(windows(3800)).present.all()
    assert reported > 50


def test_a_later_version_is_refused(tmp_path):
    (tmp_path / "recording.json").write_text(json.dumps({"format": "ccns-recording", "version": 3}))
    with pytest.raises(ImagingError, match=r"recording\.json: version"):
        Recording(tmp_path, RIG)


class Timed(Ramp):
    def time_tags(self, sensors, frames):
        return 0.51 + 0.02 * frames + 1e-3 * np.sin(frames + sensors[:, None])

    def gyro_rates(self, frames):
        return np.cos(frames[:, None] + np.arange(3))


def test_a_plain_source_has_even_tags_and_no_gyro(tmp_path, recorder):
    recorder.close()
    for source in (Ramp(), recorder, Recording(tmp_path, RIG)):
        assert time_tags(source, RIG.readout, [1, 0], [0, 50]).tolist() == [[0.51, 1.51]] * 2
        assert gyro_rates(source, [0, 50]) is None


def test_tags_of_the_wrong_shape_are_refused():
    source = Ramp()
    source.time_tags = lambda sensors, frames: 0.02 * frames
    with pytest.raises(ImagingError, match=r"time_tags: .*\(1, 2\)"):
        time_tags(source, RIG.readout, [0], [3, 4])


def test_tags_and_gyro_rates_come_back_and_a_frame_without_its_tag_is_lost(tmp_path):
    recorder, sensors, frames = Recorder(Timed(), tmp_path, RIG), np.array([1, 0, 1]), np.arange(7, 4000, 331)
    recorder.read_frame(0, 1600)
    recorder.close()
    recording = Recording(tmp_path, RIG)
    assert np.array_equal(recording.time_tags(sensors, frames), Timed().time_tags(sensors, frames))
    assert np.array_equal(recording.gyro_rates(frames), Timed().gyro_rates(frames))
    assert recording.read_frame(0, 1600).any()

    sorted(tmp_path.glob("windows-*"))[1].unlink()
    recording = Recording(tmp_path, RIG)
    assert recording.gyro_rates(frames) is None
    with pytest.raises(MissingFrameError, match="time tag"):
        recording.read_frame(0, 1600)


def test_windows_are_cropped_from_full_frames(tmp_path, recorder):
    recorder.close()
    request = Windows(np.array([1, 1, 0]), np.array([[0, 20], [18, 3], [30, 20]]), 7, 5, np.array([4, 20]))
    replay = Recording(tmp_path, RIG).read_windows(request)
    assert replay.present.tolist() == [[True, False], [True, False], [False, False]]
    assert np.array_equal(replay.counts[:2, 0], Ramp().read_windows(request).counts[:2, 0])


def test_reads_may_straddle_files_and_come_late(tmp_path, recorder):
    recorder.read_windows(windows(1495))
    recorder.close()
    replay = Recording(tmp_path, RIG).read_windows(windows(1495))
    assert np.array_equal(replay.counts, Ramp().read_windows(windows(1495)).counts)
    assert Recording(tmp_path, RIG).read_windows(windows(200)).present.all()


def test_a_recording_that_is_cut_short_ends_there(tmp_path, recorder):
    recorder.close()
    max(tmp_path.glob("windows-*")).unlink()
    recording = Recording(tmp_path, RIG)
    assert recording.frame_count == 3000
    assert "cut short" in recording.problems[0]

    index = json.loads((tmp_path / "recording.json").read_text())
    (tmp_path / "recording.json").write_text(json.dumps(index | {"frame_count": 4}))
    recording = Recording(tmp_path, RIG)
    assert recording.read_windows(windows(0)).present.tolist() == [[True] * 4 + [False] * 6] * 2
    with pytest.raises(MissingFrameError):
        recording.read_frame(1, 4)
    assert not recording.problems
