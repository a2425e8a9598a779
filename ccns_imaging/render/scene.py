"""What a renderer is told about the world: directions and brightness, never orbits."""

from dataclasses import dataclass
from typing import Protocol

from ccns_core.arrays import Bits, Floats, Ints
from ccns_imaging.render.turning import Turning


@dataclass(frozen=True)
class SceneState:
    """The view from the spacecraft at n instants. Directions are apparent, inertial unit vectors.

    Attributes
    ----------
    body_from_inertial : (n, 3, 3)
    velocity : (n, 3) barycentric, in m/s, for the stars' aberration.
    beacon_directions : (n, m, 3) with light time and aberration already in.
    beacon_irradiance : (n, m) W/m² facing the beacon while it is lit; zero if hidden or off its beam.
    beacon_chip_phase : (n, m) the chip being received, with its fraction.
    sun_direction, moon_direction, earth_direction : (n, 3)
    earth_radius : (n,) the Earth's angular radius. It hides whatever lies behind it.
    """

    body_from_inertial: Floats
    velocity: Floats
    beacon_directions: Floats
    beacon_irradiance: Floats
    beacon_chip_phase: Floats
    sun_direction: Floats
    moon_direction: Floats
    earth_direction: Floats
    earth_radius: Floats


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
