import numpy as np
import pytest

import ccns_nav as nav


@pytest.mark.parametrize(
    ("world", "options"),
    [
        ({}, {}),
        ({}, {"fix_method": "paper"}),
        ({"ephemeris_m": 0}, {"forces": nav.ForceModel(2, drag=False), "ephemeris_sigma_m": 0}),
    ],
    ids=["constant ephemeris errors", "the paper's fixes", "a poor force model"],
)
def test_algorithm_2_states_its_true_error(fly, world, options):
    options = {"orbit_method": "fixes", "forces": nav.ForceModel(20, drag=False), **options}
    flights = [fly(900, step_s=5, seed=seed, **world) for seed in range(10)]
    nees = [flight.orbit_errors(flight.navigate(**options).orbit)[1] for flight in flights]
    assert 1.8 < np.mean(nees) < 4.5


def test_the_estimate_is_still_that_of_the_fixes_alone(fly):
    flight, forces = fly(300, step_s=5), nav.ForceModel(8, drag=False)
    solution = flight.navigate(orbit_method="fixes", forces=forces)
    alone = nav.fit_orbit_to_fixes(flight.epoch, solution.fixes, forces).trajectory
    times = flight.times[1:-1]
    assert np.abs(solution.orbit.trajectory.states(times) - alone.states(times)).max() < 0.05
