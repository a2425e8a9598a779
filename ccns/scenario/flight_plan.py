"""Settings of the arc, the user's spacecraft and the constellation."""

from collections.abc import Iterator
from datetime import date
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ccns.scenario.section import FileName, Section, setting
from ccns_core.arrays import Bools, Floats
from ccns_nav import Epoch

MAX_DURATION_S = 7 * 86400
MAX_SATELLITES = 255
_EARTH_RADIUS_KM = 6378.137
_SHORTEST_CHIP_S = 0.002


def _checked_time(value: Any) -> Any:
    """TOML's own dates become text."""
    text = value.isoformat() if isinstance(value, date) else value
    if isinstance(text, str):
        Epoch.parse(text)
    return text


_Time = Annotated[str, BeforeValidator(_checked_time)]
_TimeOrEmpty = Annotated[str, BeforeValidator(lambda value: value and _checked_time(value))]


class RunSection(Section):
    """The arc."""

    name: str = setting("default", "Title of the report and name of the orbit.", max_length=200)
    seed: int = setting(0, "Seed of every random draw.", ge=0, lt=2**63)
    epoch_utc: _Time = setting("2022-02-21T00:00:00", "Start of the arc, unless the orbit comes from a file.")
    duration_s: float = setting(600.0, "Length of the arc.", gt=0, le=MAX_DURATION_S)
    settle_s: float = setting(
        600.0,
        "Real-time errors count from then on, or over the second half of an arc that is no longer.",
        ge=0,
    )
    table_frame: str = setting(
        "", "The frame, such as GCRF or TEME, of any table of states that names none.", max_length=40
    )


class Burn(Section):
    """A thrust that is constant in the orbit's own axes. The components are its whole change of velocity."""

    time_s: float = Field(ge=0, le=MAX_DURATION_S)
    duration_s: float = Field(0.0, ge=0, le=MAX_DURATION_S)
    radial_m_s: float = Field(0.0, ge=-1000, le=1000)
    along_m_s: float = Field(0.0, ge=-1000, le=1000)
    cross_m_s: float = Field(0.0, ge=-1000, le=1000)


class UserSection(Section):
    """The spacecraft that carries the cameras. Elements are osculating, in GCRF."""

    semi_major_axis_km: float = setting(6878.14, "Semi-major axis.", gt=_EARTH_RADIUS_KM, le=50_000)
    eccentricity: float = setting(0.00074, "Eccentricity.", ge=0, lt=1)
    inclination_deg: float = setting(30.0, "Inclination.", ge=0, le=180)
    raan_deg: float = setting(210.1, "Right ascension of the ascending node.")
    node_local_time_h: float = setting(
        -1.0,
        "A sun-synchronous orbit by the local time of its ascending node, in place of the inclination "
        "and the node above; negative for none.",
        le=24,
    )
    argument_of_perigee_deg: float = setting(8.2, "Argument of perigee.")
    mean_anomaly_deg: float = setting(215.8, "Mean anomaly at the epoch.")
    trajectory_file: FileName | list[FileName] = setting(
        "", "An orbit to fly instead: SP3, OEM, OMM, TLE, STK or a table. A list or a pattern gives several."
    )
    trajectory_name: str = setting("", "Which satellite, if that file has several.", max_length=200)
    trajectory_start_utc: _TimeOrEmpty = setting(
        "", "Where in that file the arc starts; empty for its first epoch."
    )
    attitude: Literal["zenith", "inertial"] = setting(
        "zenith", "Array axis to the zenith, or held where it was at the epoch."
    )
    attitude_file: FileName = setting("", "A CCSDS AEM or a table of quaternions to follow instead.")
    spin_deg_per_s: list[Annotated[float, Field(ge=-20, le=20)]] = setting(
        [0.0] * 3, "A rate about the body's x, y and z, on top of that attitude.", min_length=3, max_length=3
    )
    burns: list[Burn] = setting(
        [],
        "Burns, each {time_s, duration_s, radial_m_s, along_m_s, cross_m_s}; all but the first are 0 if left "
        "out. A duration of 0 is an impulse.",
        max_length=1000,
    )
    mass_kg: float = setting(500.0, "Mass.", gt=0)
    area_m2: float = setting(2.0, "Area for drag and radiation pressure.", gt=0)
    drag_coefficient: float = setting(2.2, "True drag coefficient.", ge=0, le=10)
    reflectivity: float = setting(1.3, "Radiation pressure coefficient.", ge=0, le=3)

    def _conflicts(self) -> Iterator[str]:
        perigee = self.semi_major_axis_km * (1 - self.eccentricity) - _EARTH_RADIUS_KM
        if perigee < 150:
            yield f"semi_major_axis_km and eccentricity put the perigee at {perigee:.0f} km, below 150 km"
        if self.burns and self.trajectory_file:
            yield "burns cannot change the orbit in trajectory_file; put them into that file"


class TruthSection(Section):
    """Forces on the simulated spacecraft."""

    gravity_degree: int = setting(120, "Degree and order of EGM2008.", ge=0, le=120)
    drag: bool = setting(True, "NRLMSISE-00 drag.")
    sun_moon: bool = setting(True, "Gravity of the Sun and the Moon.")
    radiation_pressure: bool = setting(True, "Solar radiation pressure.")


class ConstellationSection(Section):
    """The satellites that carry beacons. Their IDs count from 1."""

    satellites: int = setting(54, "Satellites in the Walker pattern.", ge=1, le=MAX_SATELLITES)
    planes: int = setting(6, "Orbital planes.", ge=1)
    phasing: float = setting(1.0, "Walker phasing number.", ge=0)
    altitude_km: float = setting(5000.0, "Altitude.", ge=1000, le=50_000)
    inclination_deg: float = setting(55.0, "Inclination.", ge=0, le=180)
    orbit_file: FileName | list[FileName] = setting(
        "", "Orbit files whose satellites replace the Walker pattern."
    )
    ephemeris_error_m: float = setting(10.0, "Error of the broadcast position, per axis.", ge=0, le=1e5)
    ephemeris_error_kind: Literal["fixed", "white"] = setting(
        "fixed",
        "Fixed in each satellite's orbital axes, or new in each message (each epoch, without frames).",
    )
    ephemeris_drift_m: float = setting(0.0, "A further error that drifts, RMS per axis.", ge=0, le=1e5)
    ephemeris_drift_time_s: float = setting(1800.0, "The correlation time of that drift.", ge=1, le=1e7)
    ephemeris_step_m: float = setting(
        0.0, "A further error that is new in each message, RMS per axis.", ge=0, le=1e5
    )
    almanac_error_km: float = setting(2.0, "Error of the receiver's almanac, per axis.", ge=0, le=50)

    def _conflicts(self) -> Iterator[str]:
        if self.satellites % self.planes:
            yield f"satellites = {self.satellites} cannot fill planes = {self.planes} evenly"


class BeaconSection(Section):
    """The light on each satellite, pointed at the nadir."""

    power_w: float = setting(89.0, "Optical power while lit.", ge=0, le=1e9)
    wavelength_nm: float = setting(550.0, "Wavelength, and centre of the cameras' filter.", ge=100, le=20_000)
    beam_deg: float = setting(0.0, "Full beam width; 0 takes the least that covers the users.", ge=0, le=180)
    covered_altitude_km: float = setting(2000.0, "Highest user that such a beam covers.", ge=0)
    chip_s: float = setting(
        0.0,
        "Length of one on-off chip, at least two frames; 0 takes two frames, from 0.04 to 1 s.",
        ge=0,
        le=1,
    )
    per_frame: int = setting(
        0, "Lit beacons on each frame of a set of pointings, at random places.", ge=0, le=1000
    )
    clock_error_us: float = setting(0.0, "Constant error of each satellite's clock, RMS.", ge=0, le=10_000)

    def _conflicts(self) -> Iterator[str]:
        if 0 < self.chip_s < _SHORTEST_CHIP_S:
            yield f"chip_s = {self.chip_s:g} is shorter than {_SHORTEST_CHIP_S:g} s"


class ClockSection(Section):
    """The receiver's clock reads true time + offset + drift × time since the epoch."""

    offset_s: float = setting(0.0, "Offset at the epoch.", ge=-30, le=30)
    drift_ppm: float = setting(0.0, "Drift.", ge=-100, le=100)


class FaultEvent(Section):
    """A fault from a true time on. `id` is a sensor's, from 0, or a satellite's, from 1."""

    kind: Literal["camera", "outage", "jammer", "spoofer"]
    start_s: float = Field(0.0, ge=0, le=MAX_DURATION_S)
    duration_s: float = Field(float(MAX_DURATION_S), gt=0)
    id: int = Field(0, ge=0)

    @property
    def end_s(self) -> float:
        return self.start_s + self.duration_s

    def holds(self, times: Floats) -> Bools:
        return (self.start_s <= times) & (times < self.end_s)

    @property
    def adds_light(self) -> bool:
        return self.kind in ("jammer", "spoofer")

    def _conflicts(self) -> Iterator[str]:
        if self.adds_light and not self.id:
            yield f"a {self.kind} needs the id of a satellite, from 1"


class FaultSection(Section):
    """Beacons that mislead, and faults at a given time."""

    bad_ephemeris_id: int = setting(0, "The satellite with a bad ephemeris; 0 for none.", ge=0)
    bad_ephemeris_m: float = setting(2000.0, "Its error, in a random direction.", ge=0, le=1e6)
    impostor_id: int = setting(0, "The satellite that sends another's ID and ephemeris; 0 for none.", ge=0)
    borrowed_id: int = setting(1, "The satellite that it imitates.", ge=1)
    events: list[FaultEvent] = setting(
        [],
        "Timed faults, each {kind, start_s, duration_s, id}; without a duration, to the end. camera: "
        "sensor id gives no frames. outage: satellite id is dark, or all for 0. jammer: a bright light "
        "blinks at random beside satellite id. spoofer: a second light, a little way off, sends its signal.",
        max_length=100,
    )
