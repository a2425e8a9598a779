"""Orbit, attitude and tracking files in, and orbit and tracking messages out."""

from ccns_nav.files.aem import UNIT_TOLERANCE, parse_aem
from ccns_nav.files.ccsds import message_kind
from ccns_nav.files.messages import format_ephemerides
from ccns_nav.files.orbit_files import OrbitFiles, orbit_paths
from ccns_nav.files.records import parse_dates

__all__ = [
    "UNIT_TOLERANCE",
    "OrbitFiles",
    "format_ephemerides",
    "message_kind",
    "orbit_paths",
    "parse_aem",
    "parse_dates",
]
