"""The tables, plots and report of a star tracker's score."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, PercentFormatter

from ccns.studies.attitude.scoring import AXES, CONFIDENCE, AttitudeScore, Row, rate_interval
from ccns.studies.attitude.tables import shown_tables, verdict
from ccns.studies.attitude.truth import LEAST_STAR_SNR
from ccns.support.page import Page, new_figure, plain_log, png_bytes
from ccns_core.files import write_bytes
from ccns_core.tables import write_table

_MOST_LISTED = 20
_MOST_DOTS = 5000
_GOOD, _BAD, _ROLL = "C0", "C3", "C1"


def write_report(score: AttitudeScore, folder: Path) -> None:
    """Write four CSV tables, three plots and report.html."""
    write_table(folder / "images.csv", _image_columns(score))
    for name, rows in {"axes": score.by_axis(), "slew": score.by_slew(), "stars": score.by_stars()}.items():
        if rows:
            write_table(folder / f"{name}.csv", {key: [row[key] for row in rows] for key in rows[0]})
    summary, tables = score.summary(), shown_tables(score)
    page = Page("Star tracker against the truth")
    has_faults = summary.get("false") or summary.get("misidentified") or summary.get("correct") == 0
    page.verdict(verdict(score), passed=not (has_faults or score.hints))
    for remark in [*score.hints, *score.notes]:
        page.notice(f"{remark[0].upper()}{remark[1:]}." if remark in score.hints else f"{remark}.")
    page.tiles(_tiles(summary))

    def section(name: str, heading: str, text: str, figure: Figure | None, caption: str) -> None:
        page.heading(heading)
        page.table(tables[name].header, tables[name].rows)
        page.text(text)
        if figure is not None:
            write_bytes(folder / f"{name}.png", png_bytes(figure))
            page.figure(figure, caption)

    if score.correct.any():
        section(
            "axes",
            "Errors of the correct solves",
            "Turns about x (right) and y (down) are across the boresight. The bound is the least error "
            "that one image allows: with every star on it, a known camera and a perfect catalogue.",
            _errors_figure(score),
            "The cross-boresight errors, and each image's errors against its own bound.",
        )
    caption = f"Each bar's ends are {CONFIDENCE:.0%} confidence limits. Errors are the RMS per axis."
    for name, heading, rows, label in (
        ("slew", "By slew rate", score.by_slew(), "slew rate, °/s"),
        ("stars", "By star count", score.by_stars(), f"stars with an SNR of {LEAST_STAR_SNR:g} or more"),
    ):
        text = "Rates are shares of the images."
        if name == "stars":
            text = f"A star counts if it is on the frame, with an SNR of {LEAST_STAR_SNR:g} or more."
        figure = _groups_figure(rows, tables[name].rows, label) if score.correct.any() else None
        section(name, heading, text, figure if len(rows) > 1 else None, caption)
    _list_failures(page, score)
    page.write(folder / "report.html")


def _outcomes(score: AttitudeScore) -> np.ndarray:
    return np.select([score.correct, score.solved], ["correct", "false"], "unsolved")


def _image_columns(score: AttitudeScore) -> dict[str, np.ndarray]:
    columns = {"image": np.array(score.names), "slew_deg_per_s": score.slews_deg_per_s, "stars": score.stars}
    if score.has_attitudes:
        columns["outcome"] = _outcomes(score)
        columns |= {f"error_{axis}_arcsec": each for axis, each in zip(AXES, score.errors.T, strict=True)}
    columns |= {f"bound_{axis}_arcsec": each for axis, each in zip(AXES, score.bound.T, strict=True)}
    if score.named.any():
        columns |= {"identified": score.named, "misidentified": score.misnamed}
    return columns


def _tiles(summary: Row) -> dict[str, str]:
    tiles = {"Images": f"{summary['images']:,}"}
    if "solved" in summary:
        tiles["Solve rate"] = f"{summary['solve_rate']:.1%}"
        tiles["False solves"] = f"{summary['false']:,}"
    if summary.get("correct"):
        for name, label in (("cross", "Cross-boresight"), ("roll", "Roll")):
            rms, bound = (summary[f"{name}_{kind}_arcsec"] for kind in ("rms", "bound"))
            tiles[f"{label} RMS (bound)"] = f"{rms:.3g}″ ({bound:.3g}″)"
    if "identified" in summary:
        tiles["Misidentified stars"] = f"{summary['misidentified']:,} of {summary['identified']:,}"
    return tiles


def _list_failures(page: Page, score: AttitudeScore) -> None:
    """False solves come first, since they do the most harm."""
    is_false = score.solved & ~score.correct
    failed = np.flatnonzero((score.has_attitudes & ~score.correct) | (score.misnamed > 0))
    if not len(failed):
        return
    listed = failed[np.argsort(~is_false[failed], kind="stable")][:_MOST_LISTED]
    columns = {"Image": np.array(score.names), "Slew, °/s": score.slews_deg_per_s, "Stars": score.stars}
    if score.has_attitudes:
        columns["Outcome"] = _outcomes(score)
    if is_false.any():
        columns["Error, °"] = np.linalg.norm(score.errors, axis=1) / 3600
    if score.named.any():
        columns["Misidentified"] = score.misnamed
    page.heading("Images to look at")
    page.table(list(columns), zip(*(values[listed].tolist() for values in columns.values()), strict=True))
    if len(listed) < len(failed):
        page.text(f"These are {len(listed)} of {len(failed):,}; images.csv has them all.")


def _errors_figure(score: AttitudeScore) -> Figure:
    figure = new_figure(11, 4.2)
    across, against = figure.subplots(1, 2, width_ratios=(1, 1.6))
    shown = np.flatnonzero(score.correct)[:: score.correct.sum() // _MOST_DOTS + 1]
    errors, bound = score.errors[shown], score.bound[shown]
    across.plot(errors[:, 0], errors[:, 1], ".", c=_GOOD, alpha=0.6, label="images")
    across.plot(*score.errors[score.correct, :2].mean(axis=0), "k+", ms=14, mew=1.5, label="bias")
    reach = 1.1 * max(np.abs(errors[:, :2]).max(), 1e-3)
    across.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    across.set(xlabel="error about x, arcsec", ylabel="error about y, arcsec")
    for axes, colour, label in ((slice(2), _GOOD, "cross-boresight"), (slice(2, 3), _ROLL, "roll")):
        sizes = (np.sqrt(np.mean(values[:, axes] ** 2, axis=1)) for values in (bound, errors))
        against.plot(*sizes, ".", c=colour, alpha=0.6, label=label)
    ends = np.array(against.dataLim.intervalx if np.isfinite(bound).any() else (1, 1)) * (0.7, 1.4)
    against.plot(ends, ends, "k--", lw=1, label="at the bound")
    against.set(xlabel="the image's bound, arcsec", ylabel="error per axis, arcsec")
    _log_scale(against, "x")
    _log_scale(against, "y")
    for panel in (across, against):
        panel.grid(alpha=0.3)
        panel.legend(frameon=False)
    return figure


def _groups_figure(rows: list[Row], shown: list[list[object]], label: str) -> Figure:
    figure = new_figure(11, 3.8)
    rates, errors = figure.subplots(1, 2)
    places = np.arange(len(rows))
    for key, colour, name, shift in (("correct", _GOOD, "solved", -0.04), ("false", _BAD, "false", 0.04)):
        shares = np.array([row[key] / row["images"] for row in rows])
        limits = np.array([rate_interval(row[key], row["images"]) for row in rows]).T
        rates.errorbar(
            places + shift, shares, np.abs(limits - shares), fmt="o-", c=colour, capsize=3, label=name
        )
    rates.set(ylabel="share of the images", ylim=(-0.04, 1.04))
    rates.yaxis.set_major_formatter(PercentFormatter(1))
    for key, colour, name in (("cross", _GOOD, "cross-boresight"), ("roll", _ROLL, "roll")):
        errors.plot(places, [row[f"{key}_rms_arcsec"] for row in rows], "o-", c=colour, label=name)
        errors.plot(places, [row[f"{key}_bound_arcsec"] for row in rows], "_--", c=colour, label="its bound")
    errors.set(ylabel="error, arcsec", xlim=rates.get_xlim())
    if any(row["cross_rms_arcsec"] > 0 for row in rows):
        _log_scale(errors, "y")
    for axes in (rates, errors):
        axes.set_xticks(places, [str(row[0]) for row in shown], fontsize="small" if len(rows) > 5 else None)
        axes.set_xlabel(label)
        axes.grid(alpha=0.3)
        axes.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


def _log_scale(axes: Axes, which: str) -> None:
    plain_log(axes, which)
    low, high = getattr(axes, f"get_{which}lim")()
    if high < 300 * low:
        getattr(axes, f"{which}axis").set_major_locator(LogLocator(subs=(1, 2, 5)))
