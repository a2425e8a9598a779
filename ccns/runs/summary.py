"""The figures of `summary.json`."""

import math
from typing import Any

import numpy as np

from ccns.runs.estimates import Estimates
from ccns.runs.no_orbit import no_orbit_cause
from ccns.runs.position_errors import AXES
from ccns.runs.score import Figures, RunScore
from ccns.runs.verdict import judge
from ccns_core.arrays import Bools
from ccns_nav import BurnEstimate

_NEEDS_TRUTH = [f"{kind}_{figure}" for kind in ("fix", "orbit", "realtime") for figure in ("rms_m", "nees")]
_NEEDS_TRUTH += ["attitude_rms_arcsec", "false_ids"]
_NEEDS_SIGHTINGS = "measurements beacons_seen fix_availability coverage_one coverage_two longest_gap_s"


def summarise(estimates: Estimates, score: RunScore | None = None) -> dict[str, Any]:
    """`score` is None without the truth. So is each figure that cannot be known."""
    observations, solution, work = estimates.observations, estimates.solution, estimates.work
    figures = _timing_figures(estimates) | dict.fromkeys(_NEEDS_TRUTH)
    if work is not None:
        figures["messages_decoded"] = sum(map(len, work.message_blocks.values()))
    if solution.clock is not None:
        figures |= {"clock_offset_s": solution.clock.offset_s, "clock_drift_ppm": solution.clock.drift * 1e6}
    figures |= score.figures if score else {}
    summary = {
        "name": observations.name,
        "epoch_utc": observations.epoch.iso(),
        "duration_s": observations.duration_s,
        **{key: value if math.isfinite(value or 0) else None for key, value in figures.items()},
        "burns": [_burn_figures(burn) for burn in solution.burns],
        "excluded_beacons": sorted({int(fault.beacon_id) for fault in solution.faults}),
        **({"planted_faults": [fault._asdict() for fault in score.planted_faults]} if score else {}),
        "no_orbit_cause": no_orbit_cause(estimates, score.sky if score else None),
    }
    return summary | judge(estimates, score, summary)


def _timing_figures(estimates: Estimates) -> Figures:
    """Both availabilities count from the first fix; without one, over the whole arc."""
    observations, work, tags = estimates.observations, estimates.work, estimates.located["tag_s"]
    # A state is dated at its block's middle, and is to be had at the block's end.
    wait_s = 0.0 if work is None else work.blocks.duration_s / 2
    figures: Figures = {
        "first_fix_s": round(float(tags[0]) + wait_s, 3) if len(tags) else None,
        "protection_median_m": float(np.median(estimates.located["protection_m"])) if len(tags) else None,
    }
    if not estimates.has_sightings:  # A user's receiver keeps its own pace, and may skip steps.
        due = (observations.duration_s - tags[0]) / np.median(np.diff(tags)) if len(tags) > 1 else np.inf
        figures["realtime_availability"] = float(len(tags) / max(due, len(tags)))
        return figures | dict.fromkeys(_NEEDS_SIGHTINGS.split())
    times, seen = observations.epoch_times, observations.sightings
    spans = np.gradient(times) if len(times) > 1 else np.ones(len(times))
    since_first, beacons = times >= (tags[0] if len(tags) else -np.inf), estimates.usable_counts

    def share(holds: Bools, among: Bools | slice = slice(None)) -> float:
        return round(float(np.average(holds[among], weights=spans[among])), 9) if holds.any() else 0.0

    return figures | {
        "fix_availability": share(estimates.solution.fixes.found, since_first),
        "realtime_availability": share(np.isfinite(estimates.realtime["state"][:, 0]), since_first),
        "coverage_one": share(beacons >= 1),
        "coverage_two": share(beacons >= 2),
        # The epochs between two with a beacon all have the same count of such epochs before them.
        "longest_gap_s": float(np.bincount(np.cumsum(beacons > 0), spans * (beacons == 0), 1).max()),
        "measurements": len(seen),
        "beacons_seen": len(np.unique(seen.beacon_id)),
    }


def _burn_figures(burn: BurnEstimate) -> dict[str, float]:
    """Under the names of `user.burns`, each with its sigma."""
    figures = {"time_s": burn.time_s, "time_sigma_s": burn.time_sigma_s}
    figures |= {"duration_s": burn.duration_s, "duration_sigma_s": burn.duration_sigma_s}
    for axis, value, sigma in zip(AXES, burn.delta_v_m_s, burn.delta_v_sigma_m_s, strict=True):
        figures |= {f"{axis}_m_s": float(value), f"{axis}_sigma_m_s": float(sigma)}
    return figures
