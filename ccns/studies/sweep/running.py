"""Run the cases of a sweep into a folder, keeping each as it finishes."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from ccns.scenario.reading import as_stored
from ccns.studies.sweep.plan import Results, Sweep, SweepCase, run_case
from ccns.support.parallel import Failure, parallel_map
from ccns.support.progress import Progress, silent
from ccns.support.resuming import Layout
from ccns_core.files import read_document, write_document
from ccns_imaging.errors import ImagingError

_FILES = ["cases/case_*.json", "plots/*.png", "sweep.csv", "report.html"]
LAYOUT = Layout("sweep.json", "ccns-sweep", 2, _FILES)
_CASE_FORMAT = "ccns-sweep-case"


@dataclass(frozen=True)
class CaseOutcome:
    """A case with its results, or with the reason that it has none."""

    case: SweepCase
    results: Results
    error: str = ""
    resumed: bool = False


def run_sweep(
    sweep: Sweep,
    folder: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> list[CaseOutcome]:
    """Run the cases that a locked folder lacks, failed ones included, and return all in the plan's order.

    Only this process writes, so a cluster needs no shared disk.
    """
    if not overwrite:
        sweep = replace(sweep, scenario=as_stored(sweep.scenario, LAYOUT.begun(folder).get("scenario")))
    LAYOUT.claim(folder, sweep.job(), overwrite)
    outcomes = {case.number: kept for case in sweep.cases() if (kept := _kept(folder, case))}
    pending = [case for case in sweep.cases() if case.number not in outcomes]
    work = partial(run_case, sweep.scenario, sweep.level)
    progress("Cases", len(outcomes) / len(sweep))
    for case, results in parallel_map(work, pending, workers, scheduler, ordered=False, isolate=True):
        if isinstance(results, Failure):
            outcomes[case.number] = CaseOutcome(case, {}, results.message)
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
    except ImagingError:
        return None
    results = content.get("results")
    is_this_case = (content.get("settings"), content.get("seed")) == (case.settings, case.seed)
    is_whole = isinstance(results, dict) and all(isinstance(v, int | float | None) for v in results.values())
    return CaseOutcome(case, content["results"], resumed=True) if is_this_case and is_whole else None
