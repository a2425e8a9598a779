"""A sweep's tables, its plots and its report."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ccns.scenario import format_scenario
from ccns.studies.sweep.case import TEXT_RESULTS, Case
from ccns.studies.sweep.plan import Sweep
from ccns.studies.sweep.trade import Trade
from ccns.support.page import MOST_LINES, MOST_ROWS, panels, plain_log, with_legend
from ccns.support.report import Report, Row
from ccns_core.arrays import Floats
from ccns_core.errors import InputError

HEADLINES = (
    "fix_rms_m",
    "realtime_rms_m",
    "orbit_rms_m",
    "coverage_one",
    "fix_availability",
    "single_frame_rms_arcsec",
    "messages_decoded",
    "false_ids",
    "edge_snr",
    "edge_minimum_power_w",
    "edge_centroid_arcsec",
    "edge_decoding_margin_db",
)
_OWN_COLUMNS = ("case", "seed", "status", "error")


def sweep_report(trade: Trade, cases: Sequence[Case], wanted: Sequence[str], folder: Path) -> Report:
    """`wanted` are the results to show in place of the main ones, and `folder` is where it will be kept."""
    sweep, required = trade.sweep, [each.result for each in trade.requirements]
    names = dict.fromkeys(name for case in cases for name in case.results)
    results = {name: [case.results.get(name) for case in cases] for name in names if name not in _OWN_COLUMNS}
    known = [name for name in results if name not in TEXT_RESULTS]
    for name in [*wanted, *required]:
        if known and name not in known:
            option = "--plot" if name in wanted else "--require"
            raise InputError(f"{option} {name}: not among the results, which are {', '.join(known)}")
    shown = [name for name in [*required, *(wanted or HEADLINES)] if name in known]
    values = {name: np.array(results[name], float).reshape(-1, sweep.seeds) for name in shown}
    failed, lost = ([case for case in cases if case.status == status] for status in ("failed", "no_orbit"))
    summary = {"level": sweep.level, "cases": len(cases), "failed": len(failed), "no_orbit": len(lost)}
    report = Report(f"Sweep of {sweep.scenario.run.name}", summary)

    rows = [{"case": c.number, **_labelled(c.settings), "seed": c.seed, "status": c.status} for c in cases]
    table: Row = {key: [row[key] for row in rows] for key in rows[0]}
    table |= {"meets": trade.meets(cases)} if required else {}
    report.attach("sweep.csv", table | results | {"error": [" ".join(c.error.split()) for c in cases]})

    counts = (np.reshape(table["status"], (-1, sweep.seeds)) == "ok").sum(axis=1).tolist()
    designs = [
        _labelled(design) | {"cases_ok": counts[k]} | {name: _mean(values[name][k]) for name in values}
        for k, design in enumerate(sweep.designs)
    ]
    if required:
        trade.judge(report, cases, designs, folder)
    report.attach("designs.csv", designs)
    report.heading("Means over seeds")
    report.text("A mean is over the cases that gave a value. sweep.csv has every result of every case.")
    counted = {"seeds run" if sweep.level == "link" else "orbits found": "found"} if failed or lost else {}
    rows = [design | {"found": f"{design['cases_ok']} of {sweep.seeds}"} for design in designs[:MOST_ROWS]]
    report.rows({n: n for n in sweep.varied} | counted | {n: n for n in values}, rows, digits=4)
    if len(designs) > MOST_ROWS:
        report.say(f"These are the first {MOST_ROWS} of {len(designs):,} designs; designs.csv has them all.")
    for name, own in values.items():
        if np.isfinite(own).any():
            caption = f"{name}: large marks are means, and dots single seeds. n/m: only n of m gave a value."
            report.plot(f"plots/{name}.png", caption, _figure, sweep, name, own)

    kept = sum(case.resumed for case in cases)
    counted_cases = [f"Cases: {len(cases) - len(failed) - kept} run, {kept} kept"]
    if failed or not lost:
        counted_cases.append(f"{len(failed)} failed")
    if lost:
        counted_cases.append(f"{len(lost)} with no orbit")
        report.heading(f"{len(lost):,} of {len(cases):,} cases found no orbit")
        causes = [[case, case.results.get("no_orbit_cause", "no orbit")] for case in lost[:MOST_ROWS]]
        report.table(["case", "cause"], causes)
    if failed:
        report.heading(f"{len(failed):,} cases failed; the same command tries them again")
        report.remark(f"{case} failed: {case.error}" for case in failed[:MOST_ROWS])
    report.lines += ["", f"{', '.join(counted_cases)}."]
    report.listing("The scenario, before the sweep changes it", format_scenario(sweep.scenario, folder))
    return report


def _labelled(settings: Row) -> Row:
    return {name: str(value) if isinstance(value, list | bool) else value for name, value in settings.items()}


def _mean(values: Floats) -> float:
    return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan


def _figure(sweep: Sweep, name: str, values: Floats) -> Figure:
    """A result against the first axis, with a line for each combination of the others."""
    axis, steps = next(iter(sweep.axes.items()), ("", ["all seeds"]))
    lines = values.reshape(len(steps), -1, sweep.seeds).swapaxes(0, 1)
    numeric = {type(step) for step in steps} <= {int, float}
    x = np.array(steps if numeric else range(len(steps)), float)
    figure, axes = panels(1, 1, subplot_kw={"xlabel": axis.replace(",", ", "), "ylabel": name})
    for k, (own, design) in enumerate(zip(lines[:MOST_LINES], sweep.designs, strict=False)):
        label = "\n".join(f"{key} = {value}" for key, value in design.items() if key not in axis.split(","))
        means = [_mean(seeds) for seeds in own[np.argsort(x)]]
        axes.plot(np.sort(x), means, f"o{'-' * numeric}C{k}", label=label, markersize=5)
        axes.plot(x, own, f".C{k}", alpha=0.35)
        for step, count in zip(x, np.isfinite(own).sum(axis=1), strict=True):
            if count < sweep.seeds:
                place = step, 0.02 + 0.05 * k, f" {count}/{sweep.seeds}"
                axes.text(*place, color=f"C{k}", transform=axes.get_xaxis_transform())
    axes.update_datalim([(step, np.nanmean(values)) for step in x])  # Show where there was no result.
    axes.autoscale_view()
    plain_log(axes, "xy", if_wide=True)
    if not numeric:
        axes.set_xticks(x, [str(step).replace("$", r"\$") for step in steps])
    if len(sweep.axes) > 1:
        title = f"first {MOST_LINES} of {len(lines)}" if len(lines) > MOST_LINES else None
        with_legend(figure, "outside right upper", ncols=1, fontsize="small", title=title)
    return figure
