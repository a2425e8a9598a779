from .almanac import (
    Almanac as Almanac,
    almanac_from_dict as almanac_from_dict,
    almanac_to_dict as almanac_to_dict,
    make_almanac as make_almanac,
)
from .bodies import (
    earth_velocity as earth_velocity,
    moon_position as moon_position,
    sun_position as sun_position,
)
from .engine import EOP_VARIABLE as EOP_VARIABLE, SPACE_WEATHER_VARIABLE as SPACE_WEATHER_VARIABLE
from .kepler import propagate_j2 as propagate_j2
from .trajectory import MARGIN_S as MARGIN_S, node_times as node_times, spline_through as spline_through
