"""The errors of this package."""

from ccns_core.errors import InputError


class ImagingError(InputError):
    """Bad input to imaging or calibration. The message names the file, the field and the cause."""


class MissingFrameError(ImagingError):
    """A frame source lacks this frame, or cannot read it. The frames around it may be fine."""
