"""Run the cases of a sweep into a folder, keeping each as it finishes."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ccns.studies.sweep.plan import TEXT_RESULTS, Results, Sweep, SweepCase, run_case
from ccns.support.parallel import Failure, parallel_map
from ccns.support.progress import Progress, silent
from ccns_core.errors import InputError
from ccns_core.files import read_document, write_document

CASES = "cases/case_[0-9]*[0-9].json"
_CASE_FORMAT = "ccns-sweep-case"
_FOLDERS = re.compile(
    r"(?:^|(?<=[ '\"(]))/(?:[^/:\n]+/)+"
)  # of a full path in an error, which the report will show


@dataclass(frozen=True)
class CaseOutcome:
    """A case with its results, or with the reason that it has none."""

    case: SweepCase
    results: Results
    error: str = ""
    resumed: bool = False

    @property
    def lacks_orbit(self) -> bool:
        """Whether it looked for an orbit, and found none."""
        # Earlier releases kept no cause.
        return bool(self.results.get("no_orbit_cause", self.results.get("orbit_rms_m", 0) is None))


def run_sweep(
    sweep: Sweep,
    folder: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> list[CaseOutcome]:
    """Run the cases that a claimed folder lacks, failed ones included, and return all in the plan's order.

    Only this process writes, so a cluster needs no shared disk.
    """
    outcomes = {case.number: kept for case in sweep.cases() if (kept := _kept(folder, case))}
    pending = [case for case in sweep.cases() if case.number not in outcomes]
    work = partial(run_case, sweep.scenario, sweep.level, receiver=sweep.receiver)
    progress("Cases", len(outcomes) / len(sweep))
    for case, results in parallel_map(work, pending, workers, scheduler, ordered=False, isolate=True):
        if isinstance(results, Failure):
            outcomes[case.number] = CaseOutcome(case, {}, _FOLDERS.sub("", results.message))
        else:
            content = {"settings": case.settings, "seed": case.seed, "results": results}
            write_document(_path(folder, case), _CASE_FORMAT, 1, content)
            outcomes[case.number] = CaseOutcome(case, results)
        progress("Cases", len(outcomes) / len(sweep))
    return [outcomes[number] for number in sorted(outcomes)]


def _path(folder: Path, case: SweepCase) -> Path:
    return folder / "cases" / f"case_{case.number:06d}.json"


def _kept(folder: Path, case: SweepCase) -> CaseOutcome | None:
    """The stored outcome; a file that is missing, damaged or another case's counts as work to do."""
    try:
        content = read_document(_path(folder, case), _CASE_FORMAT, 1)
    except InputError:
        return None
    results = content.get("results")
    is_this_case = (content.get("settings"), content.get("seed")) == (case.settings, case.seed)
    is_whole = isinstance(results, dict) and all(
        isinstance(value, str | None if name in TEXT_RESULTS else int | float | None)
        for name, value in results.items()
    )
    return CaseOutcome(case, content["results"], resumed=True) if is_this_case and is_whole else None
