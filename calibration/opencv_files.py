"""The camera files of OpenCV, ROS and Kalibr."""

import re
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from ccns_core.arrays import Floats
from ccns_core.errors import error_context
from ccns_core.files import fields_of, write_text
from ccns_core.text import plain_yaml, read_text
from ccns_imaging.camera import Camera
from ccns_imaging.errors import ImagingError

MAX_BYTES = 16 * 2**20
_SUFFIXES = (".yml", ".yaml", ".xml", ".json")
_ALIASES = {
    "camera_matrix": ("k", "intrinsics"),
    "distortion_coefficients": ("distortion_coeffs", "dist_coeffs", "dist_coeff", "dist", "d"),
    "image_width": ("width",),
    "image_height": ("height",),
    "resolution": ("image_size", "dim"),
}
_MODEL_KEYS = ("distortion_model", "camera_model", "model_type", "lens_model", "projection_model")
# In plain names. Kalibr calls a fisheye a pinhole with equidistant distortion, so "pinhole" says nothing.
_MODELS = {
    "pinhole": ("plumbbob", "rationalpolynomial", "radtan", "radialtangential", "brownconrady", "opencv"),
    "fisheye": ("equidistant", "equi", "fisheye", "kannalabrandt", "kannalabrandt4", "kb4", "opencvfisheye"),
    None: ("", "none", "pinhole"),
}
_LEADING_COMMENTS = re.compile(r"\A(?:(?:#|//).*\n+)++")
_WRITTEN_BY_OPENCV = re.compile(r"<|%YAML:|(%YAML|\{).*opencv-", re.DOTALL)
# OpenCV's parser overflows its stack on deep nesting, and each level needs one of these marks.
_NESTING_MARK, _MAX_NESTING_MARKS = re.compile(r"[\[{:]|<(?!/)|-(?![\d.])"), 5000
_MAX_DEPTH, _MAX_LENGTH = 5, 16  # of the values that can describe a camera


def check_opencv_name(path: Path) -> None:
    """Refuse a suffix that names none of OpenCV's formats."""
    if path.suffix.lower() not in _SUFFIXES:
        raise ImagingError(f"{path}: an OpenCV camera file ends in {', '.join(_SUFFIXES)}")


def write_opencv_camera(path: Path, camera: Camera) -> None:
    """Write a camera with the keys of OpenCV's calibration sample.

    Parameters
    ----------
    path : its suffix chooses the format: .yml, .yaml, .xml or .json.
    camera : the lens to store.
    """
    check_opencv_name(path)
    storage = cv2.FileStorage(path.suffix.lower(), cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
    storage.write("image_width", camera.width)
    storage.write("image_height", camera.height)
    matrix = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
    storage.write("camera_matrix", matrix)
    if camera.projection == "fisheye":
        storage.write("fisheye_model", 1)
        storage.write("distortion_model", "equidistant")
    storage.write("distortion_coefficients", np.array(camera.distortion)[:, None])
    write_text(path, storage.releaseAndGetString())


def read_opencv_camera(path: Path) -> Camera:
    """Read a camera file of OpenCV, ROS or Kalibr.

    Parameters
    ----------
    path : YAML, XML or JSON with `image_width`, `image_height`, `camera_matrix` and
        `distortion_coefficients`, or with Kalibr's `resolution`, `intrinsics` and `distortion_coeffs`.

    Returns
    -------
    Camera : the lens in the file; a fisheye if its `distortion_model` or `fisheye_model` says so.

    Raises
    ------
    ImagingError : for a missing key, skew, an unknown lens model, four coefficients of no stated model, or a
        pinhole with terms beyond k3.
    """
    text = _LEADING_COMMENTS.sub("", read_text(path, MAX_BYTES, error_type=ImagingError).strip())
    with error_context(f"{path}: not a camera file, calibration or rig", ImagingError):
        if _WRITTEN_BY_OPENCV.match(text):
            document = _parse_storage(text)
        else:  # JSON is a kind of YAML.
            document = next(filter(None, plain_yaml(text.expandtabs())), None)
        if not isinstance(document, dict):
            raise ImagingError("it has no keys")
    with fields_of(path, ImagingError):
        fields = _only_camera(document)
        projection = _projection(fields)
        size, intrinsics, terms = _size(fields), _intrinsics(fields), _distortion(fields, projection)
        return Camera(*size, *intrinsics, (*terms, 0.0)[:5], projection or "pinhole")


def _parse_storage(text: str) -> Any:
    if len(_NESTING_MARK.findall(text)) > _MAX_NESTING_MARKS:
        raise ImagingError("too many values; keep only those of the camera")
    storage = cv2.FileStorage()
    try:
        storage.open(text + "\n", cv2.FILE_STORAGE_READ | cv2.FILE_STORAGE_MEMORY)
        return _node_value(storage.root(), _MAX_DEPTH)
    except (cv2.error, UnicodeError) as error:
        place = re.search(r"\((\d+)\): (.*)'", str(error))
        raise ImagingError(f"line {place[1]}: {place[2]}" if place else "OpenCV cannot read it") from None


def _node_value(node: cv2.FileNode, depth: int) -> Any:
    if depth and node.isMap():
        return {key: _node_value(node.getNode(key), depth - 1) for key in node.keys()}  # noqa: SIM118
    if depth and node.isSeq():
        return [_node_value(node.at(index), depth - 1) for index in range(min(node.size(), _MAX_LENGTH))]
    return repr(node.real()) if node.isReal() or node.isInt() else node.string()


def _plain(key: str) -> str:
    return re.sub(r"[-_ ]", "", key.lower())


def _only_camera(document: dict[str, Any]) -> dict[str, Any]:
    """The fields by their plain names. Kalibr puts each camera under a key of its own."""
    chain = [
        key for key, value in document.items() if re.fullmatch(r"cam\d+", key) and isinstance(value, dict)
    ]
    if len(chain) > 1:
        raise ImagingError(f"{chain[0]}, {chain[1]}: holds {len(chain)} cameras; keep only the one to use")
    return {_plain(key): value for key, value in (document[chain[0]] if chain else document).items()}


def _projection(fields: dict[str, Any]) -> str | None:
    """ "pinhole" or "fisheye", or None if the file does not say."""
    if "xi" in fields:
        raise ImagingError("xi: the omnidirectional lens model is not supported")
    stated: set[str | None] = set()
    for key in _MODEL_KEYS:
        if not isinstance(name := fields.get(_plain(key), ""), str):
            raise ImagingError(f"{key}: must be the name of a lens model")
        if not (projections := {each for each, names in _MODELS.items() if _plain(name) in names}):
            raise ImagingError(
                f"{key}: the lens model {name[:40]!r} is not supported; plumb_bob (radtan) and equidistant "
                "(fisheye, Kannala-Brandt) are"
            )
        stated |= projections - {None}
    if isinstance(flag := fields.get("fisheyemodel"), str):
        stated.add("pinhole" if flag.lower().rstrip(".0") in ("", "false", "no") else "fisheye")
    if len(stated) > 1:
        raise ImagingError("distortion_model: the file calls its lens both a pinhole and a fisheye")
    return stated.pop() if stated else None


def _size(fields: dict[str, Any]) -> tuple[int, int]:
    if _find(fields, "image_width") is None and _find(fields, "resolution") is not None:
        width, height = _numbers(fields, "resolution", 2)
    else:
        (width,), (height,) = _numbers(fields, "image_width", 1), _numbers(fields, "image_height", 1)
    if width % 1 or height % 1:
        raise ImagingError("image_width, image_height: must be whole numbers")
    return int(width), int(height)


def _intrinsics(fields: dict[str, Any]) -> tuple[float, float, float, float]:
    values = _numbers(fields, "camera_matrix", 4, 9)
    if len(values) == 4:
        return tuple(values)
    fx, _, cx, _, fy, cy, *_ = values
    if list(values) != [fx, 0, cx, 0, fy, cy, 0, 0, 1]:
        raise ImagingError("camera_matrix: must be [fx 0 cx; 0 fy cy; 0 0 1], with no skew")
    return fx, fy, cx, cy


def _distortion(fields: dict[str, Any], projection: str | None) -> Floats:
    has_none = fields.get("distortionmodel", "").lower() == "none"
    if has_none and not _find(fields, "distortion_coefficients"):
        return np.zeros(5)
    terms = _numbers(fields, "distortion_coefficients", 4, 5, 8, 12, 14)
    if len(terms) == 4 and projection is None and not has_none:
        raise ImagingError(
            "distortion_model: missing, and four coefficients may be a pinhole's or a fisheye's; add "
            "'distortion_model: plumb_bob' for k1, k2, p1 and p2, or 'distortion_model: equidistant' for "
            "cv2.fisheye's k1 to k4"
        )
    if projection == "fisheye" and terms[4:].any():
        raise ImagingError("distortion_coefficients: a fisheye has only k1, k2, k3 and k4")
    if terms[5:].any():
        raise ImagingError("distortion_coefficients: only k1, k2, p1, p2 and k3 may differ from zero")
    return terms


def _find(fields: dict[str, Any], name: str) -> Any:
    return next((fields[key] for key in map(_plain, (name, *_ALIASES[name])) if key in fields), None)


def _numbers(fields: dict[str, Any], name: str, *counts: int) -> Floats:
    """A number, a list, a list of rows, or a matrix with its `data`."""
    if (value := _find(fields, name)) is None:
        raise KeyError(name)
    if isinstance(value, dict):
        value = value.get("data")
    try:
        values = np.array(value.split() if isinstance(value, str) else value, float).ravel()
    except (TypeError, ValueError):
        raise ImagingError(f"{name}: holds something other than numbers") from None
    if len(values) not in counts or not np.isfinite(values).all():
        raise ImagingError(f"{name}: needs {' or '.join(map(str, counts))} finite numbers")
    return values
