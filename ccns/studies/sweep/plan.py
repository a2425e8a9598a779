"""Which designs and cases a sweep holds, checked before any work."""

import itertools
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ccns.scenario import Scenario, changed
from ccns.scenario.digests import files_digest, input_digests
from ccns.scenario.navigation import navigation_options
from ccns.scenario.ranges import Range, draw_values, parse_values
from ccns.scenario.reading import setting_value
from ccns.scenario.section import with_portable_names
from ccns.scenario.toml_text import toml_value
from ccns.scenario.unused import why_unused
from ccns.studies.sweep.case import Case, results_of
from ccns.support.parallel import parallel_map
from ccns.support.progress import Progress, silent
from ccns.support.resuming import DIGESTS
from ccns_core.errors import InputError
from ccns_imaging.centroid import load_function, source_file

MAX_CASES = 100_000
LEVELS = {"frames": "run", "predict": "predict", "measurements": "measurements", "link": "link"}
"""Each with the name by which `why_unused` knows it."""

_TRIAL_ARC_S = 60.0


class Sweep:
    """Every combination of the values in `vary`, each with the same `seeds` seeds from the scenario's on.

    A value that is possible in no combination is refused. An impossible combination of possible values,
    such as 54 satellites in 4 planes beside 48, becomes a failed case.

    `designs` are the settings of each combination. `axes` has the values of each axis, which are pairs for an
    axis `a,b`; `varied` has those of each single setting, and `choices` also those of each drawn one.
    """

    def __init__(
        self,
        scenario: Scenario,
        vary: Mapping[str, Any],
        draw: Mapping[str, Any],
        seeds: int,
        level: str,
        receiver: str | None = None,
    ) -> None:
        self.scenario, self.seeds, self.level, self.receiver = scenario, seeds, level, receiver
        if level not in LEVELS:
            raise InputError(f"--level: {level!r} is not one of {', '.join(LEVELS)}")
        if receiver and level != "frames":
            raise InputError(f"--receiver: needs frames, and --level {level} has none")
        if receiver:
            load_function(receiver, "receiver")
        vary, self._draws = _as_text(vary), _as_text(draw)
        names = ",".join([*vary, *self._draws]).split(",")
        if "run.seed" in names:
            raise InputError("--vary run.seed: use --seeds for how many, and --seed for the first")
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"--vary, --draw: {twice[0]} is given twice")
        self.axes = {axis: _axis(scenario, axis, text) for axis, text in vary.items()}
        if not 1 <= (count := seeds * math.prod(map(len, self.axes.values()))) <= MAX_CASES:
            raise InputError(f"--vary, --seeds: {count:,} cases; the limit is {MAX_CASES:,}, and the least 1")
        steps = [[_settings(axis, value) for value in values] for axis, values in self.axes.items()]
        self.varied = {name: [step[name] for step in own] for own in steps for name in own[0]}
        self.designs = [{k: v for step in own for k, v in step.items()} for own in itertools.product(*steps)]
        self._drawn = {name: parse_values(scenario, name, text) for name, text in self._draws.items()}
        self.choices = self.varied | self._drawn
        self._check_values()
        for axis, own in zip(self.axes, steps, strict=True):
            if reason := self._by_rule(axis) if level in ("frames", "predict") else self._by_trial(own):
                raise InputError(f"--vary {axis}: has no effect at --level {level}: {reason}")

    def cases(self) -> list[Case]:
        first = self.scenario.run.seed
        drawn = {seed: draw_values(self._drawn, seed, 0) for seed in range(first, first + self.seeds)}
        pairs = enumerate(itertools.product(self.designs, drawn))
        return [Case(number, design | drawn[seed], seed) for number, (design, seed) in pairs]

    def run(
        self, folder: Path, workers: int | None, scheduler: str | None, progress: Progress = silent
    ) -> list[Case]:
        """Run the cases that a claimed folder lacks. Only this process writes: a cluster needs no disk."""
        cases = self.cases()
        pending = [case for case in cases if not case.resume(folder)]
        progress("Cases", (kept := len(cases) - len(pending)) / len(cases))
        work = partial(Case.run, scenario=self.scenario, level=self.level, receiver=self.receiver)
        finished = parallel_map(work, pending, workers, scheduler, ordered=False, isolate=True)
        for done, (case, results) in enumerate(finished, kept + 1):
            case.finish(results, folder)
            progress("Cases", done / len(cases))
        return cases

    def job(self, folder: Path) -> dict[str, Any]:
        """All that decides the results, to be stored in a folder."""
        digests = input_digests(self.scenario, self.choices)
        if self.receiver and (code := source_file(self.receiver)):
            digests["receiver"] = files_digest([code])
        return {
            "level": self.level,
            "axes": list(self.axes.items()),
            "seeds": self.seeds,
            "draws": list(self._draws.items()) or None,
            "receiver": self.receiver,
            "scenario": with_portable_names(self.scenario, folder),
            DIGESTS: digests,
        }

    def _check_values(self) -> None:
        """Each varied value must be possible somewhere, as must each drawn one and each end of a range."""
        ends = {name: [v.at(0), v.at(1)] if isinstance(v, Range) else v for name, v in self._drawn.items()}
        tried = [{}, *({name: value} for name in ends for value in ends[name])]
        possible: set[tuple[str, str]] = set()
        refusals: dict[tuple[str, str], InputError] = {}
        for design, drawn in itertools.product(self.designs, tried):
            values = [(name, repr(value)) for name, value in (design | drawn).items()]
            if not possible.issuperset(values):
                try:
                    changed(self.scenario, design | drawn)
                    possible.update(values)
                except InputError as error:
                    refusals.update(dict.fromkeys(values, error))
        for value, refusal in refusals.items():
            if value not in possible:
                raise refusal

    def _by_rule(self, axis: str) -> str | None:
        """Why frames or their prediction ignore an axis, if they do so in every design."""
        reason = None
        for design, name in itertools.product(self.designs, axis.split(",")):
            with suppress(InputError):
                if not (reason := why_unused(changed(self.scenario, design), name, LEVELS[self.level])):
                    break
        return reason

    def _by_trial(self, steps: list[dict[str, Any]]) -> str | None:
        """The other levels are quick enough to try an axis's first, last and middle step."""
        own = {name: setting_value(self.scenario, name) for name in steps[0]}
        tried = {repr(s): s for s in (steps[0], steps[-1] if steps[1:] else own, steps[len(steps) // 2])}
        # A short arc is enough to show most effects, but not that there is none.
        arcs = sorted({min(self.scenario.run.duration_s, _TRIAL_ARC_S), self.scenario.run.duration_s})
        for arc_s, end in itertools.product(arcs, (0, -1)[: len(self.axes)]):
            found = []
            for step in tried.values():
                with suppress(Exception):  # The sweep will report it, as a failed case.
                    scenario = changed(self.scenario, {"run.duration_s": arc_s} | self.designs[end] | step)
                    # The navigator's settings count too, since one may matter only to another seed.
                    navigator = self.level == "measurements" and navigation_options(scenario, 0.0)
                    found.append((results_of(scenario, self.level), navigator))
                    if found[-1] != found[0] or found[0][0].get("no_orbit_cause"):
                        return None
            if len(found) < 2:
                return None
        return "its values all give the very same results; --level frames simulates the most"


def _as_text(settings: Mapping[str, Any]) -> dict[str, str]:
    """As the command line spells them."""
    return {
        name.lower().replace(" ", ""): values
        if isinstance(values, str)
        else toml_value(np.array(values, object, ndmin=1).tolist())[1:-1]
        for name, values in settings.items()
    }


def _axis(scenario: Scenario, axis: str, text: str) -> list[Any]:
    names, where = axis.split(","), f"--vary {axis}={text}"
    values = parse_values(scenario, names[0], text)
    if isinstance(values, Range):
        raise InputError(f"{where}: say how many values, as in LOW:HIGH:5 or LOW:HIGH:5:log")
    if names[1:] and not all(isinstance(value, list) and len(value) == len(names) for value in values):
        raise InputError(f"{where}: give {len(names)} values in each bracket, as in [24,3],[54,6]")
    return values


def _settings(axis: str, value: Any) -> dict[str, Any]:
    return dict(zip(axis.split(","), value, strict=True)) if "," in axis else {axis: value}
