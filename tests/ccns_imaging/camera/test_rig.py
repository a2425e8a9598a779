import json
import math

import cv2
import numpy as np
import pytest

from ccns_imaging.camera.projection import Camera
from ccns_imaging.camera.rig import Readout, Rig, Sensor, read_rig, ring_mountings, write_rig
from ccns_imaging.errors import ImagingError
from ccns_imaging.sky.catalog import direction_of

CAMERA = Camera.from_fov(1024, 1024, math.radians(30))
RIG = Rig(
    tuple(Sensor(CAMERA, m) for m in ring_mountings([1, 8, 12], np.radians([0, 30, 60]))), Readout(bias_adu=7)
)


def test_the_array_covers_all_but_a_sliver_of_its_cone():
    random = np.random.default_rng(0)
    heights = random.uniform(math.cos(math.radians(75)), 1, 100_000)
    directions = direction_of(random.uniform(0, math.tau, len(heights)), np.arcsin(heights))
    assert (RIG.margins(directions).max(axis=1) > 0).mean() == pytest.approx(0.997, abs=0.001)


def test_mounted_cameras_project_as_opencv_does():
    sensors, pixels = np.arange(21), np.random.default_rng(1).uniform(0, 1023, (21, 2))
    directions = RIG.unproject(sensors, pixels)
    matrix = np.array([[CAMERA.fx, 0, 511.5], [0, CAMERA.fy, 511.5], [0, 0, 1]])
    for mounting, direction, pixel in zip(RIG.mountings, directions, pixels, strict=True):
        theirs = cv2.projectPoints((mounting @ direction)[None], np.zeros(3), np.zeros(3), matrix, None)[0]
        assert theirs.ravel() == pytest.approx(pixel, abs=1e-8)
    assert RIG.project(sensors, directions) == pytest.approx(pixels, abs=1e-8)
    assert np.diag(RIG.margins(directions)) == pytest.approx(512 - np.abs(pixels - 511.5).max(axis=1))


def test_a_rig_survives_its_file(tmp_path):
    write_rig(tmp_path / "rig.json", RIG)
    assert read_rig(tmp_path / "rig.json").to_dict() == RIG.to_dict()


def test_a_damaged_rig_file_is_read_or_refused_by_name(tmp_path):
    path, random = tmp_path / "rig.json", np.random.default_rng(2)
    write_rig(path, Rig(RIG.sensors[:1]))
    text, refusals = path.read_text(), []
    junk = [None, "x", [], {}, -1, 1e400, 2.5, True, [[1]], 10**400]
    for _ in range(400):
        node = document = json.loads(text)
        while True:
            key = random.choice(list(node)) if isinstance(node, dict) else random.integers(len(node))
            if not isinstance(node[key], dict | list) or random.random() < 0.2:
                break
            node = node[key]
        node[key] = junk[random.integers(len(junk))]
        path.write_text(json.dumps(document))
        try:
            rig = read_rig(path)
        except ImagingError as error:
            refusals.append(str(error))
        else:
            assert rig.sizes.dtype == np.int64
            assert np.isfinite(rig.lenses).all()
    assert len(refusals) > 200
    assert all(message.startswith(str(path)) for message in refusals)
