"""A star tracker's score: its statistics by axis, slew rate and star count, and their tables and plots."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from ccns.studies.attitude.scoring import LEAST_STAR_SNR
from ccns.support.page import panels, plain_log
from ccns.support.report import Report, Row
from ccns.support.statistics import CONFIDENCE, normalised_error, rate_interval, rms
from ccns_core.arrays import Floats

FILES = "images.csv axes.csv slew.csv stars.csv axes.png slew.png stars.png"

_AXES = ("x", "y", "roll")
_PARTS = {"cross": ("cross-boresight", slice(2)), "roll": ("roll", slice(2, 3))}
_STAR_EDGES = (3, 5, 10, 20, 50, 100, 200, 500)
# Between the round rates 0.05, 0.1, 0.2, 0.5 and so on, so that jitter does not split one of them.
_SLEW_EDGES_DEG_PER_S = (0.03, 0.07, 0.14, 0.32, 0.7, 1.4, 3.2, 7.0, 14.0)
_MOST_DISTINCT_SLEWS, _MOST_LISTED, _MOST_DOTS = 10, 20, 5000

_GROUP_COLUMNS = {
    "Images": "images",
    "Solve rate": "solve_rate",
    "False rate": "false_solve_rate",
    "Cross, ″": "cross_rms_arcsec",
    "Its bound": "cross_bound_arcsec",
    "Roll, ″": "roll_rms_arcsec",
    "Roll bound": "roll_bound_arcsec",
    "Misidentified": "misidentified_rate",
}


def attitude_report(images: Table) -> Report:
    """The report on what `score_attitudes` found."""
    total, correct, hints = _summary(images), _correct(images), images.meta["hints"]
    report = Report("Star tracker against the truth", total | {"by_axis": []})
    has_faults = total.get("false") or total.get("misidentified") or total.get("correct") == 0
    report.verdict(" ".join(_verdict(total)), passed=not (has_faults or hints))
    report.remark([*images.meta["notes"], *hints])
    if correct:
        _add_axes(report, correct)

    slews, stars = images["slew_deg_per_s"].value.round(3), images["stars"].value
    is_stepped = len(np.unique(slews)) <= min(_MOST_DISTINCT_SLEWS, len(slews) / 2)
    groups = slews if is_stepped else np.digitize(slews, _SLEW_EDGES_DEG_PER_S)
    report.heading("By slew rate")
    _add_groups(report, images, "slew_{}_deg_per_s", "Slew, °/s", slews, groups)
    report.heading(f"By the count of stars on the frame with an SNR of {LEAST_STAR_SNR:g} or more")
    _add_groups(report, images, "stars_{}", "Stars", stars, np.digitize(stars, _STAR_EDGES))
    _add_images(report, images)
    report.summary |= images.meta
    return report


def _correct(images: Table) -> Table:
    return images[images["outcome"] == "correct"] if "outcome" in images.colnames else images[:0]


def _summary(images: Table) -> Row:
    """Counts and rates, and the errors of the correct solves."""
    row: Row = {"images": (count := len(images))}
    if "outcome" in images.colnames:
        correct, false = _correct(images), int(np.sum(images["outcome"] == "false"))
        row |= {"solved": len(correct) + false, "correct": len(correct), "false": false}
        row |= {"solve_rate": len(correct) / count, "false_solve_rate": false / count}
        row |= {"false_solve_rate_limit": rate_interval(false, count)[1]}
        for name, (_, axes) in _PARTS.items():
            error, bound = (_finite_rms(correct[key][:, axes]) for key in ("error_arcsec", "bound_arcsec"))
            row |= {f"{name}_rms_arcsec": error, f"{name}_bound_arcsec": bound}
            row[f"{name}_over_bound"] = error / bound
    if "identified" in images.colnames:
        row |= {key: int(images[key].sum()) for key in ("identified", "misidentified")}
        row["misidentified_rate"] = row["misidentified"] / (row["identified"] or math.nan)
    return row


def _add_axes(report: Report, correct: Table) -> None:
    errors, sigmas = correct["error_arcsec"].value.T, correct["sigma_arcsec"].value.T
    bound = [*map(_finite_rms, correct["bound_arcsec"].value.T)]
    identified = [*map(_finite_rms, correct["bound_of_identified_arcsec"].value.T)]
    noise = errors.std(axis=1, ddof=1) if len(correct) > 1 else np.full(3, np.nan)
    columns: list[tuple[str, str, Any]] = [  # the key, any heading, and the values
        ("axis", "Arcsec", _AXES),
        ("bias_arcsec", "Bias", errors.mean(axis=1)),
        ("bias_sigma_arcsec", "±", noise / math.sqrt(len(correct))),
        ("noise_arcsec", "Noise", noise),
        ("rms_arcsec", "", [*map(rms, errors)]),
        ("worst_arcsec", "Worst", np.abs(errors).max(axis=1)),
        ("bound_arcsec", "Bound", bound),
        ("noise_over_bound", "Noise / bound", noise / bound),
        ("bound_of_identified_arcsec", "Bound, identified stars", identified),
        ("normalised_error", "Errors / error bars", [*map(normalised_error, errors, sigmas)]),
    ]
    rows = report.summary["by_axis"] = [{key: values[k] for key, _, values in columns} for k in range(3)]
    report.attach("axes.csv", rows)
    report.heading("Errors of the correct solves")
    report.rows({heading: key for key, heading, _ in columns if heading}, rows)
    report.text(
        "Turns about x (right) and y (down) are across the boresight. The bound is the least error "
        "that one image allows: with every star on it, a known camera and a perfect catalogue."
    )
    caption = "The cross-boresight errors, and each image's errors against its own bound."
    report.plot("axes.png", caption, _errors_figure, correct)


def _finite_rms(values: Floats) -> float:
    return rms(values[np.isfinite(values)])


def _verdict(total: Row) -> Iterator[str]:
    if "solved" in total:
        yield (
            f"{total['images']:,} images: {total['correct']:,} solved correctly, {total['false']:,} "
            f"falsely and {total['images'] - total['solved']:,} not at all. The false-solve rate is "
            f"under {100 * total['false_solve_rate_limit']:.3g}%, at {CONFIDENCE:.0%} confidence."
        )
    if "identified" in total:
        yield "{identified:,} stars identified, {misidentified:,} wrongly.".format(**total)


def _add_groups(report: Report, images: Table, key: str, label: str, values: Floats, groups: Floats) -> None:
    """The summary of each group of images. `key` names the ends of the group's range of `values`."""
    name, rows, shown = key.partition("_")[0], [], []
    for group in np.unique(groups):
        ends = np.sort(values[groups == group])[[0, -1]].tolist()
        span = {key.format("from"): ends[0], key.format("to"): ends[1]}
        rows.append(span | _summary(images[groups == group]))
        shown.append(rows[-1] | {"span": "–".join(dict.fromkeys(f"{end:g}" for end in ends))})
    report.summary[f"by_{name}"] = rows
    report.attach(f"{name}.csv", rows)
    report.rows({label: "span"} | _GROUP_COLUMNS, shown)
    if len(rows) > 1 and report.summary.get("correct"):
        caption = f"Each bar's ends are {CONFIDENCE:.0%} confidence limits. Errors are the RMS per axis."
        report.plot(f"{name}.png", caption, _groups_figure, shown, label)


def _add_images(report: Report, images: Table) -> None:
    """All of them in a file, and the first failures on the page: false solves first, as they do most harm."""
    keys = ["image", "slew_deg_per_s", "stars", "outcome"]
    keys += [f"{kind}_{axis}_arcsec" for kind in ("error", "bound") for axis in _AXES]
    keys += ["identified", "misidentified"]
    columns = dict(images.columns)
    for kind in {"error_arcsec", "bound_arcsec"} & columns.keys():
        columns |= {kind.replace("_", f"_{axis}_"): images[kind][:, k] for k, axis in enumerate(_AXES)}
    table = Table({key: columns[key] for key in keys if key in columns})
    report.attach("images.csv", rows := [dict(row) for row in table])
    failed = [row for row in rows if row.get("outcome", "correct") != "correct" or row.get("misidentified")]
    if failed:
        report.heading("Images to look at")
        listed = sorted(failed, key=lambda row: row.get("outcome") != "false")[:_MOST_LISTED]
        shown = [key for key in table.colnames if not key.startswith("bound")]
        cells = [[round(c, 3) if isinstance(c, float) else c for c in map(row.get, shown)] for row in listed]
        report.table([key.replace("_", " ") for key in shown], cells)
        report.text(f"These are {len(listed)} of {len(failed):,}; images.csv has them all.")


def _errors_figure(correct: Table) -> Figure:
    figure, (across, against) = panels(1, 2, 4.2, width_ratios=(1, 1.6))
    shown = correct[:: len(correct) // _MOST_DOTS + 1]
    errors, bound = shown["error_arcsec"].value, shown["bound_arcsec"].value
    across.plot(errors[:, 0], errors[:, 1], ".", alpha=0.6, label="images")
    across.plot(*correct["error_arcsec"][:, :2].mean(axis=0), "k+", ms=14, mew=1.5, label="bias")
    reach = 1.1 * max(np.abs(errors[:, :2]).max(), 1e-3)
    across.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    across.set(xlabel="error about x, arcsec", ylabel="error about y, arcsec")
    across.legend()
    for label, axes in _PARTS.values():
        sizes = (np.sqrt(np.mean(values[:, axes] ** 2, axis=1)) for values in (bound, errors))
        against.plot(*sizes, ".", alpha=0.6, label=label)
    ends = np.array(against.dataLim.intervalx if np.isfinite(bound).any() else (1, 1)) * (0.7, 1.4)
    against.plot(ends, ends, "k--", lw=1, label="at the bound")
    against.set(xlabel="the image's bound, arcsec", ylabel="error per axis, arcsec")
    against.legend()
    plain_log(against, "xy")
    return figure


def _groups_figure(rows: list[Row], label: str) -> Figure:
    figure, (rates, errors) = panels(1, 2, sharex=True, subplot_kw={"xlabel": label})
    groups, places = Table(rows), np.arange(len(rows))
    for key, form, name, shift in (("correct", "o-C0", "solved", -0.04), ("false", "o-C3", "false", 0.04)):
        shares = groups[key].value / groups["images"].value
        limits = np.transpose([rate_interval(*counts) for counts in groups.iterrows(key, "images")])
        rates.errorbar(places + shift, shares, abs(limits - shares), fmt=form, capsize=3, label=name)
    rates.set(ylabel="share of the images", ylim=(-0.04, 1.04))
    rates.yaxis.set_major_formatter("{x:.0%}")
    for key, (name, _) in _PARTS.items():
        (line,) = errors.plot(places, groups[f"{key}_rms_arcsec"], "o-", label=name)
        errors.plot(places, groups[f"{key}_bound_arcsec"], "_--", c=line.get_color(), label="its bound")
    errors.set(ylabel="error, arcsec")
    if any(groups["cross_rms_arcsec"] > 0):
        plain_log(errors, "y")
    for axes in (rates, errors):
        axes.set_xticks(places, groups["span"], fontsize="small" if len(rows) > 5 else None)
        axes.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure
