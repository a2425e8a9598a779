"""The receiver's states, second by second, as the table `realtime.ecsv`."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ccns.receiver.receiver import ReceiverState
from ccns_core.arrays import Bools, Floats
from ccns_imaging.sky import ARCSEC
from ccns_nav import Epoch

_ROW = np.dtype(
    [
        ("tag_s", float),
        ("time_s", float),
        ("state", float, 6),
        ("covariance", float, (6, 6)),
        ("body_from_inertial", float, (3, 3)),
        ("attitude_sigma", float),
        ("body_rate", float, 3),
        ("clock_offset_s", float),
        ("clock_drift", float),
        ("clock_sigma_s", float),
        ("protection_m", float),
        ("beacons", np.int64),
        ("flags", np.int64),
    ]
)
_AXES = ("x", "y", "z", "vx", "vy", "vz")
_COVARIANCE_UNITS = ("m2", "m2_s", "m2_s2")  # by how many of its two axes are velocities


@dataclass(frozen=True)
class Realtime:
    """One record for each `ReceiverState`, with its fields and those of its estimate."""

    rows: np.ndarray

    @property
    def found(self) -> Bools:
        """Which rows have a position."""
        return np.isfinite(self.rows["state"][:, 0])

    @property
    def has_attitude(self) -> Bools:
        return np.isfinite(self.rows["body_from_inertial"][:, 0, 0])

    def columns(self, epoch: Epoch) -> dict[str, np.ndarray]:
        """Each name ends in its unit."""
        rows = self.rows
        columns = {"time_s": rows["time_s"], "time_utc": np.array(epoch.isos(rows["time_s"]), str)}
        columns["tag_s"] = rows["tag_s"]
        for k, axis in enumerate(_AXES):
            columns[f"{axis}_{'m_s' if k >= 3 else 'm'}"] = rows["state"][:, k]
        columns |= dict(zip((f"attitude_q{part}" for part in "xyzw"), self._quaternions().T, strict=True))
        columns["attitude_sigma_arcsec"] = rows["attitude_sigma"] / ARCSEC
        columns |= {f"rate_{axis}_deg_s": np.degrees(rows["body_rate"][:, k]) for k, axis in enumerate("xyz")}
        columns["clock_offset_s"] = rows["clock_offset_s"]
        columns["clock_drift_ppm"] = rows["clock_drift"] * 1e6
        columns["clock_sigma_s"] = rows["clock_sigma_s"]
        for i, j in zip(*np.triu_indices(6), strict=True):
            columns[f"cov_{_AXES[i]}{_AXES[j]}_{_COVARIANCE_UNITS[i // 3 + j // 3]}"] = rows["covariance"][
                :, i, j
            ]
        return columns | {name: rows[name] for name in ("protection_m", "beacons", "flags")}

    def _quaternions(self) -> Floats:
        quaternions = np.full((len(self.rows), 4), np.nan)
        if (known := self.has_attitude).any():
            quaternions[known] = Rotation.from_matrix(self.rows["body_from_inertial"][known]).as_quat(
                canonical=True
            )
        return quaternions


class RealtimeLog:
    """Gathers the rows as they come."""

    def __init__(self) -> None:
        self._rows = bytearray()

    def __len__(self) -> int:
        return len(self._rows) // _ROW.itemsize

    def add(self, state: ReceiverState) -> None:
        self._rows += np.array(_row(state), _ROW).tobytes()

    def table(self) -> Realtime:
        return Realtime(np.frombuffer(self._rows, _ROW))


def _row(state: ReceiverState) -> tuple:
    fields = vars(state) | vars(state.estimate)
    return tuple(np.nan if fields[name] is None else fields[name] for name in _ROW.names or ())
