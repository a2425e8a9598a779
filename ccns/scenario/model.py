"""The scenario: every setting of a simulation, by section."""

from collections.abc import Iterator
from typing import Any, Literal

from pydantic import model_validator

from ccns.scenario import cameras, flight_plan
from ccns.scenario.measurement import MeasurementSection
from ccns.scenario.migrations import migrated
from ccns.scenario.receiver import FilterSection, ReceiverSection
from ccns.scenario.section import Section
from ccns.scenario.sky import SkySection


class Scenario(Section):
    """Every setting of a simulation, by section. It is checked once and cannot be changed.

    Make one with `load_scenario`. Each attribute is a section of the TOML file, and each setting's name
    ends in its unit. The scenario reference and `ccns init` describe them all.
    """

    version: Literal[3] = 3
    run: flight_plan.RunSection = flight_plan.RunSection()
    user: flight_plan.UserSection = flight_plan.UserSection()
    truth: flight_plan.TruthSection = flight_plan.TruthSection()
    constellation: flight_plan.ConstellationSection = flight_plan.ConstellationSection()
    beacon: flight_plan.BeaconSection = flight_plan.BeaconSection()
    sensor: cameras.SensorSection = cameras.SensorSection()
    array: cameras.ArraySection = cameras.ArraySection()
    optics: cameras.OpticsSection = cameras.OpticsSection()
    detector: cameras.DetectorSection = cameras.DetectorSection()
    sky: SkySection = SkySection()
    motion: cameras.MotionSection = cameras.MotionSection()
    rig_errors: cameras.RigErrorSection = cameras.RigErrorSection()
    gyro: cameras.GyroSection = cameras.GyroSection()
    clock: flight_plan.ClockSection = flight_plan.ClockSection()
    faults: flight_plan.FaultSection = flight_plan.FaultSection()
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

    def _conflicts(self) -> Iterator[str]:
        terms = self.optics.distortion
        if self.sensor.projection == "pinhole" and len(terms) != 5:
            yield "optics.distortion: a pinhole takes five terms: k1, k2, p1, p2, k3"
        if self.sensor.projection == "fisheye" and any(terms) and len(terms) != 4:
            yield "optics.distortion: a fisheye takes four terms: k1, k2, k3, k4"
        if self.array.ring_cameras and self.sensor.rig_file:
            yield "array.ring_cameras and sensor.rig_file both give the cameras; delete one"
