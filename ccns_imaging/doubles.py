"""The former names of some of `vector`'s."""

from ccns_imaging.vector import *  # noqa: F403
from ccns_imaging.vector import (
    LANES as EIGHT,  # noqa: F401
    Lanes as Doubles,  # noqa: F401
    splat as eight,  # noqa: F401
)
