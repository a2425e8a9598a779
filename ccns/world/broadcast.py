"""What each beacon sends: its ID, and an ephemeris with the scenario's errors and faults."""

from functools import lru_cache

import numpy as np

from ccns.scenario import Scenario
from ccns.support.seeds import stream
from ccns.world.ephemeris_errors import EphemerisErrors
from ccns.world.orbits import COAST_S
from ccns_core.arrays import Bits, Floats
from ccns_core.errors import InputError
from ccns_imaging.beacons import MESSAGE_CHIPS, encode_message
from ccns_nav import Constellation, Epoch
from ccns_nav.geometry import displaced
from ccns_nav.message import encode_ephemeris

_MESSAGES_KEPT = 10_000  # 8 MB: those of two hours, which the scorer goes through again


class Broadcast:
    """The chips of every light. Chip 0 began when the satellite's clock read system time 0.

    Attributes
    ----------
    ids : the ID that each light sends: the satellites, and then the intruders. A jammer's is 0.
    intruders : the events that add a light, which keeps to the clock of the satellite beside it.
    errors : those of the positions that it sends.
    """

    def __init__(self, scenario: Scenario, epoch: Epoch, constellation: Constellation) -> None:
        self._scenario, self._epoch, self._constellation = scenario, epoch, constellation
        faults, count = scenario.faults, len(constellation.ids)
        named = {name: getattr(faults, name) for name in ("bad_ephemeris_id", "impostor_id", "borrowed_id")}
        named |= {
            f"events.{k}.id": event.id for k, event in enumerate(faults.events) if event.kind != "camera"
        }
        for name, satellite in named.items():
            if satellite > count:
                raise InputError(f"faults.{name}: {satellite} is not among the {count} satellites")
        self._described = np.arange(count)
        if faults.impostor_id:
            self._described[faults.impostor_id - 1] = faults.borrowed_id - 1
        self.intruders = [event for event in faults.events if event.adds_light]
        ids = constellation.ids[self._described]
        borrowed = [ids[event.id - 1] if event.kind == "spoofer" else 0 for event in self.intruders]
        self.ids = np.array([*ids, *borrowed])
        message_s = MESSAGE_CHIPS * scenario.chip_s
        first_message = int((epoch.system_seconds - COAST_S) // message_s)
        self.errors = EphemerisErrors(scenario, count, first_message, message_s)
        clocks = stream(scenario.run.seed, "beacon clocks")
        self._clock_errors_s = clocks.normal(0, scenario.beacon.clock_error_us * 1e-6, count)
        self._states = lru_cache(maxsize=16)(self._announced_states)
        self._messages = lru_cache(maxsize=_MESSAGES_KEPT)(self._encoded)

    def chip_phase(self, emission_times: Floats) -> Floats:
        """The chip being sent, with its fraction, at times (..., satellites) after the epoch."""
        return (self._epoch.system_seconds + (emission_times + self._clock_errors_s)) / self._scenario.chip_s

    def chips(self, light: int, first: int, count: int) -> Bits:
        messages = range(first // MESSAGE_CHIPS, (first + count - 1) // MESSAGE_CHIPS + 1)
        chips = np.concatenate([self._messages(light, number) for number in messages])
        chips = chips[first % MESSAGE_CHIPS :][:count]
        times = (first + np.arange(count) + 0.5) * self._scenario.chip_s - self._epoch.system_seconds
        if (intruder := light - len(self._described)) >= 0:
            chips[~self.intruders[intruder].holds(times)] = 0
        else:
            for event in self._scenario.faults.events:
                if event.kind == "outage" and event.id in (0, light + 1):
                    chips[event.holds(times)] = 0
        return chips

    def _encoded(self, light: int, message: int) -> Bits:
        if (intruder := light - len(self._described)) >= 0:
            if self.intruders[intruder].kind == "jammer":
                coin = stream(self._scenario.run.seed, "jammer", intruder, message % 2**32)
                return coin.integers(2, size=MESSAGE_CHIPS, dtype=np.uint8)
            light = self.intruders[intruder].id - 1
        payload = encode_ephemeris(message, self._states(message)[self._described[light]])
        return encode_message(int(self.ids[light]), payload)

    def _announced_states(self, message: int) -> Floats:
        """(m, 6) at the middle of a message."""
        middle = (message + 0.5) * MESSAGE_CHIPS * self._scenario.chip_s - self._epoch.system_seconds
        return displaced(self._constellation.states(middle), self.errors.of_message(message))
