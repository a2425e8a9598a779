"""A sweep's tidy table, its plots and its report."""

from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ccns.scenario import format_scenario
from ccns.studies.sweep.plan import TEXT_RESULTS, Sweep
from ccns.studies.sweep.running import CaseOutcome
from ccns.support.page import Page, new_figure, png_bytes
from ccns_core.arrays import Floats
from ccns_core.errors import InputError
from ccns_core.files import write_bytes
from ccns_core.tables import write_table

HEADLINES = (
    "fix_rms_m",
    "orbit_rms_m",
    "fix_availability",
    "single_frame_rms_arcsec",
    "messages_decoded",
    "false_ids",
    "edge_snr",
    "edge_minimum_power_w",
    "edge_centroid_arcsec",
    "edge_decoding_margin_db",
)
_MAX_LINES = 10  # Matplotlib's colours repeat after ten.
_MAX_REPORT_ROWS = 500
_LOG_SPAN = 15  # Values that span a greater ratio get a logarithmic axis.


def shown_results(outcomes: Sequence[CaseOutcome], wanted: Sequence[str]) -> list[str]:
    """The results to tabulate and plot: those wanted, or else the main ones of the sweep's level."""
    known = [name for name in _result_names(outcomes) if name not in TEXT_RESULTS]
    for name in wanted:
        if known and name not in known:
            raise InputError(f"--plot {name}: not among the results, which are {', '.join(known)}")
    return [name for name in wanted or HEADLINES if name in known]


def write_results(sweep: Sweep, outcomes: Sequence[CaseOutcome], shown: Sequence[str], folder: Path) -> None:
    """`sweep.csv` with every result, and plots and `report.html` with those `shown`."""
    names = _result_names(outcomes)
    columns: dict[str, Any] = {"case": [outcome.case.number for outcome in outcomes]}
    columns |= {axis: [_label(outcome.case.settings[axis]) for outcome in outcomes] for axis in sweep.axes}
    columns["seed"] = [outcome.case.seed for outcome in outcomes]
    columns["status"] = ["failed" if o.error else "no_orbit" if o.lacks_orbit else "ok" for o in outcomes]
    columns |= {name: [outcome.results.get(name) for outcome in outcomes] for name in names}
    columns["error"] = [" ".join(outcome.error.split()) for outcome in outcomes]
    write_table(folder / "sweep.csv", columns)

    page = _page_with_tables(sweep, outcomes, shown)
    for name in shown:
        values = _grid(sweep, outcomes, name)
        if np.isfinite(values).any():
            figure = _plot(sweep, name, values)
            write_bytes(folder / "plots" / f"{name}.png", png_bytes(figure))
            marks = "large marks are means over seeds, and faint dots single seeds"
            page.figure(
                figure, f"{name}: {marks}. If not every seed gave a value, the share that did is shown."
            )
    page.listing("The scenario, before the swept settings change it", format_scenario(sweep.scenario, folder))
    page.write(folder / "report.html")


def mean_table(
    sweep: Sweep, outcomes: Sequence[CaseOutcome], names: Sequence[str]
) -> tuple[list[str], list[list[Any]]]:
    """A header, and a row for each combination with each result's mean over the seeds that have it.

    If any case failed or found no orbit, a column before the means says how many seeds did neither.
    """
    columns: dict[str, Any] = {name: _mean_over_seeds(_grid(sweep, outcomes, name)).ravel() for name in names}
    good = np.reshape([not (outcome.error or outcome.lacks_orbit) for outcome in outcomes], (-1, sweep.seeds))
    if not good.all():
        heading = "seeds run" if sweep.level == "link" else "orbits found"
        columns = {heading: [f"{count} of {sweep.seeds}" for count in good.sum(axis=1)]} | columns
    rows = [
        [*map(_label, settings.values()), *(column[k] for column in columns.values())]
        for k, settings in enumerate(sweep.combinations())
    ]
    return [*sweep.axes, *columns], rows


def _page_with_tables(sweep: Sweep, outcomes: Sequence[CaseOutcome], shown: Sequence[str]) -> Page:
    failed, lost = [o for o in outcomes if o.error], [o for o in outcomes if o.lacks_orbit]
    page = Page(f"Sweep of {sweep.scenario.run.name}")
    counts = {"Cases": len(sweep), "Seeds": sweep.seeds, "Failed": len(failed)}
    counts |= {} if sweep.level == "link" else {"No orbit": len(lost)}
    page.tiles({"Level": sweep.level} | {label: f"{count:,}" for label, count in counts.items()})
    if sweep.level == "measurements":
        page.text(
            "At this level every beacon in view is measured, however faint, with the noise that is set."
        )
    if lost:
        page.notice(
            f"{len(lost):,} of {len(sweep):,} cases found no orbit. Mean errors are those of the others."
        )
    if failed:
        page.notice("Failed cases are left out of the means. Running the command again retries them.")
    header, rows = mean_table(sweep, outcomes, shown)
    page.heading("Means over seeds")
    page.text("A dash means that no seed gave a value. sweep.csv has every result of every case.")
    page.table(header, rows[:_MAX_REPORT_ROWS])
    if len(rows) > _MAX_REPORT_ROWS:
        page.text(f"These are the first {_MAX_REPORT_ROWS} of {len(rows):,} combinations.")
    if failed or lost:
        page.heading("Cases that failed or found no orbit")
        causes = [
            [
                o.case.number,
                *map(_label, o.case.settings.values()),
                o.case.seed,
                o.error or o.results.get("no_orbit_cause", "no orbit"),
            ]
            for o in [*failed, *lost][:_MAX_REPORT_ROWS]
        ]
        page.table(["case", *sweep.axes, "seed", "cause"], causes)
    page.heading("Plots")
    return page


def _result_names(outcomes: Sequence[CaseOutcome]) -> list[str]:
    names = dict.fromkeys(name for outcome in outcomes for name in outcome.results)
    return [name for name in names if name not in ("case", "seed", "status", "error")]


def _grid(sweep: Sweep, outcomes: Sequence[CaseOutcome], name: str) -> Floats:
    """(values of the first axis, combinations of the others, seeds), with NaN for no result."""
    values = np.array([outcome.results.get(name) for outcome in outcomes], float)
    return values.reshape(len(next(iter(sweep.axes.values()), [None])), -1, sweep.seeds)


def _mean_over_seeds(values: Floats) -> Floats:
    counts = np.isfinite(values).sum(axis=-1)
    return np.where(counts > 0, np.nansum(values, axis=-1) / np.maximum(counts, 1), np.nan)


def _plot(sweep: Sweep, name: str, values: Floats) -> Figure:
    """A result against the first setting, with a line for each combination of the others."""
    axis, steps = next(iter(sweep.axes.items()), ("", ["all seeds"]))
    numeric = all(isinstance(step, Real) and not isinstance(step, bool) for step in steps)
    x = np.array(steps if numeric else range(len(steps)), float)
    order = np.argsort(x)
    figure = new_figure(8.0, 3.8)
    axes = figure.subplots()
    lines = min(values.shape[1], _MAX_LINES)
    for k, settings in zip(range(lines), sweep.combinations(), strict=False):
        label = _literal("\n".join(f"{key} = {value}" for key, value in settings.items() if key != axis))
        means = _mean_over_seeds(values[:, k])
        axes.plot(x[order], means[order], "o-" if numeric else "o", color=f"C{k}", label=label, markersize=5)
        axes.plot(x, values[:, k], ".", color=f"C{k}", alpha=0.35)
        for step, mean, count in zip(x, means, np.isfinite(values[:, k]).sum(axis=-1), strict=True):
            if count < sweep.seeds:  # With no mean, the share stands at the foot of the plot.
                place: dict[str, Any] = (
                    {"xy": (step, mean)}
                    if count
                    else {"xy": (step, 0), "xycoords": ("data", "axes fraction")}
                )
                place |= {"xytext": (4, 5 if count else 5 + 10 * k), "textcoords": "offset points"}
                axes.annotate(f"{count}/{sweep.seeds}", color=f"C{k}", **place)
    axes.set(xlabel=axis, ylabel=name, yscale=_scale(values))
    if numeric:
        axes.set_xscale(_scale(x))
        axes.update_datalim([(step, np.nanmean(values)) for step in x])  # Show where there was no result.
        axes.autoscale_view()
    else:
        axes.set_xticks(x, [_literal(str(step)) for step in steps])
    for side, scale in ((axes.xaxis, axes.get_xscale()), (axes.yaxis, axes.get_yscale())):
        if scale == "log":
            low, high = side.get_view_interval()
            side.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e4 * low else (1,)))
            side.set_major_formatter("{x:g}")
            side.set_minor_formatter("")
    axes.grid(alpha=0.3, which="both")
    if len(sweep.axes) > 1:
        title = f"first {lines} of {values.shape[1]}" if lines < values.shape[1] else None
        figure.legend(loc="outside right upper", fontsize="x-small", title=title)
    return figure


def _scale(values: Floats) -> str:
    return "log" if np.nanmax(values) > _LOG_SPAN * np.nanmin(values) > 0 else "linear"


def _label(value: Any) -> Any:
    return str(value) if isinstance(value, list | bool) else value


def _literal(text: str) -> str:
    """Matplotlib would read what lies between dollar signs as mathematics."""
    return text.replace("$", r"\$")
