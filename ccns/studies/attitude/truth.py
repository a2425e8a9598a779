"""One image as a star tracker's judge sees it: its attitude, its stars, and how well they can fix it."""

import math

import numpy as np
from astropy.table import Table

from ccns.sets.recipe import PlannedImage
from ccns.sets.truth import columns_of
from ccns.studies.attitude.identifications import confirmed_stars
from ccns.support.report import Row
from ccns_core.arrays import Floats
from ccns_imaging.io import image_from_sensor
from ccns_imaging.sky import ARCSEC
from ccns_nav.dynamics import earth_velocity

LEAST_STAR_SNR = 5.0  # from which a star counts as one that a tracker could find

_TURN_STEP = 1e-6  # radians
_LEAST_INFORMATION_SHARE = 1e-12  # below this, rounding decides the roll about a lone star


def image_truth(planned: PlannedImage, named: Table | None) -> Row:
    """Draw the image again without noise, and hold any identifications against its labels.

    The rate, in radians a second, and the Cramér-Rao bounds are about the sensor's axes. `velocity` is
    barycentric, and `orbital_velocity` about the Earth.
    """
    renderer, camera, place = planned.renderer, planned.camera, (planned.sensor, planned.renderer_frame)
    sensor = renderer.rig.sensors[planned.sensor]
    labels = renderer.sources(*place, mask=True)
    xy, is_star = np.column_stack([labels.x, labels.y]), labels.kind == "star"
    rays = camera.unproject(xy)[:, None]
    steps = np.cross(_TURN_STEP * np.eye(3), rays)
    by_turn = (camera.project(rays + steps) - camera.project(rays - steps)) / (2 * _TURN_STEP)
    information = np.nan_to_num(by_turn @ renderer.position_information(*place, labels) @ by_turn.mT)
    stars = confirmed_stars(named, labels, 1 / camera.fx, sensor.psf_sigma_px) if named else np.zeros(0, int)
    listed_snr = columns_of(labels)["snr"]  # rounded, so that a user counts as many in the truth file
    velocity = renderer.velocity(planned.renderer_frame)
    return {
        "camera": camera,
        "sensor_from_inertial": renderer.sensor_from_inertial(*place),
        "sensor_from_image": image_from_sensor(camera).T,
        "sensor_from_body": sensor.sensor_from_body,
        "exposure_s": renderer.rig.readout.exposure_s,
        "rate": renderer.sensor_rate(*place),
        "velocity": velocity,
        "orbital_velocity": velocity - earth_velocity(planned.epoch, planned.tag_s),
        "stars": np.sum(is_star & (listed_snr >= LEAST_STAR_SNR) & camera.contains(xy)),
        "bound_arcsec": _bound(information[is_star]),
        "bound_of_identified_arcsec": _bound(information[np.unique(stars[stars >= 0])]),
        "identified": len(stars),
        "misidentified": np.sum(stars < 0),
    }


def _bound(information: Floats) -> Floats:
    """The standard errors (3,) that stars with this information (n, 3, 3) allow; infinite from too few."""
    total = information.sum(axis=0)
    least, _, most = np.linalg.eigvalsh(total)
    if least <= _LEAST_INFORMATION_SHARE * most:
        return np.full(3, math.inf)
    return np.sqrt(np.diag(np.linalg.inv(total))) / ARCSEC
