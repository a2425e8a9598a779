"""Where a receiver's frames and a-priori data come from: a simulation, a recording or an image set."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calibration import apply_calibration
from calibration.applying import correct_frames, read_direction_sigmas
from ccns.scenario import Scenario, changed
from ccns.scenario.a_priori import ORBIT_TABLE_STEP_S, APrioriData, read_a_priori
from ccns.world import World
from ccns_core.arrays import Floats
from ccns_core.errors import InputError
from ccns_imaging.io import FrameFolder, FrameSource, Recording, is_frame_folder, is_recording
from ccns_nav import Almanac, Epoch
from ccns_nav.dynamics import propagate_j2
from ccns_nav.files import OrbitFiles

_LONGEST_COAST_S = 600.0  # J2 motion then stays within some tens of metres
_STORED_FILES = ("briefing.json", "rig.json", "recording.json", "sequence.json", "*.npz", "frames/*")


def open_frames(data: Scenario | str | Path) -> tuple[FrameSource, APrioriData]:
    """The two things that a `Receiver` needs.

    Parameters
    ----------
    data : Scenario, str or Path
        A scenario to simulate; or the folder of a recording, or of a time sequence from `ImageSet.write`.

    Returns
    -------
    source : FrameSource
        The frames, corrected by the calibration file if the settings name one.
    a_priori : APrioriData
        What the receiver is told: its rig, an almanac and its settings. To use frames of your own, describe
        their cameras in a scenario, and take only this.
    """
    if isinstance(data, Scenario):
        world = World(data)
        return calibrated(world.frames, world.a_priori)
    return calibrated(*open_stored(Path(data), {}))


def open_stored(folder: Path, settings: Mapping[str, Any]) -> tuple[Recording | FrameFolder, APrioriData]:
    """Frames on disk, with changes to the settings that were stored beside them."""
    place = place_of_frames(folder)
    a_priori = read_a_priori(place)
    source = (Recording if is_recording(place) else FrameFolder)(place, a_priori.rig)
    return source, replace(a_priori, settings=changed(a_priori.settings, settings))


def stored_digest(folder: Path) -> str:
    """Changes when stored frames do. They may be terabytes, so only their names, sizes and dates are read."""
    place, digest = place_of_frames(folder), hashlib.sha256()
    for pattern in _STORED_FILES:
        for path in sorted(filter(Path.is_file, place.glob(pattern))):
            status = path.stat()
            digest.update(repr((path.name, status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def place_of_frames(folder: Path) -> Path:
    """The recording or the set that a user means by a folder."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such file or folder")
    for place in (folder, folder / "recording", folder.parent if folder.name == "frames" else folder):
        if is_recording(place) or is_frame_folder(place):
            return place
    raise InputError(
        f"{folder}: holds neither a recording (from run --record) nor a time sequence of frames (from render)"
    )


def calibrated(source: FrameSource, a_priori: APrioriData) -> tuple[FrameSource, APrioriData]:
    """Both as the calibration file in the settings, if there is one, corrects them."""
    if not (name := a_priori.settings.receiver.calibration_file):
        return source, a_priori
    rig = apply_calibration(Path(name), a_priori.rig)
    told = replace(a_priori, rig=rig, direction_sigmas_rad=tuple(read_direction_sigmas(Path(name), rig)))
    return correct_frames(Path(name), source, a_priori.rig), told


def read_prior(path: str | Path | None, epoch: Epoch, times: Floats, error_km: float) -> Almanac | None:
    """The rough orbit of a warm start, over the span of these times; None without a file."""
    if path is None:
        if error_km:
            raise InputError("receiver.prior_error_km: these data have no rough orbit; give one with --prior")
        return None
    rows = np.arange(0.0, times.max() + ORBIT_TABLE_STEP_S, ORBIT_TABLE_STEP_S)
    orbit = OrbitFiles(path, epoch).trajectory(None, epoch, rows[-1])
    if max(orbit.start_s - times.min(), times.max() - orbit.end_s) > _LONGEST_COAST_S:
        first, last = epoch.isos([orbit.start_s, orbit.end_s])
        raise InputError(f"{path}: --prior: covers {first} to {last} UTC, which is not the whole arc")
    known = rows.clip(orbit.start_s, orbit.end_s)
    states = propagate_j2(orbit.states(known), rows - known)
    return Almanac(np.zeros(1, int), ORBIT_TABLE_STEP_S, states[:, None])
