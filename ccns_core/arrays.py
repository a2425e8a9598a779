"""Short names for array types, and the memory that arrays take."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Bits = NDArray[np.uint8]
Pixels = NDArray[np.uint16]

# glibc gives freed memory back to the system once that is twice the largest block yet freed, up to 32 MiB.
# Getting it again for each frame would take a third of the time, so a large block is freed first, untouched.
np.empty(31 * 2**20, np.uint8)
