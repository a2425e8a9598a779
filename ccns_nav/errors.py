"""The error of this package, and its notices."""

import functools
import logging


class NavError(ValueError):
    """Bad input: the message names the file or argument, the field and the cause."""


@functools.cache
def notify_once(message: str) -> None:
    """Log an assumption that the user should know of, the first time this process makes it."""
    logging.getLogger("ccns_nav").warning(message)
