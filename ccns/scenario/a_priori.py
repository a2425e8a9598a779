"""All that a receiver is told before its first frame."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from ccns.scenario.reading import validated
from ccns.scenario.receiver import ReceiverSettings
from ccns_core.errors import InputError
from ccns_core.files import fields_of, read_document, write_document
from ccns_imaging.beacons import MESSAGE_CHIPS
from ccns_imaging.camera import Rig, read_rig, write_rig
from ccns_imaging.sky import Band, StarCatalog, load_catalog
from ccns_nav import Epoch
from ccns_nav.dynamics import Almanac, almanac_from_dict, almanac_to_dict

FORMAT, VERSION = "ccns-briefing", 3
ORBIT_TABLE_STEP_S = 240.0
"""Between the rows of a prior orbit or of uploaded ephemerides, where J2 motion stays within decimetres."""
_OPTIONAL_ORBITS = ("prior", "uploaded")
_GYRO_FIELDS = ("gyro_random_walk_rad_per_sqrt_s", "gyro_bias_rad_per_s")
_NUMBERS = ("chip_s", "almanac_sigma_m", "ephemeris_sigma_m", *_GYRO_FIELDS)


@dataclass(frozen=True)
class ErrorLevels:
    """The data-sheet sizes of errors that change with time or differ between beacons. Each is RMS per axis.

    Attributes
    ----------
    ephemeris_drift_m, ephemeris_drift_time_s, ephemeris_step_m, ephemeris_step_time_s : float
        The errors of a broadcast position, as in `ccns_nav.NavigationOptions`.
    beacon_clock_sigma_s : float
        The constant error of each beacon's clock.
    mounting_drift_rad : float
        How far each camera's mounting swings over an orbit.
    """

    ephemeris_drift_m: float = 0.0
    ephemeris_drift_time_s: float = 0.0
    ephemeris_step_m: float = 0.0
    beacon_clock_sigma_s: float = 0.0
    mounting_drift_rad: float = 0.0
    ephemeris_step_time_s: float = 24.0

    def __post_init__(self) -> None:
        _check_accuracies(self, asdict(self))


@dataclass(frozen=True)
class APrioriData:
    """All that a receiver is told beforehand. Only `prior` says where it is, and nothing which way it points.

    Attributes
    ----------
    epoch : the date at which the receiver's clock reads zero.
    rig : its belief of its cameras.
    almanac_sigma_m, ephemeris_sigma_m : the accuracies that the constellation publishes, per axis.
    band : the cameras' response to each wavelength, if it is known.
    error_levels : the sizes of the other errors, but not their values.
    gyro_random_walk_rad_per_sqrt_s, gyro_bias_rad_per_s : the gyro's data sheet, RMS per axis; 0 without one.
    direction_sigmas_rad : the error per axis that `rig` leaves in each sensor, if a calibration states it.
    prior : for a warm start, a rough orbit of the receiver, as the one satellite of an almanac.
    uploaded : the beacons' ephemerides, if it has them beforehand.
    """

    name: str
    epoch: Epoch
    rig: Rig
    almanac: Almanac
    almanac_sigma_m: float
    ephemeris_sigma_m: float
    chip_s: float
    settings: ReceiverSettings
    error_levels: ErrorLevels = field(default_factory=ErrorLevels)
    gyro_random_walk_rad_per_sqrt_s: float = 0.0
    gyro_bias_rad_per_s: float = 0.0
    band: Band | None = None
    direction_sigmas_rad: tuple[float, ...] = ()
    prior: Almanac | None = None
    uploaded: Almanac | None = None

    def __post_init__(self) -> None:
        if not 0 < self.chip_s <= 1:
            raise InputError(f"chip_s: {self.chip_s} is outside 0 to 1 s")
        _check_accuracies(self, _NUMBERS)

    @property
    def catalog(self) -> StarCatalog:
        """The stars at the epoch, with their magnitudes in the cameras' band."""
        return load_catalog(self.epoch.julian_year, self.band)


def _check_accuracies(record: object, names: Iterable[str]) -> None:
    for name in names:
        if not 0 <= getattr(record, name) < math.inf:
            raise InputError(f"{name}: {getattr(record, name)} is not a possible accuracy")


def write_a_priori(folder: Path, a_priori: APrioriData) -> None:
    """Write `rig.json` and `briefing.json` beside a set of frames."""
    settings = a_priori.settings.model_dump()
    settings["receiver"]["calibration_file"] = ""  # a path means nothing once the folder is copied
    content = {
        "name": a_priori.name,
        "epoch_utc": a_priori.epoch.iso(),
        **{name: getattr(a_priori, name) for name in _NUMBERS},
        "error_levels": asdict(a_priori.error_levels),
        "band": a_priori.band and asdict(a_priori.band),
        "settings": settings,
        "almanac": almanac_to_dict(a_priori.almanac),
        **{name: almanac_to_dict(orbits) for name in _OPTIONAL_ORBITS if (orbits := getattr(a_priori, name))},
    }
    write_rig(folder / "rig.json", a_priori.rig)
    write_document(folder / "briefing.json", FORMAT, VERSION, content)


def read_a_priori(folder: Path) -> APrioriData:
    """Read what `write_a_priori` wrote."""
    path, rig = folder / "briefing.json", read_rig(folder / "rig.json")
    with fields_of(path):
        content = read_document(path, FORMAT, VERSION)
        if content["version"] == 1:
            content |= {"error_levels": asdict(ErrorLevels()), "band": None} | dict.fromkeys(_GYRO_FIELDS, 0)
        if content["version"] < 3:
            content["error_levels"]["ephemeris_step_time_s"] = MESSAGE_CHIPS * content["chip_s"]
        band = content["band"] or None
        levels = {level.name: float(content["error_levels"][level.name]) for level in fields(ErrorLevels)}
        given: dict[str, Any] = {name: float(content[name]) for name in _NUMBERS}
        given |= {name: almanac_from_dict(content[name]) for name in _OPTIONAL_ORBITS if name in content}
        return APrioriData(
            name=str(content["name"]),
            epoch=Epoch.parse(str(content["epoch_utc"])),
            rig=rig,
            almanac=almanac_from_dict(content["almanac"]),
            settings=validated(ReceiverSettings, dict(content["settings"]), str(path), folder),
            band=band and Band(*(tuple(map(float, band[key])) for key in ("wavelengths_nm", "response"))),
            error_levels=ErrorLevels(**levels),
            **given,
        )
