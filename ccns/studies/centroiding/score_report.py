"""The table, plot and report of a score."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ccns.studies.centroiding.scoring import CentroidScore
from ccns.support.page import Page, new_figure, png_bytes
from ccns_core.files import write_bytes
from ccns_core.tables import write_table

COLUMNS = {
    "SNR from": "snr_from",
    "Sources": "sources",
    "Completeness": "completeness",
    "Bias in x, px": "bias_x_px",
    "Bias in y, px": "bias_y_px",
    "RMS, px": "rms_px",
    "RMS / bound": "rms_over_bound",
    "Errors / error bars": "honesty",
}

_MAX_DOTS = 20_000
_PHASE_BINS = 10


def write_score(score: CentroidScore, folder: Path) -> None:
    """Write score.csv, score.png and report.html."""
    rows, summary = score.by_snr(), score.summary()
    write_table(
        folder / "score.csv",
        {key: [row[key] for row in rows] for key in (rows[0] if rows else COLUMNS.values())},
    )
    page = Page("Centroids against the truth")
    for hint in score.hints:
        page.notice(f"Check the convention: {hint}.")
    page.tiles({key.capitalize(): f"{summary[key]:,}" for key in ("images", "centroids", "matched", "false")})
    page.text(
        "Errors are per axis, of the true stars and beacons that are not blended, saturated or on the edge."
    )
    page.table(list(COLUMNS), [[row[key] for key in COLUMNS.values()] for row in rows])
    if np.isfinite(score.errors).any():
        figure = _figure(score)
        write_bytes(folder / "score.png", png_bytes(figure))
        page.figure(figure, "Each source's error, and the mean error against its place within the pixel.")
    page.write(folder / "report.html")


def _figure(score: CentroidScore) -> Figure:
    figure = new_figure(11, 4)
    by_snr, by_phase = figure.subplots(1, 2)
    found = np.flatnonzero(np.isfinite(score.errors[:, 0]))
    shown = found[:: len(found) // _MAX_DOTS + 1]
    distances = np.sqrt(np.mean(score.errors[shown] ** 2, axis=1))
    by_snr.plot(score.snr[shown], np.maximum(distances, 1e-5), ".", ms=2, alpha=0.4, label="sources")
    if np.isfinite(score.bound[shown]).any():
        by_snr.plot(score.snr[shown], score.bound[shown], "k.", ms=1, label="Cramér-Rao bound")
    by_snr.set(xscale="log", yscale="log", xlabel="SNR", ylabel="error per axis, px")
    for axis, name in enumerate("xy"):
        bins = np.minimum((score.truth[found, axis] + 0.5) % 1 * _PHASE_BINS, _PHASE_BINS - 1).astype(int)
        errors, counts = score.errors[found, axis], np.bincount(bins, minlength=_PHASE_BINS)
        counts = np.where(counts, counts, np.nan)
        phases = (np.arange(_PHASE_BINS) + 0.5) / _PHASE_BINS - 0.5
        means = np.bincount(bins, errors, _PHASE_BINS) / counts
        by_phase.errorbar(
            phases, means, errors.std() / np.sqrt(counts), fmt="o-", ms=3, capsize=2, label=name
        )
    by_phase.set(xlabel="true position from the pixel's centre, px", ylabel="mean error, px")
    for axes in (by_snr, by_phase):
        axes.grid(alpha=0.3)
        axes.legend(frameon=False, markerscale=3 if axes is by_snr else 1)
    return figure
