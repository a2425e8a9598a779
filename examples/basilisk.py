"""Basilisk flies a spacecraft and slews it, while ccns draws its frames and navigates from them.

pip install 'ccns[basilisk]'
python examples/basilisk.py
"""

import numpy as np
from Basilisk.architecture import messaging
from Basilisk.fswAlgorithms import attTrackingError, inertial3D, mrpFeedback
from Basilisk.simulation import extForceTorque, simpleNav, spacecraft
from Basilisk.utilities import RigidBodyKinematics, SimulationBaseClass, macros, simIncludeGravBody

import ccns
from ccns_nav import state_from_elements
from ccns_nav.constants import EARTH_GM

DURATION_S, STEP_S, SLEW_AT_S = 180, 0.1, 60
INERTIA = np.diag([9.0, 8.0, 6.0])  # kg m²
# Modified Rodrigues vectors. The first points the cameras, on the body's z axis, at the zenith.
BEFORE, AFTER = np.tan(np.radians([[0, 90, 0], [0, 80, 0]]) / 4)

# Basilisk: a spacecraft about a point-mass Earth, with a controller that holds an inertial attitude.
craft, gravity = spacecraft.Spacecraft(), simIncludeGravBody.gravBodyFactory()
earth = gravity.createEarth()
earth.isCentralBody, earth.mu = True, EARTH_GM
gravity.addBodiesTo(craft)
start = state_from_elements(6878e3, 0.001, np.radians(51.6), 0.0, 0.0, 0.0)
craft.hub.r_CN_NInit, craft.hub.v_CN_NInit = start[:3], start[3:]
craft.hub.mHub, craft.hub.IHubPntBc_B, craft.hub.sigma_BNInit = 100.0, INERTIA, BEFORE
thrusters, sensing = extForceTorque.ExtForceTorque(), simpleNav.SimpleNav()
craft.addDynamicEffector(thrusters)
goal, error, control = inertial3D.inertial3D(), attTrackingError.attTrackingError(), mrpFeedback.mrpFeedback()
goal.sigma_R0N = BEFORE
control.K, control.P, control.Ki = 0.3, 1.4, -1.0
vehicle = messaging.VehicleConfigMsg().write(messaging.VehicleConfigMsgPayload(ISCPntB_B=INERTIA.ravel()))
sensing.scStateInMsg.subscribeTo(craft.scStateOutMsg)
error.attNavInMsg.subscribeTo(sensing.attOutMsg)
error.attRefInMsg.subscribeTo(goal.attRefOutMsg)
control.guidInMsg.subscribeTo(error.attGuidOutMsg)
control.vehConfigInMsg.subscribeTo(vehicle)
thrusters.cmdTorqueInMsg.subscribeTo(control.cmdTorqueOutMsg)

basilisk = SimulationBaseClass.SimBaseClass()
basilisk.CreateNewProcess("all").addTask(basilisk.CreateNewTask("step", macros.sec2nano(STEP_S)))
for model in (craft, thrusters, sensing, goal, error, control):
    basilisk.AddModelToTask("step", model)
basilisk.InitializeSimulation()

# ccns: the receiver must assume the forces that Basilisk has. Its inertial axes are taken as GCRF.
forces = {"filter.gravity_degree": 0, "filter.drag": False, "filter.sun_moon": False}
simulator = ccns.Simulator(ccns.load_scenario("default", {"run.duration_s": DURATION_S, **forces}))
receiver = ccns.Receiver(simulator.frames, simulator.a_priori)

times, truth, estimates = np.arange(round(DURATION_S / STEP_S) + 1) * STEP_S, [], []
for time_s in times:
    goal.sigma_R0N = BEFORE if time_s < SLEW_AT_S else AFTER
    basilisk.ConfigureStopTime(macros.sec2nano(time_s))
    basilisk.ExecuteSimulation()
    now = craft.scStateOutMsg.read()
    truth.append([*now.r_BN_N, *now.v_BN_N])
    simulator.advance(time_s, truth[-1], RigidBodyKinematics.MRP2C(now.sigma_BN), now.omega_BN_B)
    for state in receiver:  # One for each second of frames. Your controller could use it here.
        estimates.append(state)

orbit = receiver.finish().solution.orbit
errors = (orbit.trajectory.states(times) - truth)[:, :3]
sigmas = np.sqrt(orbit.covariances(times).diagonal(axis1=1, axis2=2))[:, :3]
rate = np.degrees(np.nanmax([np.linalg.norm(state.body_rate) for state in estimates]))
print(f"The stars showed a slew of up to {rate:.2f} deg/s.")
print(f"The orbit is {np.sqrt(3 * np.mean(errors**2)):.1f} m RMS from Basilisk's,", end=" ")
print(f"and at worst {np.abs(errors / sigmas).max():.1f} sigma on any axis.")
