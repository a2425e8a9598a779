"""Which cases a sweep holds, and what one case computes."""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from ccns.scenario import Scenario, changed
from ccns.scenario.digests import files_digest, input_digests
from ccns.scenario.navigation import navigation_options
from ccns.scenario.ranges import Range, draw_values, parse_values
from ccns.scenario.reading import setting_value
from ccns.scenario.receiver import ReceiverSettings
from ccns.scenario.section import with_portable_names
from ccns.scenario.unused import why_unused
from ccns.support.resuming import DIGESTS
from ccns_core.errors import InputError
from ccns_imaging.centroid import load_function, source_file

MAX_CASES = 100_000
LEVELS = {"frames": "run", "predict": "predict", "measurements": "measurements", "link": "link"}
"""Each with the name by which `why_unused` knows it."""

Results = dict[str, float | str | None]
TEXT_RESULTS = ("verdict", "no_orbit_cause", "dominant_error")

_TRIAL_ARC_S = 60.0


@dataclass(frozen=True)
class SweepCase:
    """One design with one seed. `settings` are the design's, and those drawn for the seed."""

    number: int
    settings: dict[str, Any]
    seed: int


@dataclass(frozen=True)
class Sweep:
    """Every combination of the values in `axes`, each with the same `seeds` seeds from the scenario's on.

    An axis that is named `a,b` has a list of two for each value. `draws` are as `--draw` spells them.
    """

    scenario: Scenario
    axes: dict[str, list[Any]]
    seeds: int
    level: str
    draws: dict[str, str] = field(default_factory=dict)
    receiver: str | None = None

    def __len__(self) -> int:
        return self.seeds * math.prod(map(len, self.axes.values()))

    @property
    def varied(self) -> dict[str, list[Any]]:
        """The values of each single setting."""
        rows = [_settings(axis, value) for axis, values in self.axes.items() for value in values]
        return {
            name: [row[name] for row in rows if name in row] for name in dict.fromkeys(itertools.chain(*rows))
        }

    @property
    def choices(self) -> dict[str, Any]:
        """The values of each setting that is varied or drawn."""
        return self.varied | {
            name: parse_values(self.scenario, name, text) for name, text in self.draws.items()
        }

    def designs(self) -> Iterator[dict[str, Any]]:
        for values in itertools.product(*self.axes.values()):
            yield {k: v for pair in zip(self.axes, values, strict=True) for k, v in _settings(*pair).items()}

    def cases(self) -> Iterator[SweepCase]:
        seeds = range(self.scenario.run.seed, self.scenario.run.seed + self.seeds)
        choices = {name: values for name, values in self.choices.items() if name in self.draws}
        drawn = {seed: draw_values(choices, seed, 0) for seed in seeds}
        for number, (design, seed) in enumerate(itertools.product(self.designs(), seeds)):
            yield SweepCase(number, design | drawn[seed], seed)

    def job(self, folder: Path) -> dict[str, Any]:
        """All that decides the results, to be stored in a folder."""
        digests = input_digests(self.scenario, self.choices)
        if self.receiver and (code := source_file(self.receiver)):
            digests["receiver"] = files_digest([code])
        return {
            "level": self.level,
            "axes": list(self.axes.items()),
            "seeds": self.seeds,
            "draws": list(self.draws.items()) or None,
            "receiver": self.receiver,
            "scenario": with_portable_names(self.scenario, folder),
            DIGESTS: digests,
        }


def _settings(axis: str, value: Any) -> dict[str, Any]:
    return dict(zip(axis.split(","), value, strict=True)) if "," in axis else {axis: value}


def plan_sweep(
    scenario: Scenario,
    varied: Mapping[str, str],
    seeds: int,
    level: str,
    draws: Mapping[str, str] | None = None,
    receiver: str | None = None,
) -> Sweep:
    """Parse and check a sweep before any work.

    A value that is possible in no combination is refused here. An impossible combination of possible
    values, such as 54 satellites in 4 planes beside 48, becomes a failed case.
    """
    if level not in LEVELS:
        raise InputError(f"--level: {level!r} is not one of {', '.join(LEVELS)}")
    if receiver and level != "frames":
        raise InputError(f"--receiver: needs frames, and --level {level} has none")
    if receiver:
        load_function(receiver, "receiver")
    draws = {name.lower(): text for name, text in (draws or {}).items()}
    axes = {name.lower().replace(" ", ""): text for name, text in varied.items()}
    names = [*(name for axis in axes for name in axis.split(",")), *draws]
    if "run.seed" in names:
        raise InputError("--vary run.seed: use --seeds for how many, and --seed for the first")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"--vary, --draw: {twice[0]} is given twice")
    sweep = Sweep(
        scenario, {axis: _axis(scenario, axis, axes[axis]) for axis in axes}, seeds, level, draws, receiver
    )
    if not 1 <= (count := seeds * math.prod(map(len, sweep.axes.values()))) <= MAX_CASES:
        raise InputError(f"--vary, --seeds: {count:,} cases; the limit is {MAX_CASES:,}, and the least 1")
    _check_values(sweep)
    for axis in sweep.axes:
        if reason := _why_ignored(sweep, axis):
            raise InputError(f"--vary {axis}: has no effect at --level {level}: {reason}")
    return sweep


def _axis(scenario: Scenario, axis: str, text: str) -> list[Any]:
    names = axis.split(",")
    values = parse_values(scenario, names[0], text)
    if isinstance(values, Range):
        raise InputError(f"--vary {axis}={text}: say how many values, as in LOW:HIGH:5 or LOW:HIGH:5:log")
    if len(names) > 1 and not all(isinstance(value, list) and len(value) == len(names) for value in values):
        raise InputError(
            f"--vary {axis}={text}: give {len(names)} values in each bracket, as in [24,3],[54,6]"
        )
    return values


def _check_values(sweep: Sweep) -> None:
    """Each varied value must be possible somewhere, and so must each drawn choice and each end of a range."""
    choices = sweep.choices
    ends = {n: [v.at(0), v.at(1)] if isinstance(v := choices[n], Range) else v for n in sweep.draws}
    tried = [{}, *({name: value} for name in ends for value in ends[name])]
    possible: set[tuple[str, str]] = set()
    refusals: dict[tuple[str, str], InputError] = {}
    for design, drawn in itertools.product(sweep.designs(), tried):
        values = [(name, repr(value)) for name, value in (design | drawn).items()]
        if not possible.issuperset(values):
            try:
                changed(sweep.scenario, design | drawn)
                possible.update(values)
            except InputError as error:
                refusals.update(dict.fromkeys(values, error))
    for value, refusal in refusals.items():
        if value not in possible:
            raise refusal


def _why_ignored(sweep: Sweep, axis: str) -> str | None:
    """Rules say what frames and their prediction ignore. The other levels are quick enough to try."""
    if sweep.level in ("frames", "predict"):
        reasons: list[str | None] = [None]
        for design in sweep.designs():
            with suppress(InputError):
                scenario = changed(sweep.scenario, design)
                if not all(
                    reasons := [why_unused(scenario, n, LEVELS[sweep.level]) for n in axis.split(",")]
                ):
                    return None
        return reasons[0]
    # A short arc is enough to show most effects, but not that there is none.
    arcs = {min(sweep.scenario.run.duration_s, _TRIAL_ARC_S), sweep.scenario.run.duration_s}
    trials = (
        _has_effect(sweep, axis, {"run.duration_s": arc_s} | {n: v[end] for n, v in sweep.varied.items()})
        for arc_s in sorted(arcs)
        for end in ((0, -1) if len(sweep.axes) > 1 else (0,))
    )
    if any(trials):
        return None
    return "its values all give the very same results; --level frames simulates the most"


def _has_effect(sweep: Sweep, axis: str, others: dict[str, Any]) -> bool:
    """Its first, last and middle value, or its only one against the scenario's. In doubt, it has one."""
    rows, found = [_settings(axis, value) for value in sweep.axes[axis]], []
    own = {name: setting_value(sweep.scenario, name) for name in rows[0]}
    tried = [rows[0], rows[-1] if len(rows) > 1 else own, rows[len(rows) // 2]]
    for row in {repr(row): row for row in tried}.values():
        with suppress(Exception):  # The sweep will report it, as a failed case.
            found.append(_all_that_follows(changed(sweep.scenario, others | row), sweep.level))
            if found[-1] != found[0] or found[0][0].get("no_orbit_cause"):
                return True
    return len(found) < 2


def _all_that_follows(scenario: Scenario, level: str) -> tuple[Results, object]:
    """The navigator's options count too, since one of them may matter only to another seed."""
    settings = ReceiverSettings(receiver=scenario.receiver, filter=scenario.filter)
    options = navigation_options(settings, 0.0) if level == "measurements" else None
    return run_case(scenario, level), options


def run_case(
    scenario: Scenario, level: str, case: SweepCase | None = None, receiver: str | None = None
) -> Results:
    """The numbers in the case's summary, None where there is none, and the words that judge it."""
    chosen = changed(scenario, {**case.settings, "run.seed": case.seed}) if case else scenario
    summary = _summary(chosen, level, receiver)
    return {
        name: value if name in TEXT_RESULTS else _number(value)
        for name, value in summary.items()
        if value is None or isinstance(value, Real | np.bool_) or name in TEXT_RESULTS
    }


def _summary(scenario: Scenario, level: str, receiver: str | None) -> Mapping[str, Any]:
    if level == "link":
        from ccns.studies.link.budget import link_budget

        return link_budget(scenario)
    if level == "measurements":
        from ccns.studies.paper import measurement_run

        return measurement_run(scenario)
    if level == "predict":
        from ccns.studies.predict.prediction import analyse

        return analyse(scenario).summary
    from ccns.runs.pipeline import run

    return run(scenario, out=None, workers=1, receiver=receiver).summary


def _number(value: Any) -> float | None:
    if isinstance(value, Integral | np.bool_):
        return int(value)
    return float(value) if value is not None and math.isfinite(value) else None
