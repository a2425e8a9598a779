"""Anyone's orbit against the truth of a run, beside that run's own."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ccns.runs.estimates import orbit_steps
from ccns.runs.position_errors import AXES, PositionErrors
from ccns.runs.report import headlines
from ccns.support.page import panels, with_legend
from ccns.support.report import Report, Row
from ccns.support.statistics import rms
from ccns_core.errors import InputError
from ccns_core.files import read_document
from ccns_nav import read_trajectory

FILES = "errors.csv errors.png"
_HEADINGS = {
    "Orbit": "orbit",
    "RMS, m": "orbit_rms_m",
    **{name: f"{axis}_rms_m" for axis, name in AXES.items()},
    "Largest": "largest_m",
    "Share of the arc": "coverage",
}


def score_orbit(given: Path, run: Path, name: str | None = None) -> Report:
    """`given` is an orbit file, or a run's folder. A run that has a truth of its own is scored by that."""
    if not (run / "truth.oem").is_file():
        raise InputError(
            f"{run}: --truth: has no truth.oem; name a folder that `ccns run` wrote, in release 0.2 or later"
        )
    truth = given / "truth.oem" if (given / "truth.oem").is_file() else run / "truth.oem"
    label, other = given.resolve().name, f"{run.resolve().name} (--truth)"
    scored = {label: _scored(given / "orbit.oem" if given.is_dir() else given, truth, name)}
    if (run / "orbit.oem").is_file():
        scored[other] = _scored(run / "orbit.oem", run / "truth.oem")

    errors, figures = scored[label]
    report = Report(f"{label} against the truth", figures)
    report.say(f"{label} is {errors.rms:,.2f} m RMS from the truth.")
    if figures["coverage"] < 0.9:
        report.remark([f"{label} covers only {figures['coverage']:.0%} of the arc"])
    report.rows(_HEADINGS, [{"orbit": key, **row} for key, (_, row) in scored.items()])
    caption = "Each orbit minus its truth."
    report.plot("errors.png", caption, _history, {key: each for key, (each, _) in scored.items()})
    series = {f"{axis}_m": errors.errors[:, k] for k, axis in enumerate(AXES)}
    report.attach("errors.csv", {"time_s": errors.time_s} | series)
    if given.is_dir():
        one, two = (headlines(read_document(f / "summary.json", "ccns-summary", 1)) for f in (given, run))
        rows = [{"figure": key, "one": one.get(key), "two": two.get(key)} for key in one | two]
        report.rows({"Run": "figure", label: "one", other: "two"}, rows)
    return report


def _scored(path: Path, truth_path: Path, name: str | None = None) -> tuple[PositionErrors, Row]:
    """At the times of the truth's own records, so that the truth is never interpolated."""
    truth = read_trajectory(truth_path)
    orbit = read_trajectory(path, name, start=truth.epoch, duration_s=truth.end_s)
    steps = orbit_steps(0.0, truth.end_s)
    times = steps[[orbit.covers(time, time) for time in steps]]
    if not len(times):
        first, last, start, end = truth.epoch.isos([orbit.start_s, orbit.end_s, 0.0, truth.end_s])
        raise InputError(f"{path}: covers {first} to {last}, but the run {start} to {end} UTC")
    states, unknown = truth.states(times), np.full((len(times), 3, 3), np.nan)
    errors = PositionErrors.along(times, states, (orbit.states(times) - states)[:, :3], unknown)
    figures = {"orbit_rms_m": errors.rms}
    figures |= {f"{a}_rms_m": rms(errors.errors[:, k]) for k, a in enumerate(AXES)}
    figures["largest_m"] = float(np.linalg.norm(errors.errors, axis=1).max())
    return errors, figures | {"coverage": len(times) / len(steps)}


def _history(series: dict[str, PositionErrors]) -> Figure:
    figure, rows = panels(3, 1, 5.5, sharex=True)
    for k, (axes, name) in enumerate(zip(rows, AXES.values(), strict=True)):
        for label, errors in series.items():
            axes.plot(errors.time_s / 60, errors.errors[:, k], ".-", ms=2, label=label.lstrip("_"))
        axes.set_ylabel(f"{name}, m")
    rows[-1].set_xlabel("Time, min")
    return with_legend(figure)
