"""The errors of this package."""


class ImagingError(ValueError):
    """Bad input: the message names the file or argument, the field and the cause."""


class MissingFrameError(ImagingError):
    """A frame source lacks this frame, or cannot read it. The frames around it may be fine."""
