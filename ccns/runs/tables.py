"""The tables of a run, as columns whose names end in their units."""

from collections.abc import Iterable
from dataclasses import astuple

import numpy as np
from scipy.spatial.transform import Rotation

from ccns.runs.estimates import Estimates
from ccns.runs.position_errors import AXES, PositionErrors
from ccns_core.arrays import Floats
from ccns_imaging.sky import ARCSEC
from ccns_nav import Epoch

Columns = dict[str, np.ndarray]

LINE = ["los_x", "los_y", "los_z"]
BEACON_STATE = [f"beacon_{axis}_m" for axis in "xyz"] + [f"beacon_v{axis}_m_s" for axis in "xyz"]
QUATERNION = [f"attitude_q{part}" for part in "xyzw"]

_STATE_AXES = ("x", "y", "z", "vx", "vy", "vz")
_COVARIANCE_UNITS = ("m2", "m2_s", "m2_s2")  # by how many of its two axes are velocities
_UNITS = ("s", "m", "m2", "deg", "arcsec", "m/s", "m2/s", "m2/s2", "deg/s")
_UNNAMED_UNITS = dict.fromkeys(["x", "y", "sigma_x", "sigma_y"], "pix") | {"electrons": "electron"}


def units_of(names: Iterable[str]) -> dict[str, str]:
    """The unit of each column that has one. Of two that fit a name, the later one holds."""
    named = {name: unit for name in names for unit in _UNITS if name.endswith(f"_{unit.replace('/', '_')}")}
    return named | {name: _UNNAMED_UNITS[name] for name in names if name in _UNNAMED_UNITS}


def result_tables(estimates: Estimates, errors: dict[str, PositionErrors]) -> dict[str, Columns]:
    """`realtime`, `measurements`, `fixes` and `errors`, as far as this run has them."""
    epoch, fixes = estimates.observations.epoch, estimates.solution.fixes
    tables = {"realtime": _realtime(estimates.realtime, epoch)}
    if estimates.has_sightings:
        tables["measurements"] = _measurements(estimates)
        # One row for each epoch; a gap has NaN for a position, and flags that say why.
        tables["fixes"] = _dates(fixes.time_s, epoch) | _state(fixes.position) | _covariance(fixes.covariance)
        tables["fixes"] |= {"pdop_m": fixes.dop, "beacons": fixes.beacons, "flags": fixes.flags}
    if errors:
        times, misses, covariance = map(np.concatenate, zip(*map(astuple, errors.values()), strict=True))
        tables["errors"] = {
            "estimate": np.repeat(list(errors), [len(each.time_s) for each in errors.values()]),
            "time_s": times,
            **{f"{axis}_m": misses[:, k] for k, axis in enumerate(AXES)},
            **{f"{axis}_sigma_m": covariance[:, k, k] ** 0.5 for k, axis in enumerate(AXES)},
        }
    return tables


def _realtime(rows: np.ndarray, epoch: Epoch) -> Columns:
    return {
        **_dates(rows["time_s"], epoch),
        "tag_s": rows["tag_s"],
        **_state(rows["state"]),
        **_attitude(rows["body_from_inertial"], rows["attitude_sigma"]),
        **{f"rate_{axis}_deg_s": np.degrees(rows["body_rate"][:, k]) for k, axis in enumerate("xyz")},
        "clock_offset_s": rows["clock_offset_s"],
        "clock_drift_ppm": rows["clock_drift"] * 1e6,
        "clock_sigma_s": rows["clock_sigma_s"],
        **_covariance(rows["covariance"]),
        **{name: rows[name] for name in ("protection_m", "beacons", "flags")},
    }


def _measurements(estimates: Estimates) -> Columns:
    """One row for each beacon in each block."""
    seen, stars = estimates.observations.sightings, estimates.star_attitudes
    columns = {"time_s": seen.time_s, "beacon_id": seen.beacon_id, "track": seen.track}
    if estimates.work is not None:
        rows = estimates.work.measurements
        sigma_x, sigma_y = np.sqrt(rows["covariance"].diagonal(axis1=1, axis2=2)).T
        columns |= {"sensor": rows["sensor"], "x": rows["pixel"][:, 0], "y": rows["pixel"][:, 1]}
        columns |= {"sigma_x": sigma_x, "sigma_y": sigma_y}
        columns["correlation"] = rows["covariance"][:, 0, 1] / (sigma_x * sigma_y)
        columns |= {name: rows[name] for name in ("electrons", "lit_frames", "flags")}
    columns |= {"usable": estimates.observations.usable, **dict(zip(LINE, seen.direction.T, strict=True))}
    columns["sigma_arcsec"] = np.sqrt(np.linalg.trace(seen.covariance) / 2) / ARCSEC
    if seen.slow_sigma.any():
        columns["slow_sigma_arcsec"] = seen.slow_sigma / ARCSEC
    columns |= {**dict(zip(BEACON_STATE, seen.beacon_state.T, strict=True)), "ephemeris_known": seen.known}
    columns |= {"emission_s": seen.emission_s, "emission_sigma_s": seen.emission_sigma_s}
    if (attitudes := estimates.observations.attitudes) is not None and len(attitudes.time_s):
        columns |= _attitude(stars.body_from_inertial, np.sqrt(np.linalg.trace(stars.covariance) / 3))
    return columns


def _dates(times: Floats, epoch: Epoch) -> Columns:
    return {"time_s": times, "time_utc": np.array(epoch.isos(times), str)}


def _state(states: Floats) -> Columns:
    """Of positions, or of positions and velocities."""
    return {f"{_STATE_AXES[k]}_{'m_s' if k >= 3 else 'm'}": column for k, column in enumerate(states.T)}


def _covariance(matrices: Floats) -> Columns:
    return {
        f"cov_{_STATE_AXES[i]}{_STATE_AXES[j]}_{_COVARIANCE_UNITS[i // 3 + j // 3]}": matrices[:, i, j]
        for i, j in zip(*np.triu_indices(matrices.shape[1]), strict=True)
    }


def _attitude(body_from_inertial: Floats, sigmas: Floats) -> Columns:
    quaternions = np.full((len(sigmas), 4), np.nan)
    if (known := np.isfinite(body_from_inertial[:, 0, 0])).any():
        quaternions[known] = Rotation.from_matrix(body_from_inertial[known]).as_quat(canonical=True)
    return dict(zip(QUATERNION, quaternions.T, strict=True)) | {"attitude_sigma_arcsec": sigmas / ARCSEC}
