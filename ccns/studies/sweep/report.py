"""A sweep's tables, its plots and its report."""

import shlex
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ccns.scenario import format_scenario
from ccns.scenario.toml_text import toml_value
from ccns.studies.sweep.plan import TEXT_RESULTS, Sweep
from ccns.studies.sweep.requirements import Requirement, Trade
from ccns.studies.sweep.running import CaseOutcome
from ccns.support.page import panels, plain_log
from ccns.support.report import Report, Row
from ccns.support.statistics import CONFIDENCE, rate_interval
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
_MAX_LINES = 10  # Matplotlib's colours repeat after ten.
_MAX_ROWS = 100
_LOG_SPAN = 15  # Values that span a greater ratio get a logarithmic axis.
_PERCENTILES = (5, 50, 95)


def sweep_report(
    sweep: Sweep, trade: Trade, outcomes: Sequence[CaseOutcome], wanted: Sequence[str], folder: Path
) -> Report:
    """`wanted` are the results to show in place of the main ones, and `folder` is where it will be kept."""
    names, required = _result_names(outcomes), [requirement.result for requirement in trade.requirements]
    known = [name for name in names if name not in TEXT_RESULTS]
    for name in [*wanted, *required]:
        if known and name not in known:
            option = "--plot" if name in wanted else "--require"
            raise InputError(f"{option} {name}: not among the results, which are {', '.join(known)}")
    shown = [name for name in dict.fromkeys([*required, *(wanted or HEADLINES)]) if name in known]
    values = {name: _values(sweep, outcomes, name) for name in shown}
    cases = [_case_row(outcome, names, trade) for outcome in outcomes]
    failed, lost = [o for o in outcomes if o.error], [o for o in outcomes if o.lacks_orbit]
    kept = sum(outcome.resumed for outcome in outcomes)
    summary = {"level": sweep.level, "cases": len(cases), "failed": len(failed), "no_orbit": len(lost)}
    report = Report(f"Sweep of {sweep.scenario.run.name}", summary)
    report.attach("sweep.csv", cases)

    found = np.reshape([case["status"] == "ok" for case in cases], (-1, sweep.seeds)).sum(axis=1)
    designs = [
        _labelled(design) | {"cases_ok": int(found[k])} | {name: _mean(values[name][k]) for name in shown}
        for k, design in enumerate(sweep.designs())
    ]
    if trade.requirements:
        _add_compliance(report, sweep, trade, outcomes, designs, folder)
    report.attach("designs.csv", designs)
    report.heading("Means over seeds")
    report.text("A mean is over the cases that gave a value. sweep.csv has every result of every case.")
    counted = {"seeds run" if sweep.level == "link" else "orbits found": "found"} if failed or lost else {}
    rows = [design | {"found": f"{design['cases_ok']} of {sweep.seeds}"} for design in designs[:_MAX_ROWS]]
    report.rows({n: n for n in sweep.varied} | counted | {n: n for n in shown}, rows, digits=4)
    if len(designs) > _MAX_ROWS:
        report.say(f"These are the first {_MAX_ROWS} of {len(designs):,} designs; designs.csv has them all.")
    for name in shown:
        if np.isfinite(values[name]).any():
            caption = f"{name}: large marks are means, and dots single seeds. n/m: only n of m gave a value."
            report.plot(f"plots/{name}.png", caption, _plot, sweep, name, values[name])

    faults = [f"{len(failed)} failed"] * (bool(failed) or not lost) + [f"{len(lost)} with no orbit"] * bool(
        lost
    )
    report.lines += ["", f"Cases: {len(cases) - len(failed) - kept} run, {kept} kept, {', '.join(faults)}."]
    if lost:
        report.heading(f"{len(lost):,} of {len(cases):,} cases found no orbit")
        causes = [[_named(o), o.results.get("no_orbit_cause", "no orbit")] for o in lost[:_MAX_ROWS]]
        report.table(["case", "cause"], causes)
    if failed:
        report.heading(f"{len(failed):,} cases failed; the same command tries them again")
        report.remark(f"{_named(outcome)} failed: {outcome.error}" for outcome in failed[:_MAX_ROWS])
    report.listing("The scenario, before the sweep changes it", format_scenario(sweep.scenario, folder))
    return report


def _case_row(outcome: CaseOutcome, names: Sequence[str], trade: Trade) -> Row:
    row = {"case": outcome.case.number, **_labelled(outcome.case.settings), "seed": outcome.case.seed}
    row["status"] = "failed" if outcome.error else "no_orbit" if outcome.lacks_orbit else "ok"
    if trade.requirements:
        row["meets"] = trade.meets(outcome)
    return (
        row | {name: outcome.results.get(name) for name in names} | {"error": " ".join(outcome.error.split())}
    )


def _add_compliance(
    report: Report, sweep: Sweep, trade: Trade, outcomes: Sequence[CaseOutcome], rows: list[Row], folder: Path
) -> None:
    """The verdict, and each design's figures, which its row gains too."""
    designs, first = list(sweep.designs()), trade.requirements[0]
    counts = np.reshape([trade.meets(outcome) for outcome in outcomes], (-1, sweep.seeds)).sum(axis=1)
    complies = counts / sweep.seeds >= trade.share
    best = trade.best(designs, complies)
    values = {each: _values(sweep, outcomes, each.result, each) for each in trade.requirements}
    for k, row in enumerate(rows):
        low, high = rate_interval(int(counts[k]), sweep.seeds)
        row |= {"share": counts[k] / sweep.seeds, "share_low": low, "share_high": high}
        row |= {"complies": bool(complies[k]), "best": bool(best[k])}
        for each, found in values.items():
            levels = np.percentile(found[k], _PERCENTILES, method="inverted_cdf")
            row |= {f"{each.result}_p{p}": float(v) for p, v in zip(_PERCENTILES, levels, strict=True)}
    report.summary |= {"complying": int(complies.sum()), "best": [designs[k] for k in np.flatnonzero(best)]}

    wanted = f"{' and '.join(map(str, trade.requirements))} in {100 * trade.share:g}% of their cases"
    report.verdict(f"{complies.sum()} of {len(designs)} designs have {wanted}.", passed=bool(complies.any()))
    report.lines.append(report.gist)
    report.text(
        f"A case with no orbit is a miss. Each end of an interval has {CONFIDENCE:.0%} confidence. "
        + f"The best are those that no other beats on {', '.join(trade.costs)}." * bool(trade.costs)
    )
    if sweep.level == "predict" and any(each.result.endswith("_rms_m") for each in trade.requirements):
        report.remark(["a prediction is the RMS of many runs; single runs scatter up to realtime_rms_95_m"])
    order = np.lexsort((-counts, ~complies, ~best))
    table = [
        rows[k]
        | {
            "meets": f"{counts[k]} of {sweep.seeds}",
            "verdict": "best" if best[k] else "complies" * int(complies[k]),
        }
        | {"interval": f"{rows[k]['share_low']:.0%} to {rows[k]['share_high']:.0%}"}
        for k in order[:_MAX_ROWS]
    ]
    headings = {name: name for name in [*sweep.varied, "verdict", "meets", "interval"]}
    for each in trade.requirements:
        tail = 95 if "<" in each.sign else 5
        headings |= {f"{each.result}: {p}%": f"{each.result}_p{p}" for p in (50, tail)}
    report.rows(headings, table)

    report.attach("scenario.toml", format_scenario(sweep.scenario, folder))
    if best.any() and sweep.level != "frames":
        report.lines.append("")
        report.say("Confirm a best design from frames, on its worst case:")
    for k in np.flatnonzero(best & (sweep.level != "frames"))[:_MAX_LINES]:
        case = outcomes[k * sweep.seeds + np.argmax(values[first][k] * (1 if "<" in first.sign else -1))].case
        words = [f"--set={name}={toml_value(value)}" for name, value in case.settings.items()]
        words += [f"--seed={case.seed}", f"--out=case-{case.number}"]
        report.text(shlex.join(["ccns", "run", "scenario.toml", *words]))
        report.lines.append(shlex.join(["ccns", "run", str(folder / "scenario.toml"), *words]))
    # Those nearest to the verdict's edge: the best, and then the misses that came closest.
    chosen = np.lexsort((-counts, complies, ~best))[:_MAX_LINES]
    labels = [", ".join(map(str, designs[k].values())) + " (best)" * int(best[k]) for k in chosen]
    for each, found in values.items():
        if np.isfinite(found[chosen]).any():
            caption = (
                f"The distribution of {each.result} over the seeds, for the best designs and nearest misses."
            )
            drawn = each, trade.share, found[chosen], labels, ",\n".join(sweep.varied)
            report.plot(f"plots/{each.result}_distribution.png", caption, _distribution, *drawn)


def _result_names(outcomes: Sequence[CaseOutcome]) -> list[str]:
    names = dict.fromkeys(name for outcome in outcomes for name in outcome.results)
    return [name for name in names if name not in ("case", "seed", "status", "error")]


def _values(
    sweep: Sweep, outcomes: Sequence[CaseOutcome], name: str, limit: Requirement | None = None
) -> Floats:
    """(designs, seeds). No result is NaN, or else infinitely far on the wrong side of a `limit`."""
    values = np.array([outcome.results.get(name) for outcome in outcomes], float)
    if limit:
        values[np.isnan(values) | [o.lacks_orbit for o in outcomes]] = (
            np.inf if "<" in limit.sign else -np.inf
        )
    return values.reshape(-1, sweep.seeds)


def _mean(values: Floats) -> float:
    return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan


def _distribution(limit: Requirement, share: float, values: Floats, labels: list[str], title: str) -> Figure:
    figure, axes = panels(1, 1)
    is_upper, (least, most) = (
        "<" in limit.sign,
        np.percentile([*values[np.isfinite(values)], limit.limit], [0, 100]),
    )
    for own, label in zip(values, labels, strict=True):
        steps = np.sort(own[np.isfinite(own)])[:: 1 if is_upper else -1]
        ends = (least, most) if is_upper else (most, least)
        shares = np.r_[0 : len(steps) + 1, len(steps)] * 100 / len(own)
        axes.step([ends[0], *steps, ends[1]], shares, where="post", label=_literal(label))
    axes.axvline(limit.limit, color="k", ls="--", lw=1)
    axes.axhline(100 * share, color="k", ls=":", lw=1)
    axes.set(xlabel=limit.result, ylabel=f"Cases at or {'below' if is_upper else 'above'} it, %")
    plain_log(axes, "x" * _is_wide(np.array([least, most])))
    figure.legend(loc="outside right upper", fontsize="small", title=title, title_fontsize="small")
    return figure


def _plot(sweep: Sweep, name: str, values: Floats) -> Figure:
    """A result against the first axis, with a line for each combination of the others."""
    axis, steps = next(iter(sweep.axes.items()), ("", ["all seeds"]))
    values = values.reshape(len(steps), -1, sweep.seeds)
    numeric = all(isinstance(step, Real) and not isinstance(step, bool) for step in steps)
    x = np.array(steps if numeric else range(len(steps)), float)
    order, lines = np.argsort(x), min(values.shape[1], _MAX_LINES)
    figure, axes = panels(1, 1)
    for k, design in zip(range(lines), sweep.designs(), strict=False):
        label = _literal("\n".join(f"{key} = {v}" for key, v in design.items() if key not in axis.split(",")))
        means = np.array([_mean(own) for own in values[:, k]])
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
    axes.set(xlabel=axis.replace(",", ", "), ylabel=name)
    axes.update_datalim([(step, np.nanmean(values)) for step in x])  # Show where there was no result.
    axes.autoscale_view()
    plain_log(axes, "x" * (numeric and _is_wide(x)) + "y" * _is_wide(values))
    if not numeric:
        axes.set_xticks(x, [_literal(str(step)) for step in steps])
    if len(sweep.axes) > 1:
        title = f"first {lines} of {values.shape[1]}" if lines < values.shape[1] else None
        figure.legend(loc="outside right upper", fontsize="small", title=title)
    return figure


def _is_wide(values: Floats) -> bool:
    return bool(np.nanmax(values) > _LOG_SPAN * np.nanmin(values) > 0)


def _named(outcome: CaseOutcome) -> str:
    values = "".join(f"{name}={value}, " for name, value in outcome.case.settings.items())
    return f"case {outcome.case.number} ({values}seed {outcome.case.seed})"


def _labelled(settings: dict[str, Any]) -> Row:
    return {name: str(value) if isinstance(value, list | bool) else value for name, value in settings.items()}


def _literal(text: str) -> str:
    """Matplotlib would read what lies between dollar signs as mathematics."""
    return text.replace("$", r"\$")
