"""From directions to positions and orbits. This package knows nothing of pixels.

Times are float seconds after an `Epoch`, units are SI, and states are in GCRF. The public names are listed in
`__init__.pyi`. Each is imported on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
