"""The Sun, the Moon and the Earth's own motion, from ERFA's series. Times are seconds after the epoch."""

import erfa
import numpy as np
from numpy.typing import ArrayLike

from ccns_nav.constants import ASTRONOMICAL_UNIT, DAY_S
from ccns_nav.epoch import Epoch

_STEP_S = 600.0  # the series are slow; between such steps a straight line is good to 300 m


def sun_position(epoch: Epoch, times: ArrayLike) -> np.ndarray:
    """The Sun's geometric position (..., 3) from the Earth's centre, in metres."""
    return -_earth(epoch, times, 0, "p") * ASTRONOMICAL_UNIT


def earth_velocity(epoch: Epoch, times: ArrayLike) -> np.ndarray:
    """The Earth's velocity (..., 3) about the barycentre of the solar system, in m/s."""
    return _earth(epoch, times, 1, "v") * ASTRONOMICAL_UNIT / DAY_S


def moon_position(epoch: Epoch, times: ArrayLike) -> np.ndarray:
    """The Moon's geometric position (..., 3) from the Earth's centre, in metres; good to about 10 km."""
    return erfa.moon98(*epoch.julian_date(times))["p"] * ASTRONOMICAL_UNIT


def _earth(epoch: Epoch, times: ArrayLike, origin: int, part: str) -> np.ndarray:
    before, share = np.divmod(np.asarray(times, float)[..., None] / _STEP_S, 1)
    grid = np.unique([before, before + 1])
    # The bare ufunc, because the wrapper warns after 2100, where the series lose little.
    values = erfa.ufunc.epv00(*epoch.julian_date(grid * _STEP_S))[origin][part]
    index = np.searchsorted(grid, before[..., 0])
    return values[index] * (1 - share) + values[index + 1] * share
