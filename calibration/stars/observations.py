"""Identified stars in the pixels of a rig."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from calibration.stars.aberration import velocity_errors
from ccns_core.arrays import Bools, Floats, Ints
from ccns_imaging.camera import Rig
from ccns_imaging.errors import ImagingError
from ccns_imaging.sky import StarCatalog, aberrate

# A batch this small keeps its arrays in the processor's cache.
_BATCH_ROWS = 16_384
_BATCH_EPOCHS = 512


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
        for name, column in self._columns().items():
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
        return StarObservations(**{name: column[rows] for name, column in self._columns().items()})

    @classmethod
    def of_frame(cls, stars: Ints, pixels: Floats, sigmas_px: Floats, sensor: int = 0) -> "StarObservations":
        """The stars of one frame.

        Parameters
        ----------
        stars : (n,) index in the catalogue.
        pixels : (n, 2) measured (x, y).
        sigmas_px : (n,) standard error on each axis.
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
        columns = [part._columns() for part in parts]
        return cls(**{name: np.concatenate([part[name] for part in columns]) for name in columns[0]})

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        if self.delays_s is None:
            columns["delays_s"] = np.zeros(len(self.epochs))
        return columns


@dataclass(frozen=True, eq=False)
class EpochBatch:
    """The observations of a few whole epochs, sorted by epoch.

    Attributes
    ----------
    epochs : (k,) the epochs, each with at least one star.
    rows : (n,) where each observation came from.
    groups : (n,) its index into `epochs`.
    apparent : (n, 3) inertial direction of its star, with aberration.
    turns : (n, 3) rotation vector of the body between the epoch and the observation.
    """

    epochs: Ints
    rows: Ints
    groups: Ints
    sensors: Ints
    pixels: Floats
    sigmas_px: Floats
    apparent: Floats
    turns: Floats


class BatchedObservations:
    """Observations together with the observer's motion, handed out in batches to keep memory flat.

    `sigmas_px` holds the error of the catalogue as well as that of the centroid.
    """

    def __init__(
        self,
        observations: StarObservations,
        rig: Rig,
        catalog: StarCatalog,
        velocities: Floats | None,
        rates: Floats | None,
        velocity_covariance: Floats | None,
    ) -> None:
        self.velocity_errors = velocity_errors(velocities, velocity_covariance)
        self.observations, self._catalog = observations, catalog
        per_epoch = [len(each) for each in (velocities, rates) if each is not None and np.ndim(each) == 2]
        self.epoch_count = per_epoch[0] if per_epoch else int(observations.epochs.max(initial=0)) + 1
        self._velocities = self._each_epoch("velocities", velocities)
        self._rates = self._each_epoch("rates", rates)
        limits = {"epochs": self.epoch_count, "sensors": len(rig.sensors), "stars": len(catalog.ids)}
        for name, limit in limits.items():
            column = getattr(observations, name)
            if len(column) and not 0 <= column.min() <= column.max() < limit:
                raise ImagingError(
                    f"{name}: run from {column.min()} to {column.max()}, outside 0 to {limit - 1}"
                )
        catalog_sigmas_px = catalog.position_sigmas[observations.stars] * rig.lenses[observations.sensors, 0]
        self.sigmas_px = np.hypot(observations.sigmas_px, catalog_sigmas_px)
        self._order = np.argsort(observations.epochs, kind="stable")

    def _each_epoch(self, name: str, values: Floats | None) -> Floats:
        values = np.zeros(3) if values is None else np.asarray(values, float)
        if values.shape not in ((3,), (self.epoch_count, 3)) or not np.isfinite(values).all():
            raise ImagingError(f"{name}: must be finite, with shape (3,) or ({self.epoch_count}, 3)")
        return np.broadcast_to(values, (self.epoch_count, 3))

    def batches(self) -> Iterator[EpochBatch]:
        """The observations in order of epoch, a few whole epochs at a time."""
        seen = self.observations
        ordered = seen.epochs[self._order]
        start = 0
        while start < len(ordered):
            last = min(ordered[min(start + _BATCH_ROWS, len(ordered)) - 1], ordered[start] + _BATCH_EPOCHS)
            stop = int(np.searchsorted(ordered, last, side="right"))
            rows, epochs = self._order[start:stop], ordered[start:stop]
            is_first = np.concatenate([[True], epochs[1:] != epochs[:-1]])
            assert seen.delays_s is not None
            yield EpochBatch(
                epochs=epochs[is_first],
                rows=rows,
                groups=np.cumsum(is_first) - 1,
                sensors=seen.sensors[rows],
                pixels=seen.pixels[rows],
                sigmas_px=self.sigmas_px[rows],
                apparent=aberrate(self._catalog.directions[seen.stars[rows]], self._velocities[epochs]),
                turns=self._rates[epochs] * seen.delays_s[rows, None],
            )
            start = stop
