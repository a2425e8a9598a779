"""`ccns.read_orbit`, which is `ccns_nav.read_trajectory`."""

from ccns_nav import read_trajectory as read_orbit
from ccns_nav.files import OrbitFiles as open_orbits

__all__ = ["open_orbits", "read_orbit"]
