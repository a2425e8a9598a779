"""Orbit files as trajectories and constellations."""

from collections.abc import Sequence
from pathlib import Path

from ccns_nav.constants import DAY_S
from ccns_nav.dynamics.constellation import Constellation
from ccns_nav.dynamics.trajectory import Trajectory
from ccns_nav.epoch import Epoch
from ccns_nav.files.orbit_files import OrbitFiles


def read_trajectory(
    path: str | Path | Sequence[str | Path],
    name: str | None = None,
    *,
    start: Epoch | None = None,
    duration_s: float = DAY_S,
) -> Trajectory:
    """One satellite of an orbit file, whose states are checked against the dynamics.

    Parameters
    ----------
    path : str, Path, or a sequence of them
        SP3, CCSDS OEM or OMM, TLE or STK ephemeris files or tables of states, packed or not. Several files,
        or a pattern such as ``daily/*.sp3.gz``, are read as one.
    name : str, optional
        Which satellite, if the file has several. An element set also goes by its catalogue number.
    start : Epoch, optional
        The trajectory's epoch. By default it is that of the first usable record, or of the element set.
        A table with no date counts `time_s` from it.
    duration_s : float
        For how many seconds SGP4 propagates an element set. Other files give all that they hold.

    Returns
    -------
    Trajectory
        Interpolated GCRF states, in m and m/s.

    Raises
    ------
    NavError
        Naming the file and the cause.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from ccns_nav import Epoch, format_oem, walker
    >>> orbit = walker(Epoch.parse("2022-02-21"), 600, 1, 1, 0, 5e6, 1.0).trajectories[0]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "orbit.oem")
    ...     _ = path.write_text(format_oem(orbit, range(0, 601, 60), name="SAT"))
    ...     trajectory = read_trajectory(path)
    >>> trajectory.name, trajectory.epoch.iso()
    ('SAT', '2022-02-21T00:00:00.000000')
    """
    return OrbitFiles(path, start).trajectory(name, start, duration_s)


def read_constellation(
    path: str | Path | Sequence[str | Path], epoch: Epoch, duration_s: float = 0.0
) -> Constellation:
    """The satellites of an orbit file, numbered from 1 in the file's order.

    Those that the file does not cover from the epoch to `duration_s` after it are left out, with a notice.

    Parameters
    ----------
    path : str, Path, or a sequence of them
        SP3, CCSDS OEM or OMM, TLE or STK ephemeris files or tables of states, packed or not. Several files,
        or a pattern such as ``daily/*.sp3.gz``, are read as one.
    epoch : Epoch
        The instant from which the constellation's times count.
    duration_s : float
        The length of the arc, in seconds.

    Returns
    -------
    Constellation
        Interpolated GCRF states of each satellite, in m and m/s.

    Raises
    ------
    NavError
        Naming the file and the cause, as when it covers no satellite for that time.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from ccns_nav import Epoch, format_oem, walker
    >>> orbit = walker(Epoch.parse("2022-02-21"), 600, 1, 1, 0, 5e6, 1.0).trajectories[0]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "beacons.oem")
    ...     _ = path.write_text(format_oem(orbit, range(0, 601, 60), name="SAT"))
    ...     beacons = read_constellation(path, orbit.epoch + 60, duration_s=300)
    >>> beacons.states([0.0, 150.0]).shape
    (2, 1, 6)
    """
    return OrbitFiles(path, epoch).constellation(epoch, duration_s)
