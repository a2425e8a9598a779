"""`ccns.read_orbit`, which is `ccns_nav.read_trajectory`."""

from ccns_nav import read_trajectory as read_orbit

__all__ = ["read_orbit"]
