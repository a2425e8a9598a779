"""From the receiver's settings to the navigator's options."""

import math
from dataclasses import asdict, replace

from ccns.scenario.a_priori import APrioriData, ErrorLevels
from ccns.scenario.model import Scenario
from ccns.scenario.receiver import ReceiverSettings
from ccns_nav import Almanac, ForceModel, NavigationOptions


def navigation_options(
    settings: ReceiverSettings | Scenario, published_sigma_m: float, levels: ErrorLevels | None = None
) -> NavigationOptions:
    """`published_sigma_m` and `levels` are the accuracies to assume; the settings may override the first."""
    receiver, plan = settings.receiver, settings.filter
    forces = ForceModel(**plan.model_dump(exclude={"method", "ephemeris_sigma_m"}), radiation_pressure=False)
    return NavigationOptions(
        fix_method=receiver.fix_method,
        orbit_method=plan.method,
        forces=forces,
        ephemeris_sigma_m=published_sigma_m if plan.ephemeris_sigma_m < 0 else plan.ephemeris_sigma_m,
        estimate_clock=receiver.estimate_clock,
        **asdict(levels or ErrorLevels()),
    )


def unmeasured_errors(a_priori: APrioriData) -> ErrorLevels:
    """The stated errors, less the mountings' drift where guide stars follow it.

    A chip's edge cannot be timed while the shutter is closed, which is as if the beacon's clock were off.
    """
    levels, readout = a_priori.error_levels, a_priori.rig.readout
    follows_drift = a_priori.settings.receiver.fix_method == "inertial"
    return replace(
        levels,
        mounting_drift_rad=0.0 if follows_drift else levels.mounting_drift_rad,
        beacon_clock_sigma_s=math.hypot(
            levels.beacon_clock_sigma_s, readout.frame_period_s - readout.exposure_s
        ),
    )


def receiver_options(a_priori: APrioriData) -> NavigationOptions:
    """The options for the sightings of our own front end."""
    options = navigation_options(a_priori.settings, a_priori.ephemeris_sigma_m, unmeasured_errors(a_priori))
    return with_prior(options, a_priori.settings, a_priori.prior)


def with_prior(
    options: NavigationOptions, settings: ReceiverSettings | Scenario, prior: Almanac | None
) -> NavigationOptions:
    """The options for a warm start, if there is a rough orbit and the settings do not ask for a cold one."""
    sigma_m = settings.receiver.prior_error_km * 1e3
    return replace(options, prior=prior, prior_sigma_m=sigma_m) if prior and sigma_m else options
