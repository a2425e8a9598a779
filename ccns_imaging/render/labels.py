"""The truth about each source in a frame."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from ccns_imaging.arrays import Bools, Floats, Ints
from ccns_imaging.render.instrument import Instrument
from ccns_imaging.vector import Singles

_BLEND_FRACTION = 0.05
_BLEND_REACH, _EDGE_REACH = 8.0, 3.0  # in PSF widths


@dataclass(frozen=True, eq=False)
class Sources:
    """One entry for each source whose centre is on the frame, brightest first.

    Attributes
    ----------
    kind : "star", "beacon", "satellite" or "cosmic_ray".
    id : the catalogue's ID, the ID that a beacon sends, or a count from 1.
    x, y : the centre of its light, in pixels.
    electrons : the mean of all its charge, after vignetting and before each pixel's own response.
    snr : electrons / sqrt(electrons + 4π (σ² + 1/12) × the variance of a background pixel).
    blended : other sources add over 5% to its flux as a matched filter measures it.
    saturated : a pixel at or next to its centre reaches the full well or the converter's limit.
    edge : its centre is within 3σ of the frame's edge.
    """

    kind: NDArray[np.str_]
    id: Ints
    x: Floats
    y: Floats
    electrons: Floats
    snr: Floats
    blended: Bools
    saturated: Bools
    edge: Bools

    def __len__(self) -> int:
        return len(self.id)


def describe(
    kinds: NDArray[np.str_],
    ids: Ints,
    spots: Floats,
    instrument: Instrument,
    sensor: int,
    charge: Singles,
    glow_e: float,
) -> Sources:
    """Label spots (electrons, x, y), given the frame's mean charge and its background light per pixel."""
    camera, readout, optics = instrument.rig.sensors[sensor].camera, instrument.rig.readout, instrument.optics
    places, field = spots[:, 1:], instrument.fields[sensor]
    radii2 = np.minimum(np.sum((places - field[:2]) ** 2, axis=1) * field[2], 1)
    passed = 1 - optics.vignetting * radii2
    electrons = spots[:, 0] * np.where(kinds == "cosmic_ray", 1, passed)
    sigmas = np.sqrt((instrument.widths[sensor] * (1 + optics.corner_growth * radii2)) ** 2 + 1 / 12)
    variance = (
        glow_e * passed + instrument.detector.dark_e_per_s * readout.exposure_s + readout.read_noise_e**2
    )
    noise = np.sqrt(electrons + 4 * math.pi * sigmas**2 * variance)
    blended = _light_of_others(places, electrons, sigmas) > _BLEND_FRACTION * electrons

    kept = np.flatnonzero(camera.contains(places) & (electrons > 0))
    kept = kept[np.argsort(-electrons[kept], kind="stable")]
    around = np.rint(places[kept]).astype(int)[:, :, None] + np.arange(-1, 2)
    columns, rows = np.clip(around[:, 0], 0, camera.width - 1), np.clip(around[:, 1], 0, camera.height - 1)
    peaks = charge[rows[:, :, None], columns[:, None, :]].max(axis=(1, 2))
    top_e = (
        min(readout.saturation_adu, 2**instrument.detector.bits - 1) - readout.bias_adu
    ) * readout.gain_e_per_adu
    margins = np.minimum(places + 0.5, instrument.rig.sizes[sensor] - 0.5 - places).min(axis=1)
    return Sources(
        kind=kinds[kept],
        id=ids[kept],
        x=places[kept, 0],
        y=places[kept, 1],
        electrons=electrons[kept],
        snr=electrons[kept] / noise[kept],
        blended=blended[kept],
        saturated=(peaks >= instrument.detector.full_well_e) | (instrument.detector.signal_e(peaks) >= top_e),
        edge=(margins < _EDGE_REACH * sigmas)[kept],
    )


def _light_of_others(places: Floats, electrons: Floats, sigmas: Floats) -> Floats:
    if not len(places):
        return np.zeros(0)
    tree = cKDTree(places, balanced_tree=False, compact_nodes=False)
    a, b = tree.query_pairs(_BLEND_REACH * sigmas.max(), output_type="ndarray").T
    overlaps = np.exp(-np.sum((places[a] - places[b]) ** 2, axis=1) / (2 * (sigmas[a] ** 2 + sigmas[b] ** 2)))
    light = np.zeros(len(places))
    np.add.at(light, a, overlaps * electrons[b])
    np.add.at(light, b, overlaps * electrons[a])
    return light
