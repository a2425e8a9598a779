"""Two-minute runs with random errors of which the receiver is not told.

Run `python -m benchmarks.unstated_errors`. No orbit should be worse than its fixes, nor over five times its
sigma unless the checks that need no truth fail it.
"""

import argparse
import sys
from dataclasses import replace
from typing import Any

import numpy as np

import ccns
from benchmarks.accuracy_cases import Settings, moved_orbit
from ccns.runs.estimates import from_frames
from ccns.runs.score import score
from ccns.runs.summary import summarise
from ccns.scenario.a_priori import ErrorLevels
from ccns.support.parallel import Failure, parallel_map
from ccns.support.progress import silent
from ccns.world import World

# Each is drawn for half of the runs, evenly in its logarithm.
_RANGES = {
    "rig_errors.mounting_arcsec": (1, 300),
    "rig_errors.thermal_arcsec": (0.3, 10),
    "rig_errors.focal_percent": (0.01, 0.5),
    "rig_errors.principal_point_px": (0.1, 2),
    "optics.coma_px": (0.1, 1),
    "clock.offset_s": (0.001, 5),
    "clock.drift_ppm": (0.1, 50),
    "beacon.clock_error_us": (1, 300),
    "user.drag_coefficient": (0.5, 8),
    "constellation.ephemeris_error_m": (10, 200),
    "constellation.ephemeris_drift_m": (1, 20),
}
_STATED_EPHEMERIS_M = 10.0


def drawn(seed: int) -> Settings:
    """The settings of one run."""
    rng = np.random.default_rng([seed, 23])
    settings = {name: float(np.exp(rng.uniform(*np.log(ends)))) for name, ends in _RANGES.items()}
    settings = {name: float(f"{value:.2g}") for name, value in settings.items() if rng.random() < 0.5}
    distortion = [round(rng.normal(0, 0.02), 3) * (rng.random() < 0.5), 0.0, 0.0, 0.0, 0.0]
    unknown_lens = {"optics.distortion": distortion, "rig_errors.unknown_distortion": 1.0}
    return {"run.seed": seed, "run.duration_s": 120} | moved_orbit(seed) | settings | unknown_lens


def fly(seed: int) -> dict[str, Any]:
    """The summary of a run, with the verdict that `navigate` would give."""
    world = World(ccns.load_scenario("default", drawn(seed)))
    told = replace(world.a_priori, ephemeris_sigma_m=_STATED_EPHEMERIS_M, error_levels=ErrorLevels())
    estimates = from_frames(world.frames, told, "fit", 1, silent)
    return summarise(estimates, score(world, estimates)) | {"verdict": summarise(estimates)["verdict"]}


def misses(summary: dict[str, Any]) -> list[str]:
    """What a run did that it must not."""
    if summary["orbit_rms_m"] is None:
        return ["no orbit"]
    checks = {
        "worse than its fixes": summary["orbit_rms_m"] > summary["fix_rms_m"],
        "over five sigma, and not failed": summary["orbit_nees"] > 3 * 5**2
        and summary["verdict"] != "failed",
        **{key: summary[key] for key in ("false_ids", "protection_violations", "burns", "excluded_beacons")},
    }
    return [name for name, is_missed in checks.items() if is_missed]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=7000, help="the first seed")
    parser.add_argument("--runs", type=int, default=60)
    parser.add_argument("--workers", type=int, help="processes; by default all cores")
    options, missed = parser.parse_args(), 0
    for seed, summary in parallel_map(
        fly, range(options.first, options.first + options.runs), options.workers
    ):
        found = [summary.message] if isinstance(summary, Failure) else misses(summary)
        missed += bool(found)
        if not isinstance(summary, Failure):
            keys = ("fix_rms_m", "orbit_rms_m", "orbit_nees", "realtime_rms_m", "realtime_nees")
            print(
                seed, *(f"{key} {summary[key] or np.nan:.3g}" for key in keys), summary["verdict"], flush=True
            )
        if found:
            print(f"MISS {', '.join(found)}: {drawn(seed)}", flush=True)
    print(f"{missed} of {options.runs} runs missed")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
