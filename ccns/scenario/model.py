"""The scenario: every setting of a simulation, by section."""

from typing import Literal

from ccns.scenario.cameras import Array, Detector, Motion, Optics, RigErrors, Sensor, Sky
from ccns.scenario.flight_plan import Beacon, Clock, Constellation, Faults, Run, Truth, User
from ccns.scenario.measurement import Measurement
from ccns.scenario.receiver import Filter, Receiver
from ccns.scenario.section import Section


class Scenario(Section):
    """Every setting of a simulation. Make one with `load_scenario`."""

    version: Literal[1] = 1
    run: Run = Run()
    user: User = User()
    truth: Truth = Truth()
    constellation: Constellation = Constellation()
    beacon: Beacon = Beacon()
    sensor: Sensor = Sensor()
    array: Array = Array()
    optics: Optics = Optics()
    detector: Detector = Detector()
    sky: Sky = Sky()
    motion: Motion = Motion()
    rig_errors: RigErrors = RigErrors()
    clock: Clock = Clock()
    faults: Faults = Faults()
    receiver: Receiver = Receiver()
    filter: Filter = Filter()
    measurement: Measurement = Measurement()
