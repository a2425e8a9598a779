"""What a renderer is told about the world: directions and brightness, never orbits."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ccns_core.arrays import Bits, Floats, Ints
from ccns_imaging.sky.catalog import ARCSEC

LONGEST_STEP_S = 0.5
LARGEST_TURN = 0.02  # radians between knots: cubics then follow a steady turn to 0.001 arcsec

_PROBE_STEP_S = LONGEST_STEP_S / 32
_TOLERANCE = 0.01 * ARCSEC
_CUBIC_ERROR = 3 / 128  # of the fourth difference, midway between two knots


class Turning(NamedTuple):
    """How a body turns over some time."""

    rate: float  # rad/s: the fastest or, if higher, the rate that bends a star's path as its accelerations do
    step_s: float  # a step between knots at which cubics follow it


@dataclass(frozen=True)
class SceneState:
    """The view from the spacecraft at n instants. Directions are apparent, inertial unit vectors."""

    body_from_inertial: Floats  # (n, 3, 3)
    velocity: Floats  # (n, 3) barycentric, in m/s, for the stars' aberration
    beacon_directions: Floats  # (n, m, 3) with light time and aberration already in
    beacon_irradiance: Floats  # (n, m) W/m² facing the beacon while it is lit; zero if hidden or off its beam
    beacon_chip_phase: Floats  # (n, m) the chip being received, with its fraction
    sun_direction: Floats  # (n, 3)
    moon_direction: Floats  # (n, 3)
    earth_direction: Floats  # (n, 3)
    earth_radius: Floats  # (n,) the Earth's angular radius; it hides whatever lies behind it


class Scene(Protocol):
    """A pure function of true time, in seconds after the epoch; valid to 2 s beyond the frames."""

    @property
    def beacon_ids(self) -> Ints:
        """(m,) the ID that each beacon sends."""
        ...

    def state(self, times: Floats) -> SceneState: ...

    def turning(self, start_s: float, end_s: float) -> Turning:
        """How the body turns between two times, which may lie up to 70 s beyond the frames."""
        ...

    def chips(self, beacon: int, first: int, count: int) -> Bits:
        """Whether the beacon at this index is lit in each of `count` chips."""
        ...


def steady_turning(rate: float) -> Turning:
    """Of a body that turns at a constant rate, in rad/s."""
    step_s = LONGEST_STEP_S
    while rate * step_s > LARGEST_TURN:
        step_s /= 2
    return Turning(rate, step_s)


def measure_turning(attitudes: Callable[[Floats], Floats], start_s: float, end_s: float) -> Turning:
    """Of a body whose matrices (n, 3, 3) are a function of times (n,). Wobbles are followed up to 10 Hz."""
    margin_s = 2 * LONGEST_STEP_S
    probes = attitudes(np.arange(start_s - margin_s, end_s + margin_s, _PROBE_STEP_S)).reshape(-1, 9)
    rate = _largest_difference(probes, 1, 1) / _PROBE_STEP_S
    acceleration = _largest_difference(probes, 2, 1) / _PROBE_STEP_S**2

    # From fine to coarse, since a wobble can hide between the knots of a coarse step.
    step_s = _PROBE_STEP_S / 2
    while step_s < steady_turning(rate).step_s:
        stride = round(2 * step_s / _PROBE_STEP_S)
        if _CUBIC_ERROR * _largest_difference(probes, 4, stride) > _TOLERANCE:
            break
        step_s *= 2
    return Turning(max(rate, math.sqrt(acceleration)), step_s)


def _largest_difference(matrices: Floats, order: int, stride: int) -> float:
    """The largest finite difference of flattened rotation matrices, as an angle."""
    for _ in range(order):
        matrices = matrices[stride:] - matrices[:-stride]
    return math.sqrt(np.einsum("ni,ni->n", matrices, matrices).max() / 2)
