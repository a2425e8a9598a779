"""Which cases meet the requirements, which designs comply, and which of those no other beats."""

import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ccns.studies.sweep.plan import Sweep
from ccns.studies.sweep.running import CaseOutcome
from ccns_core.arrays import Bools
from ccns_core.errors import InputError

_SIGNS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_REQUIREMENT = re.compile(r"\s*(\w+)\s*([<>]=?)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")
_COSTS = ("constellation.satellites", "constellation.planes", "beacon.power_w", "sensor.aperture_m")


class Requirement(NamedTuple):
    """A limit on one result."""

    result: str
    sign: str
    limit: float

    def __str__(self) -> str:
        return f"{self.result} {self.sign} {self.limit:g}"

    def is_met(self, outcome: CaseOutcome) -> bool:
        """A case that failed, found no orbit or lacks this result is a miss."""
        value = outcome.results.get(self.result)
        return value is not None and not outcome.lacks_orbit and _SIGNS[self.sign](value, self.limit)


@dataclass(frozen=True)
class Trade:
    """A design complies if this `share` of its cases meets all the requirements. `costs` are settings."""

    requirements: list[Requirement]
    share: float
    costs: list[str]

    def meets(self, outcome: CaseOutcome) -> bool:
        return all(requirement.is_met(outcome) for requirement in self.requirements)

    def best(self, designs: Sequence[dict[str, Any]], complies: Bools) -> Bools:
        """Those that comply, where no other that does is cheaper in one cost and no dearer in any."""
        costs = np.array([[design[name] for name in self.costs] for design in designs], float)
        rivals = costs[complies]
        return complies & [
            not ((rivals <= own).all(axis=1) & (rivals < own).any(axis=1)).any() for own in costs
        ]


def plan_trade(sweep: Sweep, require: Sequence[str], share: float, minimise: Sequence[str]) -> Trade:
    """By default the costs are those of the usual ones that are varied."""
    requirements, varied = [], sweep.varied
    for text in require:
        if not (match := _REQUIREMENT.fullmatch(text)):
            raise InputError(
                f"--require {text}: expected a result, a sign and a number: 'realtime_rms_m<=20'"
            )
        requirements.append(Requirement(match[1], match[2], float(match[3])))
    if not 0 < share <= 1:
        raise InputError(f"--share: {share:g} is not a share above 0 and up to 1, such as 0.95")
    if minimise and not require:
        raise InputError("--minimise: chooses among the designs that comply, so it needs --require")
    for name in minimise:
        if not all(isinstance(value, Real) for value in varied.get(name, [None])):
            raise InputError(f"--minimise {name}: is not among the numbers that --vary varies")
    return Trade(requirements, share, list(minimise) or [name for name in _COSTS if name in varied])
