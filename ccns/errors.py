"""The application's error."""


class InputError(ValueError):
    """Bad input: the message names the file or option, the field and the cause."""
