"""Every case of the paper under both readings, beside the published values."""

import csv
from collections import defaultdict
from importlib.resources import files

from ccns.scenario import Scenario, changed, load_scenario
from ccns.scenario.measurement import PAPER_MEASUREMENT, Reading
from ccns.scenario.reading import parse_value
from ccns.studies.link.budget import link_budget
from ccns.studies.paper.monte_carlo import MonteCarloResult, monte_carlo
from ccns.support.parallel import Failure, parallel_map
from ccns.support.progress import Progress
from ccns.support.report import Row

READINGS: dict[Reading, str] = {"one_pinhole": "One pinhole", "as_stated": "As stated"}
DEGREES = (8, 20, 60)
_GRAVITY = "filter.gravity_degree"
_LINK_TABLE = "Figure 5"
# Where the paper's simulation differs from the default scenario.
_SETTINGS = {
    **PAPER_MEASUREMENT,
    "run.name": "paper",
    "run.duration_s": 7200.0,
    "truth.gravity_degree": 70,
    "truth.radiation_pressure": False,
    "constellation.ephemeris_error_kind": "white",
    "receiver.fix_method": "paper",
    "receiver.estimate_clock": False,
    "filter.method": "fixes",
    "filter.drag_coefficient": 2.2,
    _GRAVITY: 20,
}


def paper_scenario() -> Scenario:
    """The paper's baseline case."""
    return load_scenario("default", _SETTINGS)


def repeat_cases(
    scenario: Scenario, runs: int, workers: int | None, progress: Progress
) -> tuple[list[Row], dict[str, MonteCarloResult]]:
    """Vary the baseline `scenario` as each of the paper's tables and figures does.

    Returns the rows of `paper.csv`, in which `ours` is under the one-pinhole reading, and the baseline's
    result under each reading's label.
    """
    lines = files("ccns_data").joinpath("paper.csv").read_text().splitlines()
    published = list(csv.DictReader(line for line in lines if not line.startswith("#")))
    cases = [(entry, [_case(scenario, entry, reading) for reading in READINGS]) for entry in published]

    # Cases that differ only in the filter's gravity share their fixes.
    degrees: dict[str, set[int]] = defaultdict(set)
    for key, degree in (case for entry, pair in cases if entry["table"] != _LINK_TABLE for case in pair):
        degrees[key].add(degree)

    def repeat(key: str) -> MonteCarloResult:
        return monte_carlo(Scenario.model_validate_json(key), runs, sorted(degrees[key]))

    trials: dict[str, MonteCarloResult] = {}
    for key, trial in parallel_map(repeat, degrees, workers, ordered=False):
        if isinstance(trial, Failure):
            raise trial.error or ChildProcessError(trial.message)
        trials[key] = trial
        progress("Monte Carlo cases", len(trials) / len(degrees))

    rows = []
    for entry, pair in cases:
        row: Row = {key: entry[key] for key in ("table", "case", "quantity")}
        row["paper"] = float(entry["paper"]) if entry["paper"] else None
        for column, (key, degree) in zip(("ours", "as_stated"), pair, strict=True):
            is_link = entry["table"] == _LINK_TABLE
            found = link_budget(Scenario.model_validate_json(key)) if is_link else trials[key].figures(degree)
            row[column] = found[entry["quantity"]]
        rows.append(row)
    return rows, {label: trials[key] for label, (key, _) in zip(READINGS.values(), cases[0][1], strict=True)}


def _case(baseline: Scenario, entry: dict[str, str], reading: Reading) -> tuple[str, int]:
    """The scenario of a published value as JSON, and apart from that its gravity degree."""
    setting = {entry["setting"]: parse_value(entry["value"])} if entry["setting"] else {}
    scenario = changed(baseline, setting | {"measurement.reading": reading})
    return changed(scenario, {_GRAVITY: 0}).model_dump_json(), scenario.filter.gravity_degree
