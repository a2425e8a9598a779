from .attitude_path import ORBIT_RATE as ORBIT_RATE, AttitudePath as AttitudePath
from .blocks import Blocks as Blocks
from .tracker import (
    LEAST_STARS as LEAST_STARS,
    STAR_MEASUREMENT as STAR_MEASUREMENT,
    StarBlock as StarBlock,
    StarTracker as StarTracker,
)
