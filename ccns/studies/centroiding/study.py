"""The centroiding bench: every centroider, on every sweep, beside the bound."""

from collections.abc import Sequence
from contextlib import closing
from itertools import product
from typing import Any

import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccns.scenario import Scenario
from ccns.scenario.unused import unused_notes
from ccns.studies.centroiding import trials
from ccns.studies.centroiding.camera import BenchCamera
from ccns.studies.centroiding.trials import FINDERS, SWEEPS, StampCase
from ccns.support.page import panels, plain_log, with_legend
from ccns.support.parallel import Failure, parallel_map
from ccns.support.progress import Progress
from ccns.support.report import Report, Row
from ccns.world.cameras import nominal_rig
from ccns_core.errors import InputError
from ccns_imaging.centroid import get_centroider

FILES = "accuracy.csv s_curve.csv detection.csv s_curve.png detection.png " + ".png ".join(SWEEPS) + ".png"

_MIN_TRIALS, _MAX_TRIALS = 20, 100_000
_SLOW, _SLOW_SHARE = ("gaussian", "psf"), 20  # These take milliseconds a stamp, and get fewer trials.
_LABELS = {
    "flux_e": "Flux, e-",
    "psf_sigma_px": "PSF sigma, px",
    "smear_px": "Smear along x, px",
    "neighbour_fwhm": "Distance of a neighbour, FWHM",
    "phase_bias_px": "Pixel-phase bias, px",
    "phase_px": "True x from the pixel's centre, px",
    "error_px": "Error in x, px",
}
_CAPTIONS = {
    "flux_e": "Unweighted estimators leave the bound once the source's photon noise exceeds the sky's. "
    "The fits leave saturated pixels out; the other centroiders get them as they are.",
    "psf_sigma_px": "Each centroider is told the width. The stamp grows with it.",
    "smear_px": "The centroiders are not told of the smear; the bound is that of one which knows it.",
    "neighbour_fwhm": f"The neighbour lies along x and is {trials.NEIGHBOUR_SHARE:g} times as bright. "
    "The centroiders are not told of it, and the bound is that of a lone source. "
    "On whole frames, neighbours are fitted together.",
}
_COLUMNS = {
    "Centroider": "centroider",
    "Trials": "trials",
    "RMS, px": "rms_px",
    "RMS / bound": "rms_over_bound",
    "Bias in x, px": "bias_x_px",
    "Errors / error bars": "honesty",
    "Outlier rate": "outlier_rate",
    "µs a source": "cpu_us_per_source",
}
_LABELS |= {key: heading for heading, key in _COLUMNS.items()}


def study_centroiders(
    scenario: Scenario, names: Sequence[str], count: int, workers: int | None, progress: Progress
) -> Report:
    """Try centroiders on the first sensor's PSF and detector. Only the timings depend on `workers`."""
    if not _MIN_TRIALS <= count <= _MAX_TRIALS:
        raise InputError(f"trials: must be from {_MIN_TRIALS} to {_MAX_TRIALS:,}, not {count}")
    base, camera = StampCase(nominal_rig(scenario).sensors[0].psf_sigma_px), BenchCamera(scenario)
    centroiders = {each.name: each for each in map(get_centroider, names)}
    curves = [row for each in centroiders.values() for row in trials.s_curve(each, base, camera)]

    def run(task: tuple[str, str]) -> list[Row]:
        name, sweep = task
        if sweep == "detection":
            return trials.run_detection(name, base, camera, count, scenario.run.seed)
        own = max(count // _SLOW_SHARE, _MIN_TRIALS) if name in _SLOW else count
        return trials.run_sweep(get_centroider(name), sweep, base, camera, own, scenario.run.seed)

    tasks = [*product(centroiders, SWEEPS), *product(FINDERS, ["detection"])]
    accuracy, detection, failures = list[Row](), list[Row](), []
    with closing(parallel_map(run, tasks, workers)) as results:
        for done, ((name, sweep), rows) in enumerate(results, start=1):
            if isinstance(rows, Failure):
                failures.append(f"{name}, {sweep}: {rows.message}")
            else:
                (detection if sweep == "detection" else accuracy).extend(rows)
            progress("Centroiding", done / len(tasks))

    headline = [row for row in accuracy if (row["sweep"], row["flux_e"]) == ("flux_e", base.flux_e)]
    report = Report("Centroiding bench", {"centroiders": headline, "failures": failures})
    report.remark([*unused_notes(scenario, "bench"), *(f"left out {failure}" for failure in failures)])
    report.say(
        f"Unless swept, a source has {base.flux_e:,.0f} e- and a {type(camera.psf).__name__} PSF of sigma "
        f"{base.psf_sigma_px:.3g} px, on a stamp of {base.side} × {base.side} px."
    )
    report.rows(_COLUMNS, headline)
    report.text(
        f"A pixel has a variance of {camera.variance:.1f} e-², and {camera.detector.bits} bits of "
        f"{camera.readout.gain_e_per_adu:.3g} e-; it clips at {camera.clipped_e:,.0f} e-. "
        "Sources lie at random pixel phase, on a known background. The bound knows the PSF; the centroiders "
        "are told only the sigma of the Gaussian that matches it best. Errors are per axis. From n trials an "
        "RMS is uncertain by 1 / (2√n) of itself: 3.5% from 200. Errors / error bars is 1 if the error bars "
        "are right. An outlier has no position, or one over half a pixel and "
        f"{trials.OUTLIER_BOUNDS:g} bounds off."
    )
    for name, rows in {"accuracy": accuracy, "s_curve": curves, "detection": detection}.items():
        report.attach(f"{name}.csv", rows)
    for sweep, caption in _CAPTIONS.items():
        if rows := [row for row in accuracy if row["sweep"] == sweep]:
            report.heading(_LABELS[sweep].partition(",")[0])
            report.plot(f"{sweep}.png", caption, _sweep_figure, pl.DataFrame(rows), sweep)
    report.heading("Pixel phase")
    caption = "The error of a noise-free source as it crosses a pixel."
    report.plot("s_curve.png", caption, _s_curve_figure, pl.DataFrame(curves))
    if detection:
        report.heading("Detection")
        caption = "Both finders are told the PSF's sigma. Empty frames give the false alarms, if any."
        report.plot("detection.png", caption, _detection_figure, pl.DataFrame(detection))
    return report


def _plot_each(axes: Axes, rows: pl.DataFrame, x: str, y: str, **style: Any) -> None:
    """A line for each centroider. The fit is on top, since it is what the others are held against."""
    for (name,), own in rows.group_by("centroider", maintain_order=True):
        axes.plot(own[x], own[y], lw=1.3, label=name.lstrip("_"), zorder=3 if name == "fit" else 2, **style)
    axes.set(xlabel=_LABELS[x], ylabel=_LABELS[y])


def _sweep_figure(rows: pl.DataFrame, sweep: str) -> Figure:
    figure, _ = panels(2, 3, 6.4, sharex=True)
    bias = "bias_x_px" if sweep == "neighbour_fwhm" else "phase_bias_px"
    keys = "rms_px", "rms_over_bound", "honesty", bias, "outlier_rate", "cpu_us_per_source"
    for axes, key in zip(figure.axes, keys, strict=True):
        _plot_each(axes, rows, sweep, key, marker="o", ms=3)
    error, over_bound, over_bars, _, outliers, time = figure.axes
    first = rows.head(len(SWEEPS[sweep]))
    error.plot(first[sweep], first["bound_px"], "k--", lw=1, label="Cramér-Rao bound", zorder=4)
    for axes in (over_bound, over_bars):
        axes.axhline(1, color="k", ls="--", lw=1)
    for axes in (error, over_bound, time):
        plain_log(axes, "xy" if sweep == "flux_e" else "y")
    over_bars.set_ylim(0, max(2.0, over_bars.get_ylim()[1]))
    outliers.set_ylim(-0.02 * outliers.get_ylim()[1], None)
    return with_legend(figure)


def _s_curve_figure(rows: pl.DataFrame) -> Figure:
    figure, (_, close) = panels(1, 2)
    for axes in figure.axes:
        _plot_each(axes, rows, "phase_px", "error_px")
    close.set(ylim=(-0.005, 0.005), title="Close-up")
    return with_legend(figure)


def _detection_figure(rows: pl.DataFrame) -> Figure:
    figure, (seen, false) = panels(1, 2)
    for finder, line in zip(FINDERS, ("o-", "x:"), strict=True):
        for colour, threshold in enumerate(trials.THRESHOLDS[::2]):
            own = rows.filter(finder=finder, threshold=threshold)
            label = f"threshold {threshold:g}" if line == "o-" else None
            seen.plot(own["snr"], own["completeness"], f"{line}C{colour}", ms=4, label=label)
        own = rows.filter(pl.col("false_alarms") > 0, finder=finder)
        false.plot(own["threshold"], own["false_alarms_per_mpx"], line, c="k", ms=5, label=finder)
    false.set(xlabel="Threshold, as an SNR", ylabel="False alarms a megapixel", ylim=(0.1, 1000))
    seen.set(xlabel="SNR of the source", ylabel="Completeness")
    plain_log(false, "y")
    for axes in (seen, false):
        axes.legend(frameon=False)
    return figure
