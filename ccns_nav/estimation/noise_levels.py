"""The sizes of the errors that the batch fit allows for, chosen by their marginal likelihood."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ccns_nav.estimation.options import TYPICAL_RANGE_M

_EVIDENCE = 3.0  # the fall in −2 log likelihood that raising a level above what is stated must earn
_LEAST_FALL = 0.5
_ROUGH_MODEL = 8.0  # the form of a slow error is a guess, and what it misses must not pass for a force
_USUAL_M = 10.0  # an ephemeris error that is no surprise, whatever was stated
# The likelihood is flat while a level is far too low, so large factors are tried too.
_FACTORS = ((1 / 8, 8, 512), (1 / 2, 2, 16), (1 / 2, 2, 16))
_LARGEST = (1.0, 1e6, 0.1)


class NoiseLevels(NamedTuple):
    """On each axis: process noise in m²/s³, the beacons' constant errors, and an unstated slow error."""

    process_noise: float
    ephemeris_sigma_m: float
    slow_error_rad: float

    @property
    def beacon_sigma_m(self) -> float:
        """How far off a healthy beacon may seem, on each axis. Slow errors mostly last for a pass."""
        return math.hypot(self.ephemeris_sigma_m, 2 * self.slow_error_rad * TYPICAL_RANGE_M)


def most_likely(
    deviance: Callable[[NoiseLevels], float], least: NoiseLevels, slow_step: float
) -> NoiseLevels:
    """From the least levels, change one at a time while the data grow likelier.

    `deviance` is −2 log likelihood. `slow_step` is the smallest slow error worth a trial.
    """

    @functools.cache
    def score(levels: NoiseLevels) -> float:
        raised = sum(level > lowest for level, lowest in zip(levels, least, strict=True))
        # The further a stated variance would have to be wrong, the less likely that is.
        ephemeris = math.hypot(levels[1], _USUAL_M) / math.hypot(least[1], _USUAL_M)
        surprise = 2 * math.log(levels[0] / least[0]) * (_ROUGH_MODEL if levels[2] else 1)
        return deviance(levels) + _EVIDENCE * raised + surprise + 4 * math.log(ephemeris)

    def neighbours(levels: NoiseLevels, free: int) -> Iterator[NoiseLevels]:
        for k, name in enumerate(levels._fields[:free]):
            values = [(levels[k] or slow_step / 2) * factor for factor in _FACTORS[k]]
            lowest = least[k] or slow_step
            for value in [least[k], *(value for value in values if lowest <= value < _LARGEST[k])]:
                yield levels._replace(**{name: value})

    def descend(best: NoiseLevels, free: int) -> NoiseLevels:
        while score(trial := min(neighbours(best, free), key=score)) < score(best) - _LEAST_FALL:
            best = trial
        return best

    # A slow error explains anything fairly well, so the other two levels first get a hearing without it.
    best = min(descend(descend(least, 2), 3), descend(least, 3), key=score)
    return best if math.isfinite(score(best)) else least
