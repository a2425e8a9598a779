"""The checks of a run, and its verdict."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from ccns.runs.estimates import Estimates
from ccns.runs.position_errors import PositionErrors
from ccns.runs.score import RunScore
from ccns_imaging.beacons import Quality
from ccns_nav import Orbit

_LEAST_AVAILABILITY = 0.95
_REVOLUTION_S = 5400.0  # from then on the forces tie the passes together, and an orbit needs no fixes
# NEES is 3 on average. An orbit's errors are few and slow, so one run's NEES scatters much more than a fix's.
_WARNED_NEES = {"fix": 4.5, "realtime": 16.0, "orbit": 16.0}
_FAILED_ORBIT_NEES = 3 * 5.0**2
_NAMES = {"fix": "fixes'", "realtime": "real-time", "orbit": "orbit's"}
_WARNED_RESIDUALS, _FAILED_RESIDUALS = 1.5, 2.0  # in their own sigmas
_MOST_OUTLIER_SHARE = 0.2
_FALSE_ALARM = 1e-6
_MOST_UNSTEADY_SHARE = 0.05
_MOST_PROBLEMS_LISTED = 10


class Complaint(NamedTuple):
    """A check that was not passed. A failure means that the results cannot be relied on."""

    text: str
    is_failure: bool = False


def judge(estimates: Estimates, score: RunScore | None, summary: dict[str, Any]) -> dict[str, Any]:
    """The summary's `verdict` and `warnings`, failures first."""
    orbit, problems = estimates.solution.orbit, estimates.problems
    if summary["no_orbit_cause"] is not None:
        found = [Complaint(f"No orbit: {summary['no_orbit_cause']}", is_failure=True)]
    else:
        found = [*_gaps(estimates, summary), *(_disagreements(estimates, orbit) if orbit else ())]
    if score is not None:
        found += _against_truth(score, summary)
    found += _dropped(estimates, score)
    found += map(Complaint, problems[:_MOST_PROBLEMS_LISTED])
    if len(problems) > _MOST_PROBLEMS_LISTED:
        found.append(Complaint(f"{len(problems) - _MOST_PROBLEMS_LISTED} more frames or files were skipped"))
    found.sort(key=lambda complaint: not complaint.is_failure)
    verdict = "passed" if not found else "failed" if found[0].is_failure else "warned"
    return {"verdict": verdict, "warnings": [complaint.text for complaint in found]}


def verdict_sentence(summary: dict[str, Any]) -> str:
    """The summary's verdict, with its reason."""
    if summary["no_orbit_cause"] is not None:
        return "Failed: no orbit was found."
    found, rms_m = "an orbit was found", summary["orbit_rms_m"]
    if rms_m is None and summary["realtime_rms_m"] is not None:
        found, rms_m = "an orbit was found in real time", summary["realtime_rms_m"]
    if has_truth := rms_m is not None:
        found += f", {rms_m:,.1f} m RMS off"
    if summary["verdict"] == "failed":
        return f"Failed: {found}, but do not rely on this run. The reasons are below."
    if summary["verdict"] == "warned":
        return f"Warned: {found}, but read below before relying on it."
    if has_truth:
        return f"Passed: {found}, and its errors agree with its error bars."
    return f"Passed: {found}, and it agrees with the measurements and with the real-time filter."


def _gaps(estimates: Estimates, summary: dict[str, Any]) -> Iterator[Complaint]:
    if summary["first_fix_s"] is None:
        yield Complaint("The real-time filter never gave a position")
    elif (share := summary["realtime_availability"]) < _LEAST_AVAILABILITY:
        yield Complaint(f"The filter gave a position only {share:.0%} of the time since its first")
    is_short = summary["duration_s"] < _REVOLUTION_S
    if estimates.has_sightings and is_short and summary["fix_availability"] < _LEAST_AVAILABILITY:
        usable = estimates.usable_counts.mean()
        yield Complaint(
            f"Low availability: only {summary['fix_availability']:.0%} of the time has a single-point fix, "
            f"with {usable:.1f} usable beacons on average, and the arc is shorter than a revolution"
        )


def _disagreements(estimates: Estimates, orbit: Orbit) -> Iterator[Complaint]:
    """The checks that need no truth.

    The orbit rests on all that a fix or the filter knew, so its distance from them has at most their
    covariance. Its own is left out: error bars that have grown must not excuse it.
    """
    if (misfit := orbit.residual_rms) > _WARNED_RESIDUALS:
        text = f"The residuals are {misfit:.1f} times their stated errors; check the calibration"
        yield Complaint(text, misfit > _FAILED_RESIDUALS)
    if (share := orbit.rejected / (orbit.used + orbit.rejected)) > _MOST_OUTLIER_SHARE:
        yield Complaint(f"The orbit fits only once {share:.0%} of the measurements are thrown out", True)

    differences, rows = estimates.errors(orbit.trajectory), estimates.realtime
    if apart := differences.get("fix"):
        count = len(apart.squares)  # A few fixes can lie far out by chance.
        if apart.nees > max(3 * _FAILED_RESIDUALS**2, chdtri(3 * count, _FALSE_ALARM) / count):
            yield _disagreement("fixes", apart, apart.nees)
    if apart := differences.get("realtime"):
        # The filter's errors last, so they count as one draw. The median lets it lag behind a burn.
        if (nees := float(np.median(apart.squares))) > chdtri(3, _FALSE_ALARM):
            yield _disagreement("real-time positions", apart, nees)
        radius = rows["protection_m"][np.isin(rows["time_s"], apart.time_s)]
        radius = radius + 5 * np.sqrt(np.linalg.trace(orbit.covariances(apart.time_s)[:, :3, :3]))
        if count := int((np.linalg.norm(apart.errors, axis=1) > radius).sum()):
            yield Complaint(f"The orbit lies outside the filter's protection level at {count} epochs", True)


def _disagreement(name: str, apart: PositionErrors, nees: float) -> Complaint:
    size = f"{apart.rms:,.0f} m RMS, which is {(nees / 3) ** 0.5:.1f} times their error bars"
    return Complaint(f"The {name} and the orbit disagree by {size}", is_failure=True)


def _against_truth(score: RunScore, summary: dict[str, Any]) -> Iterator[Complaint]:
    best = "orbit" if "orbit" in score.errors else "realtime"
    if not score.errors and summary["no_orbit_cause"] is None:
        yield Complaint("No position lies within the arc: times must count from the epoch", True)
    for kind, largest in _WARNED_NEES.items():
        if (nees := summary[f"{kind}_nees"]) is not None and nees > largest:
            ratio = (nees / 3) ** 0.5
            text = f"The {_NAMES[kind]} error bars are too small: the errors are {ratio:.1f} times as large"
            yield Complaint(text, kind == best and nees > _FAILED_ORBIT_NEES)
    if count := summary.get("protection_violations"):
        yield Complaint(f"The real-time error exceeded the protection level at {count} epochs", True)
    if count := summary["false_ids"]:
        yield Complaint(f"Tracks that followed a light under a false ID: {count}", is_failure=True)
    if summary["burns"] and not score.may_have_burns:
        yield Complaint(f"Burns that the receiver found, though none was made: {len(summary['burns'])}")
    for fault in score.planted_faults:
        if not fault.met:
            is_late = fault.end_s <= fault.start_s
            cause = "began too late" if is_late else "did not come into view for long enough"
            yield Complaint(f"The planted {fault.title} {cause}, so this run did not test it")
        elif not fault.caught:
            spoilt = f"{fault.misled} sightings that it spoilt were taken as sound"
            yield Complaint(f"The planted {fault.title} was not caught: {spoilt}")


def _dropped(estimates: Estimates, score: RunScore | None) -> Iterator[Complaint]:
    flags = estimates.work.measurements["flags"] if estimates.work else np.empty(0, int)
    if (share := np.count_nonzero(flags & Quality.UNSTEADY) / max(len(flags), 1)) > _MOST_UNSTEADY_SHARE:
        yield Complaint(
            f"{share:.0%} of the measurements were dropped: the body moved, and no stars showed how"
        )
    for fault in estimates.solution.faults:
        is_healthy = score is not None and fault.beacon_id not in score.faulty_ids
        distance = f": its light was {fault.size_m / 1e3:,.1f} km from its broadcast position"
        ending = ", though it was healthy" if is_healthy else distance
        yield Complaint(f"Beacon {fault.beacon_id} was left out ({fault.reason}){ending}")
