"""Reading the measurement table, which our front end or any other may give `navigate`."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ccns.receiver.second_pass import Observations
from ccns.runs.tables import BEACON_STATE, LINE, QUATERNION, units_of
from ccns.scenario.a_priori import ErrorLevels
from ccns.scenario.flight_plan import MAX_DURATION_S
from ccns_core.arrays import Bools, Floats
from ccns_core.errors import InputError, error_context
from ccns_core.numerals import is_blank
from ccns_core.tables import TextTable, read_table
from ccns_imaging.sky import ARCSEC, direction_of
from ccns_nav import Attitudes, Epoch, Sightings
from ccns_nav.constants import EARTH_RADIUS
from ccns_nav.geometry import length, unit

_SKY = ["ra_deg", "dec_deg"]
_USUAL_EPHEMERIS_SIGMA_M = 10.0
_LARGEST_LEVEL = 1e9  # of any stated accuracy or correlation time
_SHORTEST_OUTAGE_S = 0.5  # bounds the epochs that a gap in a fast table adds
_EXACT_ARCSEC = 1e-4


def read_measurements(path: Path, epoch_utc: str | None = None) -> tuple[Observations, list[str]]:
    """Read a table with the columns in docs/reference/formats.md. `epoch_utc` is the date of `time_s` = 0.

    Rows that lack a value are skipped, and the list that comes with the observations says so.
    """
    numbers = [*LINE, *_SKY, *QUATERNION, "time_s", "slow_sigma_arcsec", "attitude_sigma_arcsec"]
    numbers += ["emission_s", "emission_sigma_s", "lit_frames"]
    table = read_table(
        path,
        required={"beacon_id": int, "sigma_arcsec": float, **dict.fromkeys(BEACON_STATE, float)},
        optional={"time_utc": str, "track": int, "usable": bool, "ephemeris_known": bool}
        | dict.fromkeys(numbers, float),
        units=units_of([*numbers, "sigma_arcsec", *BEACON_STATE]),
        needed=["beacon_id", "track", "usable", "ephemeris_known"],
        kind="ccns-measurements",
        version=1,
    )
    table = _whole_rows(table, has_epoch=bool(epoch_utc or table.meta.get("epoch_utc")))
    problems = [f"{path}: {table.skipped_note()}"] if table.skipped else []
    return observations_from(path, table, epoch_utc), problems


def observations_from(path: Path, table: TextTable, epoch_utc: str | None = None) -> Observations:
    with error_context(path):
        if not len(table):
            raise InputError(f"holds no measurements{f'; {table.skipped_note()}' if table.skipped else ''}")
        epoch, times = _times(table, epoch_utc)
        directions, attitudes = _lines_of_sight(table, times)
        usable = table.get("usable", True)
        sightings = _sightings(table, times, directions, usable)
        sigma = _stated(table, "ephemeris_sigma_m", _USUAL_EPHEMERIS_SIGMA_M)
        levels = ErrorLevels(**{k: _stated(table, k, usual) for k, usual in vars(ErrorLevels()).items()})
        duration_s = max(_stated(table, "duration_s", 0.0, MAX_DURATION_S), float(times.max()))
        # Only our own front end counts lit frames, and it measures once a second.
        likely_interval_s = 1.0 if "lit_frames" in table else usual_interval(np.unique(times))
        interval_s = _stated(table, "interval_s", likely_interval_s, MAX_DURATION_S)
    epoch_times = _with_outages(np.unique(times), interval_s, duration_s)
    name = str(table.meta.get("name", path.stem))
    return Observations(name, epoch, epoch_times, duration_s, sightings, usable, attitudes, sigma, levels)


def _sightings(table: TextTable, times: Floats, directions: Floats, usable: Bools) -> Sightings:
    states, sigmas = table.vectors(BEACON_STATE), table["sigma_arcsec"] * ARCSEC
    table.require(~usable | (sigmas > 0) & (sigmas < 0.1), "sigma_arcsec: must be a small positive angle")
    slow_sigmas = np.nan_to_num(table.get("slow_sigma_arcsec")) * ARCSEC
    is_part = (slow_sigmas >= 0) & (slow_sigmas <= sigmas * (1 + 1e-6))
    table.require(~usable | is_part, "slow_sigma_arcsec: must lie between 0 and sigma_arcsec")
    in_orbit = (length(states[:, :3]) > EARTH_RADIUS) & (length(states[:, :3]) < 1e9)
    table.require(~usable | in_orbit, f"{BEACON_STATE[0]}: the beacon's position, in metres, is not in orbit")
    in_motion = (length(states[:, 3:]) > 100) & (length(states[:, 3:]) < 2e4)
    table.require(~usable | in_motion, f"{BEACON_STATE[3]}: the beacon's velocity, in m/s, is not orbital")
    emissions, emission_sigmas = table.get("emission_s"), table.get("emission_sigma_s")
    has_sigma = np.isnan(emissions) | (emission_sigmas > 0)
    table.require(has_sigma, "emission_sigma_s: must be positive beside emission_s")
    return Sightings(
        time_s=times,
        beacon_id=table["beacon_id"],
        track=table.get("track", table["beacon_id"]),
        direction=directions,
        covariance=sigmas[:, None, None] ** 2 * (np.eye(3) - directions[:, :, None] * directions[:, None, :]),
        beacon_state=states,
        known=table.get("ephemeris_known", True),
        emission_s=emissions,
        emission_sigma_s=emission_sigmas,
        slow_sigma=slow_sigmas,
    )


def _whole_rows(table: TextTable, has_epoch: bool) -> TextTable:
    """Skip each row that has a blank where it needs a value. Columns that go unused may have blanks."""

    def is_given(*names: str) -> Bools:
        return np.any([~np.isnan(table.get(name)) for name in names], axis=0)

    def skip(names: list[str], is_needed: Callable[[], Bools | bool] = lambda: True) -> None:
        nonlocal table
        for name in filter(table.__contains__, names):
            table = table.skipping(is_needed() & ~is_given(name), name)

    if has_epoch and "time_s" in table:
        skip(["time_s"])
    elif "time_utc" in table:
        table = table.skipping(np.array([is_blank(text) for text in table["time_utc"]], bool), "time_utc")
    skip(["sigma_arcsec", *BEACON_STATE], lambda: table.get("usable", True))
    skip(["emission_sigma_s"], lambda: is_given("emission_s"))
    if LINE[0] in table:
        skip(LINE)
        skip([*QUATERNION, "attitude_sigma_arcsec"], lambda: is_given(*QUATERNION))
    else:
        skip(_SKY)
    return table


def usual_interval(epoch_times: Floats) -> float:
    """The lower quartile of the steps, since outages only ever lengthen one."""
    steps = np.diff(epoch_times)
    return round(float(np.quantile(steps, 0.25, method="lower")), 6) if len(steps) else 1.0


def _with_outages(epoch_times: Floats, interval_s: float, duration_s: float) -> Floats:
    """Add the epochs at which nothing was measured, so that they count against the availability."""
    step_s = max(interval_s, _SHORTEST_OUTAGE_S)
    missing = np.rint(np.diff(epoch_times) / step_s) - 1
    missing = np.append(missing, (duration_s - epoch_times[-1]) // step_s)
    gaps = [epoch_times[k] + step_s * np.arange(1, missing[k] + 1) for k in np.flatnonzero(missing > 0)]
    return np.sort(np.concatenate([epoch_times, *gaps]))


def _stated(table: TextTable, name: str, default: float, largest: float = _LARGEST_LEVEL) -> float:
    value = table.meta.get(name, default)
    if not (isinstance(value, int | float) and 0 <= value <= largest):
        raise InputError(f"{name}: {value!r} is not a number from 0 to {largest:g}")
    return float(value)


def _times(table: TextTable, epoch_utc: str | None) -> tuple[Epoch, Floats]:
    stated = epoch_utc or table.meta.get("epoch_utc")
    with error_context("epoch_utc"):
        epoch = None if stated is None else Epoch.parse(str(stated))
    if epoch is not None and "time_s" in table:
        name, times = "time_s", table["time_s"]
    elif "time_utc" in table:
        dates = table.parsed("time_utc", Epoch.parse)
        epoch = epoch or min(dates)
        name, times = "time_utc", np.array([date - epoch for date in dates])
    else:
        raise InputError("needs a time_utc column, or a time_s column and --epoch")
    in_arc = (times > -60) & (times <= MAX_DURATION_S)
    table.require(in_arc, f"{name}: must lie in the {MAX_DURATION_S} s after the epoch")
    keys = np.column_stack([times, table.get("track", table["beacon_id"])])
    is_first = np.isin(np.arange(len(times)), np.unique(keys, axis=0, return_index=True)[1])
    table.require(is_first, f"{name}: this beacon has a row at this time already")
    return epoch, times


def _lines_of_sight(table: TextTable, times: Floats) -> tuple[Floats, Attitudes | None]:
    """Right ascension and declination are body directions of a body that keeps the inertial axes."""
    directions = table.vectors(LINE)
    if LINE[0] in table:
        is_unit = np.abs(length(directions) - 1) < 1e-3
        table.require(is_unit, "los_x: los_x, los_y, los_z is not a unit vector")
        return unit(directions), _attitudes(table, times)
    ra, dec = table.vectors(_SKY).T
    if _SKY[0] not in table:
        raise InputError(f"needs the columns {', '.join(LINE)}, or {', '.join(_SKY)}")
    table.require(np.abs(ra) <= 360, "ra_deg: must be an angle of at most 360°")
    table.require(np.abs(dec) <= 90, "dec_deg: must lie between -90° and 90°")
    epochs = np.unique(times)
    level = np.tile(np.eye(3), (len(epochs), 1, 1))
    sigma = (_stated(table, "attitude_sigma_arcsec", 0.0, 3600) or _EXACT_ARCSEC) * ARCSEC
    return direction_of(np.radians(ra), np.radians(dec)), Attitudes(epochs, level, level * sigma**2)


def _attitudes(table: TextTable, times: Floats) -> Attitudes | None:
    quaternions, sigmas = table.vectors(QUATERNION), table.get("attitude_sigma_arcsec") * ARCSEC
    absent = np.asarray(np.isnan(quaternions).all(axis=1))
    table.require(absent | (np.abs(length(quaternions) - 1) < 1e-3), "attitude_qx: not a unit quaternion")
    is_small = (sigmas > 0) & (sigmas < 0.1)
    table.require(absent | is_small, "attitude_sigma_arcsec: must be a small positive angle")
    if absent.all():
        return None
    epochs, firsts = np.unique(times[~absent], return_index=True)
    rows = np.flatnonzero(~absent)[firsts]
    matrices = Rotation.from_quat(quaternions[rows]).as_matrix()
    return Attitudes(epochs, matrices, sigmas[rows, None, None] ** 2 * np.eye(3))
