"""One run of a scenario at the level of measurements, through the same navigation as a run from frames."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ccns.runs.position_errors import PositionErrors
from ccns.scenario import Scenario
from ccns.scenario.navigation import navigation_options, with_prior
from ccns.scenario.receiver import ReceiverSettings
from ccns.studies.paper.sky import IdealSky, add_noise, ideal_sky
from ccns.support.seeds import stream
from ccns_imaging.sky import ARCSEC
from ccns_nav import Attitudes, Sightings, navigate


def measurement_run(scenario: Scenario) -> dict[str, float | int | str | None]:
    """Navigate on ideal directions plus the noise of the `measurement` settings, and score the result.

    The figures have the names and meanings that they have in a run's summary, and are None where there is no
    fix or no orbit. `initial_error_m`, the orbit's error at the first epoch, is the paper's measure.
    """
    sky = ideal_sky(scenario)
    settings = ReceiverSettings(receiver=scenario.receiver, filter=scenario.filter)
    options = navigation_options(settings, scenario.constellation.ephemeris_error_m)
    if scenario.receiver.prior_error_km:
        options = with_prior(options, settings, sky.world.a_priori.prior)
    rng = stream(scenario.run.seed, "measurements")
    sightings, attitudes = noisy_sightings(sky, rng), _noisy_attitudes(sky, scenario, rng)
    solution = navigate(sky.world.trajectory.epoch, sky.tags, sightings, attitudes, options)

    # As from frames, results are compared at the times that the receiver gives them.
    fixes, orbit = solution.fixes, solution.orbit
    inside = np.abs(fixes.time_s - sky.times[-1] / 2) < sky.times[-1] / 2 + 1
    times = fixes.time_s[inside]
    truth = sky.world.trajectory.states(times)
    figures: dict[str, float | int | str | None] = {
        **dict.fromkeys(["fix_rms_m", "fix_nees", "orbit_rms_m", "orbit_nees", "initial_error_m"]),
        "no_orbit_cause": solution.failure or None,
        "fix_availability": float(fixes.found[fixes.found.argmax() :].mean()),
        "beacons_in_view": len(sightings) / len(sky.times),
        "faults": len(solution.faults),
    }
    if fixes.found[inside].any():
        errors = PositionErrors.along(
            times, truth, fixes.position[inside] - truth[:, :3], fixes.covariance[inside]
        )
        figures |= {"fix_rms_m": errors.rms, "fix_nees": errors.nees}
    if orbit and len(times):
        miss = (orbit.trajectory.states(times) - truth)[:, :3]
        errors = PositionErrors.along(times, truth, miss, orbit.covariances(times)[:, :3, :3])
        initial = float(np.linalg.norm(miss[0]))
        figures |= {"orbit_rms_m": errors.rms, "orbit_nees": errors.nees, "initial_error_m": initial}
    return figures


def noisy_sightings(sky: IdealSky, rng: np.random.Generator) -> Sightings:
    """One draw of the sky's sightings."""
    ideal = sky.sightings
    places = ideal.beacon_state[None, :, :3].copy()
    seen, places = add_noise(
        ideal.direction[None], sky.noise_axes[None], places, sky.white_ephemeris_m, 1, rng
    )
    return replace(
        ideal,
        direction=seen[0, 0],
        beacon_state=np.hstack([places[0, 0], ideal.beacon_state[:, 3:]]),
        emission_s=rng.normal(ideal.emission_s, ideal.emission_sigma_s),
    )


def _noisy_attitudes(sky: IdealSky, scenario: Scenario, rng: np.random.Generator) -> Attitudes:
    sigma, count = scenario.measurement.attitude_noise_arcsec * ARCSEC, len(sky.times)
    errors = Rotation.from_rotvec(rng.normal(0, sigma, (count, 3))).as_matrix()
    return Attitudes(
        sky.tags, errors @ sky.world.scene.attitudes(sky.times), np.tile(sigma**2 * np.eye(3), (count, 1, 1))
    )
