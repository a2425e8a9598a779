"""Residual plots: where a model fails shows as a pattern in them."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from calibration import ChessboardCalibration, DetectorCalibration, RigCalibration, TransferCurve
from ccns.support.page import new_figure, plain_log
from ccns_core.arrays import Floats
from ccns_imaging.camera import Camera
from ccns_imaging.sky import ARCSEC

_MOST_ARROWS, _MOST_DOTS = 700, 6000
_BLUE, _RED = "#1f5fa8", "#c8401e"
_MAP_TITLES = {"bias": "Bias, ADU", "dark": "Dark current, ADU/s", "flat": "Flat field"}


def star_figure(fit: RigCalibration) -> Figure:
    """Residuals over the frame and against their errors, and for a rig each sensor's quality."""
    seen, is_rig = fit.observations, len(fit.rig.sensors) > 1
    figure = new_figure(13.5 if is_rig else 10.5, 4.4)
    axes = figure.subplots(1, 2 + is_rig)
    used = np.flatnonzero(fit.inliers)
    best = used[np.argsort(seen.sigmas_px[used])][:_MOST_ARROWS]
    title = f"{'The best ' * (len(best) < len(used))}{len(best)} stars"
    _arrows(axes[0], fit.rig.sensors[0].camera, seen.pixels[best], fit.residuals_px[best], title)

    to_arcsec = 1 / fit.rig.lenses[seen.sensors, 0] / ARCSEC
    errors = np.hypot(seen.sigmas_px, fit.excess_px[seen.sensors]) * to_arcsec
    lengths = np.linalg.norm(fit.residuals_px, axis=1) * to_arcsec
    shown = np.arange(len(seen)) % math.ceil(len(seen) / _MOST_DOTS) == 0
    dot_size = 14 if len(seen) < 500 else 3
    for rows, colour, label in (fit.inliers, _BLUE, "used"), (~fit.inliers, _RED, "left out"):
        dots = errors[rows & shown], lengths[rows & shown]
        if rows.any():
            axes[1].scatter(*dots, s=dot_size, color=colour, label=f"{label} ({rows.sum():,})")
    span = np.array([errors.min() / 1.6, errors.max() * 1.6])
    axes[1].loglog(span, math.sqrt(2) * span, "k", lw=1, label="expected RMS")
    axes[1].set(xlabel="Standard error per axis, arcsec", ylabel="Residual, arcsec")
    plain_log(axes[1], "xy")
    axes[1].set_title("Residual against its error", loc="left")
    axes[1].legend(loc="lower right")
    if is_rig:
        _sensor_bars(axes[2], fit)
    return figure


def chessboard_figure(fit: ChessboardCalibration) -> Figure:
    """Every corner's residual over the frame, and the RMS of each view."""
    figure = new_figure(10.5, 4.4)
    frame, views = figure.subplots(1, 2, width_ratios=[3, 2])
    _arrows(frame, fit.camera, fit.corners.reshape(-1, 2), fit.residuals_px.reshape(-1, 2), "Corners")
    views.barh(range(len(fit.views)), fit.view_rms_px, color=_BLUE)
    if len(fit.views) <= 30:
        views.set_yticks(range(len(fit.views)), [name[-24:] for name in fit.views], parse_math=False)
    views.invert_yaxis()
    views.set_xlabel("RMS residual, px")
    views.set_title(f"Each view; all together {fit.rms_px:.3f} px", loc="left")
    return figure


def detector_figure(result: DetectorCalibration) -> Figure:
    """The photon-transfer curve with its residuals, above the maps."""
    curve = result.transfer if "gain_e_per_adu" in result.values else None
    maps = [name for name in _MAP_TITLES if name in result.maps]
    rows: list = [["curve"] * 3 + ["residuals"] * 3] if curve else []
    if maps:
        rows.append(np.repeat(maps, 6 // len(maps)).tolist())
    figure = new_figure(11.0, 3.7 * len(rows))
    axes = figure.subplot_mosaic(rows)
    if curve:
        _transfer(axes["curve"], axes["residuals"], curve)
    for name in maps:
        step = math.ceil(max(result.shape) / 1000)
        values, (height, width) = result.maps[name][::step, ::step], result.shape
        low, high = np.nanpercentile(values, [0.5, 99.5])
        extent = -0.5, width - 0.5, height - 0.5, -0.5
        picture = axes[name].imshow(values, vmin=low, vmax=high, extent=extent)
        axes[name].set_title(_MAP_TITLES[name], loc="left")
        figure.colorbar(picture, shrink=0.8)
    return figure


def _arrows(axes: Axes, camera: Camera, pixels: Floats, residuals: Floats, title: str) -> None:
    typical = max(np.median(np.linalg.norm(residuals, axis=1)), 1e-6)
    zoom = float(f"{0.02 * camera.width / typical:.1g}")
    arrows = residuals * zoom
    axes.quiver(*pixels.T, *arrows.T, angles="xy", scale_units="xy", scale=1, color=_BLUE, width=0.003)
    axes.set(xlim=(-0.5, camera.width - 0.5), ylim=(camera.height - 0.5, -0.5))
    axes.set(xlabel="x, px", ylabel="y, px", aspect="equal")
    axes.set_title(f"{title}: residuals × {zoom:,.0f}", loc="left")


def _sensor_bars(axes: Axes, fit: RigCalibration) -> None:
    sensors = np.arange(len(fit.rig.sensors))
    axes.bar(sensors[fit.calibrated], fit.direction_sigma[fit.calibrated] / ARCSEC, color=_BLUE)
    for sensor in sensors[~fit.calibrated]:
        axes.text(sensor, 0, " no stars", rotation=90, ha="center", va="bottom", color=_RED, fontsize=8)
    axes.set(xlim=(-0.7, len(sensors) - 0.3), xlabel="Sensor", ylabel="RMS over the frame per axis, arcsec")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_title("Expected error of a pixel's direction", loc="left")


def _transfer(curve_axes: Axes, residual_axes: Axes, curve: TransferCurve) -> None:
    line = curve.intercept + curve.slope * curve.levels
    used, fitted = curve.used, curve.levels[curve.used]
    curve_axes.plot(fitted, curve.variances[used], "o", color=_BLUE, ms=4, label="measured")
    if not used.all():
        curve_axes.plot(curve.levels[~used], curve.variances[~used], "x", color=_RED, label="near full well")
    curve_axes.plot(curve.levels, line, "k", lw=1, label=f"{1 / curve.slope:.4g} e-/ADU")
    curve_axes.set(xlabel="Mean, ADU", ylabel="Temporal variance, ADU²")
    curve_axes.set_title("Photon transfer", loc="left")
    curve_axes.legend()
    residuals, sigmas = 100 * (curve.variances / line - 1), 100 * curve.sigmas / np.abs(line)
    residual_axes.errorbar(fitted, residuals[used], sigmas[used], fmt="o", color=_BLUE, ms=4, lw=1)
    residual_axes.axhline(0, color="k", lw=1)
    residual_axes.set(xlabel="Mean, ADU", ylabel="Measured / fitted - 1, %")
    residual_axes.set_title("Residuals", loc="left")
