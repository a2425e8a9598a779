"""From directions to positions and orbits. This package knows nothing of pixels.

Times are float seconds after an `Epoch`, units are SI, and states are in GCRF. Each name is imported on
first use, so that reading a date does not wait for the compiler or the propagator.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ccns_nav.constants import EARTH_RADIUS, SPEED_OF_LIGHT
    from ccns_nav.dynamics.almanac import Almanac
    from ccns_nav.dynamics.bodies import earth_velocity, moon_position, sun_position
    from ccns_nav.dynamics.constellation import Constellation, walker
    from ccns_nav.dynamics.forces import ForceModel, propagate
    from ccns_nav.dynamics.kepler import coast, state_from_elements
    from ccns_nav.dynamics.trajectory import Trajectory
    from ccns_nav.epoch import Epoch
    from ccns_nav.errors import NavError
    from ccns_nav.estimation.clock import Clock
    from ccns_nav.estimation.faults import Fault
    from ccns_nav.estimation.navigate import NavigationOptions, Solution, navigate, rough_orbit
    from ccns_nav.estimation.orbit import Orbit
    from ccns_nav.estimation.orbit_from_fixes import fit_orbit_to_fixes
    from ccns_nav.files.reading import read_constellation, read_trajectory
    from ccns_nav.files.writing import format_oem, format_tdm
    from ccns_nav.geometry import apparent, displaced, hidden_by_earth, rac_axes
    from ccns_nav.message import PAYLOAD_BITS, Ephemeris, decode_ephemeris, encode_ephemeris
    from ccns_nav.positioning.fixes import Fixes, FixFlag, solve_fixes
    from ccns_nav.positioning.resection import coarse_position
    from ccns_nav.sightings import Attitudes, Sightings

__all__ = [
    "EARTH_RADIUS",
    "PAYLOAD_BITS",
    "SPEED_OF_LIGHT",
    "Almanac",
    "Attitudes",
    "Clock",
    "Constellation",
    "Ephemeris",
    "Epoch",
    "Fault",
    "FixFlag",
    "Fixes",
    "ForceModel",
    "NavError",
    "NavigationOptions",
    "Orbit",
    "Sightings",
    "Solution",
    "Trajectory",
    "apparent",
    "coarse_position",
    "coast",
    "decode_ephemeris",
    "displaced",
    "earth_velocity",
    "encode_ephemeris",
    "fit_orbit_to_fixes",
    "format_oem",
    "format_tdm",
    "hidden_by_earth",
    "moon_position",
    "navigate",
    "propagate",
    "rac_axes",
    "read_constellation",
    "read_trajectory",
    "rough_orbit",
    "solve_fixes",
    "state_from_elements",
    "sun_position",
    "walker",
]

_HOMES = {
    "constants": ["EARTH_RADIUS", "SPEED_OF_LIGHT"],
    "dynamics.almanac": ["Almanac"],
    "dynamics.bodies": ["earth_velocity", "moon_position", "sun_position"],
    "dynamics.constellation": ["Constellation", "walker"],
    "dynamics.forces": ["ForceModel", "propagate"],
    "dynamics.kepler": ["coast", "state_from_elements"],
    "dynamics.trajectory": ["Trajectory"],
    "epoch": ["Epoch"],
    "errors": ["NavError"],
    "estimation.clock": ["Clock"],
    "estimation.faults": ["Fault"],
    "positioning.fixes": ["FixFlag", "Fixes", "solve_fixes"],
    "estimation.navigate": ["NavigationOptions", "Solution", "navigate", "rough_orbit"],
    "estimation.orbit": ["Orbit"],
    "estimation.orbit_from_fixes": ["fit_orbit_to_fixes"],
    "positioning.resection": ["coarse_position"],
    "sightings": ["Attitudes", "Sightings"],
    "files.reading": ["read_constellation", "read_trajectory"],
    "files.writing": ["format_oem", "format_tdm"],
    "geometry": ["apparent", "displaced", "hidden_by_earth", "rac_axes"],
    "message": ["PAYLOAD_BITS", "Ephemeris", "decode_ephemeris", "encode_ephemeris"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
