import json
from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from calibration import (
    apply_calibration,
    calibrate_rig,
    read_calibrated_rig,
    read_opencv_camera,
    write_opencv_camera,
)
from calibration.applying import correct_frames, read_direction_sigmas
from calibration.documents import write_rig_calibration
from ccns_imaging.camera.projection import Camera
from ccns_imaging.camera.rig import Readout, write_rig
from ccns_imaging.errors import ImagingError

CAMERA = Camera(1024, 1024, 1900.123456789, 1901.5, 510.25, 515.75, (-0.1, 0.02, 1e-4, -2e-4, 3e-3))
ROS = """image_width: 640
image_height: 480
camera_name: left
camera_matrix:
  rows: 3
  cols: 3
  data: [500, 0, 320.5, 0, 501, 240.5, 0, 0, 1]
distortion_model: plumb_bob
distortion_coefficients:
  rows: 1
  cols: 4
  data: [-0.2, 0.1, 0.001, 0.002]
"""
KALIBR = """cam0:
  cam_overlaps: []
  camera_model: pinhole
  distortion_coeffs: [-0.2, 0.1, 1e-3, 0.002]
  distortion_model: radtan
  intrinsics: [500, 501, 320.5, 240.5]
  resolution: [640, 480]
"""
DIALECTS = {
    "block style": yaml.safe_dump(yaml.safe_load(ROS)),
    "a document with a directive": "%YAML 1.2\n---\n# für links\n" + ROS + "...\n",
    "one line": yaml.safe_dump(yaml.safe_load(ROS), default_flow_style=True),
    "json with tabs": json.dumps(yaml.safe_load(ROS), indent="\t"),
    "rows": ROS.replace(
        "[500, 0, 320.5, 0, 501, 240.5, 0, 0, 1]", "[[500, 0, 320.5], [0, 501, 240.5], [0, 0, 1]]"
    ),
    "no space after a colon": "%YAML:1.0\n" + ROS.replace(": ", ":"),
    "a comment above opencv's directive": "# für links\n%YAML:1.0\n" + ROS,
    "kalibr": KALIBR,
}


def star_fit(sky, counts):
    believed = sky.rig(counts)
    true = sky.flawed(believed, np.random.default_rng(0))
    return calibrate_rig(sky.observe(true, Rotation.random(1, rng=0).as_matrix(), 40), believed, sky.catalog)


@pytest.mark.parametrize("suffix", [".yml", ".xml", ".json", ".YAML"])
def test_opencv_reads_our_camera_files_and_we_read_them_back(tmp_path, sky, suffix):
    path = tmp_path / f"camera{suffix}"
    write_opencv_camera(path, CAMERA)
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_READ)
    assert storage.getNode("camera_matrix").mat()[:, 2].tolist() == [510.25, 515.75, 1]
    assert read_opencv_camera(path) == CAMERA
    rig = apply_calibration(path, sky.rig())
    assert all(sensor.camera == CAMERA for sensor in rig.sensors)
    np.testing.assert_array_equal(rig.mountings, sky.rig().mountings)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_ros_file_as_windows_saves_it(tmp_path, encoding):
    path = tmp_path / "left.yaml"
    path.write_bytes(ROS.replace("\n", "\r\n").encode(encoding))
    rig = read_calibrated_rig(path, Readout(bias_adu=7), 1.5)
    assert rig.sensors[0].camera == Camera(640, 480, 500, 501, 320.5, 240.5, (-0.2, 0.1, 0.001, 0.002, 0))
    assert (rig.readout.bias_adu, rig.sensors[0].psf_sigma_px) == (7, 1.5)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_dialect_gives_the_same_camera(tmp_path, dialect):
    (tmp_path / "left.yaml").write_text(DIALECTS[dialect], "cp1252")
    expected = Camera(640, 480, 500, 501, 320.5, 240.5, (-0.2, 0.1, 0.001, 0.002, 0))
    assert read_opencv_camera(tmp_path / "left.yaml") == expected


@pytest.mark.parametrize("suffix", ["yml", "xml", "json"])
def test_opencvs_base64_comments_and_sizes(tmp_path, suffix):
    storage = cv2.FileStorage(str(tmp_path / f"a.{suffix}"), cv2.FILE_STORAGE_WRITE_BASE64)
    storage.writeComment("flags: +fix_k4")
    storage.write("calibration_time", 'it\'s "noon"')
    storage.write("imageSize", np.array([640.0, 480.0]))
    storage.write("K", np.array([[500, 0, 320.5], [0, 501, 240.5], [0, 0, 1]], np.float32))
    storage.write("D", np.array([[-0.2, 0.1, 0, 0, 0.3]]))
    storage.release()
    expected = Camera(640, 480, 500, 501, 320.5, 240.5, (-0.2, 0.1, 0, 0, 0.3))
    assert read_opencv_camera(tmp_path / f"a.{suffix}") == expected


@pytest.mark.parametrize(
    "text",
    [
        ROS.replace("plumb_bob", "kannala_brandt"),
        ROS.replace("distortion_model: plumb_bob", "fisheye_model: 1"),
        KALIBR.replace("radtan", "equidistant"),
    ],
    ids=["ros", "opencv", "kalibr"],
)
def test_a_fisheye_projects_as_opencvs_does_and_is_written_as_one(tmp_path, text):
    (tmp_path / "wide.yaml").write_text(text)
    camera = read_opencv_camera(tmp_path / "wide.yaml")
    directions = np.array([[0.5, -0.3, 1.0], [-0.1, 0.4, 1.0]])
    matrix, terms = np.array([[500, 0, 320.5], [0, 501, 240.5], [0, 0, 1]]), np.array([-0.2, 0.1, 1e-3, 2e-3])
    theirs = cv2.fisheye.projectPoints(directions[None], np.zeros(3), np.zeros(3), matrix, terms)[0][0]
    np.testing.assert_allclose(camera.project(directions), theirs, atol=1e-9)
    write_opencv_camera(tmp_path / "again.xml", camera)
    assert read_opencv_camera(tmp_path / "again.xml") == camera


@pytest.mark.parametrize(
    "start", ["%YAML:1.0\na: ", "<?xml version='1.0'?>\n<opencv_storage>", '{"opencv-": ']
)
@pytest.mark.parametrize("count", [4990, 100_000])
def test_no_nesting_overflows_the_stack_of_opencvs_parser(tmp_path, start, count):
    for level in ("[", "{a: ", '{"a": ', "- ", "a: ", "<a>"):
        (tmp_path / "deep.yml").write_text(start + level * count)
        with pytest.raises(ImagingError, match=r"deep\.yml"):
            read_opencv_camera(tmp_path / "deep.yml")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("plumb_bob", "fov", "distortion_model: the lens model 'fov' is not supported"),
        ("camera_name: left", "camera_model: omni", "camera_model: the lens model 'omni'"),
        ("camera_name: left", "xi: 1.2", "omnidirectional"),
        ("camera_name: left", "fisheye_model: 1", "both a pinhole and a fisheye"),
        ("camera_name: left", "cam0: {}\ncam1: {}", "holds 2 cameras"),
        ("distortion_model: plumb_bob", "", "four coefficients.*distortion_model: equidistant"),
        ("500, 0,", "500, 2,", "skew"),
        ("0.002]", "0.002, 0, 0.3, 0, 0]", "only k1"),
        ("image_width: 640", "", "image_width: missing"),
        ("320.5", "x", "camera_matrix: holds something"),
        ("[500", "[-500", "fx"),
        ("left", "[" * 100_000, "not a camera file"),
        ("left", "\n- &0 [0]" + "".join(f"\n- &{k + 1} [*{k}, *{k}]" for k in range(40)), "too many values"),
        ("left", "a: " * 100_000, "not a camera file"),
    ],
    ids=range(14),
)
def test_a_camera_that_we_cannot_model_is_refused(tmp_path, old, new, cause):
    path = tmp_path / "left.yaml"
    path.write_text(ROS.replace(old, new))
    with pytest.raises(ImagingError, match=f"left.yaml: .*{cause}"):
        read_opencv_camera(path)


def test_a_star_calibration_replaces_the_geometry_and_keeps_the_readout(tmp_path, sky):
    fit, path = star_fit(sky, (1, 3)), tmp_path / "stars.json"
    write_rig_calibration(path, fit)
    believed = replace(sky.rig(), readout=Readout(gain_e_per_adu=2.0))
    rig = apply_calibration(path, believed)
    np.testing.assert_array_equal(rig.lenses, fit.rig.lenses)
    np.testing.assert_array_equal(rig.mountings, fit.rig.mountings)
    assert rig.readout == believed.readout
    np.testing.assert_allclose(read_direction_sigmas(path, believed), fit.direction_sigma)
    source = object()
    assert correct_frames(path, source, believed) is source
    with pytest.raises(ImagingError, match="the file has 4, and the rig 1"):
        apply_calibration(path, sky.rig((1,)))

    write_rig(path, believed)
    assert apply_calibration(path, sky.rig()).readout == believed.readout


def test_one_camera_goes_to_the_sensor_that_it_names(tmp_path, sky):
    fit, path, believed = star_fit(sky, (1,)), tmp_path / "stars.json", sky.rig()
    write_rig_calibration(path, fit, sensor=2)
    rig = apply_calibration(path, believed)
    assert [each.camera == fit.rig.sensors[0].camera for each in rig.sensors] == [False, False, True, False]
    for options, cause in ({"sensor": 4}, "sensor: 4"), ({"mirrored": True}, "mirrored"):
        write_rig_calibration(path, fit, **options)
        with pytest.raises(ImagingError, match=cause):
            apply_calibration(path, believed)


def test_another_size_or_a_later_version_is_refused(tmp_path, sky):
    (tmp_path / "left.yaml").write_text(ROS)
    with pytest.raises(ImagingError, match="640x480 px, but sensor 0 has 1024x1024"):
        apply_calibration(tmp_path / "left.yaml", sky.rig())
    (tmp_path / "new.json").write_text(json.dumps({"format": "ccns-calibration", "version": 2}))
    with pytest.raises(ImagingError, match="version: 2"):
        apply_calibration(tmp_path / "new.json", sky.rig())


@pytest.mark.fuzz
def test_any_camera_file(tmp_path, fuzz):
    samples = {f"{k}.yaml": text.encode() for k, text in enumerate([ROS, KALIBR, DIALECTS["block style"]])}
    for name in ("camera.yml", "camera.xml", "camera.json"):
        write_opencv_camera(tmp_path / name, CAMERA)
        samples[name] = (tmp_path / name).read_bytes()
    fuzz(lambda path: np.testing.assert_array_less(read_opencv_camera(path).lens, np.inf), samples)


@pytest.mark.fuzz
def test_any_calibration_or_rig(tmp_path, sky, fuzz):
    rig = sky.rig((1,))
    write_rig_calibration(tmp_path / "stars.json", star_fit(sky, (1,)))
    write_rig(tmp_path / "rig.json", rig)
    samples = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    fuzz(lambda path: np.testing.assert_array_less(apply_calibration(path, rig).lenses, np.inf), samples)


def test_a_vanishing_distortion_term_counts_as_none():
    tiny, none = (replace(CAMERA, distortion=(-0.2, k2, 0, 0, 0)).lens for k2 in (1e-320, 0))
    assert tiny == pytest.approx(none)
