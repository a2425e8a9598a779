"""Orbit files in, and orbit and tracking messages out."""

from ccns_nav.files.ccsds import message_kind, parse_time, parse_xml
from ccns_nav.files.messages import format_ephemerides
from ccns_nav.files.orbit_files import OrbitFiles, orbit_paths
from ccns_nav.files.records import Records, in_agreeing_unit

__all__ = [
    "OrbitFiles",
    "Records",
    "format_ephemerides",
    "in_agreeing_unit",
    "message_kind",
    "orbit_paths",
    "parse_time",
    "parse_xml",
]
