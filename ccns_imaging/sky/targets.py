"""Steady points of light that are not stars: planets, and a user's own targets."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_imaging.sky.catalog import aberrate, east_and_north


class Appearance(NamedTuple):
    """Apparent unit vectors (n, m, 3) of m sources at n times, and their fluxes relative to magnitude 0."""

    directions: Floats
    fluxes: Floats


class Targets(Protocol):
    """Sources of one kind. Those that are not `distant` may pass before the Earth, and hide themselves."""

    @property
    def kind(self) -> str: ...

    @property
    def ids(self) -> Ints: ...

    @property
    def distant(self) -> bool: ...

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
    kind: str = "target"
    distant = True

    def seen(self, times: Floats, velocities: Floats) -> Appearance:
        motion = np.einsum("mk,mki->mi", self.rates, east_and_north(self.directions))
        elapsed = (times - self.time_s)[:, None, None]
        angles = elapsed * np.linalg.norm(self.rates, axis=1)[:, None]
        directions = np.cos(angles) * self.directions + elapsed * np.sinc(angles / np.pi) * motion
        return Appearance(aberrate(directions, velocities[:, None]), np.tile(self.fluxes, (len(times), 1)))
