"""Points of light that are neither stars nor beacons: planets, a user's targets and passing satellites."""

import math
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from ccns_core.arrays import Bits, Floats, Ints
from ccns_imaging.sky.catalog import aberrate, east_and_north

_RATES_DEG_PER_S = (0.02, 2.0)
_GLINT_S = (0.02, 0.2)
_GLINTS_APART = (5, 100)

Appearance = tuple[Floats, Floats]
"""Apparent unit vectors (n, m, 3) of m sources at n times, and their fluxes relative to magnitude 0."""


class Targets(Protocol):
    """Sources of one kind. Those that are not `distant` may pass before the Earth, and hide themselves."""

    kind: ClassVar[str]
    distant: ClassVar[bool]

    @property
    def ids(self) -> Ints: ...

    def seen(self, times: Floats, velocities: Floats) -> Appearance:
        """How they look at true times (n,) to an observer with these barycentric velocities (n, 3)."""
        ...


@dataclass(frozen=True, eq=False)
class DriftingTargets:
    """Points that move along great circles.

    At `time_s` they have the ICRS `directions` (m, 3), and move at `rates` (m, 2): rad/s east and north.
    """

    ids: Ints
    directions: Floats
    rates: Floats
    fluxes: Floats
    time_s: float = 0.0
    kind: ClassVar[str] = "target"
    distant: ClassVar[bool] = True

    def seen(self, times: Floats, velocities: Floats) -> Appearance:
        motion = np.einsum("mk,mki->mi", self.rates, east_and_north(self.directions))
        elapsed = (times - self.time_s)[:, None, None]
        angles = elapsed * np.linalg.norm(self.rates, axis=1)[:, None]
        directions = np.cos(angles) * self.directions + elapsed * np.sinc(angles / np.pi) * motion
        return aberrate(directions, velocities[:, None]), np.tile(self.fluxes, (len(times), 1))


@dataclass(frozen=True)
class SpaceObjectPopulation:
    """How many satellites, their mean magnitude (each differs by 1, RMS), and how much a glint adds."""

    count: int = 0
    magnitude: float = 7.0
    glint_mag: float = 4.0


class SpaceObjects:
    """`Targets`: one draw of the population. Each has its own great circle and its own period of glints."""

    kind: ClassVar[str] = "satellite"
    distant: ClassVar[bool] = True

    def __init__(self, population: SpaceObjectPopulation, key: np.uint64) -> None:
        random, count = np.random.default_rng(int(key)), population.count
        self.ids = 1 + np.arange(count)
        start, ahead = random.normal(size=(2, count, 3))
        ahead = np.cross(start, ahead)
        self._start, self._ahead = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (start, ahead))
        slowest, fastest = np.log(np.radians(_RATES_DEG_PER_S))
        self._rates = np.exp(random.uniform(slowest, fastest, count))
        self._glint_s = random.uniform(*_GLINT_S, count)
        self._glint_periods = random.integers(*_GLINTS_APART, count)
        self._first_phase = random.uniform(0, self._glint_periods)
        self._flux = 10 ** (-0.4 * (population.magnitude - population.glint_mag + random.normal(size=count)))
        self.steady_fraction = math.pow(10, -0.4 * population.glint_mag)

    def seen(self, times: Floats, velocities: Floats) -> Appearance:
        """The flux is that of a glint."""
        angles = np.outer(times, self._rates)[..., None]
        directions = np.cos(angles) * self._start + np.sin(angles) * self._ahead
        return directions, np.tile(self._flux, (len(times), 1))

    def phases(self, times: Floats) -> Floats:
        """(n, count) time in units of a glint's length, like a beacon's chip phase."""
        return self._first_phase + times[:, None] / self._glint_s

    def chips(self, satellite: int, first: int, count: int) -> Bits:
        """Whether a satellite glints in each of these units of time."""
        return (np.arange(first, first + count) % self._glint_periods[satellite] == 0).view(np.uint8)
