"""Identified stars in the pixels of a rig."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibration.stars.aberration import velocity_errors
from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.camera import Rig
from ccns_imaging.errors import ImagingError
from ccns_imaging.sky import StarCatalog, aberrate


@dataclass(frozen=True, eq=False)
class StarObservations:
    """n measured stars, in any order. The stars of one epoch share an attitude.

    Attributes
    ----------
    epochs : (n,) counted from 0.
    sensors : (n,) index in the rig.
    stars : (n,) index in the catalogue.
    pixels : (n, 2) measured (x, y).
    sigmas_px : (n,) standard error on each axis.
    delays_s : (n,) how long after its epoch each was measured, as under a rolling shutter; None for zero.
    """

    epochs: Ints
    sensors: Ints
    stars: Ints
    pixels: Floats
    sigmas_px: Floats
    delays_s: Floats | None = None

    def __post_init__(self) -> None:
        count = len(self.epochs)
        if self.delays_s is None:
            object.__setattr__(self, "delays_s", np.zeros(count))
        for name, column in vars(self).items():
            shape = (count, 2) if name == "pixels" else (count,)
            if np.shape(column) != shape:
                raise ImagingError(f"{name}: has shape {np.shape(column)}, where {shape} is needed")
            kind = np.int64 if name in ("epochs", "sensors", "stars") else np.float64
            object.__setattr__(self, name, np.asarray(column, kind))
        if not (np.isfinite(self.pixels).all() and (self.sigmas_px > 0).all()):
            raise ImagingError("pixels, sigmas_px: positions must be finite and their errors positive")

    def __len__(self) -> int:
        return len(self.epochs)

    def select(self, rows: Bools | Ints) -> "StarObservations":
        """Some of the observations.

        Parameters
        ----------
        rows : a mask (n,), or indices.

        Returns
        -------
        StarObservations : those rows.
        """
        return StarObservations(**{name: column[rows] for name, column in vars(self).items()})

    @classmethod
    def of_frame(cls, stars: Ints, pixels: Floats, sigmas_px: Floats, sensor: int = 0) -> "StarObservations":
        """The stars of one frame.

        Parameters
        ----------
        stars, pixels, sigmas_px : as the attributes of those names.
        sensor : the index in the rig of the sensor that took the frame.

        Returns
        -------
        StarObservations : all at epoch 0.
        """
        zeros = np.zeros(len(stars), np.int64)
        return cls(zeros, zeros + sensor, stars, pixels, sigmas_px)

    @classmethod
    def join(cls, parts: Sequence["StarObservations"]) -> "StarObservations":
        """Concatenate observations.

        Parameters
        ----------
        parts : one or more sets of observations.

        Returns
        -------
        StarObservations : the rows of each part in turn. Epochs keep their numbers.
        """
        columns = [vars(part) for part in parts]
        return cls(**{name: np.concatenate([part[name] for part in columns]) for name in columns[0]})


class ApparentStars:
    """n observations at m epochs, with what the catalogue and the observer's motion say of each.

    Attributes
    ----------
    directions : (n, 3) of its star, inertial and with aberration.
    turns : (n, 3) rotation vector of the body between the epoch and the observation.
    variances : (n,) in px² on each axis, with the catalogue's error.
    """

    def __init__(
        self,
        seen: StarObservations,
        rig: Rig,
        catalog: StarCatalog,
        velocities: Floats | None,
        rates: Floats | None,
        velocity_covariance: Floats | None,
    ) -> None:
        self.seen, self.velocity_errors = seen, velocity_errors(velocities, velocity_covariance)
        per_epoch = [len(each) for each in (velocities, rates) if each is not None and np.ndim(each) == 2]
        self.epoch_count = per_epoch[0] if per_epoch else int(seen.epochs.max(initial=0)) + 1
        limits = {"epochs": self.epoch_count, "sensors": len(rig.sensors), "stars": len(catalog.ids)}
        for name, limit in limits.items():
            rows = getattr(seen, name)
            if len(rows) and not 0 <= rows.min() <= rows.max() < limit:
                raise ImagingError(f"{name}: run from {rows.min()} to {rows.max()}, outside 0 to {limit - 1}")
        self.directions = aberrate(catalog.directions[seen.stars], self._at_epochs("velocities", velocities))
        self.turns = self._at_epochs("rates", rates) * np.asarray(seen.delays_s)[:, None]
        catalog_sigmas_px = catalog.position_sigmas[seen.stars] * rig.lenses[seen.sensors, 0]
        self.variances = seen.sigmas_px**2 + catalog_sigmas_px**2

    def _at_epochs(self, name: str, values: Floats | None) -> Floats:
        values = np.zeros(3) if values is None else np.asarray(values, float)
        if values.shape not in ((3,), (self.epoch_count, 3)) or not np.isfinite(values).all():
            raise ImagingError(f"{name}: must be finite, with shape (3,) or ({self.epoch_count}, 3)")
        return np.broadcast_to(values, (self.epoch_count, 3))[self.seen.epochs]
