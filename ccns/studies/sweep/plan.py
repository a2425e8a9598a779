"""Which cases a sweep holds, and what one case computes."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ccns.scenario import Scenario, changed
from ccns.scenario.digests import input_digests
from ccns.scenario.ranges import Range, parse_values
from ccns.support.resuming import DIGESTS
from ccns_core.errors import InputError

MAX_CASES = 100_000

Results = dict[str, float | None]


@dataclass(frozen=True)
class SweepCase:
    """One combination of values with one seed."""

    number: int
    settings: dict[str, Any]
    seed: int


@dataclass(frozen=True)
class Sweep:
    """Every combination of the values in `axes`, each with the same `seeds` seeds from the scenario's on."""

    scenario: Scenario
    axes: dict[str, list[Any]]
    seeds: int
    level: str

    def __len__(self) -> int:
        return self.seeds * math.prod(map(len, self.axes.values()))

    def combinations(self) -> Iterator[dict[str, Any]]:
        for values in itertools.product(*self.axes.values()):
            yield dict(zip(self.axes, values, strict=True))

    def cases(self) -> Iterator[SweepCase]:
        seeds = range(self.scenario.run.seed, self.scenario.run.seed + self.seeds)
        pairs = itertools.product(self.combinations(), seeds)
        return (SweepCase(number, settings, seed) for number, (settings, seed) in enumerate(pairs))

    def job(self) -> dict[str, Any]:
        """All that decides the results."""
        return {
            "level": self.level,
            "axes": list(self.axes.items()),
            "seeds": self.seeds,
            "scenario": self.scenario,
            DIGESTS: input_digests(self.scenario, self.axes),
        }


def plan_sweep(scenario: Scenario, varied: Mapping[str, str], seeds: int, level: str) -> Sweep:
    """Parse and check a sweep before any work.

    A value that is possible in no combination is refused here. An impossible combination of possible
    values, such as 54 satellites in 4 planes beside 48, becomes a failed case.
    """
    axes = {}
    for name, text in varied.items():
        values = parse_values(scenario, name, text)
        if name == "run.seed":
            raise InputError("--vary run.seed: use --seeds for how many, and --seed for the first")
        if isinstance(values, Range):
            raise InputError(f"--vary {name}={text}: say how many values, as in LOW:HIGH:5 or LOW:HIGH:5:log")
        axes[name] = values
    if (count := seeds * math.prod(map(len, axes.values()))) > MAX_CASES:
        raise InputError(f"--vary, --seeds: {count:,} cases; the limit is {MAX_CASES:,}")
    sweep = Sweep(scenario, axes, seeds, level)
    _check_values(sweep)
    return sweep


def _check_values(sweep: Sweep) -> None:
    possible: set[tuple[str, str]] = set()
    refusals: dict[tuple[str, str], InputError] = {}
    for settings in sweep.combinations():
        values = [(name, repr(value)) for name, value in settings.items()]
        if not possible.issuperset(values):
            try:
                changed(sweep.scenario, settings)
                possible.update(values)
            except InputError as error:
                refusals.update(dict.fromkeys(values, error))
    for value, refusal in refusals.items():
        if value not in possible:
            raise refusal


def run_case(scenario: Scenario, level: str, case: SweepCase) -> Results:
    """The numbers in the case's summary; None where there is none."""
    summary = _summary(changed(scenario, {**case.settings, "run.seed": case.seed}), level)
    return {
        name: _number(value)
        for name, value in summary.items()
        if value is None or isinstance(value, Real | np.bool_)
    }


def _summary(scenario: Scenario, level: str) -> Mapping[str, Any]:
    if level == "link":
        from ccns.studies.link.budget import link_budget

        return link_budget(scenario)
    if level == "measurements":
        from ccns.studies.paper import measurement_run

        return measurement_run(scenario)
    from ccns.runs.pipeline import run

    return run(scenario, out=None, workers=1).summary


def _number(value: Any) -> float | None:
    if isinstance(value, Integral | np.bool_):
        return int(value)
    return float(value) if value is not None and math.isfinite(value) else None
