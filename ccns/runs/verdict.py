"""What a user should be warned of after a run, and the verdict in one sentence."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ccns.runs.findings import Findings
from ccns_imaging.beacons import MESSAGE_CHIPS, Quality

_LEAST_AVAILABILITY = 0.95
# NEES is 3 on average. An orbit's errors are few and slow, so one run's NEES scatters much more than a fix's.
_LARGEST_NEES = {"fix": 4.5, "realtime": 16.0, "orbit": 16.0}
_NAMES = {"fix": "fixes'", "realtime": "real-time", "orbit": "orbit's"}
_LARGEST_RESIDUAL_RMS = 1.5
_MOST_UNSTEADY_SHARE = 0.05
_MOST_PROBLEMS_LISTED = 10


def warnings_of(findings: Findings, summary: dict[str, Any], problems: list[str]) -> list[str]:
    """The gravest first."""
    warnings = [*_missing_results(findings, summary), *_wrong_results(findings, summary)]
    warnings += [
        f"Beacon {fault.beacon_id} was left out ({fault.reason}): "
        f"its light was {fault.size_m / 1e3:,.1f} km from its broadcast position"
        for fault in findings.solution.faults
    ]
    warnings += problems[:_MOST_PROBLEMS_LISTED]
    if len(problems) > _MOST_PROBLEMS_LISTED:
        warnings.append(f"{len(problems) - _MOST_PROBLEMS_LISTED} more frames or files were skipped")
    return warnings


def verdict(findings: Findings, summary: dict[str, Any]) -> str:
    """Whether the run can be relied on."""
    if findings.solution.orbit is None:
        return "Failed: no orbit was found."
    accuracy = "" if summary["orbit_rms_m"] is None else f", good to {summary['orbit_rms_m']:.1f} m RMS"
    if count := len(summary["warnings"]):
        warnings = "warnings" if count > 1 else "warning"
        return f"An orbit was found{accuracy}, but read the {warnings} below before relying on it."
    checked = "its residuals" if summary["orbit_rms_m"] is None else "its errors"
    return f"Passed: an orbit was found{accuracy}, and {checked} agree with its error bars."


def _missing_results(findings: Findings, summary: dict[str, Any]) -> Iterator[str]:
    work, duration_s = findings.work, findings.observations.duration_s
    if findings.solution.orbit is None:
        yield f"No orbit: {findings.solution.failure}"
        if work is not None and duration_s <= 1.25 * (message_s := MESSAGE_CHIPS * work.chip_s):
            yield (
                f"The frames last only {duration_s:g} s, "
                f"and a beacon's first message takes up to {message_s:g} s"
            )
        elif work is not None and not work.tracks:
            yield _why_no_beacon(has_stars=findings.observations.attitudes is not None)
    elif summary["fix_availability"] < _LEAST_AVAILABILITY:
        usable = findings.observations.usable.sum() / len(findings.observations.epoch_times)
        yield (
            f"Low availability: only {summary['fix_availability']:.0%} of the time has a single-point fix, "
            f"with {usable:.1f} usable beacons on average. The filter gave a position "
            f"{summary['realtime_availability']:.0%} of the time"
        )
    if work is not None and len(work.measurements):
        share = float(np.mean(work.measurements["flags"] & Quality.UNSTEADY > 0))
        if share > _MOST_UNSTEADY_SHARE:
            yield f"{share:.0%} of the measurements were dropped: the body moved, and no stars showed how"


def _why_no_beacon(has_stars: bool) -> str:
    if has_stars:
        return "No beacon was identified, though the stars were. The beacons are out of view, or too faint"
    return (
        "No beacon was identified, and no stars gave the attitude. Without them the body must be steady. "
        "The cameras may also be blinded, or unlike the rig that the receiver was told of"
    )


def _wrong_results(findings: Findings, summary: dict[str, Any]) -> Iterator[str]:
    for kind, largest in _LARGEST_NEES.items():
        if (nees := summary[f"{kind}_nees"]) is not None and nees > largest:
            ratio = (nees / 3) ** 0.5
            yield f"The {_NAMES[kind]} error bars are too small: the errors are {ratio:.1f} times as large"
    if (orbit := findings.solution.orbit) is not None and orbit.residual_rms > _LARGEST_RESIDUAL_RMS:
        yield f"The residuals are {orbit.residual_rms:.1f} times their stated errors; check the calibration"
    if count := summary.get("protection_violations"):
        yield f"The real-time error exceeded the protection level at {count} epochs"
    if count := summary["false_ids"]:
        yield f"Tracks that followed a light under a false ID: {count}"
