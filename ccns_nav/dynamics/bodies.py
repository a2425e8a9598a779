"""The Sun, the Moon and the Earth's own motion, from ERFA's series. Times are seconds after the epoch."""

import functools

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
    """The Earth's velocity about the barycentre of the solar system, which causes annual aberration.

    Parameters
    ----------
    epoch : Epoch
        The instant from which times count.
    times : array_like
        Seconds after the epoch, of any shape (...).

    Returns
    -------
    ndarray
        GCRF velocities (..., 3), in m/s.

    Examples
    --------
    >>> epoch = Epoch.parse("2022-02-21T00:00:00")
    >>> round(float(np.linalg.norm(earth_velocity(epoch, 0.0))) / 1e3, 1)
    30.1
    """
    return _earth(epoch, times, 1, "v") * ASTRONOMICAL_UNIT / DAY_S


def moon_position(epoch: Epoch, times: ArrayLike) -> np.ndarray:
    """The Moon's geometric position (..., 3) from the Earth's centre, in metres; good to about 10 km."""
    return erfa.moon98(*epoch.julian_date(times))["p"] * ASTRONOMICAL_UNIT


def _earth(epoch: Epoch, times: ArrayLike, origin: int, part: str) -> np.ndarray:
    before, share = np.divmod(np.asarray(times, float)[..., None] / _STEP_S, 1)
    grid = np.unique([before, before + 1])
    values = np.array([_earth_at(epoch, step)[origin][part] for step in grid.tolist()]).reshape(-1, 3)
    index = np.searchsorted(grid, before[..., 0])
    return values[index] * (1 - share) + values[index + 1] * share


@functools.lru_cache(maxsize=256)
def _earth_at(epoch: Epoch, step: float) -> tuple[np.void, ...]:
    """The bare ufunc, because the wrapper warns after 2100, where the series lose little."""
    return erfa.ufunc.epv00(*epoch.julian_date(step * _STEP_S))
