"""`predict`, and its report."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ccns.runs.position_errors import AXES
from ccns.scenario import Scenario, format_scenario, load_scenario
from ccns.scenario.digests import input_files
from ccns.studies.predict.prediction import Prediction, analyse
from ccns.support.page import panels, plain_log, with_legend
from ccns.support.report import Report, Reported, run_study
from ccns.world.visibility import VIEW_WORDS, View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = "errors.csv budget.csv errors.png coverage.png"

_FIGURES = {
    "realtime_rms_m": ("Real-time error, RMS", "{:,.1f} m"),
    "realtime_rms_95_m": ("95% of runs are under", "{:,.1f} m"),
    "orbit_rms_m": ("Orbit error, RMS", "{:,.1f} m"),
    "fix_rms_m": ("Fix error, RMS", "{:,.0f} m"),
    "first_fix_s": ("First fix", "{:,.0f} s"),
    "coverage_one": ("One beacon or more", "{:.1%}"),
    "coverage_two": ("Two or more", "{:.1%}"),
    "longest_gap_s": ("Longest gap", "{:,.0f} s"),
    "measurement_rms_arcsec": ("Noise of a direction", "{:.2f} arcsec"),
}
_LINEAR_M = 1000.0


def predict(
    scenario: Scenario | str | Path = "default", out: str | Path | None = None, *, overwrite: bool = False
) -> Reported:
    """Work out in seconds what `run` would give, by a covariance analysis.

    Parameters
    ----------
    scenario, out, overwrite : optional
        As in `run`, but `out` holds only the report and its tables, and nothing is resumed.

    Returns
    -------
    Reported
        If there would be no orbit, the summary's errors are None and its `no_orbit_cause` says why.

    Raises
    ------
    InputError
        For a bad setting or file.

    Examples
    --------
    >>> import ccns
    >>> 10 < ccns.predict("cubesat").summary["realtime_rms_m"] < 25
    True
    """
    chosen = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    inputs = [*input_files(chosen), *([] if isinstance(scenario, Scenario) else [scenario])]
    folder = Path(out) if out else None
    report = run_study(lambda _: prediction_report(chosen, folder), folder, FILES, inputs, overwrite)
    return Reported(report.summary, _report=report)


def prediction_report(scenario: Scenario, folder: Path | None) -> Report:
    """`folder` is where it will be kept."""
    found = analyse(scenario)
    summary, total = found.summary, sum(found.budget.values())
    report = Report(f"Prediction for {scenario.run.name}", summary)
    if cause := summary["no_orbit_cause"]:
        report.verdict(f"No orbit: {cause}.", passed=False)
    else:
        text = "{realtime_rms_m:,.1f} m in real time. The largest term: {dominant_error}."
        report.verdict(text.format(**summary), passed=True)
        if max(summary["realtime_rms_m"], summary["orbit_rms_m"]) > _LINEAR_M:
            report.remark(["so few passes barely fix the orbit, and a run may be far worse or find none"])
    if any(event.adds_light for event in scenario.faults.events):
        report.remark(["jammers and spoofers are left out; only frames can show what they do"])
    known = {key: value for key, value in summary.items() if value is not None}
    tiles = {label: form.format(known[key]) for key, (label, form) in _FIGURES.items() if key in known}
    report.tiles(tiles)
    report.lines += ["", *(f"{label:23}{value}" for label, value in tiles.items())]

    times = found.passes.sky.times
    columns = {"time_s": times, "beacons": np.bincount(found.passes.rows["step"], minlength=len(times))}
    for name, variances in (("realtime", found.realtime), ("orbit", found.orbit)):
        columns[f"{name}_m"] = np.sqrt(variances.sum(axis=1))
        columns |= {f"{name}_{axis}_m": np.sqrt(variances[:, k]) for k, axis in enumerate(AXES)}
    report.attach("errors.csv", columns)
    if not cause:
        report.heading("Error budget")
        report.text("What each source adds to the real-time error. The terms add in quadrature.")
        budget = [
            {"source": source, "rms_m": float(np.sqrt(part)), "share_percent": round(100 * part / total)}
            for source, part in sorted(found.budget.items(), key=lambda item: -item[1])
            if part > 0
        ]
        report.rows({"Source": "source", "RMS, m": "rms_m", "% of the variance": "share_percent"}, budget)
        report.attach("budget.csv", budget)
        report.heading("Error over time")
        caption = "The expected 3D error. The real-time RMS counts from the dashed line on."
        report.plot("errors.png", caption, _errors_figure, columns, summary["settle_s"])
    report.heading("Coverage")
    caption = "Each beacon in a camera's field. A pass is unread if it ends before its ID or message."
    report.plot("coverage.png", caption, _coverage_figure, found)
    report.listing("The scenario", format_scenario(scenario, folder or Path()))
    return report


def _errors_figure(columns: dict[str, np.ndarray], settle_s: float) -> "Figure":
    figure, axes = panels(1, 1)
    minutes = columns["time_s"] / 60
    shading = {"transform": axes.get_xaxis_transform(), "color": "0.92", "lw": 0, "step": "mid"}
    axes.fill_between(minutes, columns["beacons"] == 0, label="no beacon", **shading)
    axes.plot(minutes, columns["realtime_m"], label="real time")
    axes.plot(minutes, columns["orbit_m"], label="orbit fitted afterwards")
    axes.axvline(settle_s / 60, color="0.4", ls="--", lw=1)
    axes.set(xlabel="Time, min", ylabel="Error, m", xmargin=0)
    plain_log(axes, "y")
    return with_legend(figure)


def _coverage_figure(found: Prediction) -> "Figure":
    figure, axes = panels(1, 1, 4.5, subplot_kw={"xlabel": "Time, min", "ylabel": "Beacon"})
    passes, rows = found.passes, found.passes.sky.best
    width = len(passes.sky.beacon_ids)
    is_used = np.isin(*(each["step"] * width + each["satellite"] for each in (rows, passes.rows)))
    kinds = {"used": is_used, "unread": ~is_used & (rows["view"] == View.CLEAR)}
    kinds |= {VIEW_WORDS[view]: rows["view"] == view for view in View if view != View.CLEAR}
    for number, (label, own) in enumerate(kinds.items()):
        if own.any():
            minutes, label = passes.sky.times[rows["step"][own]] / 60, f"{label}, {own.mean():.0%}"
            axes.plot(minutes, rows["satellite"][own] + 1, f"sC{number}", ms=3, label=label)
    axes.set(xlim=(0, found.summary["duration_s"] / 60), ylim=(0, width + 1))
    return with_legend(figure, ncols=5)
