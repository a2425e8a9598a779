"""How satellites move: forces, trajectories, constellations, frames, the Sun and the Moon."""

from ccns_nav.dynamics.almanac import Almanac, almanac_from_dict, almanac_to_dict, make_almanac
from ccns_nav.dynamics.bodies import earth_velocity, moon_position, sun_position
from ccns_nav.dynamics.engine import EOP_VARIABLE, SPACE_WEATHER_VARIABLE
from ccns_nav.dynamics.kepler import propagate_j2
from ccns_nav.dynamics.trajectory import MARGIN_S, node_times, spline_through

__all__ = [
    "EOP_VARIABLE",
    "MARGIN_S",
    "SPACE_WEATHER_VARIABLE",
    "Almanac",
    "almanac_from_dict",
    "almanac_to_dict",
    "earth_velocity",
    "make_almanac",
    "moon_position",
    "node_times",
    "propagate_j2",
    "spline_through",
    "sun_position",
]
