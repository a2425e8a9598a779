import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ccns
from ccns.world import World
from ccns.world.flight import Flight
from ccns_imaging.errors import ImagingError
from ccns_nav import Epoch

STATE = [6878e3, 0, 0, 0, 7612, 0]


def sample(world, time_s):
    before, now, after = world.scene.attitudes(time_s + np.array([-0.01, 0, 0.01]))
    rate = Rotation.from_matrix(before @ after.T).as_rotvec() / 0.02
    return time_s, world.trajectory.states(time_s), now, rate


@pytest.mark.parametrize(
    ("name", "changes"), [("default", {}), ("flight", {"user.spin_deg_per_s": [0, 1, 0]}), ("cubesat", {})]
)
def test_a_frame_has_the_pixels_of_render(name, changes):
    scenario = ccns.load_scenario(name, {"run.duration_s": 10, "run.seed": 5, **changes})
    world, simulator = World(scenario), ccns.Simulator(scenario)
    images = ccns.ImageSet(scenario, frames=40, sensors=[1], pointing="sequence")
    for frame in (39, 0, 7):
        mine = simulator.frame(*sample(world, world.renderer.true_time(frame, 1)), sensor=1)
        apart = np.abs(mine.astype(int) - images[frame][0])
        assert np.count_nonzero(apart) <= 3  # Rounding can tip a count.


def test_a_frame_between_two_of_render_is_drawn_at_its_own_time():
    """With the state held, only the beacons' light and the noise depend on the time."""
    simulator, rate = ccns.Simulator("default"), [0, 0.3, 0]
    attitude = World(ccns.load_scenario("default")).scene.attitudes(np.zeros(1))[0]
    early, late = (simulator.frame(time, STATE, attitude, rate).astype(int) for time in (0.001, 0.019))
    assert np.mean(early != late) < 1e-3


def test_a_receiver_follows_a_slew_that_is_given_step_by_step():
    scenario = ccns.load_scenario("default", {"run.duration_s": 31})
    truth = World(ccns.load_scenario("default", {"run.duration_s": 31, "user.mean_anomaly_deg": 40}))
    simulator, start = ccns.Simulator(scenario), sample(truth, 0.0)[2]
    receiver, states = ccns.Receiver(simulator.frames, simulator.a_priori, workers=1), []
    for time_s in np.arange(0, 31, 0.25):
        attitude = Rotation.from_rotvec([-5e-5 * time_s**2, 0, 0]).as_matrix() @ start
        simulator.advance(time_s, truth.trajectory.states(time_s), attitude, [1e-4 * time_s, 0, 0])
        states += receiver
    last = states[-1]
    assert last.tag_s == 29.5
    assert last.body_rate == pytest.approx([29.5e-4, 0, 0], abs=3e-5)
    error = (last.estimate.state - truth.trajectory.states(last.estimate.time_s))[:3]
    assert np.linalg.norm(error) < 50
    assert error @ np.linalg.solve(last.estimate.covariance[:3, :3], error) < 16
    with pytest.raises(ImagingError, match="outside"):
        simulator.frames.read_frame(0, 1540)


def test_a_flight_follows_an_orbit_and_a_quickening_turn_between_its_samples():
    orbit, axis = World(ccns.load_scenario("default", {"run.duration_s": 30})).trajectory, np.ones(3) / 3**0.5
    flight, times = Flight(Epoch.parse("2022-02-21")), np.linspace(0, 30, 77)
    for time in (0.0, 10.0, 14.0, 30.0):
        turned = Rotation.from_rotvec(-1e-5 * time**3 * axis).as_matrix()
        flight.add(time, orbit.states(time), turned, 3e-5 * time**2 * axis)
    np.testing.assert_allclose(flight.states(times), orbit.states(times), rtol=0, atol=1e-3)
    expected = Rotation.from_rotvec(-1e-5 * np.outer(times**3, axis)).as_matrix()
    np.testing.assert_allclose(flight.attitudes(times), expected, atol=1e-12)


def test_the_usual_slips_are_refused():
    simulator = ccns.Simulator(ccns.load_scenario("default", {"run.duration_s": 10}))
    rate, turned = [0, 0, 0.01], Rotation.from_rotvec([0, 0, -0.01]).as_matrix()
    simulator.advance(0, STATE, np.eye(3), rate)
    for arguments, words in [
        ((1, np.divide(STATE, 1e3), turned, rate), "in m and m/s"),
        ((1, STATE, turned.T, rate), "does not match"),
        ((1, STATE, [0, 0, 0, 1], rate), r"shape \(3, 3\)"),
        ((1, STATE, -turned, rate), "not a rotation"),
        ((0, STATE, turned, rate), "not later"),
        ((-5, STATE, turned, rate), "outside the arc"),
        ((12, STATE, turned, rate), "run.duration_s"),
    ]:
        with pytest.raises(ccns.InputError, match=words):
            simulator.advance(*arguments)
    with pytest.raises(ccns.InputError, match="sensor"):
        simulator.frame(0, STATE, np.eye(3), sensor=21)
