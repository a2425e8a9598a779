"""One case of a sweep: what it computes, and the file that keeps it."""

import math
import re
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ccns.scenario import Scenario, changed
from ccns.support.parallel import Failure
from ccns_core.errors import InputError
from ccns_core.files import read_document, write_document

CASES = "cases/case_[0-9]*[0-9].json"
TEXT_RESULTS = ("verdict", "no_orbit_cause", "dominant_error")

_CASE_FORMAT = "ccns-sweep-case"
_FOLDERS = re.compile(r"(?:^|(?<=[ '\"(]))/(?:[^/:\n]+/)+")  # of a full path, which no report should show


@dataclass
class Case:
    """One design's settings and those drawn for one seed. Once it is run, it has results or an error."""

    number: int
    settings: dict[str, Any]
    seed: int
    results: dict[str, Any] = field(default_factory=dict)
    error: str = ""
    resumed: bool = False

    def __str__(self) -> str:
        values = "".join(f"{name}={value}, " for name, value in self.settings.items())
        return f"case {self.number} ({values}seed {self.seed})"

    @property
    def status(self) -> str:
        # Earlier releases kept no cause.
        is_lost = self.results.get("no_orbit_cause", self.results.get("orbit_rms_m", 0) is None)
        return "failed" if self.error else "no_orbit" if is_lost else "ok"

    def path(self, folder: Path) -> Path:
        return folder / "cases" / f"case_{self.number:06d}.json"

    def run(self, scenario: Scenario, level: str, receiver: str | None) -> dict[str, Any]:
        return results_of(changed(scenario, self.settings | {"run.seed": self.seed}), level, receiver)

    def finish(self, results: dict[str, Any] | Failure, folder: Path) -> None:
        """A failure is not stored, so that the same command tries it again."""
        if isinstance(results, Failure):
            self.error = _FOLDERS.sub("", results.message)
            return
        self.results = results
        content = {"settings": self.settings, "seed": self.seed, "results": results}
        write_document(self.path(folder), _CASE_FORMAT, 1, content)

    def resume(self, folder: Path) -> bool:
        """Take up the stored results. A file that is missing, damaged or another case's leaves work to do."""
        try:
            stored = read_document(self.path(folder), _CASE_FORMAT, 1)
        except InputError:
            return False
        results = stored.get("results")
        is_whole = isinstance(results, dict) and all(
            isinstance(value, str | None if name in TEXT_RESULTS else int | float | None)
            for name, value in results.items()
        )
        if is_whole and (stored.get("settings"), stored.get("seed")) == (self.settings, self.seed):
            self.results, self.resumed = stored["results"], True
        return self.resumed


def results_of(scenario: Scenario, level: str, receiver: str | None = None) -> dict[str, Any]:
    """The numbers in a level's summary, None where there is none, and the words that judge it."""
    return {
        name: value if name in TEXT_RESULTS else _number(value)
        for name, value in _summary(scenario, level, receiver).items()
        if value is None or isinstance(value, Real | np.bool_) or name in TEXT_RESULTS
    }


def _summary(scenario: Scenario, level: str, receiver: str | None) -> dict[str, Any]:
    """A worker imports only the level that it needs."""
    if level == "link":
        from ccns.studies.link.budget import link_budget

        return link_budget(scenario)
    if level == "measurements":
        from ccns.studies.paper.measurements import measurement_run

        return measurement_run(scenario)
    if level == "predict":
        from ccns.studies.predict.prediction import analyse

        return analyse(scenario).summary
    from ccns.runs.pipeline import run

    return run(scenario, workers=1, receiver=receiver).summary


def _number(value: Any) -> float | None:
    """A plain int or float, with a truth value as 0 or 1."""
    return (np.asarray(value) + 0).item() if value is not None and math.isfinite(value) else None
