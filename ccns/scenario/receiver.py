"""Settings of the receiver. They hold nothing that it could not know before launch."""

from typing import Literal

from ccns.scenario.section import FileName, Section, setting


class ReceiverSection(Section):
    """From pixels to fixes."""

    # A file may not name a user's function: loading a scenario must never run code.
    centroider: Literal["fit", "com", "quadratic", "gaussian", "psf", "windowed"] = setting(
        "fit", "The centroider for beacons."
    )
    fix_method: Literal["inertial", "weighted", "paper"] = setting(
        "inertial", "Attitude from stars; or inner products alone, correctly weighted or as in the paper."
    )
    self_calibrate: bool = setting(
        True, "Survey each lens on the stars of full frames. If false, only the mountings are measured."
    )
    calibration_file: FileName = setting("", "A calibration that replaces the receiver's belief of its rig.")
    prior_error_km: float = setting(
        0.0,
        "A warm start: the receiver has an orbit this far off, RMS per axis. 0 is a cold start.",
        ge=0,
        le=15,
    )
    ephemerides: Literal["broadcast", "uploaded"] = setting(
        "broadcast", "Read each beacon's orbit from its light, or have it beforehand and read only the ID."
    )
    readout_mpx_per_s: float = setting(
        0.0,
        "Full-frame pixels that can be read each second, for searches, in millions; 0 for no limit.",
        ge=0,
    )
    estimate_clock: bool = setting(True, "Find the clock's offset and drift from the light signals.")


class FilterSection(Section):
    """Orbit determination."""

    method: Literal["sightings", "fixes"] = setting(
        "sightings", "Fit the lines of sight, or the single-point fixes as the paper's Algorithm 2 does."
    )
    gravity_degree: int = setting(70, "Degree and order of EGM2008.", ge=0, le=120)
    drag: bool = setting(True, "NRLMSISE-00 drag.")
    sun_moon: bool = setting(True, "Gravity of the Sun and the Moon.")
    mass_kg: float = setting(500.0, "Assumed mass.", gt=0)
    area_m2: float = setting(2.0, "Assumed area.", gt=0)
    drag_coefficient: float = setting(2.64, "Assumed drag coefficient.", ge=0, le=10)
    ephemeris_sigma_m: float = setting(
        -1.0, "Assumed ephemeris error per axis; negative takes the accuracy that the almanac publishes."
    )


class ReceiverSettings(Section):
    """The sections of a scenario that the receiver is given."""

    receiver: ReceiverSection = ReceiverSection()
    filter: FilterSection = FilterSection()
