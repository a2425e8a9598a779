import json

import numpy as np
import pytest
from astropy.io import fits

from ccns_imaging.camera.projection import Camera
from ccns_imaging.camera.rig import Rig, Sensor
from ccns_imaging.errors import ImagingError, MissingFrameError
from ccns_imaging.io.folder import FrameFolder, SequenceIndex
from ccns_imaging.io.source import Windows

RIG = Rig((Sensor(Camera.from_fov(80, 48, 0.5), np.eye(3)),) * 3)
COUNTS = np.random.default_rng(0).integers(0, 65536, (3, 6, 48, 80), np.uint16)
WINDOWS = Windows(np.array([2, 0, 1, 2]), np.array([[73, 43], [0, 0], [5, 5], [10, 3]]), 7, 5, np.arange(6))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "frames").mkdir()
    for sensor in (0, 2):
        for frame in range(6):
            fits.writeto(tmp_path / f"frames/s0{sensor}_f00000{frame}.fits", COUNTS[sensor, frame])
    SequenceIndex([0, 2], 6, 0.01, 0.02, "fits").write(tmp_path)
    return tmp_path


def test_windows_are_crops_and_a_sensor_left_out_is_no_problem(folder):
    source = FrameFolder(folder, RIG)
    source.read_frame(2, 1)[:] = 0
    read = source.read_windows(WINDOWS)
    for k, (sensor, (x, y)) in enumerate(zip(WINDOWS.sensors, WINDOWS.corners, strict=True)):
        np.testing.assert_array_equal(read.counts[k], COUNTS[sensor, :, y : y + 5, x : x + 7] * (sensor != 1))
        assert (read.present[k] == (sensor != 1)).all()
    assert (source.frame_count, source.first_tag_s, source.problems) == (6, 0.01, [])


def test_damaged_frames_are_reported_and_skipped(folder):
    paths = sorted(folder.glob("frames/s02*"))
    paths[0].unlink()
    paths[1].write_bytes(paths[1].read_bytes()[:5000])
    fits.writeto(paths[2], COUNTS[2, 2].T, overwrite=True)
    fits.writeto(paths[3], np.full((48, 80), np.nan), overwrite=True)
    fits.writeto(paths[4], COUNTS[2, 4].astype(">f4"), overwrite=True)
    source = FrameFolder(folder, RIG)
    read = source.read_windows(WINDOWS)
    assert read.present[0].tolist() == [False] * 4 + [True] * 2
    assert read.present[1].all()
    np.testing.assert_array_equal(source.read_frame(2, 4), COUNTS[2, 4], strict=True)
    with pytest.raises(MissingFrameError, match="truncated"):
        source.read_frame(2, 1)
    causes = ["No such file", "truncated", "(80, 48)", "NaN"]
    for path, cause, problem in zip(paths[:4], causes, source.problems, strict=True):
        assert path.name in problem and cause in problem


@pytest.mark.parametrize("field", ["version", "sensors", "frame_count", "frame_period_s", "suffix"])
def test_a_bad_index_is_refused_by_field(folder, field):
    path = folder / "sequence.json"
    content = json.loads(path.read_text())
    for value in (None, "../x", -1, 10**400, float("nan"), [], [7], [[0]], {}):
        path.write_text(json.dumps(content | {field: value}))
        with pytest.raises(ImagingError, match=f"sequence.json: {field}"):
            FrameFolder(folder, RIG)


def test_a_set_without_its_index_is_unfinished(folder):
    (folder / "sequence.json").unlink()
    with pytest.raises(ImagingError, match="unfinished"):
        FrameFolder(folder, RIG)


def test_the_index_may_tag_each_sensor_or_each_frame(folder):
    rates = np.arange(18.0).reshape(6, 3)
    SequenceIndex([0, 2], 6, 0.01, 0.02, "fits", [0.003, [0, 0, 0.001, 0, 0, 0]], rates.tolist()).write(
        folder
    )
    source, frames = FrameFolder(folder, RIG), np.array([1, 2])
    np.testing.assert_allclose(source.time_tags(np.array([2, 0]), frames), [[0.03, 0.051], [0.033, 0.053]])
    assert np.array_equal(source.gyro_rates(frames), rates[1:3])

    index = json.loads((folder / "sequence.json").read_text())
    for name, value in [
        ("tag_offsets_s", [0]),
        ("tag_offsets_s", [0, [0, "a"]]),
        ("gyro_rad_s", [[1, 2, 3], [1]]),
    ]:
        (folder / "sequence.json").write_text(json.dumps(index | {name: value}))
        with pytest.raises(ImagingError, match=rf"sequence\.json: {name}"):
            FrameFolder(folder, RIG)
