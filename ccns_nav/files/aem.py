"""CCSDS Attitude Ephemeris Messages, versions 1 and 2, as KVN or XML.

ccsds-ndm-py and brahe both refuse version 1.
"""

import re
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from ccns_core.arrays import Floats
from ccns_core.errors import error_context
from ccns_nav.dynamics.frames import frame_named, gcrf_from
from ccns_nav.epoch import Epoch
from ccns_nav.errors import NavError
from ccns_nav.files.ccsds import is_xml, parse_times, parse_xml, useable_span, xml_elements, xml_values
from ccns_nav.files.records import LARGEST_NUMBER

UNIT_TOLERANCE = 1e-3  # of a quaternion's length: four digits pass, and a mixed-up column does not

_BODY_FRAME = re.compile(r"SC_BODY|BODY")
_NEXT_BLOCKS = {("META_START", "META_STOP"), ("META_STOP", "DATA_START"), ("DATA_START", "DATA_STOP")}
_XML_TAGS = (
    ("Q1", "Q2", "Q3", "QC"),
    ("ANGLE_1", "ANGLE_2", "ANGLE_3"),
    ("ROTATION1", "ROTATION2", "ROTATION3"),
)


@dataclass
class AemSegment:
    """One segment as written: its metadata in capitals, and each row's epoch and numbers."""

    metadata: dict[str, str] = field(default_factory=dict)
    rows: list[list[str]] = field(default_factory=list)

    def times(self, epoch: Epoch) -> Floats:
        """Each row's time in seconds after an epoch."""
        return parse_times((row[0] for row in self.rows), self._required("TIME_SYSTEM"), epoch)

    def useable_s(self, epoch: Epoch) -> tuple[float, float]:
        """The part that the file says may be used, in seconds after an epoch."""
        start, stop = self.metadata.get("USEABLE_START_TIME"), self.metadata.get("USEABLE_STOP_TIME")
        return useable_span(start, stop, self._required("TIME_SYSTEM"), epoch)

    def body_from_inertial(self, epoch: Epoch, times: Floats) -> Rotation:
        """The attitude in each row, given the rows' `times`. Rates and interpolation advice are not used."""
        first, second = self._required("REF_FRAME_A"), self._required("REF_FRAME_B")
        direction = self.metadata.get("ATTITUDE_DIR", "A2B")
        if direction not in ("A2B", "B2A"):
            raise NavError(f"ATTITUDE_DIR: {direction} is neither A2B nor B2A")
        if direction == "B2A":
            first, second = second, first
        # CCSDS rotations turn the first frame's axes onto the second's, so they map vectors the other way.
        first_from_second = self._rotations()
        if _BODY_FRAME.match(second):
            label, body_from_frame = first, first_from_second.inv()
        elif _BODY_FRAME.match(first):
            label, body_from_frame = second, first_from_second
        else:
            raise NavError(f"REF_FRAME_A, REF_FRAME_B: neither {first} nor {second} is an SC_BODY frame")

        with error_context("REF_FRAME_A, REF_FRAME_B", NavError):
            frame = frame_named(label)
        return body_from_frame * Rotation.from_matrix(np.array(gcrf_from(frame, epoch, times).mT))

    def _rotations(self) -> Rotation:
        kind = self._required("ATTITUDE_TYPE")
        if kind.startswith("QUATERNION"):
            order = self._required("QUATERNION_TYPE")
            if order not in ("FIRST", "LAST"):
                raise NavError(f"QUATERNION_TYPE: {order} is neither FIRST nor LAST")
            quaternions = self._numbers(4)
            if (wrong := np.abs(np.linalg.norm(quaternions, axis=1) - 1) > UNIT_TOLERANCE).any():
                raise NavError(f"{self.rows[wrong.argmax()][0]}: not a unit quaternion")
            return Rotation.from_quat(quaternions, scalar_first=order == "FIRST")
        if kind.startswith("EULER_ANGLE"):
            written = self._required("EULER_ROT_SEQ")
            axes = written.translate(str.maketrans("123", "XYZ"))
            if not re.fullmatch(r"([XYZ])(?!\1)([XYZ])(?!\2)[XYZ]", axes):
                raise NavError(f"EULER_ROT_SEQ: {written} is not a sequence such as ZXZ or 312")
            return Rotation.from_euler(axes, self._numbers(3), degrees=True)
        raise NavError(f"ATTITUDE_TYPE: {kind} is not supported; give quaternions or Euler angles")

    def _numbers(self, count: int) -> Floats:
        """The first `count` numbers of each row."""
        numbers = np.empty((len(self.rows), count))
        for values, (date, *cells) in zip(numbers, self.rows, strict=True):
            try:
                values[:] = [float(cells[column]) for column in range(count)]
            except (ValueError, IndexError):
                values[:] = np.nan
            if not np.abs(values).max() < LARGEST_NUMBER or len(cells) != len(self.rows[0]) - 1:
                raise NavError(f"{date}: expected {max(count, len(self.rows[0]) - 1)} numbers")
        return numbers

    def _required(self, keyword: str) -> str:
        if not self.metadata.get(keyword):
            raise NavError(f"{keyword}: missing")
        return self.metadata[keyword]


def parse_aem(text: str) -> list[AemSegment]:
    """The segments of a message that hold any rows."""
    segments = _parse_xml(text) if is_xml(text) else _parse_kvn(text)
    if len(names := {segment.metadata.get("OBJECT_NAME") for segment in segments}) > 1:
        raise NavError(f"OBJECT_NAME: it has the attitudes of {len(names)} objects, and one is needed")
    return [segment for segment in segments if segment.rows]


def _parse_kvn(text: str) -> list[AemSegment]:
    segments: list[AemSegment] = []
    defaults: dict[str, str] = {}
    block = "HEADER"
    for number, line in enumerate(text.upper().split("\n"), start=1):
        keyword, equals, value = (part.strip() for part in line.partition("="))
        if not keyword or keyword.startswith("COMMENT"):
            continue
        if keyword == "META_START" and block in ("HEADER", "DATA_STOP"):
            segments.append(AemSegment(dict(defaults)))
            block = keyword
        elif (block, keyword) in _NEXT_BLOCKS:
            block = keyword
        elif block == "HEADER" and equals:
            if keyword == "CCSDS_AEM_VERS" and _is_version_2(value):
                defaults["QUATERNION_TYPE"] = "LAST"
        elif block == "META_START" and equals:
            segments[-1].metadata[keyword] = value
        elif block == "DATA_START" and keyword[0].isdigit():
            segments[-1].rows.append(line.split())
        else:
            raise NavError(f"line {number}: {line.strip()[:60]!r} is out of place in an AEM")
    if block != "DATA_STOP":
        raise NavError("DATA_STOP: missing at the end, so the file may be cut short")
    return segments


def _parse_xml(text: str) -> list[AemSegment]:
    segments = []
    for message in xml_elements(parse_xml(text), "AEM"):
        _is_version_2(message.get("version", ""))
        for element in xml_elements(message, "SEGMENT"):
            metadata = {tag: value.upper() for tag, value in xml_values(element).items()}
            rows = [_xml_row(xml_values(state)) for state in xml_elements(element, "ATTITUDESTATE")]
            segments.append(AemSegment(metadata | {"QUATERNION_TYPE": "LAST"}, rows))
    return segments


def _xml_row(values: dict[str, str]) -> list[str]:
    """The epoch, and the quaternion or else the angles. Version 1 gives rates the same tags as angles."""
    tags = next((tags for tags in _XML_TAGS if tags[0] in values), ())
    return [values.get(tag, "") for tag in ("EPOCH", *tags)]


def _is_version_2(version: str) -> bool:
    major = version.strip().partition(".")[0]
    if major not in ("1", "2"):
        raise NavError(f"CCSDS_AEM_VERS: {version!r} is unknown; versions 1 and 2 are supported")
    return major == "2"
