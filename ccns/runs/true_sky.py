"""The beacons that the cameras could have seen during a run."""

import math
from dataclasses import dataclass

import numpy as np

from ccns.world import World
from ccns.world.visibility import beacons_in_field
from ccns_core.arrays import Floats, Ints

_MOST_STEPS = 4000


@dataclass(frozen=True)
class TrueSky:
    """`best` has an IN_FIELD record for each step and satellite, from the camera with the best view of it.

    `beacon_ids` are the IDs that the satellites send.
    """

    times: Floats
    step_s: float
    best: np.ndarray
    beacon_ids: Ints

    @classmethod
    def between(cls, world: World, start_s: float, end_s: float) -> "TrueSky":
        """In steps of about a second, or longer ones on a long arc."""
        count = min(math.ceil(end_s - start_s), _MOST_STEPS)
        step_s = (end_s - start_s) / count
        times = start_s + (np.arange(count) + 0.5) * step_s
        rows = np.sort(beacons_in_field(world, times), order=["step", "satellite", "view"])
        _, first = np.unique(rows[["step", "satellite"]], return_index=True)
        return cls(times, step_s, rows[first], world.scene.beacon_ids)
