"""Sightings laid out by epoch, and the measurement model that fixes and orbits share."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy.spatial.transform import Rotation

from ccns_core.wahba import solve_wahba
from ccns_nav.geometry import apply, length, tangents, unit
from ccns_nav.sightings import Attitudes, Sightings

_SLOTS_AT_ONCE = 60_000


@dataclass(frozen=True, eq=False)
class Views:
    """Arrays (epochs, slots, ...). A slot that is not `used` holds a harmless copy of some other sighting."""

    index: np.ndarray
    """Of each epoch in the caller's list."""
    time_s: np.ndarray
    row: np.ndarray
    """Of each slot in the caller's sightings."""
    used: np.ndarray
    direction: np.ndarray
    tangents: np.ndarray
    """Two unit vectors (..., 2, 3) across each direction: the principal axes of its error."""
    variances: np.ndarray
    """Of each direction along its tangents (..., 2)."""
    beacon_state: np.ndarray
    attitude: np.ndarray
    attitude_information: np.ndarray
    """Inverse covariances (epochs, 3, 3); zero where there is no attitude."""

    def __getitem__(self, epochs: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[epochs] for field in fields(self)))

    @property
    def count(self) -> np.ndarray:
        return self.used.sum(axis=1)

    @property
    def has_attitude(self) -> np.ndarray:
        return self.attitude_information[:, 0, 0] > 0

    def keeping(self, used: np.ndarray, attitudes: np.ndarray | bool = True) -> Self:
        """The same views with only some of the slots and attitudes."""
        information = self.attitude_information * np.reshape(attitudes, (-1, 1, 1))
        return replace(self, used=self.used & used, attitude_information=information)

    def whitener(self, extra_variance: np.ndarray | float = 0.0) -> np.ndarray:
        """Matrices (..., 2, 3) that turn a direction's error into two standard normal numbers."""
        return self.tangents / np.sqrt(self.variances + np.expand_dims(extra_variance, -1))[..., None]


def linearise(
    views: Views, whitener: np.ndarray, lines: np.ndarray, attitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compare the views with GCRF vectors from user to beacon, seen at the given attitudes.

    Returns the whitened residuals (epochs, slots, 2), measured less predicted, and the predictions'
    derivatives (..., 3) by those vectors and by a small rotation in body axes. Unused slots have zeros.
    """
    ranges = length(lines)[..., None]
    inertial = lines / ranges
    predicted = inertial @ attitude.mT
    whitener = whitener * views.used[..., None, None]
    residual = apply(whitener, views.direction - predicted)
    turned = (whitener.reshape(len(lines), -1, 3) @ attitude).reshape(whitener.shape)
    by_line = (turned + residual[..., None] * inertial[..., None, :]) / ranges[..., None]
    return residual, by_line, np.cross(predicted[..., None, :], whitener)


def turn(attitude: np.ndarray, rotation_vectors: np.ndarray) -> np.ndarray:
    """Attitudes after rotations in body axes."""
    return Rotation.from_rotvec(rotation_vectors).as_matrix() @ attitude


def best_attitude(body: np.ndarray, inertial: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The rotations that best carry the used inertial directions onto the body's (Wahba's problem)."""
    return solve_wahba((body * used[..., None]).mT @ inertial).body_from_inertial


def by_epoch(times: np.ndarray, sightings: Sightings, attitudes: Attitudes | None) -> Iterator[Views]:
    """Views of those of the times that have a usable sighting, a bounded number at once."""
    rows = np.flatnonzero(sightings.usable)
    rows = rows[np.argsort(sightings.time_s[rows], kind="stable")]
    first, after = (np.searchsorted(sightings.time_s[rows], times, side) for side in ("left", "right"))
    seen = np.flatnonzero(after > first)
    if not len(seen):
        return
    counts = after - first
    for index in np.array_split(seen, min(len(seen) * counts.max() // _SLOTS_AT_ONCE + 1, len(seen))):
        slots = np.arange(max(counts[index].max(), 3))
        used = slots < counts[index, None]
        row = rows[first[index, None] + slots * used]
        direction = unit(sightings.direction[row])
        across = tangents(direction)
        variances, axes = np.linalg.eigh(across @ sightings.covariance[row] @ across.mT)
        used &= variances[..., 0] > 0
        variances[~used] = 1.0
        state, attitude = sightings.beacon_state[row], _attitudes_at(times[index], attitudes)
        yield Views(index, times[index], row, used, direction, axes.mT @ across, variances, state, *attitude)


def _attitudes_at(times: np.ndarray, attitudes: Attitudes | None) -> tuple[np.ndarray, np.ndarray]:
    rotation, information = np.tile(np.eye(3), (len(times), 1, 1)), np.zeros((len(times), 3, 3))
    if attitudes is not None and len(attitudes.time_s):
        order = np.argsort(attitudes.time_s)
        rows = order[np.minimum(np.searchsorted(attitudes.time_s, times, sorter=order), len(order) - 1)]
        total = (attitudes.body_from_inertial[rows] + attitudes.covariance[rows]).sum(axis=(1, 2))
        found = (attitudes.time_s[rows] == times) & np.isfinite(total)
        found[found] = np.linalg.eigvalsh(attitudes.covariance[rows[found]])[:, 0] > 0
        rotation[found] = attitudes.body_from_inertial[rows[found]]
        information[found] = np.linalg.inv(attitudes.covariance[rows[found]])
    return rotation, information
