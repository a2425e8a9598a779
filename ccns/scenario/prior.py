"""The rough orbit of a warm start, from a user's file."""

from pathlib import Path

import numpy as np

from ccns.scenario.a_priori import ORBIT_TABLE_STEP_S
from ccns.scenario.receiver import ReceiverSettings
from ccns_core.arrays import Floats
from ccns_core.errors import InputError
from ccns_nav import Almanac, Epoch
from ccns_nav.dynamics import propagate_j2
from ccns_nav.files import OrbitFiles

USUAL_PRIOR_ERROR_KM = 2.0
_LONGEST_COAST_S = 600.0  # J2 motion then stays within some tens of metres


def read_prior(
    path: str | Path | None, epoch: Epoch, times: Floats, settings: ReceiverSettings
) -> Almanac | None:
    """The orbit in a file, over the span of these times; None without a file."""
    if path is None:
        if settings.receiver.prior_error_km:
            raise InputError(
                "receiver.prior_error_km: these data come with no rough orbit; give one with --prior"
            )
        return None
    rows = np.arange(0.0, times.max() + ORBIT_TABLE_STEP_S, ORBIT_TABLE_STEP_S)
    trajectory = OrbitFiles(path, epoch).trajectory(None, epoch, rows[-1])
    if (
        trajectory.start_s > times.min() + _LONGEST_COAST_S
        or trajectory.end_s < times.max() - _LONGEST_COAST_S
    ):
        first, last = epoch.isos([trajectory.start_s, trajectory.end_s])
        raise InputError(f"{path}: --prior: covers {first} to {last} UTC, which is not the whole arc")
    known = rows.clip(trajectory.start_s, trajectory.end_s)
    return Almanac(
        np.zeros(1, int), ORBIT_TABLE_STEP_S, propagate_j2(trajectory.states(known), rows - known)[:, None]
    )
