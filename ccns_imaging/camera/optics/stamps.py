"""Drawing stamps that belong to no frame."""

import math

import numpy as np

from ccns_core.arrays import Floats
from ccns_core.jit import kernel
from ccns_imaging.camera.optics.psf import Psf
from ccns_imaging.camera.optics.psf_table import PixelBox, PsfTable, add_spot, tabulate_psf
from ccns_imaging.vector import LANES, Singles, borrowed

_SPOTS_PER_WIDTH = 6  # along a trail


def psf_stamps(
    psf: Psf, width: float, xy: Floats, side: int, smear: float = 0.0, sensitive_side: float = 1.0
) -> Floats:
    """Stamps (n, side, side) of unit sources at `xy`, as a frame would show them.

    Parameters
    ----------
    width : the sigma of the best-matching Gaussian, in pixels.
    smear : pixels that each source moves along x, passing `xy` halfway.
    sensitive_side : of the central square of a pixel that collects light.
    """
    count = math.ceil(_SPOTS_PER_WIDTH * smear / width) + 1
    along = smear * ((np.arange(count) + 0.5) / count - 0.5)
    pixels = np.zeros(len(xy) * side**2 + 2 * LANES, np.float32)
    table = tabulate_psf(psf, width, width, sensitive_side)
    _draw(pixels, table, np.ascontiguousarray(xy, float), along, side, float(width))
    return pixels[LANES:-LANES].reshape(len(xy), side, side).astype(float)


@kernel
def _draw(pixels: Singles, table: PsfTable, xy: Floats, along: Floats, side: int, width: float) -> None:
    pixels, table = borrowed((pixels, table))
    for n in range(len(xy)):
        box = PixelBox(LANES + n * side**2, side, 0, side, 0, side)
        for shift in along:
            spot = xy[n, 0] + shift, xy[n, 1], 1 / len(along)
            add_spot(pixels, box, table, spot, width, table.reaches[-1] * width)
