"""The scenario: every setting of a simulation, by section."""

from typing import Any, Literal, Self

from pydantic import model_validator

from ccns.scenario.cameras import (
    ArraySection,
    DetectorSection,
    GyroSection,
    MotionSection,
    OpticsSection,
    RigErrorSection,
    SensorSection,
)
from ccns.scenario.flight_plan import (
    BeaconSection,
    ClockSection,
    ConstellationSection,
    FaultSection,
    RunSection,
    TruthSection,
    UserSection,
)
from ccns.scenario.measurement import MeasurementSection
from ccns.scenario.migrations import migrated
from ccns.scenario.receiver import FilterSection, ReceiverSection
from ccns.scenario.section import Section
from ccns.scenario.sky import SkySection


class Scenario(Section):
    """Every setting of a simulation, by section. It is checked once and cannot be changed.

    Make one with `load_scenario`. Each attribute is a section of the TOML file, and each setting's name
    ends in its unit. The scenario reference and `ccns init` describe them all.

    Examples
    --------
    >>> Scenario().sensor.fov_deg
    30.0
    """

    version: Literal[3] = 3
    run: RunSection = RunSection()
    user: UserSection = UserSection()
    truth: TruthSection = TruthSection()
    constellation: ConstellationSection = ConstellationSection()
    beacon: BeaconSection = BeaconSection()
    sensor: SensorSection = SensorSection()
    array: ArraySection = ArraySection()
    optics: OpticsSection = OpticsSection()
    detector: DetectorSection = DetectorSection()
    sky: SkySection = SkySection()
    motion: MotionSection = MotionSection()
    rig_errors: RigErrorSection = RigErrorSection()
    gyro: GyroSection = GyroSection()
    clock: ClockSection = ClockSection()
    faults: FaultSection = FaultSection()
    receiver: ReceiverSection = ReceiverSection()
    filter: FilterSection = FilterSection()
    measurement: MeasurementSection = MeasurementSection()

    @model_validator(mode="before")
    @classmethod
    def _from_any_release(cls, content: Any) -> Any:
        return migrated(content) if isinstance(content, dict) else content

    @property
    def chip_s(self) -> float:
        """The length of a chip: `beacon.chip_s`, or else the shortest that suits the cameras."""
        return self.beacon.chip_s or min(max(2 / self.sensor.frame_rate_hz, 0.04), 1.0)

    @model_validator(mode="after")
    def _distortion_suits_the_lens(self) -> Self:
        terms = self.optics.distortion
        if self.sensor.projection == "pinhole" and len(terms) != 5:
            raise ValueError("optics.distortion: a pinhole takes five terms: k1, k2, p1, p2, k3")
        if self.sensor.projection == "fisheye" and any(terms) and len(terms) != 4:
            raise ValueError("optics.distortion: a fisheye takes four terms: k1, k2, k3, k4")
        return self

    @model_validator(mode="after")
    def _has_one_source_of_cameras(self) -> Self:
        if self.array.ring_cameras and self.sensor.rig_file:
            raise ValueError("array.ring_cameras and sensor.rig_file both give the cameras; delete one")
        return self
