"""The error of this package, and its notices."""

import functools
import logging

from ccns_core.errors import InputError


class NavError(InputError):
    """Bad input to navigation. The message names the file or argument, the field and the cause."""


@functools.cache
def notify_once(message: str) -> None:
    """Log an assumption that the user should know of, the first time this process makes it."""
    logging.getLogger("ccns_nav").warning(message)
