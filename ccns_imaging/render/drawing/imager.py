"""An instrument and a sky, in the form that compiled code takes."""

import math
from typing import NamedTuple

import numpy as np

from ccns_core.arrays import Floats, Ints
from ccns_core.jit import helper
from ccns_imaging.camera.optics.psf_table import PsfTable, reach_of
from ccns_imaging.render.instrument import Instrument
from ccns_imaging.sky.model import Sky

_SMEAR_STEP = 0.15  # in PSF widths: a trail of such steps is within 0.1% of the true peak
_MOST_STEPS = 100_000
_PAIR_STEP = 1.2  # in PSF widths: so is a trail with a pair of spots at the Gauss points of each such step
_GAUSS_SHIFT = 1 / math.sqrt(3) - 0.5  # from the middle of each half of a step to its Gauss point, in halves
_NODES_PER_PAIR = 2  # of `Poses`: the path between them is all but straight
_SWEEP_MARGIN = 3  # covers curved paths, and rows that are exposed early or late


class Imager(NamedTuple):
    """Arrays run over sensors, as in `Instrument`. Times are true seconds; a flux of 1 is magnitude 0.

    `is_shaped` is None for a round Gaussian of one width: numba then compiles no code for other PSFs.
    """

    psf: PsfTable
    is_shaped: bool | None
    lenses: Floats
    mountings: Floats
    fields: Floats
    widths: Floats
    pixel_angles: Floats
    columns: Ints
    heights: Ints
    corner_growth: float
    exposure_s: float
    line_time_s: float
    smear: bool
    zero_magnitude_e: float
    e_per_radiance: Floats  # in a pixel, for a flux of 1 in each steradian
    faintest_flux: float
    longest_reach: float


def make_imager(instrument: Instrument, sky: Sky, seconds_per_tick: float) -> Imager:
    """`seconds_per_tick` is the true length of one second on the rig's clock."""
    rig, psf, growth = instrument.rig, instrument.psf_table, float(instrument.optics.corner_growth)
    return Imager(
        psf=psf,
        is_shaped=bool(psf.widths or psf.coma_px) or None,
        lenses=rig.lenses,
        mountings=np.ascontiguousarray(rig.mountings, float).reshape(-1, 9),
        fields=instrument.fields,
        widths=instrument.widths,
        pixel_angles=instrument.pixel_angles,
        columns=rig.sizes[:, 0].copy(),
        heights=rig.sizes[:, 1].copy(),
        corner_growth=growth,
        exposure_s=rig.readout.exposure_s * seconds_per_tick,
        line_time_s=rig.readout.line_time_s * seconds_per_tick,
        smear=bool(instrument.motion.smear),
        zero_magnitude_e=instrument.zero_magnitude_e(sky) * seconds_per_tick,
        e_per_radiance=instrument.zero_magnitude_e(sky) * instrument.solid_angles,
        faintest_flux=10 ** (-0.4 * sky.limiting_mag) * (1 - 1e-12),
        longest_reach=float(psf.reaches[-1] * instrument.widths.max() * (1 + growth) + abs(psf.coma_px)),
    )


@helper(inline=True)
def row_delay(imager: Imager, sensor: int, y: float) -> float:
    """How much later than the centre row a row is exposed."""
    middle = (imager.heights[sensor] - 1) / 2
    return min(max(y - middle, -middle), middle) * imager.line_time_s


@helper(inline=True)
def widest_reach(imager: Imager, sensor: int, electrons: float) -> float:
    """`reach_of` in the corners, where the PSF is widest."""
    return reach_of(imager.psf, electrons, imager.widths[sensor] * (1 + imager.corner_growth))


@helper(inline=True)
def smear_steps(imager: Imager, sensor: int, angle: float, nodes: int) -> tuple[int, float]:
    """Into how many spots a path of this angle is cut, and the `shift` for `step_start`."""
    if not imager.smear:
        return 1, 0.0
    width, pixel_angle = imager.widths[sensor], imager.pixel_angles[sensor, 0]
    steps = 1 + int(min(angle / (_SMEAR_STEP * width * pixel_angle), _MOST_STEPS))
    pair_steps = int(min(angle / (_PAIR_STEP * width * pixel_angle), _MOST_STEPS))
    pairs = 1 + max(pair_steps, nodes // _NODES_PER_PAIR)
    if 2 * pairs < steps:
        return 2 * pairs, _GAUSS_SHIFT
    return steps, 0.0


@helper(inline=True)
def step_start(step: int, shift: float) -> float:
    """When the time of one spot of a path begins, in steps. The two of a pair are moved apart."""
    return step + (shift if step % 2 else -shift)


@helper(inline=True)
def sweep_px(imager: Imager, sensor: int, angle: float) -> float:
    """A safe bound on how far a source moves while it turns by this angle either way."""
    return _SWEEP_MARGIN * angle / imager.pixel_angles[sensor, 0]
