"""Which cases a sweep holds, and what one case computes."""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from ccns.scenario import Scenario, changed
from ccns.scenario.digests import input_digests
from ccns.scenario.navigation import navigation_options
from ccns.scenario.ranges import Range, parse_values
from ccns.scenario.receiver import ReceiverSettings
from ccns.scenario.section import with_portable_names
from ccns.scenario.unused import why_unused
from ccns.support.resuming import DIGESTS
from ccns_core.errors import InputError

MAX_CASES = 100_000

Results = dict[str, float | str | None]
TEXT_RESULTS = ("verdict", "no_orbit_cause")

_TRIAL_ARC_S = 60.0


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

    def job(self, folder: Path) -> dict[str, Any]:
        """All that decides the results, to be stored in a folder."""
        return {
            "level": self.level,
            "axes": list(self.axes.items()),
            "seeds": self.seeds,
            "scenario": with_portable_names(self.scenario, folder),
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
    for name in axes:
        if reason := _why_ignored(sweep, name):
            raise InputError(f"--vary {name}: has no effect at --level {level}: {reason}")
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


def _why_ignored(sweep: Sweep, name: str) -> str | None:
    """Frames are too dear to try, so rules say what they ignore. The quick levels are tried."""
    if sweep.level == "frames":
        reason = None
        for settings in sweep.combinations():
            with suppress(InputError):
                if not (reason := why_unused(changed(sweep.scenario, settings), name, "run")):
                    break
        return reason
    # A short arc is enough to show most effects, but not that there is none.
    arcs = {min(sweep.scenario.run.duration_s, _TRIAL_ARC_S), sweep.scenario.run.duration_s}
    trials = (
        _has_effect(sweep, name, {"run.duration_s": arc_s} | {a: v[end] for a, v in sweep.axes.items()})
        for arc_s in sorted(arcs)
        for end in ((0, -1) if len(sweep.axes) > 1 else (0,))
    )
    if any(trials):
        return None
    return "its values all give the very same results; --level frames simulates the most"


def _has_effect(sweep: Sweep, name: str, others: dict[str, Any]) -> bool:
    """Its first, last and middle value, or its only one against the scenario's. In doubt, it has one."""
    values, found = sweep.axes[name], []
    section, _, key = name.partition(".")
    own = getattr(getattr(sweep.scenario, section), key)
    tried = [values[0], values[-1] if len(values) > 1 else own, values[len(values) // 2]]
    for value in {repr(value): value for value in tried}.values():
        with suppress(Exception):  # The sweep will report it, as a failed case.
            found.append(_all_that_follows(changed(sweep.scenario, others | {name: value}), sweep.level))
            if found[-1] != found[0]:
                return True
    return len(found) < 2


def _all_that_follows(scenario: Scenario, level: str) -> object:
    """The navigator's options count too, since one of them may matter only to another seed."""
    settings = ReceiverSettings(receiver=scenario.receiver, filter=scenario.filter)
    options = navigation_options(settings, 0.0) if level == "measurements" else None
    return run_case(scenario, level), options


def run_case(scenario: Scenario, level: str, case: SweepCase | None = None) -> Results:
    """The numbers in the case's summary, None where there is none, and the verdict of a run from frames."""
    summary = _summary(
        changed(scenario, {**case.settings, "run.seed": case.seed}) if case else scenario, level
    )
    return {
        name: value if name in TEXT_RESULTS else _number(value)
        for name, value in summary.items()
        if value is None or isinstance(value, Real | np.bool_) or name in TEXT_RESULTS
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
