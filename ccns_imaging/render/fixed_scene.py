"""A scene with no orbit, for single pointings."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from ccns_core.arrays import Bits, Floats, Ints
from ccns_imaging.render.scene import SceneState, Turning, steady_turning

_CHIP_S = 1.0  # any length would do, since every chip is lit


@dataclass(frozen=True, eq=False)
class FixedScene:
    """An attitude at time zero that turns at a steady `body_rate`, in rad/s about the body's axes.

    `velocity` is barycentric, in m/s. The bodies are inertial unit vectors, or None if absent.
    Beacons stand still and stay lit.
    """

    body_from_inertial: Floats
    body_rate: ArrayLike = (0.0, 0.0, 0.0)
    velocity: ArrayLike = (0.0, 0.0, 0.0)
    sun: ArrayLike | None = None
    moon: ArrayLike | None = None
    earth: ArrayLike | None = None
    earth_radius: float = 0.0
    beacon_ids: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    beacon_directions: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    beacon_irradiance: Floats = field(default_factory=lambda: np.zeros(0))

    def state(self, times: Floats) -> SceneState:
        count = len(times)

        def held(vector: ArrayLike | None) -> Floats:
            return np.tile(np.zeros(3) if vector is None else np.asarray(vector, float), (count, 1))

        turns = Rotation.from_rotvec(-times[:, None] * held(self.body_rate)).as_matrix()
        return SceneState(
            body_from_inertial=turns @ self.body_from_inertial,
            velocity=held(self.velocity),
            beacon_directions=np.tile(self.beacon_directions, (count, 1, 1)),
            beacon_irradiance=np.tile(self.beacon_irradiance, (count, 1)),
            beacon_chip_phase=np.add.outer(times / _CHIP_S, np.zeros(len(self.beacon_ids))),
            sun_direction=held(self.sun),
            moon_direction=held(self.moon),
            earth_direction=held(self.earth),
            earth_radius=np.full(count, float(self.earth_radius)),
        )

    def turning(self, start_s: float, end_s: float) -> Turning:
        return steady_turning(float(np.linalg.norm(self.body_rate)))

    def chips(self, beacon: int, first: int, count: int) -> Bits:
        return np.ones(count, np.uint8)
