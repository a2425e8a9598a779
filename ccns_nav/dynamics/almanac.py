"""The coarse orbits that a receiver holds before it has decoded anything."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccns_core.files import fields_of
from ccns_nav.dynamics.constellation import Constellation
from ccns_nav.dynamics.kepler import propagate_j2
from ccns_nav.errors import NavError
from ccns_nav.geometry import displaced

_VERSION = 1
_STEP_S = 600.0


@dataclass(frozen=True, eq=False)
class Almanac:
    """Every satellite's approximate state each `step_s` from the epoch on, with J2 motion in between.

    Attributes
    ----------
    ids : (satellites,) their beacons' IDs.
    step_s : the time between the rows of `table`.
    table : (steps, satellites, 6) GCRF states, in m and m/s.
    """

    ids: np.ndarray
    step_s: float
    table: np.ndarray

    def states(self, time: float) -> np.ndarray:
        """Where the satellites are.

        Parameters
        ----------
        time : float
            Seconds after the epoch.

        Returns
        -------
        ndarray (satellites, 6)
            GCRF states, in m and m/s.
        """
        row = min(max(round(time / self.step_s), 0), len(self.table) - 1)
        return propagate_j2(self.table[row], time - row * self.step_s)

    def states_of(self, ids: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Where some of the satellites are, each at its own time.

        Parameters
        ----------
        ids, times : ndarray (n,)
            Beacon IDs, and seconds after the epoch.

        Returns
        -------
        ndarray (n, 6)
            GCRF states, in m and m/s; NaN for an ID that is not listed.
        """
        matches = np.equal.outer(ids, self.ids)
        rows = np.rint(times / self.step_s).astype(int).clip(0, len(self.table) - 1)
        spans = np.where(matches.any(axis=1), times - rows * self.step_s, np.nan)
        return propagate_j2(self.table[rows, matches.argmax(axis=1)], spans)


def make_almanac(
    constellation: Constellation, duration_s: float, errors_m: ArrayLike, step_s: float = _STEP_S
) -> Almanac:
    """An almanac whose satellites are off by `errors_m` (..., satellites, 3) along their own axes."""
    truth = constellation.states(np.arange(0.0, max(duration_s, 1.0), step_s))
    return Almanac(constellation.ids, step_s, displaced(truth, errors_m).round(4))


def almanac_to_dict(almanac: Almanac) -> dict[str, Any]:
    """The almanac as JSON can hold it."""
    table = almanac.table.tolist()
    return {"version": _VERSION, "ids": almanac.ids.tolist(), "step_s": almanac.step_s, "states": table}


def almanac_from_dict(content: dict[str, Any]) -> Almanac:
    """Undo `almanac_to_dict`, raising `NavError` for anything else."""
    with fields_of("almanac", NavError):
        version, step = content["version"], float(content["step_s"])
        ids, table = np.array(content["ids"], int), np.array(content["states"], float)
        if version != _VERSION:
            raise NavError(f"version: {version!r} is unknown; this release reads {_VERSION}")
        if ids.ndim != 1 or table.shape[1:] != (len(ids), 6) or not np.isfinite(table).all():
            raise NavError("states: expected six finite numbers for each ID at each step")
        if not 0 < step < np.inf:
            raise NavError(f"step_s: {step} is not positive")
    return Almanac(ids, step, table)
