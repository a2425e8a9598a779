"""What the front end measures: directions to beacons, and attitudes from stars."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ccns_nav.errors import NavError


@dataclass(frozen=True, eq=False)
class Sightings:
    """Lines of sight, one row for each beacon at each epoch, in any order.

    Attributes
    ----------
    time_s : (n,) by the receiver's clock. The rows of one epoch share it exactly.
    beacon_id : (n,) the ID that the light sent.
    track : (n,) numbers one continuous pass of one light.
    direction, covariance : unit vectors (n, 3) in body axes, and their covariances (n, 3, 3) in rad².
    beacon_state : (n, 6) the broadcast GCRF state at the system time that equals `time_s` in number.
    known : (n,) whether the ephemeris had been received by then. Fixes use only these rows, the orbit all.
    emission_s, emission_sigma_s : (n,) when the light received at `time_s` left the beacon, in system time,
        and the error of that; NaN if not decoded.
    slow_sigma : (n,) the part of a direction's error that lasts for minutes, such as its sensor's calibration
        error, in radians on each axis. `covariance` includes it. By default there is none.
    """

    time_s: np.ndarray
    beacon_id: np.ndarray
    track: np.ndarray
    direction: np.ndarray
    covariance: np.ndarray
    beacon_state: np.ndarray
    known: np.ndarray
    emission_s: np.ndarray
    emission_sigma_s: np.ndarray
    slow_sigma: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if not np.size(self.slow_sigma):
            object.__setattr__(self, "slow_sigma", np.zeros(np.size(self.time_s)))
        _conform(self, {"direction": (3,), "covariance": (3, 3), "beacon_state": (6,)})

    def __len__(self) -> int:
        return len(self.time_s)

    @property
    def usable(self) -> np.ndarray:
        """The rows with a time, a direction, a covariance and a beacon state. Estimators skip the others."""
        vectors = self.direction.sum(axis=1) + self.beacon_state.sum(axis=1)
        errors = self.covariance.sum(axis=(1, 2)) + self.slow_sigma
        return np.isfinite(self.time_s + vectors + errors) & self.direction.any(axis=1)

    def __getitem__(self, rows: ArrayLike | slice) -> Self:
        return type(self)(*(getattr(self, column.name)[rows] for column in fields(self)))


@dataclass(frozen=True, eq=False)
class Attitudes:
    """Attitudes at some of the epochs, with errors independent from one to the next.

    Attributes
    ----------
    time_s : (n,) as in the `Sightings` of the same epochs.
    body_from_inertial : (n, 3, 3) rotations.
    covariance : (n, 3, 3) of the small rotation in body axes, in rad².
    """

    time_s: np.ndarray
    body_from_inertial: np.ndarray
    covariance: np.ndarray

    def __post_init__(self) -> None:
        _conform(self, {"body_from_inertial": (3, 3), "covariance": (3, 3)})

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return type(self)(self.time_s[rows], self.body_from_inertial[rows], self.covariance[rows])


def join(tables: Sequence[Sightings]) -> Sightings:
    """The rows of several tables as one."""
    columns = ([getattr(table, column.name) for table in tables] for column in fields(Sightings))
    return Sightings(*map(np.concatenate, columns))


def _conform(table: Sightings | Attitudes, row_shapes: dict[str, tuple[int, ...]]) -> None:
    """Make every column an array of its type, and check that they agree in length."""
    types = {"beacon_id": int, "track": int, "known": bool}
    count, columns = np.size(table.time_s), vars(table)
    for name, values in columns.items():
        column: np.ndarray = np.asarray(values, types.get(name, float))
        shape = (count, *row_shapes.get(name, ()))
        if column.shape != shape:
            if column.size or count:
                raise NavError(f"{name}: expected shape {shape}, found {column.shape}")
            column = column.reshape(shape)
        columns[name] = column
