"""Whether a run met each fault that its scenario planted, and whether the receiver caught it."""

from typing import NamedTuple

import numpy as np

from ccns.runs.estimates import Estimates
from ccns.runs.true_sky import TrueSky
from ccns.world import World
from ccns.world.visibility import View
from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.beacons import MESSAGE_CHIPS

_JAMMED_CHI_SQUARE = 30.0  # of two degrees of freedom: three in ten million


class PlantedFault(NamedTuple):
    """`id` is a satellite's or a sensor's. The fault lasts from `start_s` to `end_s`, within the arc.

    It is `met` if the cameras had it in view for long enough to be misled. It `spoilt` so many sightings,
    and the receiver was `misled` by those that it passed on to the orbit fit. It is `caught` if by none.
    """

    kind: str
    id: int
    start_s: float
    end_s: float
    met: bool
    caught: bool
    spoilt: int
    misled: int

    @property
    def title(self) -> str:
        if self.kind == "camera":
            return f"failure of camera {self.id}"
        subject = f"satellite {self.id}" if self.id else "all satellites"
        link = "beside" if self.kind in ("jammer", "spoofer") else "on"
        return f"{self.kind} {link} {subject}"


def judge_faults(
    world: World, estimates: Estimates, times: Floats, lights: Ints, chi_square: Floats
) -> list[PlantedFault]:
    """In the order of the settings, from each sighting's true time, the light that it followed, and its χ².

    With a false ID the light is -1. The χ² is NaN unless the sighting is usable and its ID is right.
    """
    assert estimates.work is not None
    faults, observations, arc_s = world.scenario.faults, estimates.observations, world.scenario.run.duration_s

    def judged(kind: str, number: int, start_s: float, end_s: float, spoilt: Bools) -> PlantedFault:
        start_s, end_s = min(start_s, arc_s), min(end_s, arc_s)
        met = end_s > start_s and (kind == "camera" or _was_in_view(world, kind, number, start_s, end_s))
        met |= bool((spoilt & observations.usable).any())
        misled = int((spoilt & estimates.used).sum())
        return PlantedFault(kind, number, start_s, end_s, met, met and not misled, int(spoilt.sum()), misled)

    planted = [
        judged(kind, number, 0.0, arc_s, lights == number - 1)
        for kind, number in (("bad ephemeris", faults.bad_ephemeris_id), ("impostor", faults.impostor_id))
        if number
    ]
    half_block_s, satellites = estimates.work.blocks.duration_s / 2, len(world.constellation.ids)
    for event in faults.events:
        early, late = event.holds(times - half_block_s), event.holds(times + half_block_s)
        if event.kind == "camera":
            spoilt = early & late & (estimates.work.measurements["sensor"] == event.id)
        elif event.kind == "outage":
            is_satellite = (lights >= 0) & (lights < satellites)
            spoilt = early & late & (lights == event.id - 1 if event.id else is_satellite)
        else:
            is_its_id = observations.sightings.beacon_id == world.scene.beacon_ids[event.id - 1]
            is_off = (lights < 0) | (lights >= satellites) | (chi_square > _JAMMED_CHI_SQUARE)
            spoilt = (early | late | event.holds(times)) & is_its_id & is_off
        planted.append(judged(event.kind, event.id, event.start_s, event.end_s, spoilt))
    return planted


def _was_in_view(world: World, kind: str, satellite: int, start_s: float, end_s: float) -> bool:
    """For one message, or for half of a short fault. A jammer or a spoofer shines through an outage."""
    sky = TrueSky.between(world, start_s, end_s)
    views = [View.CLEAR] if kind in ("bad ephemeris", "impostor") else [View.CLEAR, View.DARK]
    rows = sky.best[np.isin(sky.best["view"], views)]
    steps = np.unique(rows["step"][(rows["satellite"] + 1 == satellite) | (satellite == 0)])
    return len(steps) * sky.step_s >= min(MESSAGE_CHIPS * world.scenario.chip_s, (end_s - start_s) / 2)
