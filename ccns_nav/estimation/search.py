"""Finding what the batch fit's model lacks, one at a time: burns and faulty beacons."""

import copy

import numpy as np

from ccns_nav.errors import NavError
from ccns_nav.estimation.arc import DELTA_V
from ccns_nav.estimation.batch import BatchEstimator
from ccns_nav.estimation.faults import Fault, faulty_rows
from ccns_nav.geometry import length, quadratic, rac_axes
from ccns_nav.sightings import Sightings

_MOST_FAULTS, _FAULT_SIGMAS = 20, 10.0
_MOST_BURNS, _PATIENCE, _TRIAL_ITERATIONS = 16, 6, 3
_STIFFENING = 64.0  # with less process noise than fits best, a burn stands out from the measurements' noise
_SUSPECT_NOISE = 10.0  # a burn is sought if the process noise had to rise by more than this factor
_MOST_TRIALS = 250  # times at which an impulse is tried
_END_INTERVALS = 12  # all these are tried too, since an impulse there shows in few epochs
# χ² of three degrees of freedom: worth a trial, and passed by chance about once in 10⁶ trials.
_PROMISING_CHI_SQUARE, _CERTAIN_CHI_SQUARE = 20.0, 30.0
_SLOW_ERROR_MARGIN = 4.0  # on χ², since the form of an error that was not stated is only a guess


def search(fit: BatchEstimator, sightings: Sightings) -> tuple[BatchEstimator, list[Fault]]:
    """A fit of these sightings with the burns that they show, and without the faults, which are named."""
    faults: list[Fault] = []
    for _ in range(_MOST_FAULTS):
        # Burns first: the beacons in view during a burn that is not modelled would look faulty.
        fit = _with_burns(fit)
        if not (found := fit.find_faults()):
            break
        rest = copy.copy(fit)
        rest.allowed = fit.allowed & ~faulty_rows(sightings, found)
        rest = rest.refitted()
        # Where the errors prove larger than stated, the worst beacon must stand far out from the rest.
        usual_m = _FAULT_SIGMAS * rest.levels.beacon_sigma_m
        are_usual = all(fault.reason == "bad ephemeris" and fault.size_m < usual_m for fault in found)
        if are_usual and fit.levels.beacon_sigma_m > fit.least.ephemeris_sigma_m:
            break
        faults, fit = faults + found, rest
    return fit, faults


def _with_burns(fit: BatchEstimator) -> BatchEstimator:
    """Add burns while the fit shows a need for them, then remove those that are not certain.

    Among several like burns, none is significant until all are in, since the others keep the process noise
    high. So the search goes on for a while without success.
    """
    trial = fit
    while len(trial.arc.burns) < min(len(fit.arc.burns) + _PATIENCE, _MOST_BURNS):
        loosened = trial.levels.process_noise > _SUSPECT_NOISE * trial.least.process_noise
        candidate = _largest_velocity_change(trial) if loosened else _likeliest_impulse(trial)
        if candidate is None:
            break
        try:
            trial = trial.refitted(np.vstack([trial.arc.burns, candidate]), _TRIAL_ITERATIONS)
            is_tighter = trial.levels.process_noise < fit.levels.process_noise / 2
            if is_tighter or _significance(trial)[-1] > _CERTAIN_CHI_SQUARE:
                fit = trial = trial.refitted()
            elif not loosened:
                break
        except NavError:
            break
    while len(fit.arc.burns) and (significance := _significance(fit)).min() < _CERTAIN_CHI_SQUARE:
        fit = fit.refitted(np.delete(fit.arc.burns, significance.argmin(), axis=0))
    return fit


def _significance(fit: BatchEstimator) -> np.ndarray:
    """The χ² of each burn's change of velocity against none, at the time that was found for it."""
    information = np.linalg.inv(fit.burn_covariances())
    chi_square = quadratic(information[:, DELTA_V, DELTA_V], fit.arc.burns[:, DELTA_V])
    return chi_square / (_SLOW_ERROR_MARGIN if fit.levels.slow_error_rad else 1.0)


def _largest_velocity_change(fit: BatchEstimator) -> list[float]:
    """The parameters of a burn where the process noise does most work, summed over that peak."""
    arc, changes = fit.arc, fit.unexplained_velocity(fit.levels.process_noise / _STIFFENING)
    peak = length(changes).argmax()
    low = np.flatnonzero(changes @ changes[peak] < changes[peak] @ changes[peak] / 4)
    first, after = low[low < peak].max(initial=-1) + 1, low[low > peak].min(initial=len(changes))
    delta_v = rac_axes(arc.states[peak]) @ changes[first:after].sum(axis=0)
    return [arc.nodes[peak] + arc.step_s / 2, arc.step_s * (after - first) / 3, *delta_v]


def _likeliest_impulse(fit: BatchEstimator) -> list[float] | None:
    """The parameters of a burn too small, or too near an end of the arc, to raise the process noise."""
    arc, every = fit.arc, np.arange(len(fit.arc.nodes) - 1)
    spread = every[:: len(every) // _MOST_TRIALS + 1]
    intervals = np.unique(np.concatenate([every[:_END_INTERVALS], spread, every[-_END_INTERVALS:]]))
    delta_v, chi_square = fit.trial_impulses(intervals)
    best = chi_square.argmax()
    if not chi_square[best] > _PROMISING_CHI_SQUARE:
        return None
    node = intervals[best]
    return [arc.nodes[node] + arc.step_s / 2, arc.step_s, *rac_axes(arc.states[node]) @ delta_v[best]]
