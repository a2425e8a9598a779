"""An image-level simulator and receiver for optical satellite navigation.

The public names are listed in `__init__.pyi`. Each is imported on first use, so that help comes at once.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
