"""Everything known at the end of a run, and its summary."""

import math
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ccns.runs.estimates import Estimates
from ccns.runs.no_orbit import no_orbit_cause
from ccns.runs.position_errors import AXES
from ccns.runs.score import RunScore
from ccns.runs.verdict import complaints_of, verdict_of
from ccns_core.arrays import Bools
from ccns_nav import BurnEstimate

_NEEDS_TRUTH = (
    "fix_rms_m",
    "fix_nees",
    "orbit_rms_m",
    "orbit_nees",
    "realtime_rms_m",
    "realtime_nees",
    "attitude_rms_arcsec",
    "false_ids",
)
_NEEDS_SIGHTINGS = "measurements beacons_seen fix_availability coverage_one coverage_two longest_gap_s"


@dataclass(frozen=True)
class Assessment:
    """`score` is None without the truth."""

    estimates: Estimates
    score: RunScore | None

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The headline figures; None for one that cannot be known."""
        estimates = self.estimates
        observations, solution, work = estimates.observations, estimates.solution, estimates.work
        summary: dict[str, Any] = {
            "name": observations.name,
            "epoch_utc": observations.epoch.iso(),
            "duration_s": observations.duration_s,
            **self._timing_figures(),
            **dict.fromkeys(_NEEDS_TRUTH),
            "measurements": len(observations.sightings),
            "beacons_seen": len(np.unique(observations.sightings.beacon_id)),
        }
        if not self.estimates.has_sightings:
            summary |= dict.fromkeys(_NEEDS_SIGHTINGS.split())
        if work is not None:
            summary["messages_decoded"] = sum(map(len, work.message_blocks.values()))
        if solution.clock is not None:
            summary["clock_offset_s"] = solution.clock.offset_s
            summary["clock_drift_ppm"] = solution.clock.drift * 1e6
        if self.score is not None:
            summary |= self.score.figures
        summary = {
            key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in summary.items()
        }
        summary["burns"] = [_burn_figures(burn) for burn in solution.burns]
        summary["excluded_beacons"] = sorted({int(fault.beacon_id) for fault in solution.faults})
        if self.score is not None:
            summary["planted_faults"] = [fault._asdict() for fault in self.score.planted_faults]
        summary["no_orbit_cause"] = no_orbit_cause(self.estimates, self.score.sky if self.score else None)
        complaints = complaints_of(self.estimates, self.score, summary)
        summary["verdict"] = verdict_of(complaints)
        summary["warnings"] = [complaint.text for complaint in complaints]
        return summary

    def _timing_figures(self) -> dict[str, float | None]:
        """Both availabilities count from the first fix; without one, over the whole arc."""
        estimates = self.estimates
        realtime, observations, work = estimates.realtime, estimates.observations, estimates.work
        rows, times = realtime.rows[realtime.found], observations.epoch_times
        # A state is dated at its block's middle, and is to be had at the block's end.
        wait_s = 0.0 if work is None else work.blocks.duration_s / 2
        figures = {
            "first_fix_s": round(float(rows["tag_s"][0]) + wait_s, 3) if len(rows) else None,
            "protection_median_m": float(np.median(rows["protection_m"])) if len(rows) else None,
        }
        if not estimates.has_sightings:  # A user's receiver keeps its own pace, and may skip steps.
            tags = rows["tag_s"]
            due = (observations.duration_s - tags[0]) / np.median(np.diff(tags)) if len(tags) > 1 else np.inf
            return figures | {"realtime_availability": float(len(tags) / max(due, len(tags)))}
        spans = np.gradient(times) if len(times) > 1 else np.ones(len(times))
        since_first = times >= (rows["tag_s"][0] if len(rows) else -np.inf)
        used_at = np.searchsorted(times, observations.sightings.time_s[observations.usable])
        beacons = np.bincount(used_at, minlength=len(times))

        def share(holds: Bools, among: Bools | slice = slice(None)) -> float:
            return round(float(np.average(holds[among], weights=spans[among])), 9) if holds.any() else 0.0

        return figures | {
            "fix_availability": share(self.estimates.solution.fixes.found, since_first),
            "realtime_availability": share(realtime.found, since_first),
            "coverage_one": share(beacons >= 1),
            "coverage_two": share(beacons >= 2),
            # The epochs between two with a beacon all have the same count of such epochs before them.
            "longest_gap_s": float(np.bincount(np.cumsum(beacons > 0), spans * (beacons == 0), 1).max()),
        }

    def tables(self) -> dict[str, dict[str, np.ndarray]]:
        """The columns of `fixes`, `realtime` and `errors`, as far as this run has them."""
        tables = {"realtime": self.estimates.realtime.columns(self.estimates.observations.epoch)}
        if self.estimates.has_sightings:
            tables["fixes"] = self._fix_columns()
        if self.score and (series := self.score.errors):
            times, errors, covariance = (
                np.concatenate(parts) for parts in zip(*map(astuple, series.values()), strict=True)
            )
            kinds = np.repeat(list(series), [len(each.time_s) for each in series.values()])
            columns = {"estimate": kinds, "time_s": times} | {
                f"{a}_m": errors[:, k] for k, a in enumerate(AXES)
            }
            tables["errors"] = columns | {
                f"{a}_sigma_m": covariance[:, k, k] ** 0.5 for k, a in enumerate(AXES)
            }
        return tables

    def _fix_columns(self) -> dict[str, np.ndarray]:
        """One row for each epoch; a gap has NaN for a position, and flags that say why."""
        fixes, epoch = self.estimates.solution.fixes, self.estimates.observations.epoch
        columns = {"time_s": fixes.time_s, "time_utc": np.array(epoch.isos(fixes.time_s), str)}
        columns |= {f"{axis}_m": fixes.position[:, k] for k, axis in enumerate("xyz")}
        for i, j in zip(*np.triu_indices(3), strict=True):
            columns[f"cov_{'xyz'[i]}{'xyz'[j]}_m2"] = fixes.covariance[:, i, j]
        return columns | {"pdop_m": fixes.dop, "beacons": fixes.beacons, "flags": fixes.flags}


def _burn_figures(burn: BurnEstimate) -> dict[str, float]:
    """Under the names of `user.burns`, each with its sigma."""
    figures = {"time_s": burn.time_s, "time_sigma_s": burn.time_sigma_s}
    figures |= {"duration_s": burn.duration_s, "duration_sigma_s": burn.duration_sigma_s}
    for axis, value, sigma in zip(
        ("radial", "along", "cross"), burn.delta_v_m_s, burn.delta_v_sigma_m_s, strict=True
    ):
        figures |= {f"{axis}_m_s": float(value), f"{axis}_sigma_m_s": float(sigma)}
    return figures
