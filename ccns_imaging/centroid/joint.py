"""The joint fit of all sources in a frame, in time and memory that grow only with their number."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cv2
import numpy as np

from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.centroid import kernels as k
from ccns_imaging.centroid.drawing import BEND_X, FIELD_TERMS, FLUX, WIDTH, Plane, Sources, X, Y, add_light
from ccns_imaging.centroid.fit import as_centroids
from ccns_imaging.centroid.frame import Frame, nearest_pixels, values_at
from ccns_imaging.centroid.psf import PsfModel
from ccns_imaging.centroid.result import Centroids

STAR, UNTRAILED, FREE_WIDTH = range(3)
"""The models of a source: the PSF, the same without its trail, and the same with a width of its own."""
TOUCHING, OVERLAPPING = 0.002, 0.05
"""Neighbours' light under a source, as a part of its own."""

_MAX_HALF_BOX = 40
_FAINT_WING = 0.5  # A box reaches to where the source falls to this part of the noise.
_CLIPPED_FLUX_FACTOR = 1e5  # A clipped peak says little of how far the wings reach.
_TRAIL_SLACK = 2.0  # Pixels: the first guess along a trail is rough.
_SETTLED, _SETTLED_IN_BLEND = 0.2, 0.02  # Sigmas of movement in one sweep.


@dataclass(frozen=True, eq=False)
class JointFit:
    """A row of each array for each source, as in `drawing` and `kernels`, and the light of them all."""

    psf: PsfModel
    state: Floats  # With positions in the frame's coordinates.
    models: Ints
    boxes: Ints
    local_psfs: Floats
    report: Floats
    light: Plane

    @cached_property
    def centroids(self) -> Centroids:
        return as_centroids(self.state, self.report, self.light.shape, self.trails)

    @property
    def trails(self) -> Floats:
        return self.local_psfs[:, :BEND_X]

    def sources(self, which: Any = slice(None), boxes: Ints | None = None) -> Sources:
        """Copies of some sources as compiled code takes them, in their own boxes or in others."""
        boxes, state = self.boxes[which] if boxes is None else boxes, self.state[which].copy()
        state[:, X : Y + 1] -= boxes[:, :2]
        return Sources(boxes, state, self.local_psfs[which], self.psf.arrays)

    def light_of(self, which: Any) -> Plane:
        light = np.zeros_like(self.light)
        add_light(light, self.sources(which))
        return light


def fit_jointly(frame: Frame, psf: PsfModel, guesses: Floats, sweeps: int) -> JointFit:
    """Fit each source with its neighbours' light taken away, and sweep again over those that overlap.

    This is Gauss-Seidel iteration on the joint fit, which therefore needs no groups and no large matrix.
    """
    fit = _unfitted(frame, psf, guesses, STAR, np.zeros(frame.signal.shape, np.float32))
    return swept(frame, fit, np.arange(len(guesses)), sweeps)


def amended(
    frame: Frame, fit: JointFit, dropped: Bools, guesses: Floats, sweeps: int, models: Ints | int = STAR
) -> JointFit:
    """The fit with some sources dropped and others added. Only these and their neighbours are `swept`."""
    if not (dropped.any() or len(guesses)):
        return fit
    gone = fit.sources(dropped)
    gone.state[:, FLUX] *= -1
    add_light(fit.light, gone)
    added = _unfitted(frame, fit.psf, guesses, models, fit.light)
    changed = np.zeros(np.add(fit.light.shape, 1) // 2, np.uint8)  # In squares of two pixels, for speed.
    for left, top, right, bottom in _halved(np.concatenate([gone.boxes, added.boxes])).T.tolist():
        changed[top:bottom, left:right] = 1
    names, kept = ("state", "models", "boxes", "local_psfs", "report"), np.flatnonzero(~dropped)
    rows = {name: np.concatenate([getattr(fit, name).take(kept, 0), getattr(added, name)]) for name in names}
    (left, top, right, bottom), sums = _halved(rows["boxes"]), cv2.integral(changed)
    touched = sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left]
    return swept(frame, JointFit(psf=fit.psf, light=fit.light, **rows), np.flatnonzero(touched), sweeps)


def _halved(boxes: Ints) -> Ints:
    left, top, width, height = boxes.T
    return np.array([left, top, left + width + 1, top + height + 1]) >> 1


def swept(frame: Frame, fit: JointFit, active: Ints, sweeps: int) -> JointFit:
    """The fit once the `active` sources have settled. It takes over the light of `fit`, and changes it."""
    psf, sources, report = fit.psf, fit.sources(), fit.report.copy()
    planes = k.Planes(frame.signal, frame.variance, fit.light)
    for count in range(sweeps):
        is_free = fit.models[active] == FREE_WIDTH
        for group, spread in ((active[~is_free], psf.spread), (active[is_free], 1.0)):
            if len(group):
                options = k.FitOptions(float(psf.sigma), float(spread), False)
                k.fit_boxes(report, group, planes, sources, options)
        shared = report[active, k.FROM_NEIGHBOURS]
        is_unsettled = report[active, k.MOVED] > np.where(shared > OVERLAPPING, _SETTLED_IN_BLEND, _SETTLED)
        active = active[(shared > TOUCHING) & (is_unsettled | (count == 0))]
    sources.state[:, X : Y + 1] += fit.boxes[:, :2]
    return replace(fit, state=sources.state, report=report)


def _unfitted(frame: Frame, psf: PsfModel, guesses: Floats, models: Ints | int, light: Plane) -> JointFit:
    """The guesses in boxes that hold their light, which is added to `light`."""
    xy, models = guesses[:, X : Y + 1], np.zeros(len(guesses), np.int64) + models
    local_psfs = psf.sites(xy)
    local_psfs[models == UNTRAILED, :FIELD_TERMS] = 0
    flux = guesses[:, FLUX] * np.where(values_at(frame.variance, xy) < 0, _CLIPPED_FLUX_FACTOR, 1)
    reach = np.maximum(psf.reach(flux / (_FAINT_WING * frame.noise)), 2.5 * psf.gaussian_sigma)
    reach *= np.maximum(guesses[:, WIDTH] / psf.sigma, 1 + 2 * psf.spread)
    trails = np.abs(local_psfs[:, :BEND_X])
    half = np.clip(np.ceil(reach - 0.2), 2, _MAX_HALF_BOX)[:, None]
    half = (half + np.ceil(trails / 2 + np.minimum(trails / 10, _TRAIL_SLACK))).astype(np.int64)
    centres = nearest_pixels(xy, frame.signal.shape)
    first, last = np.maximum(centres - half, 0), np.minimum(centres + half + 1, frame.signal.shape[::-1])
    boxes, report = np.column_stack([first, last - first]), np.zeros((len(xy), k.REPORT_COLUMNS))
    fit = JointFit(psf, guesses, models, boxes, local_psfs, report, light)
    add_light(fit.light, fit.sources())
    return fit
