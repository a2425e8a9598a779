"""What each beacon sends: its ID, and an ephemeris with the scenario's errors and faults."""

import math
from functools import lru_cache

import numpy as np

from ccns.scenario import Scenario
from ccns.support.seeds import stream
from ccns.world.orbits import COAST_S
from ccns_core.arrays import Bits, Floats
from ccns_core.errors import InputError
from ccns_imaging.beacons import MESSAGE_CHIPS, encode_message
from ccns_nav import Constellation, Epoch
from ccns_nav.geometry import displaced
from ccns_nav.message import encode_ephemeris

_MESSAGES_KEPT = 10_000  # 8 MB: those of two hours, which the scorer goes through again
_MESSAGES_PER_DRAW = 64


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
        intruder = light - len(self._described)
        is_intruder = intruder >= 0
        events = [self.intruders[intruder]] if is_intruder else self._scenario.faults.events
        for event in events:
            if is_intruder or (event.kind == "outage" and event.id in (0, light + 1)):
                times = (first + np.arange(count) + 0.5) * self._scenario.chip_s - self._epoch.system_seconds
                chips[event.holds(times) != is_intruder] = 0  # An intruder shines only while its event holds.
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


class EphemerisErrors:
    """Radial, along-track and cross-track errors (satellites, 3), in metres, by the message's number.

    The drift is a first-order Gauss-Markov process that is stationary from `first_message` on.
    """

    def __init__(self, scenario: Scenario, satellites: int, first_message: int, message_s: float) -> None:
        self._plan, self._faults, self._seed = scenario.constellation, scenario.faults, scenario.run.seed
        self._shape = satellites, 3
        self._first_message = first_message
        self._correlation = math.exp(-message_s / self._plan.ephemeris_drift_time_s)
        self._drift_before = {0: stream(self._seed, "first ephemeris drift").normal(size=self._shape)}
        self._drifts = lru_cache(maxsize=4)(self._draw_drifts)

    def of_message(self, message: int) -> Floats:
        """All the errors together."""
        errors = self.basic(message)
        if self._plan.ephemeris_drift_m:
            draw, place = divmod(max(message - self._first_message, 0), _MESSAGES_PER_DRAW)
            for earlier in range(len(self._drift_before) - 1, draw):
                self._drift_before[earlier + 1] = self._drifts(earlier)[-1].copy()
            errors += self._plan.ephemeris_drift_m * self._drifts(draw)[place]
        if self._plan.ephemeris_step_m:
            steps = stream(self._seed, "ephemeris step", message % 2**32)
            errors += steps.normal(0, self._plan.ephemeris_step_m, self._shape)
        return errors

    def basic(self, message: int) -> Floats:
        """`ephemeris_error_m` and a planted fault, without the drift and the step."""
        draw = message % 2**32 if self._plan.ephemeris_error_kind == "white" else 0
        errors = stream(self._seed, "ephemeris", draw).normal(0, self._plan.ephemeris_error_m, self._shape)
        if faulty := self._faults.bad_ephemeris_id:
            direction = stream(self._seed, "bad ephemeris").normal(size=3)
            errors[faulty - 1] += self._faults.bad_ephemeris_m * direction / np.linalg.norm(direction)
        return errors

    def _draw_drifts(self, draw: int) -> Floats:
        """The process, of unit variance, in one run of messages."""
        drifts = stream(self._seed, "ephemeris drift", draw).normal(size=(_MESSAGES_PER_DRAW, *self._shape))
        drifts *= math.sqrt(1 - self._correlation**2)
        before = self._drift_before[draw]
        for drift in drifts:
            drift += self._correlation * before
            before = drift
        return drifts
