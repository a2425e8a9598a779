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
    def at(cls, world: World, times: Floats, step_s: float) -> "TrueSky":
        """At times that are `step_s` apart."""
        rows = beacons_in_field(world, times)
        rows = rows[np.lexsort([rows[name] for name in ("view", "satellite", "step")])]
        is_best = np.diff(rows["step"] * len(world.scene.beacon_ids) + rows["satellite"], prepend=-1) > 0
        return cls(times, step_s, rows[is_best], world.scene.beacon_ids)

    @classmethod
    def between(cls, world: World, start_s: float, end_s: float) -> "TrueSky":
        """In steps of about a second, or longer ones on a long arc."""
        count = min(math.ceil(end_s - start_s), _MOST_STEPS)
        step_s = (end_s - start_s) / count
        return cls.at(world, start_s + (np.arange(count) + 0.5) * step_s, step_s)
