"""The root of the one error family. `ImagingError` and `NavError` derive from it."""


class InputError(ValueError):
    """Bad input: the message names the file or option, the field and the cause."""
