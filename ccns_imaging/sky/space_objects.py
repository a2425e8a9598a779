"""Resident space objects: sunlit points that cross the sky and glint as they tumble."""

import math
from dataclasses import dataclass

import numpy as np

from ccns_core.arrays import Bits, Floats

_RATES_DEG_PER_S = (0.02, 2.0)
_GLINT_S = (0.02, 0.2)
_GLINTS_APART = (5, 100)


@dataclass(frozen=True)
class SpaceObjectPopulation:
    """How many satellites, their mean magnitude (each differs by 1, RMS), and how much a glint adds."""

    count: int = 0
    magnitude: float = 7.0
    glint_mag: float = 4.0


class SpaceObjects:
    """One draw of the population. Each object has its own great circle and its own period of glints."""

    def __init__(self, population: SpaceObjectPopulation, key: np.uint64) -> None:
        random, count = np.random.default_rng(int(key)), population.count
        start, ahead = random.normal(size=(2, count, 3))
        ahead = np.cross(start, ahead)
        self._start, self._ahead = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (start, ahead))
        slowest, fastest = np.log(np.radians(_RATES_DEG_PER_S))
        self._rates = np.exp(random.uniform(slowest, fastest, count))
        self._glint_s = random.uniform(*_GLINT_S, count)
        self._glint_periods = random.integers(*_GLINTS_APART, count)
        self._first_phase = random.uniform(0, self._glint_periods)
        self.glint_flux = 10 ** (
            -0.4 * (population.magnitude - population.glint_mag + random.normal(size=count))
        )
        self.steady_fraction = math.pow(10, -0.4 * population.glint_mag)

    def directions(self, times: Floats) -> Floats:
        """(n, count, 3) unit vectors."""
        angles = np.outer(times, self._rates)[..., None]
        return np.cos(angles) * self._start + np.sin(angles) * self._ahead

    def phases(self, times: Floats) -> Floats:
        """(n, count) time in units of a glint's length, like a beacon's chip phase."""
        return self._first_phase + times[:, None] / self._glint_s

    def chips(self, satellite: int, first: int, count: int) -> Bits:
        """Whether a satellite glints in each of these units of time."""
        return (np.arange(first, first + count) % self._glint_periods[satellite] == 0).view(np.uint8)
