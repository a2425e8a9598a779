"""From a tracker's numbers to errors, and the mistakes of convention that would explain those errors."""

import math
from collections.abc import Iterator
from itertools import permutations, product
from typing import Any

import numpy as np
from astropy.table import Table
from scipy.constants import speed_of_light
from scipy.spatial.transform import Rotation

from ccns.sets.pointings import ANGLES
from ccns.studies.attitude.answers import MATRIX
from ccns.support.statistics import rms
from ccns_core.arrays import Bools, Floats
from ccns_imaging.io import attitude_of_pointing
from ccns_imaging.sky import ARCSEC

FALSE_SOLVE_PX = 5.0

_MOST_TRIED = 100  # rows on which other readings are tried
_FEWEST_ALIKE = 3  # rows, for a fixed turn to be more than chance
_FEWEST_FITTED, _FEWEST_BELOW_BOUND = 5, 10
_SIGNIFICANT = 5.0  # standard errors
_LEAST_SHARE = 0.2  # of the scatter: a smaller effect is not worth a hint
_BORESIGHT = np.array([0.0, 0.0, 1.0])
_ANGLE_MISTAKES = {
    "the roll seems to have the opposite sign, as tetra3's has: it is the position angle of the "
    "direction to the first row, from north through east": (1, 1, -1),
    "the right ascension seems to be in hours: name the column 'ra [hourangle]'": (15, 1, 1),
    "the angles seem to be in radians: name the columns like 'ra [rad]'": (180 / math.pi,) * 3,
}
_REORDERED = "the quaternions seem reordered, their scalar in {}: rename the columns {} to qx, qy, qz, qw"
_CAMERA_TURNED = "the camera's axes seem turned by {} from x right, y down and z along the boresight"
_SKY_TURNED = "the inertial axes seem turned by {} from the ICRS, as those of date or of the ecliptic are"


def errors_of(values: Floats, truths: Table, form: tuple[str, ...], axes: str, conjugate: bool) -> Rotation:
    """Each row's error in the sensor's axes: given = error × true.

    `form` names the columns of `values`, and `axes` what they are the attitude of.
    """
    if form == ANGLES:
        rows = zip(truths["camera"], *np.radians(values).T, truths["velocity"], strict=True)
        given = Rotation.from_matrix([attitude_of_pointing(*row) for row in rows])
    else:
        is_matrix = form == MATRIX
        given = Rotation.from_matrix(values.reshape(-1, 3, 3)) if is_matrix else Rotation.from_quat(values)
        given = _rotations(truths, axes) * (given.inv() if conjugate else given)
    return given * _rotations(truths, "inertial").inv()


def _rotations(truths: Table, axes: str) -> Rotation:
    return Rotation.from_matrix(truths[f"sensor_from_{axes}"].value)


def are_correct(errors: Floats, truths: Table, limit: float | None) -> Bools:
    """Whether neither the boresight's error, nor the roll's at the frame's corners, exceeds a limit.

    By default that is `FALSE_SOLVE_PX` and half the turn during the exposure: the stars would then lie
    clear of their own trails.
    """
    focals, corners = np.transpose([(camera.fx, camera.corner_angle) for camera in truths["camera"]])
    usual = FALSE_SOLVE_PX / focals + np.linalg.norm(truths["rate"], axis=1) * truths["exposure_s"] / 2
    at_corners = np.abs(errors[:, 2]) * np.sin(np.minimum(corners, math.pi / 2))
    return np.maximum(np.hypot(errors[:, 0], errors[:, 1]), at_corners) <= (limit or usual)


def convention_hints(values: Floats, truths: Table, **reading: Any) -> list[str]:
    """The other convention than `reading`, if there is one, under which far more attitudes are correct."""
    step = math.ceil(len(values) / _MOST_TRIED)
    values, truths = values[::step], truths[::step]

    def hits(errors: Rotation) -> int:
        return int(are_correct(errors.as_rotvec(), truths, None).sum())

    if 2 * (given_hits := hits(errors_of(values, truths, **reading))) > len(values):
        return []
    plain = dict(_readings(values, truths, **reading))
    turned = {(*hints, hint): e for hints, errors in plain.items() for hint, e in _unturned(errors, truths)}
    # The simplest explanation wins, so a fixed turn is tried last.
    for candidates, fewest in ((plain, 1), (turned, _FEWEST_ALIKE)):
        hints, errors = max(candidates.items(), key=lambda candidate: hits(candidate[1]))
        if (most := hits(errors)) >= max(fewest, 2 * given_hits + 1, len(values) / 4):
            hint = "; and ".join(filter(None, hints))
            return [f"{hint}. Read that way, {most} of {len(values)} attitudes tried are correct"]
    return []


def _readings(
    values: Floats, truths: Table, form: tuple[str, ...], axes: str, conjugate: bool
) -> Iterator[tuple[tuple[str, ...], Rotation]]:
    """The errors under each way to read the numbers, the given one first, with hints of how it differs."""
    inverse = "matrices seem transposed" if form == MATRIX else "quaternions seem conjugated"
    direction = "inertial vectors into the camera" if conjugate else "camera vectors to inertial ones"
    conjugated = f"the {inverse}, mapping {direction}: {'drop' if conjugate else 'pass'} --conjugate"
    other = "sensor" if axes == "body" else "body"
    mounted = f"the attitudes seem to be the {other}'s: pass --axes {other}"
    numbers = {"": values}
    if form == ANGLES:
        numbers |= {hint: values * factors for hint, factors in _ANGLE_MISTAKES.items()}
    elif form != MATRIX:
        for order in sorted(list(permutations(range(4)))[1:], key=lambda order: order != (1, 2, 3, 0)):
            names = [form[place] for place in order]
            numbers[_REORDERED.format(names[3], ", ".join(names))] = values[:, order]
    for hint, mount, flip in product(numbers, ("", mounted), ("", conjugated)):
        errors = errors_of(numbers[hint], truths, form, other if mount else axes, conjugate != bool(flip))
        yield (hint, flip, mount), errors


def _unturned(errors: Rotation, truths: Table) -> Iterator[tuple[str, Rotation]]:
    """The errors less the commonest of them, as a turn of the camera's axes and as one of the sky's."""
    true = _rotations(truths, "inertial")
    turn, words = _commonest(errors)
    yield _CAMERA_TURNED.format(words), turn.inv() * errors
    turn, words = _commonest(true.inv() * errors * true)
    yield _SKY_TURNED.format(words), errors * true * turn.inv() * true.inv()


def _commonest(turns: Rotation) -> tuple[Rotation, str]:
    """The medoid, which false solves do not move, and the same in words."""
    distances = np.arccos(np.abs(turns.as_quat() @ turns.as_quat().T).clip(max=1))
    turn = turns[int(distances.sum(axis=1).argmin())]
    axis = (turn.as_rotvec() / max(turn.magnitude(), 1e-12)).round(2) + 0.0
    return turn, "{:.3g}° about ({:g}, {:g}, {:g})".format(math.degrees(turn.magnitude()), *axis)


def systematic_hints(errors: Floats, truths: Table) -> list[str]:
    """The known causes that the cross-boresight errors of correct solves follow.

    The errors are regressed on all causes at once, beside a constant. A cause that the set cannot tell
    from a constant, as aberration in a fixed pointing, then gets a wide error bar and no hint.
    """
    usable = np.isfinite(truths["bound_arcsec"][:, 0])
    if usable.sum() < _FEWEST_FITTED:
        return []
    bounds, causes = truths["bound_arcsec"].value[usable, :2] * ARCSEC, _causes(truths[usable])[..., :2]
    # Halfway between even weights and the bound's, since a tracker's errors follow the bound only loosely.
    scales = np.hypot(bounds, np.median(bounds)).ravel()
    design = causes.mT.reshape(len(scales), -1) / scales[:, None]
    observed = errors[usable, :2].ravel() / scales
    inverse = np.linalg.pinv(design, rtol=1e-9)
    factors = inverse @ observed
    residuals = (observed - design @ factors) * math.sqrt(len(observed) / (len(observed) - len(factors)))
    # White's error bars hold whatever the true weights are; the plain ones guard against few rows.
    sigmas = np.sqrt(np.maximum(inverse**2 @ residuals**2, np.sum(inverse**2, axis=1) * np.var(residuals)))
    sizes = np.abs(factors) * np.sqrt(np.mean(design**2, axis=0))
    is_seen = (np.abs(factors) > _SIGNIFICANT * sigmas) & (sizes > _LEAST_SHARE * np.std(residuals))
    shift_x, shift_y, annual, orbital, delay_s = factors
    hints = []
    if is_seen[:2].all() and max(abs(shift_x - shift_y), abs(2 * shift_x - round(2 * shift_x)) / 2) < 0.1:
        hints += [
            f"the bias is that of stars {shift_x:+.2f} px off in x and {shift_y:+.2f} px in y: the frame's "
            "centre is at ((width - 1) / 2, (height - 1) / 2), if the first pixel's centre is (0, 0)"
        ] * bool(round(2 * shift_x))
    for seen, factor, motion in ((is_seen[2], annual, "Earth's"), (is_seen[3], orbital, "spacecraft's")):
        if seen and 0.5 < abs(factor) < 2.5:
            hints.append(
                f"the errors are {factor:.2f} times the aberration from the {motion} orbital velocity: "
                "correct the stars for it, once"
            )
    if is_seen[4]:
        side = "after" if delay_s > 0 else "before"
        hints.append(f"the attitudes seem to hold {abs(delay_s) * 1e3:.3g} ms {side} the exposure's middle")
    return hints


def _causes(truths: Table) -> Floats:
    """(n, 5, 3) the error from a pixel's shift in x and in y, each aberration, and a second's delay."""
    orbital = truths["orbital_velocity"].value
    velocities = np.stack([truths["velocity"].value - orbital, orbital], axis=1)
    aberrations = velocities @ truths["sensor_from_inertial"].value.mT / speed_of_light
    aberrations[np.linalg.norm(aberrations, axis=2) < 0.01 * ARCSEC] = 0
    shifts = np.hstack([[np.eye(2, 3) / camera.fx for camera in truths["camera"]], aberrations])
    return np.hstack([np.cross(_BORESIGHT, shifts), -truths["rate"].value[:, None]])


def below_bound_hints(errors: Floats, truths: Table) -> list[str]:
    """A hint if the errors are smaller than the bound and chance allow."""
    ratios = errors / ARCSEC / truths["bound_arcsec"].value
    ratios = ratios[ratios.any(axis=1) | ~ratios.any()]  # Too few stars give no bound, and so zeros.
    if len(ratios) < _FEWEST_BELOW_BOUND or rms(ratios) > math.exp(-_SIGNIFICANT / (2 * ratios.size) ** 0.5):
        return []
    return [
        f"the errors are only {rms(ratios):.2g} of the bound for one image: the attitudes draw on other "
        "frames or sensors, or on the truth, which FITS headers hold unless the set is made with --no-wcs"
    ]
