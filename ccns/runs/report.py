"""The report of `run` and `navigate`."""

from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from ccns.receiver.second_pass import PixelWork
from ccns.runs import figures
from ccns.runs.findings import Findings
from ccns.runs.outcome import RunOutcome
from ccns.runs.position_errors import PositionErrors
from ccns.runs.residuals import residuals_by_group
from ccns.runs.verdict import verdict
from ccns.support.page import Page
from ccns_imaging.errors import MissingFrameError
from ccns_imaging.io import FrameSource
from ccns_nav import Orbit

_HEADLINES = (
    ("orbit_rms_m", "Orbit error, RMS", "{:.2f} m"),
    ("realtime_rms_m", "Real-time error, RMS", "{:.1f} m"),
    ("fix_rms_m", "Fix error, RMS", "{:.1f} m"),
    ("protection_median_m", "Protection level", "{:.0f} m"),
    ("first_fix_s", "First fix", "{:.0f} s"),
    ("fix_availability", "Fix availability", "{:.1%}"),
    ("beacons_seen", "Beacons seen", "{}"),
    ("false_ids", "False IDs", "{}"),
)
_BURN_COLUMNS = {
    "Start, s": "{time_s:.0f} ± {time_sigma_s:.0f}",
    "Duration, s": "{duration_s:.0f} ± {duration_sigma_s:.0f}",
    "Radial, m/s": "{radial_m_s:.3f} ± {radial_sigma_m_s:.3f}",
    "Along-track, m/s": "{along_m_s:.3f} ± {along_sigma_m_s:.3f}",
    "Cross-track, m/s": "{cross_m_s:.3f} ± {cross_sigma_m_s:.3f}",
}


def headlines(summary: dict[str, Any]) -> dict[str, str]:
    """The figures that a reader wants first, each under its label."""
    return {
        label: form.format(summary[key]) for key, label, form in _HEADLINES if summary.get(key) is not None
    }


def run_report(outcome: RunOutcome, source: FrameSource | None, scenario_text: str | None) -> Page:
    findings, summary = outcome.findings, outcome.summary
    observations, orbit = findings.observations, findings.solution.orbit
    page = Page(f"Optical navigation: {observations.name}")
    page.verdict(verdict(findings, summary), passed=not summary["warnings"])
    for warning in summary["warnings"]:
        page.notice(warning)
    page.text(f"{observations.duration_s:g} s from {observations.epoch.iso()[:19].replace('T', ' ')} UTC.")
    page.tiles(headlines(summary))
    if findings.realtime.found.any():
        _add_realtime(page, outcome)
    if orbit is not None:
        _add_orbit(page, outcome, orbit)
    _add_fixes(page, outcome)
    if len(observations.sightings):
        _add_beacons(page, findings, source)
    page.heading("All figures")
    page.table(
        ["Field of summary.json", "Value"], [(k, v) for k, v in summary.items() if isinstance(v, int | float)]
    )
    if scenario_text is not None:
        page.listing("Scenario", scenario_text)
    return page


def _add_realtime(page: Page, outcome: RunOutcome) -> None:
    realtime, orbit = outcome.findings.realtime, outcome.findings.solution.orbit
    rows = realtime.rows[realtime.found]
    page.heading("Real time")
    true_errors = outcome.score.realtime if outcome.score else None
    errors = true_errors or _against(
        orbit, rows["time_s"], rows["state"][:, :3], rows["covariance"][:, :3, :3]
    )
    if errors is not None:
        caption = f"The filter's position in each second minus {_reference(outcome)}, inside its 3σ bounds."
        page.figure(figures.error_history(errors), caption)
    if np.isfinite(rows["protection_m"]).any():
        caption = (
            "The radius within which the receiver vouches for its position. A gap means that it does not."
        )
        page.figure(figures.protection_history(rows["time_s"], rows["protection_m"], true_errors), caption)


def _add_orbit(page: Page, outcome: RunOutcome, orbit: Orbit) -> None:
    page.heading("Batch orbit")
    errors = outcome.score.orbit if outcome.score else None
    caption = "The orbit from the whole arc minus the truth, inside its 3σ bounds."
    if errors is None:
        times = outcome.findings.orbit_times
        errors = _against(orbit, times, np.full((len(times), 3), np.nan), orbit.covariances(times)[:, :3, :3])
        caption = "The 3σ bounds of the orbit from the whole arc. Its errors are unknown without the truth."
    if errors is not None:
        page.figure(figures.error_history(errors), caption)
    if burns := outcome.summary["burns"]:
        page.text("Burns that the receiver found:")
        page.table(
            list(_BURN_COLUMNS), [[form.format(**burn) for form in _BURN_COLUMNS.values()] for burn in burns]
        )
    caption = "The lines of sight minus that orbit, on each axis. A bar far above its mark shows a fault."
    page.figure(figures.residual_bars(residuals_by_group(outcome.findings, orbit)), caption)


def _add_fixes(page: Page, outcome: RunOutcome) -> None:
    fixes, orbit = outcome.findings.solution.fixes, outcome.findings.solution.orbit
    errors = (
        outcome.score.fixes
        if outcome.score
        else _against(orbit, fixes.time_s, fixes.position, fixes.covariance)
    )
    if errors is not None and fixes.found.any():
        page.heading("Single-point fixes")
        caption = f"Each second's own fix minus {_reference(outcome)}, inside its 3σ bounds."
        page.figure(figures.error_history(errors, as_points=True), caption)


def _reference(outcome: RunOutcome) -> str:
    return "the truth" if outcome.score else "the batch orbit"


def _against(
    orbit: Orbit | None, times: np.ndarray, positions: np.ndarray, covariance: np.ndarray
) -> PositionErrors | None:
    if orbit is None:
        return None
    inside = (times >= orbit.trajectory.start_s) & (times <= orbit.trajectory.end_s)
    states = orbit.trajectory.states(times[inside])
    return PositionErrors.along(times[inside], states, positions[inside] - states[:, :3], covariance[inside])


def _add_beacons(page: Page, findings: Findings, source: FrameSource | None) -> None:
    page.heading("Beacons")
    if (work := findings.work) is not None:
        losses = Counter(track.loss for track in work.tracks if track.loss is not None)
        reasons = "; ".join(f"{loss}, {count}" for loss, count in losses.most_common())
        caption = "When each beacon was measured, named, decoded and lost."
        page.figure(figures.timeline(work), f"{caption} Tracks that ended: {reasons or 'none'}.")
    caption = "Tracks about the array's axis, and the number of beacons measured at each epoch."
    page.figure(figures.sky_tracks(findings.observations), caption)
    if work is not None and source is not None:
        _add_frame(page, work, source)
    if work is not None and (track := work.first_identified) is not None:
        caption = f"The light of beacon {track.beacon_id}, and the chips read from it."
        page.figure(figures.light_curve(track, work.chip_s), caption)


def _add_frame(page: Page, work: PixelWork, source: FrameSource) -> None:
    """The first search comes just before the first two blocks measured, so their paths lead back to it."""
    rows, burst = work.measurements, work.first_burst
    first, second = rows[rows["block"] == 1], rows[rows["block"] == 2]
    _, in_first, in_second = np.intersect1d(first["track"], second["track"], return_indices=True)
    first, second = first[in_first], second[in_second]
    steady = first["sensor"] == second["sensor"]
    if not steady.any():
        return
    sensor = int(np.bincount(first["sensor"][steady], first["electrons"][steady]).argmax())
    shown = steady & (first["sensor"] == sensor)
    start, step = first["pixel"][shown], second["pixel"][shown] - first["pixel"][shown]
    frames_each = work.blocks.frames_each
    views = []
    for frame in burst[::2]:
        pixels = start + step * ((frame + 0.5) / frames_each - 1.5)
        x, y = np.rint(pixels[0]).clip(0, work.rig.sizes[sensor] - 1).astype(int)
        with suppress(MissingFrameError):
            counts = source.read_frame(sensor, frame)
            views.append((int(counts[y, x]), frame, counts, pixels))
    if views:
        _, frame, counts, pixels = max(views, key=lambda view: view[0])
        caption = f"Frame {frame} of sensor {sensor}, whole and close up. Only the blink tells a beacon."
        page.figure(figures.marked_frame(counts, pixels, first["beacon_id"][shown]), caption)
