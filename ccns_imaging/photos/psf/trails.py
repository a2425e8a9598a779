"""The field of trails that a turning camera draws, from the shapes of blobs.

A small rotation moves the star at (u, v) by (a - c v + p u² + q u v, b + c u + p u v + q v²): a slew (a, b),
a roll c, and the perspective terms p and q, which vanish in a narrow field.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ccns_core.arrays import Bools, Complexes, Floats
from ccns_imaging.centroid.psf import TERM_COUNT, PsfModel
from ccns_imaging.photos.psf.blobs import Blobs

_OVAL, _OVAL_BREADTHS = 1.8, 1.5  # Pixels, and breadths: a trail that the PSF's table follows as an oval.
_CLEARLY_LONG, _CLEARLY_LONG_BREADTHS = 6.0, 3.0  # Pixels, and a blob's breadth. Coma draws out a star less.
_PROPOSERS = 20
_LENGTH_TOLERANCE = 0.1
_MOST_GROWTH = 3.0  # By how many times the longest blob's trail a roll may change the trails across an image.
# Prior sigmas, as parts of the longest trail: of slew and roll, of perspective, and of a lens's distortion.
_FREE, _PERSPECTIVE, _DISTORTION = 3.0, 0.1, 0.01


def trail_modes(length: float) -> Floats:
    """Ways (modes, 6, 2) in which a field of trails of about this length may change, each by one sigma."""
    rotation = np.zeros((5, TERM_COUNT, 2))
    rotation[0, 0, 0] = rotation[1, 0, 1] = _FREE
    rotation[2, 2, 0], rotation[2, 1, 1] = -_FREE, _FREE
    rotation[3, 3, 0] = rotation[3, 4, 1] = _PERSPECTIVE
    rotation[4, 4, 0] = rotation[4, 5, 1] = _PERSPECTIVE
    others = np.linalg.svd(rotation.reshape(5, -1))[2][5:].reshape(-1, TERM_COUNT, 2)
    return length * np.concatenate([rotation, _DISTORTION * others])


def with_trails(psf: PsfModel, blobs: Blobs) -> tuple[PsfModel, Bools]:
    """The PSF with the rotation that most blobs agree on, if any, and which blobs those are.

    Blends, fragments and satellites disagree. Every pair of bright blobs proposes a slew and a roll, and
    the proposal with the most support is refined by least squares.
    """
    measured, votes, tolerance = blobs.trail, _votes(blobs), _tolerances(blobs)
    agreement = partial(_agreement, measured, tolerance)
    # Two blobs side by side also agree on a spin about the point between them, with endless trails far away.
    most_roll = _MOST_GROWTH * np.abs(measured).max() / max(psf.image_shape)
    proposals = _proposals(blobs.xy @ [1, 1j], measured, most_roll)
    predicted = proposals[(agreement(proposals) @ votes).argmax()]
    modes = trail_modes(np.abs(predicted).max())
    design = (psf.field_terms(blobs.xy) @ modes @ [1, 1j]).T
    for _ in range(4):
        # Each blob's sign is that of the prediction. Moments are good to a third of the tolerance.
        signed = np.where((measured * predicted.conj()).real < 0, -measured, measured)
        weighted = design.conj().T * agreement(predicted) * (3 / tolerance) ** 2
        amounts = np.linalg.solve((weighted @ design).real + np.eye(len(modes)), (weighted @ signed).real)
        predicted = design @ amounts
    agreeing, shortest = agreement(predicted) > 0, max(_OVAL, _OVAL_BREADTHS * np.median(blobs.breadth))
    if agreeing.sum() >= 2 and np.percentile(np.abs(predicted[agreeing]), 75) >= shortest:
        return replace(psf, trail=np.tensordot(amounts, modes, 1)), agreeing
    return psf, np.abs(measured) < np.median(np.abs(measured)) + tolerance


def long_blobs(blobs: Blobs) -> Blobs:
    """Those that are clearly longer than a star at rest, if they outvote the others."""
    is_long = np.abs(blobs.trail) > np.maximum(_CLEARLY_LONG, _CLEARLY_LONG_BREADTHS * blobs.breadth)
    return blobs[is_long & (_votes(blobs) @ is_long > 1 / 2)]


def with_brightest_trail(psf: PsfModel, blobs: Blobs) -> tuple[PsfModel, Bools]:
    """The PSF with the first blob's trail everywhere, and the blobs that agree, if they outvote the rest."""
    agreeing = _agreement(blobs.trail, _tolerances(blobs), blobs.trail[:1]) > 0
    slew = np.outer(np.eye(TERM_COUNT)[0], [blobs.trail[0].real, blobs.trail[0].imag])
    return replace(psf, trail=slew), agreeing & (_votes(blobs) @ agreeing > 2 / 3)


def _votes(blobs: Blobs) -> Floats:
    votes = np.sqrt(np.minimum(blobs.snr, 300.0))
    return np.asarray(votes / votes.sum())


def _tolerances(blobs: Blobs) -> Floats:
    """By how many pixels each blob's trail may differ from one that it agrees with."""
    return np.asarray(1 + 0.7 * np.median(blobs.breadth) + _LENGTH_TOLERANCE * np.abs(blobs.trail))


def _agreement(measured: Complexes, tolerance: Floats, predicted: Complexes) -> Floats:
    miss = np.minimum(np.abs(predicted - measured), np.abs(predicted + measured))
    return np.maximum(1 - (miss / tolerance) ** 2, 0)


def _proposals(places: Complexes, trails: Complexes, most_roll: float) -> Complexes:
    """The trails (proposals, n) of all blobs under a slew that fits one, or a slew and roll that fit two."""
    count = min(len(places), _PROPOSERS)
    one, two = np.triu_indices(count, 1)
    apart = places[two] - places[one] + 1e-9
    fields = [np.repeat(trails[:count, None], len(places), axis=1)]
    for sign in (1, -1):
        roll = ((sign * trails[two] - trails[one]) / apart).imag[:, None].clip(-most_roll, most_roll)
        mean = (trails[one] + sign * trails[two])[:, None] / 2
        fields.append(mean + 1j * roll * (places - (places[one] + places[two])[:, None] / 2))
    return np.concatenate(fields)
