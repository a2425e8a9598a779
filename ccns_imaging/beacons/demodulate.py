"""Chips from a light curve that also holds the slowly changing light of passing stars.

The model is ``flux(t) = level × lit(t) + polynomial(t)``, where lit(t) is the share of an exposure
that lit chips cover. A chip phase counts chips: chip k lasts from phase k to k + 1.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import helper, kernel

MAX_TERMS = 8
_PHASE_TRIALS = 8
_RELAXED_SWEEPS = 30
_SETTLED_CHANGE = 1e-3  # of a chip's brightness in one sweep


@dataclass(frozen=True)
class Demodulation:
    """The chips that one block of frames touches."""

    phase: float  # the chip phase at the block's epoch
    first_chip: int  # the number of `chips[0]`
    chips: Floats
    log_odds: Floats  # ln(P(lit) / P(dark)) of each chip
    level: float  # electrons in a fully lit frame
    snr: float  # how far the blinking stands out of what is left unexplained, over the whole block

    @property
    def edges(self) -> int:
        """How many times the light goes on or off."""
        return int(np.count_nonzero(self.chips[1:] != self.chips[:-1]))


@cache
def smooth_basis(frames: int) -> Floats:
    """(MAX_TERMS, frames): Legendre polynomials over a block."""
    return np.ascontiguousarray(np.polynomial.legendre.legvander(np.linspace(-1, 1, frames), MAX_TERMS - 1).T)


def demodulate(
    flux: Floats,
    variance: float,
    phases: Floats,
    exposure: float,
    phase: float | None = None,
    level: float = 0.0,
) -> Demodulation:
    """Decide the chips of one block.

    Parameters
    ----------
    flux : electrons in each frame; NaN for a lost one.
    variance : of one frame's flux.
    phases : each frame's mid-exposure after the block's epoch, in chips.
    exposure : in chips, at most 1.
    phase, level : from earlier blocks. Without them both are searched for, and the phase is about 1 to 2
        chips more than the block needs to start at chip 0.
    """
    if phase is None:
        trials = math.ceil(1 - phases[0]) + np.arange(_PHASE_TRIALS) / _PHASE_TRIALS
    else:
        trials = np.array([phase])
    return Demodulation(
        *_demodulate(flux, variance, phases, exposure, trials, level, smooth_basis(len(flux)))
    )


@helper(fast=True)
def dot(a: Floats, b: Floats) -> float:
    """The inner product of two arrays that are too short to be worth a call of BLAS."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper(fast=True)
def chip_overlaps(phases: Floats, phase: float, exposure: float) -> tuple[Ints, Floats]:
    """The chip in which each exposure starts, and the share of the exposure that falls in the next."""
    chip, spill = np.empty(len(phases), np.int64), np.empty(len(phases))
    for t in range(len(phases)):
        chip[t] = math.floor(phase + phases[t] - exposure / 2)
        spill[t] = max(0.0, (phase + phases[t] + exposure / 2 - (chip[t] + 1)) / exposure)
    return chip, spill


@kernel(fast=True)
def orthonormal(basis: Floats, used: np.ndarray) -> Floats:
    """The rows of `basis` made orthonormal over the frames in use, and zero in the others."""
    rows, frames = basis.shape
    unit = np.zeros((rows, frames))
    for k in range(rows):
        for t in range(frames):
            unit[k, t] = basis[k, t] * used[t]
        for j in range(k):
            overlap = dot(unit[k], unit[j])
            for t in range(frames):
                unit[k, t] -= overlap * unit[j, t]
        norm = dot(unit[k], unit[k])
        scale = 1.0 / math.sqrt(norm) if norm > 1e-12 else 0.0
        for t in range(frames):
            unit[k, t] *= scale
    return unit


@kernel(fast=True)
def _demodulate(
    flux: Floats,
    variance: float,
    phases: Floats,
    exposure: float,
    trials: Floats,
    level: float,
    basis: Floats,
) -> tuple[float, int, Floats, Floats, float, float]:
    frames = len(flux)
    present, curve = np.zeros(frames), np.zeros(frames)
    for t in range(frames):
        if not math.isnan(flux[t]):
            present[t], curve[t] = 1.0, flux[t]
    count = dot(present, present)
    unit = orthonormal(basis, present)
    best = (trials[0], 0, np.zeros(1), np.zeros(1), 0.0, 0.0)
    least_cost, removed = np.inf, 0
    for terms in (1, 3, 6, MAX_TERMS):
        if count < 2 * terms + 4:
            break
        for k in range(removed, terms):
            overlap = dot(curve, unit[k])
            for t in range(frames):
                curve[t] -= overlap * unit[k, t]
        removed, power = terms, dot(curve, curve)
        guess = level if level > 0 else 2.2 * math.sqrt(max(power / count - variance, variance / 4))
        for phase in trials:
            chip, spill = chip_overlaps(phases, phase, exposure)
            gram, match = _normal_equations(curve, present, chip, spill, unit[:terms])
            # A long run of equal chips looks like starlight to a supple polynomial, so the best
            # answer of a stiffer one gets a second hearing.
            for afresh in range(0 if phase == best[0] and best[4] > 0 else 1, 2):
                chips = np.full(len(match), 0.5) if afresh else best[2].copy()
                fitted = _decide(gram, match, guess if afresh else best[4], chips, afresh * _RELAXED_SWEEPS)
                if level <= 0 < fitted:
                    fitted = _decide(gram, match, fitted, chips, afresh * _RELAXED_SWEEPS)
                explained = fitted * dot(match, chips)
                cost = (power - explained) / variance + 4.0 * terms
                if cost < least_cost:
                    least_cost = cost
                    noise = max(variance, (power - explained) / (count - terms))
                    log_odds = np.empty(len(chips))
                    for j in range(len(chips)):
                        others = dot(gram[j], chips) + gram[j, j] * (0.5 - chips[j])
                        log_odds[j] = fitted * (match[j] - fitted * others) / noise
                    best = (phase, chip[0], chips, log_odds, fitted, math.sqrt(explained / noise))
        if terms > 1 and least_cost < 1.4 * count + 4.0 * terms:
            break
    return best


@helper(fast=True)
def _normal_equations(
    curve: Floats, present: Floats, chip: Ints, spill: Floats, unit: Floats
) -> tuple[Floats, Floats]:
    """Least squares for the chips' brightnesses, with the polynomial projected out."""
    chips = chip[-1] - chip[0] + 2
    gram, match, smooth = np.zeros((chips, chips)), np.zeros(chips), np.zeros((len(unit), chips))
    for t in range(len(curve)):
        j, late = chip[t] - chip[0], spill[t] * present[t]
        early = present[t] - late
        gram[j, j] += early * early
        gram[j + 1, j + 1] += late * late
        gram[j, j + 1] += early * late
        gram[j + 1, j] += early * late
        match[j] += early * curve[t]
        match[j + 1] += late * curve[t]
        for k in range(len(unit)):
            smooth[k, j] += early * unit[k, t]
            smooth[k, j + 1] += late * unit[k, t]
    for k in range(len(unit)):
        for i in range(chips):
            for j in range(chips):
                gram[i, j] -= smooth[k, i] * smooth[k, j]
    return gram, match


@helper(fast=True)
def _decide(gram: Floats, match: Floats, level: float, chips: Floats, relaxed_sweeps: int) -> float:
    """Improve `chips` in place, and return their level.

    Letting chips range over 0-1 makes the problem convex; the last sweeps round them.
    """
    for sweeps, is_rounding in ((relaxed_sweeps, False), (3, True)):
        for _ in range(sweeps):
            change = 0.0
            for j in range(len(chips)):
                chip = chips[j]
                if gram[j, j] > 1e-6:
                    chip = min(max(chip + (match[j] / level - dot(gram[j], chips)) / gram[j, j], 0.0), 1.0)
                if is_rounding:
                    chip = 1.0 if chip > 0.5 else 0.0
                change, chips[j] = max(change, abs(chip - chips[j])), chip
            if change < _SETTLED_CHANGE:
                break
    energy = 0.0
    for j in range(len(chips)):
        energy += chips[j] * dot(gram[j], chips)
    return max(dot(match, chips), 0.0) / energy if energy > 1e-6 else 0.0
