"""The cases that `benchmarks.accuracy` flies, and the limits that each must meet."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ccns

Settings = dict[str, Any]
Limits = dict[str, tuple[float, float]]

SWARM_FILE = "orbits/SW_OPER_SP3ACOM_2__20181001T235942_20181002T235942_0201.sp3"
SWARM_PATH = Path(os.environ.get("CCNS_REFERENCE_DATA", "")) / SWARM_FILE
BURN_TIME_S = 3600
RECOVERED_M = 15.0

_HONEST = (2, 4.5)  # the mean NEES of many fixes, which should be 3
_ALWAYS: Limits = {"false_ids": (0, 0), "protection_violations": (0, 0)}
_FIXES: Limits = _ALWAYS | {
    "first_fix_s": (0, 30),
    "fix_availability": (0.95, 1),
    "fix_nees": _HONEST,
    "excluded_beacons": (0, 0),
}
_SOUND: Limits = _ALWAYS | {"excluded_beacons": (0, 0), "burns": (0, 0)}


def moved_orbit(seed: int) -> Settings:
    """Twenty seeds step both the node and the start along the orbit through every multiple of 18°."""
    user = ccns.load_scenario("default").user
    return {
        "user.raan_deg": round((user.raan_deg + 18 * seed) % 360, 1),
        "user.mean_anomaly_deg": round((user.mean_anomaly_deg + 7 * 18 * seed) % 360, 1),
    }


def moved_beacons(seed: int) -> Settings:
    """For an orbit from a file. Twenty seeds step through the phasing's whole period, which is 6 planes."""
    return {"constellation.phasing": round(1 + 0.3 * seed, 1)}


@dataclass(frozen=True)
class Case:
    """`geometry` gives a seed's own settings. `limits` bound the figures, once combined over the seeds.

    The limit `fix_over_baseline` compares the fixes with those of the case named `baseline`.
    """

    settings: Settings = field(default_factory=dict)
    limits: Limits = field(default_factory=dict)
    scenario: str = "default"
    seeds: int = 5
    duration_s: int = 7200
    geometry: Callable[[int], Settings] = moved_orbit
    baseline: str = "steady"


def _moving(settings: Settings, limits: Limits, duration_s: int = 120) -> Case:
    return Case({"motion.smear": True} | settings, limits, duration_s=duration_s)


def _spinning(rate: list[float]) -> Case:
    return _moving({"user.spin_deg_per_s": rate}, _FIXES | {"fix_over_baseline": (0, 1.5)})


def _flawed(settings: Settings) -> Case:
    """A rig that is not as the receiver is told, against the flawless one."""
    limits = _SOUND | {"fix_over_baseline": (0, 1.25), "orbit_over_baseline": (0, 1.5)}
    return Case(settings, limits, duration_s=600, baseline="ten-minutes")


_SHAKEN = _FIXES | {"fix_over_baseline": (0, 1.3)}

CASES = {
    "default": Case(
        limits=_FIXES
        | {
            "fix_rms_m": (0, 48),
            "orbit_rms_m": (0, 3.5),
            "realtime_rms_m": (0, 5.5),
            "protection_median_m": (0, 50),
        },
        seeds=20,
    ),
    "no-stars": Case(
        {"receiver.fix_method": "weighted", "filter.method": "fixes"},
        _FIXES | {"fix_rms_m": (0, 110), "orbit_rms_m": (0, 9)},
        seeds=20,
    ),
    "swarm": Case(
        {"user.trajectory_file": str(SWARM_PATH), "constellation.ephemeris_error_m": 0},
        _FIXES | {"orbit_rms_m": (0, 1.0)},
        seeds=20,
        geometry=moved_beacons,
    ),
    "flight": Case(
        limits=_FIXES | {"orbit_rms_m": (0, 5), "mounting_rms_arcsec": (0, 0.3), "clock_error_ms": (0, 0.2)},
        scenario="flight",
        seeds=20,
    ),
    "buildable": Case(
        limits=_FIXES | {"first_fix_s": (0, 60), "fix_rms_m": (0, 20), "orbit_rms_m": (0, 1.8)},
        scenario="buildable",
    ),
    "cubesat": Case(
        limits=_SOUND | {"realtime_rms_m": (0, 20), "orbit_rms_m": (0, 14)},
        scenario="cubesat",
        duration_s=21600,
    ),
    "cubesat-cold": Case(
        {"receiver.prior_error_km": 0, "receiver.ephemerides": "broadcast"},
        _SOUND | {"orbit_share": (0.8, 1)},
        scenario="cubesat",
        duration_s=21600,
    ),
    "mountings-5": _flawed({"rig_errors.mounting_arcsec": 5}),
    "mountings-300": _flawed({"rig_errors.mounting_arcsec": 300}),
    "focal-length": _flawed({"rig_errors.focal_percent": 0.04}),
    "coma": _flawed({"optics.coma_px": 0.7}),
    "swinging": _flawed({"rig_errors.thermal_arcsec": 6}),
    "10-frames": _flawed({"sensor.frame_rate_hz": 10, "sensor.exposure_s": 0.1}),
    "burn": Case(
        {"user.burns": [{"time_s": BURN_TIME_S, "duration_s": 10, "along_m_s": 1}]},
        _FIXES | {"orbit_rms_m": (0, 4), "burns": (1, 1), "recovery_s": (0, 180)},
    ),
    "three-cameras": Case(
        {"array.ring_counts": [3], "array.ring_tilts_deg": [45]},
        _ALWAYS | {"orbit_rms_m": (0, 10)},
    ),
    "bad-ephemeris": Case(
        {"faults.bad_ephemeris_id": 41},
        _FIXES | {"excluded_beacons": (1, 1)},
        duration_s=600,
        geometry=lambda seed: {},  # on this ground track the beacon is in view
    ),
    "15-watts": Case(
        {"beacon.power_w": 15}, _ALWAYS | {"first_fix_s": (0, 120), "fix_nees": _HONEST}, duration_s=180
    ),
    "ten-minutes": Case(limits=_FIXES, duration_s=600),
    "photutils": Case(
        {"receiver.centroider": "psf"},
        _FIXES | {"fix_over_baseline": (0, 1.1)},
        duration_s=600,
        baseline="ten-minutes",
    ),
    "steady": _moving({}, _FIXES),
    "jitter": _moving({"motion.jitter_arcsec": 30, "motion.jitter_hz": 5}, _SHAKEN),
    "wander": _moving({"motion.jitter_arcsec": 360, "motion.jitter_hz": 0.05}, _SHAKEN),
    # A cold start. This axis turns beacons out of view, so the geometry decides the availability.
    "spin-half": _moving(
        {"user.spin_deg_per_s": [0.5, 0, 0]},
        _ALWAYS | {"first_fix_s": (0, 30), "fix_nees": _HONEST},
        duration_s=60,
    ),
    "spin-z": _spinning([0, 0, 1]),
    "spin-tilted": _spinning([0.25, 0.25, 0.935]),
    "spin-x": _moving({"user.spin_deg_per_s": [1, 0, 0]}, _FIXES, duration_s=45),
    "spin-3": _moving({"user.spin_deg_per_s": [0, 0, 3]}, _ALWAYS | {"fix_nees": _HONEST}),
}
