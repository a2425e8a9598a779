"""The receiver's belief of its rig: surveyed in full frames, and then followed with the guide stars."""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from calibration import (
    AttitudeFit,
    Priors,
    RigCalibration,
    StarObservations,
    calibrate_rig,
    fit_attitudes,
    mounting_errors,
)
from calibration.stars import (
    SWINGS,
    Alignment,
    AlignmentFilter,
    StarMeans,
    can_survey,
    common_turn,
    observe_stars,
)
from ccns.receiver.schedule import ReadoutBudget, burst
from ccns.scenario.a_priori import APrioriData
from ccns_core.arrays import Floats, Ints
from ccns_imaging.camera import Rig
from ccns_imaging.io import FrameSource
from ccns_imaging.sky import ARCSEC, aberrate
from ccns_imaging.stars import STAR_MEASUREMENT, Blocks

VelocityAt = Callable[[Floats], Floats]
"""Barycentric velocities (n, 3) in m/s, at times (n,) on the receiver's clock."""

_SURVEY_FRAMES = 6
_FIRST_SURVEY_REST_S, _LONGEST_SURVEY_REST_S = 15.0, 120.0
_LATE_SURVEY_SIGMA = 30 * ARCSEC  # the sensor that ties a later survey to the first may have drifted
# Until its own velocity is known, a receiver takes the stars' aberration by it for errors of its mountings.
_UNKNOWN_ABERRATION_SIGMA = 3 * ARCSEC
# The rig is held for as long as it drifts by no more than this, within these limits.
_LARGEST_DRIFT, _SHORTEST_HOLD_S, _LONGEST_HOLD_S = 0.06 * ARCSEC, 5.0, 30.0
_EFFECTIVE_PARAMETERS = 8  # of a sensor, in the variance of its directions
_STATED_LENS = Priors(focal=0, aspect=0, principal_point=0, k1=0, k2=0, tangential=0, k3=0)


class Period(NamedTuple):
    """Blocks through which one belief of the rig is held."""

    blocks: range
    alignment: Alignment


class SelfCalibration:
    """Keeps the rig up to date: by guide stars if it `follows_drift`, and otherwise by the surveys alone."""

    def __init__(
        self, source: FrameSource, a_priori: APrioriData, blocks: Blocks, budget: ReadoutBudget
    ) -> None:
        settings, rig = a_priori.settings.receiver, a_priori.rig
        self._source, self._a_priori, self._blocks, self._budget = source, a_priori, blocks, budget
        self._catalog = a_priori.catalog
        self.follows_drift = settings.fix_method == "inertial"
        surveyable = [settings.self_calibrate and can_survey(sensor.camera) for sensor in rig.sensors]
        self._unsurveyed = np.flatnonzero(surveyable)
        self._surveys: list[StarObservations] = []
        self._survey_times: list[float] = []
        self._survey_fit: RigCalibration | None = None
        self._stated_rig = rig
        self._next_survey_s, self._survey_rest_s = 0.0, _FIRST_SURVEY_REST_S
        self._rows: list[bytes] = []  # by block
        self._knows_velocity = False
        self._filter = self._fresh_filter(SWINGS if self.follows_drift else SWINGS[:1])
        self._period = self._next_period(self._filter, 0, None)

    @property
    def alignment(self) -> Alignment:
        return self._period.alignment

    @property
    def unknown_aberration(self) -> float:
        """The error, in radians on each axis, that the rig has for want of the receiver's own velocity."""
        is_calibrated = self.follows_drift or self._survey_fit is not None
        return _UNKNOWN_ABERRATION_SIGMA * (is_calibrated and not self._knows_velocity)

    def prepare(self, block: int, velocity_at: VelocityAt, knows_velocity: bool) -> None:
        """Bring the belief up to date for the next block."""
        if knows_velocity and not self._knows_velocity:
            # The axes of the surveys so far took in the aberration, so they are not kept.
            self._knows_velocity, self._survey_fit = True, None
            self._fit_surveys(velocity_at)
            self._filter = self._fresh_filter(SWINGS if self.follows_drift else SWINGS[:1])
            self._period = self._next_period(self._filter, 0, None)
        while block >= self._period.blocks.stop:
            self._period = self._learn(self._filter, self._period, velocity_at)
        if len(self._unsurveyed) and block * self._blocks.duration_s >= self._next_survey_s:
            self._survey(block, velocity_at)

    def add(self, rows: np.ndarray) -> None:
        """Keep the STAR_MEASUREMENT records of the block just prepared, which may be none."""
        self._rows.append(rows.tobytes())

    def guide_stars(self, blocks: range) -> np.ndarray:
        """The STAR_MEASUREMENT records of those of the blocks that have been read."""
        return np.frombuffer(bytearray().join(self._rows[blocks.start : blocks.stop]), STAR_MEASUREMENT)

    def fit_attitudes(self, rows: np.ndarray, period: Period, velocities: Floats) -> AttitudeFit:
        """An attitude for each block of a period. A star on a poorly known sensor counts for less."""
        sigmas = np.hypot(rows["sigma"], period.alignment.field_sigmas_px[rows["sensor"]])
        epochs, pixels = rows["block"] - period.blocks.start, np.ascontiguousarray(rows["pixel"])
        stars = StarObservations(epochs, rows["sensor"], rows["star"], pixels, sigmas)
        return fit_attitudes(stars, period.alignment.rig, self._catalog, velocities)

    def review(self, velocity_at: VelocityAt) -> tuple[list[Period], RigCalibration | None]:
        """The rig through the whole arc in the light of all its stars; and its mean, if it was surveyed."""
        self._fit_surveys(velocity_at)
        smoother = self._fresh_filter([self._filter.likeliest_swing])
        smoother.steps, spans = [], list[range]()
        period = self._next_period(smoother, 0, None)
        while not spans or period.blocks.start < len(self._rows):
            spans.append(period.blocks)
            period = self._learn(smoother, period, velocity_at)
        alignments = smoother.smoothed()
        periods = list(map(Period, spans, alignments))
        if self._survey_fit is None:
            return periods, None
        mean = np.average([each.mean for each in alignments], 0, list(map(len, spans)))
        typical = replace(alignments[len(alignments) // 2], mean=mean)
        posterior = block_diag(*typical.parameter_covariances)
        return periods, replace(self._survey_fit, rig=typical.rig, _posterior=posterior)

    def _learn(self, learner: AlignmentFilter, period: Period, velocity_at: VelocityAt) -> Period:
        """Update a filter with the stars of a period, and give the next."""
        rows, rig = self.guide_stars(period.blocks), period.alignment.rig
        velocities = velocity_at(self._blocks.epochs(np.array(period.blocks)))
        epochs = rows["block"] - period.blocks.start
        attitudes = self.fit_attitudes(rows, period, velocities).body_from_inertial[epochs]
        apparent = aberrate(self._catalog.directions[rows["star"]], velocities[epochs])
        directions = np.einsum("nij,nj->ni", attitudes, apparent)
        residuals = rows["pixel"] - rig.project(rows["sensor"].astype(np.int64), directions)
        found = np.isfinite(residuals[:, 0])
        stars = _star_means(rows[found], directions[found], residuals[found])
        learner.update(stars, len(period.blocks) * self._blocks.duration_s)
        return self._next_period(learner, period.blocks.stop, period.alignment)

    def _next_period(self, learner: AlignmentFilter, block: int, last: Alignment | None) -> Period:
        """The first periods are short, so that a sensor that was not surveyed is soon aligned."""
        hold_s = np.clip(_LARGEST_DRIFT / last.drift_rate, _SHORTEST_HOLD_S, _LONGEST_HOLD_S) if last else 0.0
        blocks = range(block, block + max(min(round(hold_s / self._blocks.duration_s), block), 1))
        return Period(blocks, learner.predict(float(self._blocks.epochs(np.array(blocks)).mean())))

    def _survey(self, block: int, velocity_at: VelocityAt) -> None:
        """Survey the sensors that have shown no stars yet. The best known one ties them to the body."""
        sensors, frames = self._unsurveyed, burst(self._blocks, block, self._a_priori.chip_s)[:_SURVEY_FRAMES]
        if self._survey_fit is not None:
            surveyed = np.flatnonzero(self._survey_fit.calibrated)
            sensors = np.append(sensors, surveyed[np.argsort(self.alignment.field_sigmas_px[surveyed])[:1]])
        if not self._budget.spend(len(frames) * self._stated_rig.sizes[sensors].prod(axis=1).sum()):
            return
        self._next_survey_s = block * self._blocks.duration_s + self._survey_rest_s
        self._survey_rest_s = min(2 * self._survey_rest_s, _LONGEST_SURVEY_REST_S)
        velocity = velocity_at(self._blocks.epochs(np.array([block])))[0]
        survey = observe_stars(
            self._source, self._stated_rig, self._catalog, frames, velocity, sensors.tolist()
        )
        if not len(found := np.setdiff1d(self._unsurveyed, survey.unsolved)):
            return
        self._unsurveyed, self._stated_rig = np.setdiff1d(self._unsurveyed, found), survey.rig
        epochs = survey.observations.epochs + len(self._surveys)
        self._surveys.append(replace(survey.observations, epochs=epochs))
        self._survey_times.append(survey.time_s)
        self._fit_surveys(velocity_at)
        assert self._survey_fit is not None
        self._filter.replace_sensors(self._survey_fit.rig, self._covariances(), found)
        self._period = self._next_period(self._filter, block, self.alignment)

    def _fit_surveys(self, velocity_at: VelocityAt) -> None:
        if not self._surveys:
            return
        stars, before = StarObservations.join(self._surveys), self._survey_fit
        survey = stars, self._stated_rig, self._catalog, velocity_at(np.array(self._survey_times))
        fit = calibrate_rig(*survey)
        if (priors := _priors_if_confirmed(fit, self._stated_rig)) is not None:
            fit = calibrate_rig(*survey, priors=priors)
        # Stars cannot show the body's axes. They are the data sheet's on average, and then stay as they are.
        axes = self._stated_rig if before is None else before.rig
        known = fit.calibrated if before is None else before.calibrated
        if known.any():
            turn = common_turn(axes, fit.rig, np.flatnonzero(known))
            sensors = (
                replace(each, sensor_from_body=each.sensor_from_body @ turn.T) for each in fit.rig.sensors
            )
            fit = replace(fit, rig=replace(fit.rig, sensors=tuple(sensors)))
        self._survey_fit = fit

    def _fresh_filter(self, swings: Sequence[float]) -> AlignmentFilter:
        rig = self._stated_rig if self._survey_fit is None else self._survey_fit.rig
        return AlignmentFilter(rig, self._covariances(), self._blocks.first_tag_s, swings)

    def _covariances(self) -> Floats:
        """(S, 12, 12) of each sensor's parameters, before any guide star."""
        rig, fit = self._stated_rig, self._survey_fit
        priors = Priors() if self._a_priori.settings.receiver.self_calibrate else _STATED_LENS
        sigmas = priors.sigmas(rig)
        if not self.follows_drift and fit is None:  # No star says better than the calibration that was given.
            sigmas[:, :3] = np.reshape(self._a_priori.direction_sigmas_rad or 0.0, (-1, 1))
            sigmas[:, 3:] = 0.0
        covariances = sigmas[:, :, None] ** 2 * np.eye(sigmas.shape[1])
        if fit is not None:
            count, size = covariances.shape[:2]
            own = np.einsum("sisj->sij", fit.covariance.reshape(count, size, count, size))
            covariances[fit.calibrated] = own[fit.calibrated]
            is_late = np.ones(count, bool)
            is_late[self._surveys[0].sensors] = False
            covariances[is_late & self.follows_drift, :3, :3] += _LATE_SURVEY_SIGMA**2 * np.eye(3)
        return covariances


def _priors_if_confirmed(fit: RigCalibration, stated: Rig) -> Priors | None:
    """If a survey differs from the data sheet by its own noise alone, priors as narrow as that shows."""
    if not fit.calibrated.any():
        return None
    found = np.mean(mounting_errors(fit.rig, stated, fit.calibrated).direction_rms ** 2)
    noise = np.mean(fit.direction_sigma[fit.calibrated] ** 2)
    chance = noise * math.sqrt(2 / (_EFFECTIVE_PARAMETERS * fit.calibrated.sum()))
    if found > noise + 3 * chance:
        return None
    # The mounting makes up about half of the direction error that the usual priors allow.
    share = math.sqrt(max(found - noise, 0.0) + chance) / (2 * Priors().mounting_rad)
    return Priors(*(share * sigma for sigma in astuple(Priors())))


def _star_means(rows: np.ndarray, directions: Floats, residuals: Floats) -> StarMeans:
    """Average each star of each sensor over its STAR_MEASUREMENT records."""
    keys = rows["star"].astype(np.int64) * (rows["sensor"].max(initial=0) + 1) + rows["sensor"]
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    weights = np.equal.outer(np.arange(len(firsts)), groups) / rows["sigma"].astype(float) ** 2
    variances = 1 / weights.sum(axis=1)
    weights *= variances[:, None]
    sensors: Ints = rows["sensor"][firsts].astype(np.int64)
    return StarMeans(sensors, rows["star"][firsts], weights @ directions, weights @ residuals, variances)
