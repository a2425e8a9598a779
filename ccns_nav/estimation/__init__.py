"""From a whole arc of sightings to a clock and an orbit."""

from ccns_nav.estimation.options import prior_orbit
from ccns_nav.estimation.orbit_from_fixes import transitions

__all__ = ["prior_orbit", "transitions"]
