"""The bench's tables, plots and report."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ccns.studies.centroiding.detection import THRESHOLDS
from ccns.studies.centroiding.study import CentroiderStudy, Rows
from ccns.studies.centroiding.trials import NEIGHBOUR_SHARE, OUTLIER_BOUNDS, SWEEPS
from ccns.support.page import Page, new_figure, plain_log, png_bytes
from ccns_core.files import write_bytes
from ccns_core.tables import write_table

_AXES = {
    "flux_e": ("Flux", "flux, e-"),
    "psf_sigma_px": ("PSF width", "PSF sigma, px"),
    "smear_px": ("Smear", "smear along x, px"),
    "neighbour_fwhm": ("Neighbour", "distance of the neighbour, FWHM"),
}
_CAPTIONS = {
    "flux_e": "Unweighted estimators leave the bound once the source's photon noise exceeds the sky's. "
    "The fits leave saturated pixels out; the other centroiders get them as they are.",
    "psf_sigma_px": "Each centroider is told the width. The stamp grows with it.",
    "smear_px": "The centroiders are not told of the smear; the bound is that of one which knows it.",
    "neighbour_fwhm": f"The neighbour lies along x and is {NEIGHBOUR_SHARE:g} times as bright. "
    "The centroiders are not told of it, and the bound is that of a lone source. "
    "On whole frames, neighbours are fitted together.",
}
HEADLINE = {
    "Centroider": "centroider",
    "Trials": "trials",
    "RMS, px": "rms_px",
    "RMS / bound": "rms_over_bound",
    "Bias in x, px": "bias_x_px",
    "Errors / error bars": "honesty",
    "Outlier rate": "outlier_rate",
    "µs a source": "cpu_us_per_source",
}


def write_study(study: CentroiderStudy, folder: Path) -> None:
    """Write three CSV tables, a PNG for each plot, and report.html."""
    for name, rows in {
        "accuracy": study.accuracy,
        "s_curve": study.s_curves,
        "detection": study.detection,
    }.items():
        if rows:
            write_table(folder / f"{name}.csv", {key: [row[key] for row in rows] for key in rows[0]})
    page = Page("Centroiding bench")
    for failure in study.failures:
        page.notice(f"Left out: {failure}")
    for note in study.notes:
        page.notice(f"{note}.")
    base, camera = study.base, study.camera
    page.tiles(
        {
            "PSF": f"{type(camera.psf).__name__}, σ {base.psf_sigma_px:.3g} px",
            "Pixel variance": f"{camera.variance:.1f} e-²",
            "Converter": f"{camera.detector.bits} bits of {camera.readout.gain_e_per_adu:.3g} e-",
            "Clips at": f"{camera.clipped_e:,.0f} e-",
            "Flux, unless swept": f"{base.flux_e:,.0f} e-",
            "Stamp": f"{base.side} × {base.side} px",
        }
    )
    page.table(list(HEADLINE), [[_short(row[key]) for key in HEADLINE.values()] for row in headline(study)])
    page.text(
        "Sources have the camera's PSF, at random pixel phase, on a known background. The bound knows "
        "that PSF; the centroiders are told only the sigma of the Gaussian that matches it best. "
        "Errors are per axis. "
        "From n trials an RMS is uncertain by 1 / (2√n) of itself: 3.5% from 200. "
        "Errors / error bars is 1 if the error bars are right. "
        f"An outlier has no position, or one over half a pixel and {OUTLIER_BOUNDS:g} bounds off."
    )

    def add(name: str, heading: str, figure: Figure, caption: str) -> None:
        write_bytes(folder / f"{name}.png", png_bytes(figure))
        page.heading(heading)
        page.figure(figure, caption)

    for sweep in SWEEPS:
        if _where(study.accuracy, sweep=sweep):
            add(sweep, _AXES[sweep][0], _sweep_figure(study, sweep), _CAPTIONS[sweep])
    add(
        "s_curve",
        "Pixel phase",
        _s_curve_figure(study),
        "The error of a noise-free source as it crosses a pixel.",
    )
    if study.detection:
        caption = (
            "Both finders are told the PSF's sigma. "
            "Empty frames give the false alarms; a count of zero is not drawn."
        )
        add("detection", "Detection", _detection_figure(study), caption)
    page.write(folder / "report.html")


def headline(study: CentroiderStudy) -> Rows:
    """Each centroider's row for the source that all sweeps start from."""
    return _where(study.accuracy, sweep="flux_e", flux_e=study.base.flux_e)


def _short(value: Any) -> Any:
    return float(f"{value:.3g}") if isinstance(value, float) else value


def _where(rows: Rows, **wanted: Any) -> Rows:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def _column(rows: Rows, key: str) -> list[Any]:
    return [row[key] for row in rows]


def _styles(study: CentroiderStudy) -> dict[str, dict[str, Any]]:
    """The fit is drawn on top, since it is what the others are held against."""
    names = dict.fromkeys(_column(study.s_curves, "centroider"))
    return {
        name: {
            "color": f"C{i}",
            "label": name.replace("$", r"\$").lstrip("_"),
            "zorder": 3 if name == "fit" else 2,
        }
        for i, name in enumerate(names)
    }


def _sweep_figure(study: CentroiderStudy, sweep: str) -> Figure:
    figure = new_figure(11, 6.4)
    panels = {
        "rms_px": "RMS error, px",
        "rms_over_bound": "RMS / bound",
        "honesty": "errors / error bars",
        "bias_x_px" if sweep == "neighbour_fwhm" else "phase_bias_px": (
            "bias in x, px" if sweep == "neighbour_fwhm" else "pixel-phase bias, px"
        ),
        "outlier_rate": "outlier rate",
        "cpu_us_per_source": "CPU time a source, µs",
    }
    grid = figure.subplots(2, 3, sharex=True).ravel()
    rows = _where(study.accuracy, sweep=sweep)
    for axes, (key, label) in zip(grid, panels.items(), strict=True):
        for name, style in _styles(study).items():
            own = _where(rows, centroider=name)
            axes.plot(_column(own, sweep), _column(own, key), "o-", ms=3, lw=1.2, **style)
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    first = rows[: len(SWEEPS[sweep])]
    grid[0].plot(SWEEPS[sweep], _column(first, "bound_px"), "k--", lw=1, label="Cramér-Rao bound", zorder=4)
    for axes in grid[1:3]:
        axes.axhline(1, color="k", ls="--", lw=1)
    for axes in (grid[0], grid[1], grid[5]):
        plain_log(axes, "y")
    grid[0].yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    low, high = grid[1].get_ylim()
    grid[1].set_yticks([tick for tick in (1, 1.5, 2, 3, 5, 10, 20, 50, 100) if low <= tick <= high])
    grid[2].set_ylim(0, max(2.0, grid[2].get_ylim()[1]))
    grid[4].set_ylim(-0.02 * grid[4].get_ylim()[1], None)
    for axes in grid[3:]:
        axes.set_xlabel(_AXES[sweep][1])
        if sweep == "flux_e":
            plain_log(axes, "x")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False)
    return figure


def _s_curve_figure(study: CentroiderStudy) -> Figure:
    figure = new_figure(11, 3.8)
    whole, close = figure.subplots(1, 2)
    for name, style in _styles(study).items():
        rows = _where(study.s_curves, centroider=name)
        for axes in (whole, close):
            axes.plot(_column(rows, "phase_px"), _column(rows, "error_px"), lw=1.4, **style)
    for axes in (whole, close):
        axes.set(xlabel="true x from the pixel's centre, px", ylabel="error in x, px")
        axes.grid(alpha=0.3)
    close.set(ylim=(-0.005, 0.005), title="Close-up")
    figure.legend(*whole.get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False)
    return figure


def _detection_figure(study: CentroiderStudy) -> Figure:
    figure = new_figure(11, 3.8)
    seen, false = figure.subplots(1, 2)
    for index, finder in enumerate(dict.fromkeys(_column(study.detection, "finder"))):
        line = ("o-", "x:")[index]
        by_threshold = [_where(study.detection, finder=finder, threshold=each) for each in THRESHOLDS]
        for colour, rows in list(enumerate(by_threshold))[::2]:
            label = None if index else f"threshold {rows[0]['threshold']:g}"
            seen.plot(
                _column(rows, "snr"), _column(rows, "completeness"), line, c=f"C{colour}", ms=4, label=label
            )
        rates = np.array([rows[0]["false_alarms_per_mpx"] for rows in by_threshold])
        false.plot(THRESHOLDS, np.where(rates > 0, rates, np.nan), line, c="k", ms=5, label=finder)
    false.set(
        xlabel="threshold, as an SNR", ylabel="false alarms a megapixel", xlim=(3.3, 5.9), ylim=(0.1, 1000)
    )
    seen.set(xlabel="SNR of the source", ylabel="completeness")
    plain_log(false, "y")
    for axes in (seen, false):
        axes.grid(alpha=0.3)
        axes.legend(frameon=False)
    return figure
