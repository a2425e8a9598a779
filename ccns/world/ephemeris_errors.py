"""How far each broadcast position is from the truth."""

import math
from functools import lru_cache

import numpy as np

from ccns.scenario import Scenario
from ccns.support.seeds import stream
from ccns_core.arrays import Floats

_MESSAGES_PER_DRAW = 64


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
