"""The report of `run` and `navigate`."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ccns.receiver.second_pass import FrontEndRecord
from ccns.runs import figures
from ccns.runs.estimates import Estimates
from ccns.runs.planted_faults import PlantedFault
from ccns.runs.position_errors import AXES
from ccns.runs.score import RunScore
from ccns.runs.verdict import verdict_sentence
from ccns.support.page import Page
from ccns.support.report import Report
from ccns_imaging.errors import MissingFrameError
from ccns_imaging.io import FrameSource

_HEADLINES = (
    ("verdict", "Verdict", "{}"),
    ("orbit_rms_m", "Orbit error, RMS", "{:,.2f} m"),
    ("realtime_rms_m", "Real-time error, RMS", "{:,.1f} m"),
    ("fix_rms_m", "Fix error, RMS", "{:,.1f} m"),
    ("protection_median_m", "Protection level", "{:,.0f} m"),
    ("first_fix_s", "First position", "{:,.0f} s"),
    ("fix_availability", "Fix availability", "{:.1%}"),
    ("coverage_one", "Beacon coverage", "{:.0%}"),
    ("longest_gap_s", "Longest gap", "{:,.0f} s"),
    ("beacons_seen", "Beacons seen", "{}"),
    ("false_ids", "False IDs", "{}"),
)
_BURN_COLUMNS = {
    "Start, s": "{time_s:.0f} ± {time_sigma_s:.0f}",
    "Duration, s": "{duration_s:.0f} ± {duration_sigma_s:.0f}",
    **{f"{name}, m/s": f"{{{axis}_m_s:.3f}} ± {{{axis}_sigma_m_s:.3f}}" for axis, name in AXES.items()},
}


def headlines(summary: dict[str, Any]) -> dict[str, str]:
    """The figures that a reader wants first, each under its label."""
    if summary.get("coverage_two") == 0:  # Such a design never has a fix, and needs none.
        summary = summary | {"fix_availability": None}
    return {
        label: form.format(summary[key]) for key, label, form in _HEADLINES if summary.get(key) is not None
    }


def run_report(
    estimates: Estimates,
    score: RunScore | None,
    summary: dict[str, Any],
    source: FrameSource | None,
    toml: str,
) -> Report:
    """`toml` is the scenario's text, if the run had one."""
    observations = estimates.observations
    page = Report(f"Optical navigation: {observations.name}", summary)
    page.verdict(verdict_sentence(summary), passed=summary["verdict"] == "passed")
    for warning in summary["warnings"]:
        page.notice(warning)
    page.text(f"{observations.duration_s:g} s from {observations.epoch.iso()[:19].replace('T', ' ')} UTC.")
    page.tiles({label: figure for label, figure in headlines(summary).items() if label != "Verdict"})
    page.text(_coverage(summary))
    if score and score.planted_faults:
        _add_planted_faults(page, score.planted_faults)
    _add_errors(page, estimates, score, summary)
    if estimates.has_sightings:
        _add_beacons(page, estimates, score)
    if (work := estimates.work) and source is not None and (track := work.first_identified):
        _add_frame(page, work, source)
        caption = f"The light of beacon {track.beacon_id}, and the chips read from it."
        page.plot("light", caption, figures.light_curve, track, work.chip_s)
    page.heading("All figures")
    numbers = [(key, value) for key, value in summary.items() if isinstance(value, int | float)]
    page.table(["Field of summary.json", "Value"], numbers)
    if toml:
        page.listing("Scenario", toml)
    return page


def _coverage(summary: dict[str, Any]) -> str:
    text = "This receiver gave states and no sightings, so only its positions are scored."
    if summary["coverage_one"] is not None:
        text = "Usable beacons: one or more {coverage_one:.0%} of the time, two or more {coverage_two:.0%}."
    if summary["first_fix_s"] is not None:
        text += " Since its first position, the filter gave one {realtime_availability:.0%} of the time."
    if summary["realtime_rms_m"] is not None:
        text += " The real-time error counts from {settle_s:g} s on."
    return text.format(**summary)


def _add_planted_faults(page: Page, faults: list[PlantedFault]) -> None:
    page.heading("Planted faults")
    page.text(
        "A fault is caught if it came into view, and the receiver ignored it or left out all that it spoilt."
    )
    yes = {True: "yes", False: "no"}
    rows = [
        (f.title.capitalize(), f.start_s, f.end_s, yes[f.met], yes[f.caught], f.spoilt, f.misled)
        for f in faults
    ]
    page.table(["Fault", "From, s", "To, s", "Met", "Caught", "Sightings spoilt", "Taken as sound"], rows)


def _add_errors(page: Page, estimates: Estimates, score: RunScore | None, summary: dict[str, Any]) -> None:
    """Without the truth, the batch orbit stands in for it."""
    orbit, rows = estimates.solution.orbit, estimates.located
    errors = score.errors if score else estimates.errors(orbit.trajectory) if orbit else {}
    bounded = f"minus {'the truth' if score else 'the batch orbit'}, inside its 3σ bounds."
    if len(rows):
        page.heading("Real time")
    if live := errors.get("realtime"):
        caption = f"The filter's position {bounded}"
        page.plot("realtime", caption, figures.error_history, live, "-", summary.get("settle_s"))
    if np.isfinite(rows["protection_m"]).any():
        caption = "The radius within which the receiver vouches for its position. In a gap it does not."
        page.plot("protection", caption, figures.protection_history, rows, live if score else None)
    if orbit and (batch := errors.get("orbit")):
        page.heading("Batch orbit")
        caption = f"The orbit from the whole arc {bounded}"
        if score is None:
            batch = replace(batch, errors=batch.errors * np.nan)
            caption = "The 3σ bounds of the orbit from the whole arc. Only the truth would show its errors."
        page.plot("orbit", caption, figures.error_history, batch)
        if burns := [[form.format(**burn) for form in _BURN_COLUMNS.values()] for burn in summary["burns"]]:
            page.text("Burns that the receiver found:")
            page.table(list(_BURN_COLUMNS), burns)
    if orbit and estimates.has_sightings:
        caption = "The lines of sight minus that orbit, on each axis. A bar far above its mark shows a fault."
        page.plot("residuals", caption, figures.residual_bars, estimates, orbit)
    if "fix" in errors:
        page.heading("Single-point fixes")
        page.plot("fixes", f"Each epoch's own fix {bounded}", figures.error_history, errors["fix"], ".")


def _add_beacons(page: Page, estimates: Estimates, score: RunScore | None) -> None:
    page.heading("Beacons")
    if (work := estimates.work) is not None and (work.tracks or (score and len(score.sky.best))):
        losses = Counter(track.loss for track in work.tracks if track.loss is not None)
        reasons = "; ".join(f"{loss}, {count}" for loss, count in losses.most_common())
        caption = "When each beacon was in a camera's field, and how. " if score else ""
        caption += f"What the receiver measured, and used. Tracks that ended: {reasons or 'none'}."
        page.plot("timeline", caption, figures.timeline, estimates, work, score)
    fields = "The cameras' numbered fields, in grey, and the beacons' tracks" if work else "Tracks"
    caption = f"{fields} about the body's z axis; and the number of beacons measured at each epoch."
    page.plot("sky", caption, figures.sky_tracks, estimates)


def _add_frame(page: Page, work: FrontEndRecord, source: FrameSource) -> None:
    """The paths of the first beacons lead to a frame. A recording has only those of the first search."""
    rows, frames_each = work.measurements, work.blocks.frames_each
    block = max(1, int(rows["block"].min())) if len(rows) else 1
    burst = work.first_burst if block == 1 else range(block * frames_each, block * frames_each + 18)
    first, second = rows[rows["block"] == block], rows[rows["block"] == block + 1]
    now, later = np.nonzero(first[["track", "sensor"]][:, None] == second[["track", "sensor"]])
    if not len(now):
        return
    sensor = int(np.bincount(first["sensor"][now], first["electrons"][now]).argmax())
    first, second = (each[each["sensor"] == sensor] for each in (first[now], second[later]))
    step, views = second["pixel"] - first["pixel"], []
    for frame in burst[::2]:
        pixels = first["pixel"] + step * ((frame + 0.5) / frames_each - block - 0.5)
        x, y = np.rint(pixels[0]).clip(0, work.rig.sizes[sensor] - 1).astype(int)
        with suppress(MissingFrameError):
            counts = source.read_frame(sensor, frame)
            views.append((int(counts[y, x]), frame, counts, pixels))
    if views:
        _, frame, counts, pixels = max(views, key=lambda view: view[0])
        caption = f"Frame {frame} of sensor {sensor}, whole and close up. Only the blink tells a beacon."
        page.plot("frame", caption, figures.marked_frame, counts, pixels, first["beacon_id"])
