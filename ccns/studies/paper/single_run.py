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
    sightings, attitudes = noisy_sightings(sky, rng), _noisy_attitudes(sky, rng)
    solution = navigate(sky.world.trajectory.epoch, sky.tags, sightings, attitudes, options)

    # As from frames, results are compared at the times that the receiver gives them.
    fixes, orbit = solution.fixes, solution.orbit
    inside = np.abs(fixes.time_s - sky.times[-1] / 2) < sky.times[-1] / 2 + 1
    times = fixes.time_s[inside]
    figures: dict[str, float | int | str | None] = {
        **dict.fromkeys(["fix_rms_m", "fix_nees", "orbit_rms_m", "orbit_nees", "initial_error_m"]),
        "no_orbit_cause": solution.failure or None,
        "fix_availability": float(fixes.found[fixes.found.argmax() :].mean()),
        "beacons_in_view": len(sightings) / len(sky.times),
        "faults": len(solution.faults),
    }
    estimates = {"fix": (fixes.position[inside], fixes.covariance[inside])}
    if orbit and len(times):
        estimates["orbit"] = orbit.trajectory.states(times), orbit.covariances(times)
    for name, estimate in estimates.items():
        if errors := PositionErrors.against(sky.world.trajectory, times, *estimate):
            figures |= {f"{name}_rms_m": errors.rms, f"{name}_nees": errors.nees}
            if name == "orbit":
                figures["initial_error_m"] = float(np.linalg.norm(errors.errors[0]))
    return figures


def noisy_sightings(sky: IdealSky, rng: np.random.Generator) -> Sightings:
    """One draw of the sky's sightings."""
    ideal = sky.sightings
    as_one_epoch = ideal.direction[None], sky.noise_axes[None], ideal.beacon_state[None, :, :3].copy()
    seen, places = add_noise(*as_one_epoch, sky.white_ephemeris_m, 1, rng)
    states = np.hstack([places[0, 0], ideal.beacon_state[:, 3:]])
    emission_s = rng.normal(ideal.emission_s, ideal.emission_sigma_s)
    return replace(ideal, direction=seen[0, 0], beacon_state=states, emission_s=emission_s)


def _noisy_attitudes(sky: IdealSky, rng: np.random.Generator) -> Attitudes:
    sigma, count = sky.world.scenario.measurement.attitude_noise_arcsec * ARCSEC, len(sky.times)
    errors = Rotation.from_rotvec(rng.normal(0, sigma, (count, 3))).as_matrix()
    covariance = np.tile(sigma**2 * np.eye(3), (count, 1, 1))
    return Attitudes(sky.tags, errors @ sky.world.scene.attitudes(sky.times), covariance)
