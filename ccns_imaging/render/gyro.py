"""A rate gyro, with its axes along the body's."""

import math
from dataclasses import dataclass

import numpy as np

from ccns_core.arrays import Floats, Ints

_FRAMES_PER_DRAW = 256


@dataclass(frozen=True)
class Gyro:
    """Its angle random walk in rad/√s, and the RMS of its constant bias in rad/s, each per axis."""

    random_walk: float
    bias: float

    def errors(self, key: np.uint64, frames: Ints, period_s: float) -> Floats:
        """The error (k, 3) of the mean rate over each frame period, which depends on no other frame."""
        draws, places = np.divmod(frames, _FRAMES_PER_DRAW)
        noise = np.empty((len(frames), 3))
        for draw in np.unique(draws).tolist():
            normals = np.random.default_rng([int(key), 1 + draw]).normal(size=(_FRAMES_PER_DRAW, 3))
            noise[draws == draw] = normals[places[draws == draw]]
        bias = np.random.default_rng([int(key), 0]).normal(0, self.bias, 3)
        return bias + noise * self.random_walk / math.sqrt(period_s)
