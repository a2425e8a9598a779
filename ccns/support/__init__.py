"""Tools that know nothing of navigation: progress, seeds, workers, output folders and HTML."""

from ccns_core.errors import InputError

__all__ = ["InputError"]
