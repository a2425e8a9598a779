"""The paper's tables and its Figures 5 to 12, under both readings and beside the published values."""

import csv
from collections import defaultdict
from importlib.resources import files
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ccns.scenario import Scenario, changed, format_scenario, load_scenario
from ccns.scenario.measurement import PAPER_MEASUREMENT, Reading
from ccns.scenario.reading import parse_value
from ccns.studies.link.budget import link_budget
from ccns.studies.link.report import power_figure
from ccns.studies.paper.monte_carlo import MonteCarloResult, monte_carlo
from ccns.support.page import panels, with_legend
from ccns.support.parallel import Failure, parallel_map
from ccns.support.progress import Progress
from ccns.support.report import Report, Row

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
_PICTURES = {number: f"figures/figure{number:02}.png" for number in range(5, 13)}
FILES = " ".join(["paper.csv", "scenario.toml", *_PICTURES.values()])

_COLUMNS = {"Case": "case", "Quantity": "quantity", "Paper": "paper", "One pinhole": "ours"}
_COLUMNS |= {"Difference, %": "percent", "As stated": "as_stated"}
_TABLES = {
    "Table 4": "the baseline, and the filter's gravity",
    "Table 5": "orbital planes",
    "Table 6": "Walker phasing",
    "Table 7": "ephemeris error",
    "Table 8": "measurement noise",
    "Checks": "what the paper does not print",
    "Figure 5": "the ends of the link budget's curves",
}
_QUANTITIES = {
    "fix_rms_m": "Fix, 3D, m",
    "orbit_rms_m": "Orbit, 3D, m",
    **{f"fix_rms_{axis}_m": f"Fix, {axis.upper()}, m" for axis in "xyz"},
    **{f"orbit_rms_{axis}_m": f"Orbit, {axis.upper()}, m" for axis in "xyz"},
    "fix_bound_m": "Cramér-Rao bound of a fix, m",
    "fix_nees": "Mean NEES (3 for a true covariance)",
    "beacons_least": "Fewest beacons in view",
    "beacons_most": "Most beacons in view",
    "minimum_beam_deg": "Least beam width, degrees",
    "minimum_power_w": "Least power, W",
}


def paper_scenario() -> Scenario:
    """The paper's baseline case."""
    return load_scenario("default", _SETTINGS)


def paper_report(scenario: Scenario, runs: int, workers: int | None, progress: Progress) -> Report:
    """Repeat the study about the baseline `scenario`."""
    rows, baseline = _repeat_cases(scenario, runs, workers, progress)
    report = Report("Agreement with the paper", {"runs": runs, "rows": rows})
    report.attach("paper.csv", rows)
    report.attach("scenario.toml", format_scenario(scenario))
    report.text(
        "Chen, Mao and Chen, “LEO Satellite Navigation Based on Optical Measurements of a Cooperative "
        f"Constellation”, Aerospace 2023, 10, 431, repeated with {runs} runs of a "
        f"{scenario.run.duration_s:g} s arc. Errors are RMS; the orbit's is of its initial position."
    )
    fixes = {name: rows[0][_COLUMNS[name]] for name in ("Paper", *READINGS.values())}
    report.tiles({f"Baseline fix: {name.lower()}": f"{value:.1f} m" for name, value in fixes.items()})
    report.text(
        "The paper can be read in two ways. As stated, the cameras see a cone and every line of sight "
        "has the same noise. With one pinhole, every beacon above the local horizontal is seen, and the "
        "noise is added to x/z and y/z of a single image plane, which shrinks it off the axis. No camera "
        "works that way, but it is the reading that gives the paper's fixes."
    )
    for table, subject in _TABLES.items():
        report.heading(f"{table}: {subject}")
        report.lines += ["", f"{table}: {subject}"]
        report.rows(_COLUMNS, [_shown(row) for row in rows if row["table"] == table], digits=4)

    def add(number: int, caption: str, *drawing: Any) -> None:
        report.plot(_PICTURES[number], f"Figure {number}. {caption}", *drawing)

    report.heading("Figures")
    dark = changed(scenario, {"sky.background": "paper"})
    add(5, "The least beam width and power for a signal-to-noise ratio of 5.", power_figure, dark)
    add(6, "Beacons in view.", _beacons, baseline)
    for axis, name in enumerate("XYZ"):
        caption = f"The fixes' RMS {name} error over the runs, the paper's 3 sigma, and {name}DOP."
        add(7 + axis, caption, _axis_errors, baseline, axis)
    add(10, "The orbit's initial position error in each run, by gravity degree.", _initial_errors, baseline)
    add(11, "3D errors against the constellation's altitude.", _trend, rows, "Figure 11", "Altitude, km")
    add(12, "3D errors against the number of satellites.", _trend, rows, "Figure 12", "Satellites")
    report.listing("The baseline scenario", format_scenario(scenario))
    return report


def _repeat_cases(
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


def _shown(row: Row) -> Row:
    percent = round(100 * (row["ours"] / row["paper"] - 1)) if row["ours"] and row["paper"] else None
    return row | {"quantity": _QUANTITIES[row["quantity"]], "percent": percent}


def _beacons(baseline: dict[str, MonteCarloResult]) -> Figure:
    figure, axes = panels(1, 1, 3.0)
    for label, trial in baseline.items():
        axes.step(trial.nominal.time_s / 60, trial.beacons, where="post", label=label)
    axes.set(xlabel="Time, min", ylabel="Beacons in view", ylim=(0, 1.1 * axes.dataLim.y1))
    axes.locator_params("y", integer=True)
    return with_legend(figure)


def _axis_errors(baseline: dict[str, MonteCarloResult], axis: int) -> Figure:
    figure, grid = panels(2, 2, 4.6, sharex=True, height_ratios=[3, 2])
    for (errors, dop), (label, trial) in zip(grid.T, baseline.items(), strict=True):
        minutes = trial.nominal.time_s / 60
        errors.plot(minutes, trial.fix_rms[:, axis], linewidth=0.6, label="RMS")
        errors.plot(minutes, 3 * np.sqrt(trial.nominal.covariance[:, axis, axis]), label="3 sigma")
        errors.set(title=label, ylabel=f"{'XYZ'[axis]} error, m", ylim=(0, None))
        dop.plot(minutes, trial.nominal.axis_dop[:, axis] / 1e3, color="C2")
        dop.set(xlabel="Time, min", ylabel=f"{'XYZ'[axis]}DOP, km", ylim=(0, 1.1 * dop.dataLim.y1))
    return with_legend(figure)


def _initial_errors(baseline: dict[str, MonteCarloResult]) -> Figure:
    figure, grid = panels(len(DEGREES), 2, 6.0, sharex=True, sharey="row")
    for row, degree in zip(grid, DEGREES, strict=True):
        for axes, (label, trial) in zip(row, baseline.items(), strict=True):
            errors = trial.initial_errors[degree]
            axes.plot(np.arange(1, len(errors) + 1), errors, ".", markersize=3, label=list("XYZ"))
            axes.set(title=f"{label}, {degree}×{degree}", xlabel="Run", ylabel="Error, m")
            axes.label_outer()
    return with_legend(figure, markerscale=3)


def _trend(rows: list[Row], table: str, label: str) -> Figure:
    figure, grid = panels(1, 2)
    titles = {"fix_rms_m": "Single-point fix", "orbit_rms_m": "Orbit's initial position, 20×20"}
    for axes, (quantity, title) in zip(grid, titles.items(), strict=True):
        own = [row for row in rows if (row["table"], row["quantity"]) == (table, quantity)]
        values = [(row["ours"], row["as_stated"]) for row in own]
        axes.plot([float(row["case"].split()[0]) for row in own], values, "o-", label=list(READINGS.values()))
        axes.set(title=title, xlabel=label, ylabel="3D RMS, m", ylim=(0, None))
    return with_legend(figure)
