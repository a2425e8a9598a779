"""The joint fit of all sources in a frame, in time and memory that grow only with their number."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.centroid import kernels as k
from ccns_imaging.centroid.drawing import (
    BEND_X,
    FLUX,
    TRAIL_X,
    Plane,
    Sources,
    X,
    Y,
    add_light,
    shared_information,
)
from ccns_imaging.centroid.fit import as_centroids
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.centroid.result import Centroids, Flag
from ccns_imaging.photos.frame import Frame, nearest_pixels
from ccns_imaging.photos.neighbours import pairs_among
from ccns_imaging.photos.planes import boxes_around, dip_powers

_MAX_HALF_BOX = 40
_FAINT_WING = 0.5  # A box reaches to where the source falls to this part of the noise.
_CLIPPED_FLUX_FACTOR = 1e5  # A clipped peak says little of how far the wings reach.
_TRAIL_SLACK = 2.0  # Pixels: the first guess along a trail is rough.
_SETTLED = 0.2  # Sigmas of movement in one sweep.
_TOUCHING, _OVERLAPPING = 0.002, 0.05  # Neighbours' light under a source, as a part of its own.
_ROUNDING = 1e-7  # That which single precision leaves of a lone source's own light.
_MOST_LOST = 0.999
_COVARIANCE_COLUMNS = [
    [k.VAR_FLUX, k.COV_FLUX_X, k.COV_FLUX_Y],
    [k.COV_FLUX_X, k.VAR_X, k.COV_XY],
    [k.COV_FLUX_Y, k.COV_XY, k.VAR_Y],
]


@dataclass(frozen=True, eq=False)
class JointFit:
    """Fitted sources, in the frame's coordinates: states, reports, results, boxes, sites and summed light."""

    state: Floats
    report: Floats
    centroids: Centroids
    boxes: Ints
    sites: Floats
    light: Plane

    def scaled(self, gain: float) -> "JointFit":
        """The same light and states under a gain that is so many times as large, as a start for a new fit."""
        state = self.state.copy()
        state[:, FLUX] *= gain
        return replace(self, state=state, light=self.light * np.float32(gain))


def fit_jointly(frame: Frame, psf: PsfModel, guesses: Floats, sweeps: int, flux_sweeps: int = 0) -> JointFit:
    """Fit each source with its neighbours' light taken away, and sweep again over those that overlap.

    This is Gauss-Seidel iteration on the joint fit, which therefore needs no groups and no large matrix.
    The first `flux_sweeps` hold the positions, so that overlapping trails first share out their light.
    """
    sites = psf.sites(guesses[:, X : Y + 1])
    boxes = _boxes(frame, psf, guesses, sites[:, TRAIL_X:BEND_X])
    light = _light_of(frame, psf, guesses, boxes, sites)
    report = np.zeros((len(guesses), k.REPORT_COLUMNS))
    start = _Start(guesses, report, boxes, sites, light, np.arange(len(guesses)))
    return _settled(frame, psf, start, sweeps, flux_sweeps)


def fit_without(
    frame: Frame, psf: PsfModel, fit: JointFit, dropped: Bools, sweeps: int, flux_sweeps: int = 0
) -> JointFit:
    """The joint fit once some of its sources are dropped. Only their neighbours are fitted again."""
    negated = fit.state[dropped]
    negated[:, FLUX] *= -1
    change = _light_of(frame, psf, negated, fit.boxes[dropped], fit.sites[dropped])
    state, report, sites = (each.compress(~dropped, axis=0) for each in (fit.state, fit.report, fit.sites))
    boxes = fit.boxes.compress(~dropped, axis=0)
    neighbours = np.flatnonzero(dip_powers(change, boxes))
    start = _Start(state, report, boxes, sites, np.add(change, fit.light, out=change), neighbours)
    return _settled(frame, psf, start, sweeps, flux_sweeps)


def _light_of(frame: Frame, psf: PsfModel, state: Floats, boxes: Ints, sites: Floats) -> Plane:
    light = np.zeros_like(frame.signal)
    add_light(light, Sources(boxes, _within(boxes, state), sites, psf.arrays))
    return light


def _within(boxes: Ints, state: Floats) -> Floats:
    """The states with their positions counted from their boxes' corners."""
    state = state.copy()
    state[:, X : Y + 1] -= boxes[:, :2]
    return state


class _Start(NamedTuple):
    """The parts of a `JointFit` that sweeps refine, and the sources that need them."""

    state: Floats
    report: Floats
    boxes: Ints
    sites: Floats
    light: Plane
    unsettled: Ints


def _settled(frame: Frame, psf: PsfModel, start: _Start, sweeps: int, flux_sweeps: int) -> JointFit:
    state, report, boxes, sites, light, unsettled = start
    state = _within(boxes, state)
    planes, sources = k.Planes(frame.signal, frame.variance, light), Sources(boxes, state, sites, psf.arrays)

    def sweep(active: Ints, iterations: int) -> None:
        options = k.FitOptions(float(psf.sigma), float(psf.spread), False, iterations)
        k.fit_boxes(report, active, planes, sources, options)

    active = unsettled
    for _ in range(flux_sweeps):
        sweep(active, iterations=0)
        active = active[report[active, k.FROM_NEIGHBOURS] > _OVERLAPPING]
    active = unsettled
    for count in range(sweeps):
        if not len(active):
            break
        sweep(active, k.MAX_ITERATIONS)
        shared, moved = report[active, k.FROM_NEIGHBOURS], report[active, k.MOVED] > _SETTLED
        active = active[(shared > _TOUCHING) & (moved | (count < 2) | (shared > _OVERLAPPING))]
    state[:, X : Y + 1] += boxes[:, :2]
    found = as_centroids(state, report, frame.signal.shape)
    if psf.trail is not None:
        reach = np.abs(sites[:, TRAIL_X:BEND_X]) / 2 + 3 * found.width[:, None] - 0.5
        is_cut = ((found.xy < reach) | (found.xy + reach > np.array(light.shape[::-1]) - 1)).any(axis=1)
        found = replace(found, flags=found.flags | is_cut * Flag.EDGE.value)
    return JointFit(state, report, found, boxes, sites, light)


def at_centres_of_light(found: Centroids, psf: PsfModel) -> Centroids:
    """Fitted positions are those of the model's origin, from which a lopsided PSF's light lies apart."""
    x, y = (found.xy + psf.centre_of_light(found.xy)).T
    return replace(found, x=x, y=y)


def joint_covariance(frame: Frame, psf: PsfModel, fit: JointFit) -> tuple[Floats, Ints]:
    """Each source's covariance (n, 3, 3) of flux, x and y, given that its neighbours are uncertain too.

    For a pair with the covariances A and B alone and the shared information S, the first has the covariance
    (A⁻¹ - S B Sᵀ)⁻¹. What each neighbour adds in this way is summed.

    Returns
    -------
    The covariances, and for each source the neighbour that adds most to its flux's variance, or itself.
    """
    alone = fit.report[:, _COVARIANCE_COLUMNS]
    pairs, boxes = _overlaps(fit)
    boxes = np.repeat(boxes, 2, axis=0)
    state, sites = _within(boxes, fit.state[pairs.ravel()]), fit.sites[pairs.ravel()]
    shared = shared_information(frame.variance, fit.light, Sources(boxes, state, sites, psf.arrays))
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    # With the pairs along the last axis, each step on 3 x 3 matrices is a few long operations.
    link = np.concatenate([shared.transpose(1, 2, 0), shared.transpose(2, 1, 0)], axis=2)
    own_alone, other_alone = (
        np.ascontiguousarray(alone.take(each, axis=0).transpose(1, 2, 0)) for each in (own, other)
    )

    # The neighbour takes away parts of the information that sum to the trace of A S B Sᵀ. Each is below 1.
    lost = _product(_product(own_alone, link), _product(other_alone, link.swapaxes(0, 1)))
    excessive = np.flatnonzero(lost.trace() > _MOST_LOST)
    largest = np.linalg.eigvals(lost[..., excessive].T).real.max(axis=1, initial=0)
    lost[..., excessive] *= _MOST_LOST / np.maximum(largest, _MOST_LOST)
    added = _product(_inverse(np.eye(3)[..., None] - lost), _product(lost, own_alone))

    covariance, rival = alone.copy(), np.arange(len(alone))
    for i, j in np.ndindex(3, 3):
        covariance[:, i, j] += np.bincount(own, added[i, j], len(alone))
    order = np.argsort(added[0, 0])
    rival[own[order]] = other[order]
    return covariance, rival


def _product(first: Floats, second: Floats) -> Floats:
    return first[:, :1] * second[0] + first[:, 1:2] * second[1] + first[:, 2:] * second[2]


def _inverse(matrices: Floats) -> Floats:
    """Of (3, 3, n), by cofactors."""
    after, last = matrices[[1, 2, 0]], matrices[[2, 0, 1]]
    cofactors = after[:, [1, 2, 0]] * last[:, [2, 0, 1]] - after[:, [2, 0, 1]] * last[:, [1, 2, 0]]
    return cofactors.swapaxes(0, 1) / (cofactors[0] * matrices[0]).sum(axis=0)


def _overlaps(fit: JointFit) -> tuple[Ints, Ints]:
    """The pairs (m, 2) of fitted sources that share light, and the box that each pair has in common."""
    touching = np.flatnonzero(fit.centroids.ok & (fit.report[:, k.FROM_NEIGHBOURS] > _ROUNDING))
    first, sides = fit.boxes[touching, :2], fit.boxes[touching, 2:]
    reach = np.percentile(sides, 90, axis=0) if len(touching) else 1.0
    pairs = pairs_among(first + sides / 2, reach)
    corners = np.maximum(*first.take(pairs.T, axis=0))
    common = np.minimum(*(first + sides).take(pairs.T, axis=0)) - corners
    pairs = touching[pairs]
    kept = (np.minimum(*common.T) > 0) & (np.maximum(*fit.report[pairs.T, k.FROM_NEIGHBOURS]) > _TOUCHING)
    return pairs[kept], np.column_stack([corners, common])[kept]


def _boxes(frame: Frame, psf: PsfModel, guesses: Floats, trails: Floats) -> Ints:
    centres = nearest_pixels(guesses[:, X : Y + 1], frame.signal.shape)
    flux = guesses[:, FLUX].copy()
    flux[frame.variance[centres[:, 1], centres[:, 0]] < 0] *= _CLIPPED_FLUX_FACTOR
    reach = np.maximum(psf.reach(flux / (_FAINT_WING * frame.noise)), 2.5 * psf.gaussian_sigma)
    half = np.clip(np.ceil(reach * (1 + 2 * psf.spread) - 0.2), 2, _MAX_HALF_BOX)[:, None]
    if psf.trail is not None:
        half = half + np.ceil(np.abs(trails) / 2 + np.minimum(np.abs(trails) / 10, _TRAIL_SLACK))
    return boxes_around(centres, half.astype(np.int64), frame.signal.shape)
